"""The sphere."""

import math
from dataclasses import dataclass

import numpy as np

from rprox._input.parameters import integer, leading_shape
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold, dot, turn_from_origin

__all__ = ["Sphere"]


@dataclass(frozen=True)
class UnitVectors(BuiltinManifold):
    n: int
    _has_l1_prox = True

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        return self.project(
            np.random.default_rng(rng).standard_normal(leading_shape(size) + self.shape)
        )

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        return np.asarray(gradient - dot(p, gradient, -len(self.shape)) * p)

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        return np.asarray(-dot(G, p, -len(self.shape)) * v)

    def _explain_finite(self, x: Array, defect: str) -> str:
        norms = [math.hypot(*column) for column in x.reshape(self.n, -1).T]
        worst = int(np.argmax(np.abs(np.subtract(norms, 1))))
        subject = f"column {worst}" if x.ndim == 2 else "it"
        return f"{subject} has norm {norms[worst]:.12g} instead of 1; project normalises it"


@dataclass(frozen=True)
class Sphere(UnitVectors):
    """Unit vectors. `log` and `transport` raise at antipodal points; solvers go on.

    Parameters
    ----------
    n : int
        Points have shape ``(n,)``, with ``n >= 2``; the dimension is ``n - 1``.

    Examples
    --------
    >>> float(rp.Sphere(3).dist([1, 0, 0], [0, 1, 0]) / np.pi)
    0.5
    """

    def __post_init__(self) -> None:
        n = integer(self.n, "n", 2)
        self._describe((n,), n - 1, (1.0, 1.0), n=n)

    def _settings(self) -> Settings:
        return {"kind": "sphere", "n": self.n}

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        origin = np.zeros(p.shape)
        origin[..., 0] = np.copysign(1, p[..., 0])
        return turn_from_origin(self, origin, p, c, v)
