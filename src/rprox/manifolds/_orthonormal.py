"""Matrices with orthonormal columns, as bases and as subspaces."""

from dataclasses import dataclass

import numpy as np

from rprox._input.parameters import integer, leading_shape
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold

__all__ = ["Grassmann", "Stiefel"]


@dataclass(frozen=True)
class _OrthonormalColumns(BuiltinManifold):
    n: int
    p: int

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw uniform points; ``(*size, n, p)``."""
        return self.project(
            np.random.default_rng(rng).standard_normal(leading_shape(size) + self.shape)
        )

    def _explain_finite(self, x: Array, defect: str) -> str:
        x = x.clip(-1e30, 1e30)
        if np.linalg.matrix_rank(x) < self.p:
            return f"its columns are dependent, and span fewer than {self.p} dimensions"
        gap = np.abs(x.T @ x - np.eye(self.p)).max()
        return f"its columns are not orthonormal (off by {gap:.3g}); project makes them so"


@dataclass(frozen=True)
class Grassmann(_OrthonormalColumns):
    """Subspaces, each given by any orthonormal basis. The distance is the norm of the angles.

    Those are the principal angles. A tangent vector is orthogonal to the basis that it is given
    with. At a right angle, `log` is one of the shortest.

    Parameters
    ----------
    n, p : int
        Points have shape ``(n, p)``, with ``p < n``.

    Examples
    --------
    >>> float(rp.Grassmann(3, 2).dist([[1, 0], [0, 1], [0, 0]], [[0, -1], [1, 0], [0, 0]]))
    0.0
    """

    def __post_init__(self) -> None:
        p = integer(self.p, "p")
        n = integer(self.n, "n", p + 1)
        curvature = (1.0, 1.0) if 1 in (p, n - p) else (0.0, 2.0)
        self._describe((n, p), p * (n - p), curvature, n=n, p=p)

    def _settings(self) -> Settings:
        return {"kind": "grassmann", "n": self.n, "p": self.p}


@dataclass(frozen=True)
class Stiefel(_OrthonormalColumns):
    """Matrices with orthonormal columns, with the Euclidean metric.

    There is no `exp`, `log` or `dist`. `retract` is the polar factor of ``p + v``, and `transport`
    a projection. That serves `gradient_descent`, `quasi_newton`, `subgradient_descent`, and
    `proximal_gradient` with `L1` or `L21`.

    ``Stiefel(n, n)`` has two components, with determinants 1 and -1. A solver stays in that of its
    start, so try one of each.

    Parameters
    ----------
    n, p : int
        Points have shape ``(n, p)``, with ``p <= n`` and ``n >= 2``.

    Examples
    --------
    >>> rp.Stiefel(3, 2).project([[2.0, 0.0], [0.0, 0.0], [0.0, -3.0]]).round(12)
    array([[ 1.,  0.],
           [ 0.,  0.],
           [ 0., -1.]])
    """

    def __post_init__(self) -> None:
        p = integer(self.p, "p")
        n = integer(self.n, "n", max(p, 2))
        self._describe((n, p), n * p - p * (p + 1) // 2, (-0.5, 1.0), n=n, p=p)

    def _offers(self, method: str) -> bool:
        return False

    def _settings(self) -> Settings:
        return {"kind": "stiefel", "n": self.n, "p": self.p}
