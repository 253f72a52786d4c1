"""Positive definite matrices with the affine-invariant metric."""

import math
from dataclasses import dataclass

import numpy as np

from rprox._input.parameters import integer
from rprox._types import Array, Settings
from rprox.manifolds._builtin import BuiltinManifold

__all__ = ["HPD", "SPD"]


@dataclass(frozen=True)
class _PositiveDefinite(BuiltinManifold):
    n: int

    def _settings(self) -> Settings:
        return {"kind": "positive_definite", "n": self.n, "complex": self._is_complex}

    def _center_and_spread(self) -> tuple[Array, float]:
        return np.eye(self.n), 0.7 / math.sqrt(self.n)

    def _explain_finite(self, x: Array, defect: str) -> str:
        if defect == "asymmetric":
            kind = "Hermitian" if np.iscomplexobj(x) else "symmetric"
            gap = np.abs(x - x.conj().T).max()
            return f"it is not {kind} (entries differ by {gap:.3g}); project symmetrises it"
        if defect == "too_far":
            return "its diagonal leaves the supported range, 1e-150 to 1e150; rescale the data"
        cause = "it is not positive definite: it has a negative eigenvalue"
        if defect == "singular":
            cause = (
                "it is rank-deficient (singular to rounding), so not positive definite, as after "
                "removing the channel mean or with more channels than samples"
            )
        return f"{cause}. Regularise with rprox.shrink, or filter with the mask from contains"


@dataclass(frozen=True)
class SPD(_PositiveDefinite):
    """Symmetric positive definite matrices with the affine-invariant metric.

    `retract` is ``p + v``, and raises if that leaves the cone. `project` symmetrises and, if the
    result is not positive definite, floors its eigenvalues at 1e-10 of the largest.

    Parameters
    ----------
    n : int
        Points have shape ``(n, n)``.

    Examples
    --------
    >>> rp.SPD(2).geodesic(np.eye(2), np.diag([4.0, 9.0]), 0.5)
    array([[2., 0.],
           [0., 3.]])
    """

    def __post_init__(self) -> None:
        n = integer(self.n, "n")
        self._describe((n, n), n * (n + 1) // 2, (-0.5, 0.0), n=n)


@dataclass(frozen=True)
class HPD(_PositiveDefinite):
    """Complex Hermitian positive definite matrices, otherwise like `SPD`.

    A Euclidean gradient ``G`` is the one with ``df = Re tr(G^H dX)``.

    Parameters
    ----------
    n : int
        Points have shape ``(n, n)`` and dtype complex128.

    Examples
    --------
    >>> rp.HPD(2).contains([[2, 1j], [-1j, 2]])
    True
    """

    _is_complex = True

    def __post_init__(self) -> None:
        n = integer(self.n, "n")
        self._describe((n, n), n * n, (-0.5, 0.0), n=n)
