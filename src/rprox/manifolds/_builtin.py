"""What the built-in manifolds share: methods that forward to the compiled core."""

import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import as_array
from rprox._input.parameters import leading_shape
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._interface import Manifold, geometry_for

_MOST_ENTRIES = 2**31 - 1
# The methods that define the geometry. Solvers use their compiled versions.
_GEOMETRY = (
    "exp",
    "log",
    "dist",
    "inner",
    "norm",
    "geodesic",
    "transport",
    "retract",
    "inverse_retract",
    "to_tangent",
    "riemannian_gradient",
)


@dataclasses.dataclass(frozen=True)
class BuiltinManifold(Manifold):
    """A frozen dataclass whose fields are all that a pickle holds."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        builtin = next(base for base in cls.__mro__ if base.__module__.startswith("rprox."))
        cls._ignored_overrides = tuple(
            name for name in _GEOMETRY if getattr(cls, name) is not getattr(builtin, name)
        )

    def exp(self, p: ArrayLike, v: ArrayLike) -> Array:
        point: Array = geometry_for(p, v).exp(self, p, v)
        return point

    def log(self, p: ArrayLike, q: ArrayLike) -> Array:
        vector: Array = geometry_for(p, q).log(self, p, q)
        return vector

    def inner(self, p: ArrayLike, u: ArrayLike, v: ArrayLike) -> Any:
        return core.inner(self, p, u, v)

    def norm(self, p: ArrayLike, v: ArrayLike) -> Any:
        return core.norm(self, p, v)

    def dist(self, p: ArrayLike, q: ArrayLike) -> Any:
        return geometry_for(p, q).dist(self, p, q)

    def transport(self, p: ArrayLike, q: ArrayLike, v: ArrayLike) -> Array:
        return core.transport(self, p, q, v)

    def retract(self, p: ArrayLike, v: ArrayLike) -> Array:
        return core.retract(self, p, v)

    def inverse_retract(self, p: ArrayLike, q: ArrayLike) -> Array:
        return core.inverse_retract(self, p, q)

    def project(self, x: ArrayLike) -> Array:
        return core.project(self, x)

    def to_tangent(self, p: ArrayLike, v: ArrayLike) -> Array:
        return core.to_tangent(self, p, v)

    def riemannian_gradient(self, p: ArrayLike, egrad: ArrayLike) -> Array:
        return core.riemannian_gradient(self, p, egrad)

    def contains(self, x: ArrayLike) -> Any:
        return core.contains(self, x)

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        center, spread = self._center_and_spread()
        return self.exp(center, spread * self.random_tangent(center, size, rng=rng))

    def random_tangent(self, p: ArrayLike, size: Size = None, *, rng: Seed = None) -> Array:
        p = as_array(p, "p")
        leading = np.broadcast_shapes(
            leading_shape(size), p.shape[: max(p.ndim - len(self.shape), 0)]
        )
        draw, shape = np.random.default_rng(rng).standard_normal, leading + self.shape
        noise = draw(shape) + 1j * draw(shape) if self._is_complex else draw(shape)
        return self.to_tangent(p, core.from_frame(self, p, noise))

    def _center_and_spread(self) -> tuple[Array, float]:
        raise NotImplementedError

    def _settings(self) -> Settings:
        raise NotImplementedError

    @cached_property
    def _geometry(self) -> object:
        return core.geometry(self._settings(), self.shape, self._is_complex)

    def _describe(
        self, shape: tuple[int, ...], dim: int, curvature: tuple[float, float], /, **fields: object
    ) -> None:
        """Store the checked fields and the attributes that follow from them."""
        if math.prod(shape) > _MOST_ENTRIES:
            raise ValueError(
                f"a point of shape {shape} is too large: the limit is {_MOST_ENTRIES} entries"
            )
        bounds = curvature if dim > 1 or curvature[0] == curvature[1] else (0.0, 0.0)
        self.__dict__.update(fields, shape=shape, dim=dim, curvature_bounds=bounds)

    def __post_init__(self) -> None:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()


@dataclasses.dataclass(frozen=True)
class FlatCoordinates(BuiltinManifold):
    """Its coordinates are Cartesian, so a parallel vector keeps them."""

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        return gradient

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        return np.asarray(0 * v * G)

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        return np.asarray(0 * c * v)


def dot(a: Array, b: Array, axis: int = -1) -> Array:
    """Return the dot products along an axis, which is kept."""
    return np.asarray(np.sum(a * b, axis, keepdims=True))


def turn_from_origin(M: Manifold, origin: Array, p: Array, c: Array, v: Array) -> Array:
    """Return `_turn` under constant curvature, for a basis that is transported from an origin.

    Such a basis turns by the curvature times the area that its geodesic sweeps.
    """
    way, curvature = M.log(p, origin), M.curvature_bounds[0]
    half = np.maximum(math.sqrt(abs(curvature)) * M.norm(p, way)[..., None] / 2, 1e-100)
    rate = curvature * (np.tan(half) if curvature > 0 else np.tanh(half)) / half / 2
    return np.asarray(
        rate * (M.inner(p, c, way)[..., None] * v - M.inner(p, v, way)[..., None] * c)
    )
