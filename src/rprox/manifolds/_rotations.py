"""Rotation matrices."""

from dataclasses import dataclass

import numpy as np

from rprox._input.parameters import integer, leading_shape
from rprox._input.spectra import adjoint, symmetrized
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold

__all__ = ["Rotations"]


@dataclass(frozen=True, repr=False)
class Rotations(BuiltinManifold):
    """Rotation matrices. The distance is ``norm(logm(A.T @ B)) / sqrt(2)``: in space, the angle.

    A tangent vector at ``R`` is ``R @ W`` with a skew ``W``, and has the norm of ``W / sqrt(2)``.
    At a half turn, `log` is one of the shortest. `project` gives the nearest rotation.

    Parameters
    ----------
    n : int
        Points have shape ``(n, n)``, with ``n >= 2``.

    Examples
    --------
    >>> float(rp.Rotations().dist(np.eye(3), [[0, -1, 0], [1, 0, 0], [0, 0, 1]]) / np.pi)
    0.5
    """

    n: int = 3

    def __post_init__(self) -> None:
        n = integer(self.n, "n", 2)
        curvature = {2: (0.0, 0.0), 3: (0.25, 0.25)}.get(n, (0.0, 0.5))
        self._describe((n, n), n * (n - 1) // 2, curvature, n=n)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.n == 3 else f'n={self.n}'})"

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw uniform rotations; ``(*size, n, n)``."""
        return self.project(
            np.random.default_rng(rng).standard_normal(leading_shape(size) + self.shape)
        )

    def _settings(self) -> Settings:
        if self.n > 3:
            return {"kind": "special_orthogonal", "n": self.n}
        return {"kind": "rotations" if self.n == 3 else "plane_rotations"}

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        return np.asarray(gradient - p @ symmetrized(adjoint(p) @ gradient))

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        return np.asarray(-v @ symmetrized(adjoint(p) @ G))

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        back = adjoint(p)  # the basis is that of the identity, turned by p
        return np.asarray((c @ back @ v - v @ back @ c) / 2)

    def _explain_finite(self, x: Array, defect: str) -> str:
        x = x.clip(-1e30, 1e30)
        if self.n > 2 and np.array_equal(x[-1], np.eye(self.n)[-1]) and x[:-1, -1].any():
            return f"it has the form of a rigid motion; for those use Poses({self.n - 1})"
        gap = np.abs(x.T @ x - np.eye(self.n)).max()
        if gap < 1e-2 and np.linalg.det(x) < 0:
            return "it is a reflection, with determinant -1; negate one axis to make it a rotation"
        return f"x.T @ x differs from the identity by {gap:.3g}; project gives the nearest rotation"

    def _explain_shape(self, array: Array) -> str:
        side, hints = self.n + 1, ""
        if array.shape[-2:] == (side, side):
            hints += f"; for rigid motions as {side} x {side} matrices use Poses({self.n})"
        if self.n == 3 and array.shape[-1:] == (4,):
            hints += (
                "; for quaternions use scipy.spatial.transform.Rotation.from_quat(X).as_matrix()"
            )
        return hints
