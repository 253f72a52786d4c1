"""Rotations of three-dimensional space."""

from dataclasses import dataclass

import numpy as np

from rprox._input.parameters import leading_shape
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold

__all__ = ["Rotations"]


@dataclass(frozen=True)
class Rotations(BuiltinManifold):
    """Rotation matrices of shape ``(3, 3)``. The distance is the angle of ``A.T @ B``, in radians.

    A tangent vector at ``R`` is ``R @ W`` with a skew ``W``, and has the norm of its rotation
    vector. At a half turn, `log` is one of the two shortest. `project` gives the nearest rotation.

    Examples
    --------
    >>> float(rp.Rotations().dist(np.eye(3), [[0, -1, 0], [1, 0, 0], [0, 0, 1]]) / np.pi)
    0.5
    """

    def __post_init__(self) -> None:
        self._describe((3, 3), 3, (0.25, 0.25))

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw uniform rotations; ``(*size, 3, 3)``."""
        return self.project(
            np.random.default_rng(rng).standard_normal((*leading_shape(size), 3, 3))
        )

    def _settings(self) -> Settings:
        return {"kind": "rotations"}

    def _explain_finite(self, x: Array, defect: str) -> str:
        x = x.clip(-1e30, 1e30)
        gap = np.abs(x.T @ x - np.eye(3)).max()
        if gap < 1e-2 and np.linalg.det(x) < 0:
            return "it is a reflection, with determinant -1; negate one axis to make it a rotation"
        return f"x.T @ x differs from the identity by {gap:.3g}; project gives the nearest rotation"

    def _explain_shape(self, array: Array) -> str:
        if array.shape[-1:] != (4,):
            return ""
        return "; for quaternions use scipy.spatial.transform.Rotation.from_quat(X).as_matrix()"
