"""Hyperbolic space, in two models."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from rprox._input.parameters import integer, number
from rprox._types import Array, Settings
from rprox.manifolds._builtin import BuiltinManifold, dot, turn_from_origin

__all__ = ["Hyperbolic", "PoincareBall"]


@dataclass(frozen=True)
class _HyperbolicModel(BuiltinManifold):
    n: int
    _: KW_ONLY
    curvature: float = -1.0
    _has_l1_prox = True

    def _describe_model(self, extra_coordinates: int) -> None:
        n, curvature = integer(self.n, "n"), number(self.curvature, "curvature", -1e100, -1e-100)
        self._describe(
            (n + extra_coordinates,), n, (curvature, curvature), n=n, curvature=curvature
        )

    def _model_settings(self, model: str) -> Settings:
        return {"kind": "hyperbolic", "n": self.n, "curvature": self.curvature, "model": model}

    @property
    def _radius(self) -> float:
        return 1 / math.sqrt(-self.curvature)

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        return turn_from_origin(self, self._center_and_spread()[0], p, c, v)

    def _center_and_spread(self) -> tuple[Array, float]:
        return self.project(np.zeros(self.shape)), self._radius / math.sqrt(self.n)


@dataclass(frozen=True)
class Hyperbolic(_HyperbolicModel):
    """Hyperbolic space as the upper sheet of the hyperboloid ``<x, x> = 1 / curvature``.

    The spatial coordinates define a point. Its time coordinate is checked and then recomputed,
    which is also all that `project` does.

    Parameters
    ----------
    n : int
        The dimension. Points have shape ``(n + 1,)``.
    curvature : float
        Negative.
    time : {"last", "first"}
        The place of the time coordinate. geomstats and geoopt put it first.

    Examples
    --------
    >>> M = rp.Hyperbolic(2)
    >>> round(float(M.dist([0, 0, 1], [np.sinh(2), 0, np.cosh(2)])), 12)
    2.0
    """

    _: KW_ONLY
    time: Literal["last", "first"] = "last"

    def __post_init__(self) -> None:
        if self.time not in ("last", "first"):
            raise ValueError(f'time must be "last" or "first", not {self.time!r}')
        self._describe_model(1)

    def _settings(self) -> Settings:
        return self._model_settings(f"time_{self.time}")

    @property
    def _is_time(self) -> Array:
        return np.asarray(np.arange(self.n + 1) == (self.n if self.time == "last" else 0))

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        time = self._is_time  # project recomputes it from the other coordinates
        return np.where(time, 0, gradient + gradient[..., time] / p[..., time] * p)

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        return np.asarray(-self.curvature * dot(G, p) * np.where(self._is_time, -v, v))

    def _explain_finite(self, x: Array, defect: str) -> str:
        if defect == "too_far":
            return "it is too far from the origin: coordinates may reach 1e75 / sqrt(-curvature)"
        other: Literal["last", "first"] = "first" if self.time == "last" else "last"
        rough = x.clip(-1e30, 1e30).astype(np.float32)  # so that the hints forgive rounding
        if Hyperbolic(self.n, curvature=self.curvature, time=other).contains(rough):
            return f'its time coordinate comes {other}; use time="{other}"'
        if self.contains(-rough):
            return "it lies on the lower sheet; negate it, or its time coordinate"
        if math.hypot(*x) < self._radius:
            return f"it lies inside the ball; for ball coordinates use PoincareBall({self.n + 1})"
        time = self.n if self.time == "last" else 0
        expected = math.hypot(self._radius, *np.delete(x, time))
        return (
            f"its time coordinate is {x[time]:.12g} but should be {expected:.12g}; "
            "check the curvature, or let project recompute it"
        )

    def _explain_shape(self, array: Array) -> str:
        if array.shape[-1:] != (self.n,):
            return ""
        return (
            f"; for points of the ball, which have no time coordinate, use PoincareBall({self.n})"
        )


@dataclass(frozen=True)
class PoincareBall(_HyperbolicModel):
    """Hyperbolic space as the open ball of radius ``1 / sqrt(-curvature)``.

    Parameters
    ----------
    n : int
        The dimension. Points have shape ``(n,)``.
    curvature : float
        Negative.

    Examples
    --------
    >>> round(float(rp.PoincareBall(2).dist([0, 0], [np.tanh(1), 0])), 12)
    2.0
    """

    def __post_init__(self) -> None:
        self._describe_model(0)

    def _settings(self) -> Settings:
        return self._model_settings("ball")

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        return gradient

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        # The gradient of the log of the conformal factor.
        slope = -2 * self.curvature * p / (1 + self.curvature * dot(p, p))
        return np.asarray(v * dot(G, slope) - G * dot(slope, v) - slope * dot(G, v))

    def _explain_finite(self, x: Array, defect: str) -> str:
        norm = math.hypot(*x)
        remedy = "for hyperboloid coordinates use Hyperbolic"
        if norm < 1.001 * self._radius:
            remedy = "rounding may have put it there, and project moves it just inside"
        return f"its norm is {norm!r} but must be below {self._radius:g}; {remedy}"
