"""The summands of an objective."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rprox import _core
from rprox._input import as_array
from rprox._parameters import nonnegative, number, require_some_weight, set_fields
from rprox._types import Array, Parts
from rprox.manifold import Manifold, _check_manifold
from rprox.manifolds import Power

__all__ = ["L1", "Ball", "Distance", "Distances", "SquaredDistances", "Term", "TotalVariation"]


class Term:
    """A summand of an objective. Terms add, and scale by a number that is not negative.

    Arrays given to a term are borrowed, not copied. Their leading axes are batch axes, which
    broadcast against each other and against those of `x`. For your own term use `Function`.

    Examples
    --------
    >>> f = rp.SquaredDistances([[0.0], [2.0]]) + 2 * rp.L1()
    >>> float(f.value(rp.Euclidean(1), [1.0]))
    2.5
    """

    __array_ufunc__ = None  # so that a NumPy number times a term reaches __rmul__

    def value(self, M: Manifold, x: ArrayLike) -> Any:
        """Return the value at points ``(..., *M.shape)``, with shape ``(...)``."""
        return _core.evaluate(M, _compile(self, M, "value"), x, False)[0]

    def grad(self, M: Manifold, x: ArrayLike) -> Array:
        """Return the Riemannian gradient, or a subgradient at a kink; ``(..., *M.shape)``."""
        return self.value_and_grad(M, x)[1]

    def value_and_grad(self, M: Manifold, x: ArrayLike) -> tuple[Any, Array]:
        """Return `value` and `grad` from one pass over the data."""
        return _core.evaluate(M, _compile(self, M, "gradient"), x, True)

    def prox(self, M: Manifold, x: ArrayLike, step: ArrayLike) -> Array:
        """Return the minimiser of ``term(y) + dist(x, y)**2 / (2 * step)``; ``(..., *M.shape)``."""
        return _core.prox(M, _compile(self, M, "prox"), x, nonnegative(step, "step"))

    def __add__(self, other: "Term") -> "Term":
        if not isinstance(other, Term):
            return NotImplemented
        return _Sum(self._summands() + other._summands())

    def __radd__(self, other: int) -> "Term":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, factor: float) -> "Term":
        if not isinstance(factor, (numbers.Real, float)):
            return NotImplemented
        factor = number(factor, "the factor of a term", 0, ends="[)")
        return _Sum(tuple((factor * scale, term) for scale, term in self._summands()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Term":
        return self * (1 / number(divisor, "the divisor of a term", 0))

    def _summands(self) -> tuple[tuple[float, "Term"], ...]:
        return ((1.0, self),)

    def _parts(self, M: Manifold) -> Parts:
        raise TypeError("write your own term with rprox.Function, not as a subclass of Term")

    def _lacks(self, M: Manifold, need: str) -> str | None:
        """Say why the term has no "gradient", "prox" or "split" into proxes, if it has none."""
        return None


def _compile(term: Term, M: Manifold, need: str, name: str = "the term") -> Parts:
    """Describe a term to the compiled core, after checking that it offers what is needed."""
    _check_manifold(M)
    if not isinstance(term, Term):
        raise TypeError(
            f"{name} must be a term, not {term!r:.60}; wrap functions in rprox.Function"
        )
    parts = term._parts(M)
    reason = None if need == "value" else term._lacks(M, need)
    if reason:
        missing = "gradient" if need == "gradient" else "prox (proximal map)"
        raise ValueError(f"{name} has no {missing} on {M!r}: {reason}")
    return parts


@dataclass(frozen=True, eq=False)
class _Sum(Term):
    summands: tuple[tuple[float, Term], ...]

    def _summands(self) -> tuple[tuple[float, Term], ...]:
        return self.summands

    def _parts(self, M: Manifold) -> Parts:
        return tuple(
            (kind, factor * scale, *arguments)
            for factor, term in self.summands
            for kind, scale, *arguments in term._parts(M)
        )

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "prox" and len(self.summands) > 1:
            return "that of a sum has no closed form; cyclic_proximal_point splits sums"
        return next(filter(None, (term._lacks(M, need) for _, term in self.summands)), None)

    def __repr__(self) -> str:
        return " + ".join(
            f"{s:g} * {term!r}" if s != 1 else repr(term) for s, term in self.summands
        )


def _point_weights(weights: ArrayLike | None) -> Array | None:
    if weights is None:
        return None
    array = np.asarray(nonnegative(weights, "weights"))
    if array.ndim == 0:
        raise ValueError("weights must have shape (..., N), one entry for each point")
    if array.shape[-1]:
        require_some_weight(np.asarray(array.max(axis=-1)), "over the points")
    return array


@dataclass(frozen=True, eq=False, repr=False)
class _PointCloud(Term):
    points: ArrayLike
    weights: ArrayLike | None = None
    _squared: ClassVar[bool]

    def __post_init__(self) -> None:
        set_fields(
            self, points=as_array(self.points, "points"), weights=_point_weights(self.weights)
        )

    def _parts(self, M: Manifold) -> Parts:
        return (("distances", 1.0, self._squared, self.points, self.weights, None),)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "prox" and np.shape(self.points)[-len(M.shape) - 1 :][:1] != (1,):
            return f"{type(self).__name__} has one only for a single point, of shape (1, *M.shape)"
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(points of shape {np.shape(self.points)})"


class SquaredDistances(_PointCloud):
    """Half the weighted mean of the squared distances to given points.

    Parameters
    ----------
    points : array_like, shape (..., N, *M.shape)
    weights : array_like, shape (..., N), optional
        Not negative; normalised to sum to 1.

    Examples
    --------
    >>> rp.SquaredDistances([[0.0], [4.0]]).grad(rp.Euclidean(1), [3.0])
    array([1.])
    """

    _squared = True


class Distances(_PointCloud):
    """The weighted mean of the distances to given points.

    Parameters
    ----------
    points : array_like, shape (..., N, *M.shape)
    weights : array_like, shape (..., N), optional
        Not negative; normalised to sum to 1.

    Examples
    --------
    >>> float(rp.Distances([[0.0], [4.0]], [3, 1]).value(rp.Euclidean(1), [0.0]))
    1.0
    """

    _squared = False


@dataclass(frozen=True, eq=False)
class Distance(Term):
    """A multiple of the distance to one point.

    Parameters
    ----------
    point : array_like, shape (..., *M.shape)
    weight : float or array_like, shape (...)

    Examples
    --------
    >>> rp.Distance([0.0]).prox(rp.Euclidean(1), [3.0], 1.0)
    array([2.])
    """

    point: ArrayLike
    weight: ArrayLike = 1.0

    def __post_init__(self) -> None:
        set_fields(
            self, point=as_array(self.point, "point"), weight=nonnegative(self.weight, "weight")
        )

    def _parts(self, M: Manifold) -> Parts:
        return (("distance", 1.0, self.point, self.weight),)


@dataclass(frozen=True, eq=False)
class L1(Term):
    """A multiple of the sum of the absolute coordinates.

    On the hyperboloid the time coordinate counts too. On the Poincaré ball the coordinates are
    those on the hyperboloid, which have the same zeros. There is a prox on Euclidean and
    hyperbolic space, spheres, the oblique manifold and their powers.

    Parameters
    ----------
    weight : float or array_like, shape (...)

    Examples
    --------
    >>> rp.L1(0.5).prox(rp.Euclidean(2), [2.0, 0.3], 1.0)
    array([1.5, 0. ])
    """

    weight: ArrayLike = 1.0

    def __post_init__(self) -> None:
        set_fields(self, weight=nonnegative(self.weight, "weight"))

    def _parts(self, M: Manifold) -> Parts:
        if M._is_complex:
            raise ValueError("L1 is defined for real coordinates only, not on HPD")
        return (("l1", 1.0, self.weight),)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "gradient" or M._has_l1_prox:
            return None
        return "L1 has one on Euclidean, Hyperbolic, PoincareBall, Sphere and Oblique only"


@dataclass(frozen=True, eq=False)
class Ball(Term):
    """The constraint of a closed geodesic ball: 0 inside and infinity outside.

    Parameters
    ----------
    center : array_like, shape (..., *M.shape)
    radius : float or array_like, shape (...)

    Examples
    --------
    >>> rp.Ball([0.0, 0.0], 1.0).prox(rp.Euclidean(2), [3.0, 4.0], 1.0)
    array([0.6, 0.8])
    """

    center: ArrayLike
    radius: ArrayLike

    def __post_init__(self) -> None:
        unbounded = isinstance(self.radius, float) and self.radius == math.inf
        radius = self.radius if unbounded else nonnegative(self.radius, "radius")
        set_fields(self, center=as_array(self.center, "center"), radius=radius)

    def _parts(self, M: Manifold) -> Parts:
        return (("ball", 1.0, self.center, self.radius),)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "gradient":
            return "Ball is a constraint; pass it as h to proximal_gradient"
        return None


@dataclass(frozen=True, eq=False)
class TotalVariation(Term):
    """A multiple of the summed distances between grid neighbours, on a `Power` manifold.

    Parameters
    ----------
    weight : float or array_like, shape (...)

    Examples
    --------
    >>> float(rp.TotalVariation().value(rp.Power(rp.Euclidean(), 3), [0.0, 2.0, 1.0]))
    3.0
    """

    weight: ArrayLike = 1.0

    def __post_init__(self) -> None:
        set_fields(self, weight=nonnegative(self.weight, "weight"))

    def _parts(self, M: Manifold) -> Parts:
        if not isinstance(M, Power):
            raise ValueError(f"TotalVariation needs a Power manifold, not {M!r}")
        return (("total_variation", 1.0, M.manifold, M.grid, self.weight),)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "prox":
            return "that of TotalVariation has no closed form; denoise_tv computes it"
        return None
