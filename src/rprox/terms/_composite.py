"""Functions of smooth maps, and two that mostly serve as such."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import broadcast_entries, clean
from rprox._input.errors import format_index
from rprox._input.parameters import nonnegative, set_fields
from rprox._types import Array, Parts, Settings
from rprox.manifolds._circle import Circle
from rprox.manifolds._euclidean import Euclidean
from rprox.manifolds._interface import Manifold
from rprox.manifolds._power import Power, is_euclidean
from rprox.manifolds._product import Product
from rprox.terms._interface import Split, Term, describe_term
from rprox.terms._maps import Map, Shape

__all__ = ["Bounds", "Composed", "Max"]


def composite(h: Term, settings: Settings, shape: Shape) -> Split:
    """Describe h of the map with these settings, whose values have that shape."""
    space = Euclidean(*shape)
    parts = describe_term(h, space, "gradient" if h._is_smooth() else "prox", "h")
    has_rows = [term._has_rows for _, term in h._summands()] == [True]
    own = {"scale": 1.0, "h": parts, "range": space, "offset": 0}
    return Split(settings | own, shape, has_rows)


def of_coordinates(h: Term, M: Manifold) -> Split:
    return composite(h, {"kind": "composed_identity"}, tuple(M.shape))


@dataclass(frozen=True, eq=False)
class Composed(Term):
    """The term ``h(F(x))``, for `minimize`, `newton` and `augmented_lagrangian`.

    Parameters
    ----------
    h : Term
        A loss such as `Squares` or `Huber`, or a convex term with a prox on Euclidean space: `L1`,
        `L21`, `Max`, `Bounds`, or a `Function` with ``prox``. It gets arrays with the shape of
        ``F(x)``.
    F : Map

    Examples
    --------
    >>> total = rp.Composed(rp.Bounds(1, 1), rp.Map.linear([1.0, 1.0]))  # x[0] + x[1] == 1
    >>> f = rp.SquaredDistances([[3.0, 1.0]])
    >>> rp.minimize(rp.Euclidean(2), f + total, [0.0, 0.0]).x.round(6)
    array([ 1.5, -0.5])
    """

    h: Term
    F: Map
    _point: Array | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.h, Term):
            raise TypeError(f"h must be a term such as rprox.L1(), not {self.h!r:.60}")
        if self.h._needs_manifold():
            raise TypeError(
                "h cannot be traced; trace the whole of h(F(x)) with Function.from_numpy"
            )
        if not isinstance(self.F, Map):
            raise TypeError(
                f"F must be a Map, not {self.F!r:.60}; for a matrix use Map.linear, "
                "and for a function Map(value, vjp) or Map.from_torch"
            )

    def _needs_point(self) -> bool:
        return self._point is None and self.F._needs_point()

    def _near(self, M: Manifold, x: Array) -> Term:
        return dataclasses.replace(self, _point=x)

    def _is_smooth(self) -> bool:
        return self.h._is_smooth()

    def _split(self, M: Manifold) -> Split:
        split = composite(self.h, *self.F._describe(M, self._point))
        in_python = split.settings["kind"] == "composed_python" and self._point is not None
        return split._replace(unchecked=(M, self.F._alone(), self._point)) if in_python else split

    def _parts(self, M: Manifold) -> Parts:
        return (self._split(M).settings,)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need != "gradient":
            return "that of Composed has no closed form; minimize needs none"
        if self.h._lacks(Euclidean(1, 1), need):
            return "its h has none; minimize needs none"
        return None


@dataclass(frozen=True, eq=False)
class _OfCoordinates(Term):
    _has_rows = True

    def _is_smooth(self) -> bool:
        return False

    def _split(self, M: Manifold) -> Split:
        self._parts(M)
        return of_coordinates(self, M)

    def _require_real(self, M: Manifold) -> None:
        if M._is_complex:
            raise ValueError(f"{type(self).__name__} needs real coordinates, which {M!r} lacks")

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "gradient" or is_euclidean(M):
            return None
        return f"{type(self).__name__} has one on Euclidean only; minimize needs none"


@dataclass(frozen=True, eq=False)
class Max(_OfCoordinates):
    """A multiple of the largest entry.

    Parameters
    ----------
    weight : float or array_like, shape (...)

    Examples
    --------
    >>> rp.Max().prox(rp.Euclidean(3), [3.0, 2.5, 0.0], 1.0)
    array([2.25, 2.25, 0.  ])
    """

    weight: ArrayLike = 1.0

    def __post_init__(self) -> None:
        set_fields(self, weight=nonnegative(self.weight, "weight"))

    def _parts(self, M: Manifold) -> Parts:
        self._require_real(M)
        return ({"kind": "max", "scale": 1.0, "weight": self.weight, "width": self._width(M)},)

    def _width(self, M: Manifold) -> int:
        return math.prod(M.shape)


class RowMaxima(Max):
    """The sum of the largest entries along the last axis."""

    def _width(self, M: Manifold) -> int:
        return M.shape[-1]


@dataclass(frozen=True, eq=False)
class Bounds(_OfCoordinates):
    """The constraint ``lower <= entry <= upper``: 0 inside and infinity outside.

    Equal bounds make an equation. Alone it bounds the coordinates of the point, and in `Composed`
    the entries of a map.

    Parameters
    ----------
    lower, upper : array_like
        Broadcast to the shape of the entries. Further leading axes are batch axes.

    Examples
    --------
    >>> rp.Bounds(0, [1, 2]).prox(rp.Euclidean(2), [-1.0, 5.0], 1.0)
    array([0., 2.])
    """

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf

    def __post_init__(self) -> None:
        lower, upper = clean(self.lower, "lower")[0], clean(self.upper, "upper")[0]
        low, high = np.broadcast_arrays(lower, upper)
        sound = (low <= high) & (low < math.inf) & (high > -math.inf)
        if not sound.all():
            first = int(np.argmin(sound))
            where = format_index(first, sound.shape)
            raise ValueError(
                f"no number lies between lower{where} = {low.flat[first]} "
                f"and upper{where} = {high.flat[first]}"
            )
        set_fields(self, lower=lower[()], upper=upper[()])

    def _parts(self, M: Manifold) -> Parts:
        self._require_real(M)
        bounds = {
            name: broadcast_entries(getattr(self, name), tuple(M.shape), name)
            for name in ("lower", "upper")
        }
        _require_reachable_angles(M, bounds["lower"], bounds["upper"])
        return ({"kind": "bounds", "scale": 1.0, **bounds},)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "gradient":
            return "Bounds is a constraint; pass the sum to minimize"
        return super()._lacks(M, need)


def _require_reachable_angles(M: Manifold, lower: Array, upper: Array) -> None:
    """Refuse bounds that reach across the place where the coordinate of a circle jumps."""
    if isinstance(M, Product):
        for factor, first, end in zip(M.factors, M._offsets, M._offsets[1:], strict=False):
            _require_reachable_angles(factor, lower[..., first:end], upper[..., first:end])
    elif isinstance(M, Power):
        rows = (bound.reshape(-1, math.prod(M.manifold.shape)) for bound in (lower, upper))
        _require_reachable_angles(M.manifold, *rows)
    elif isinstance(M, Circle):
        half = M.period / 2
        binds = (lower > -half) | (upper < half)
        beyond = [np.isfinite(bound) & (abs(bound) > half) for bound in (lower, upper)]
        if (binds & (beyond[0] | beyond[1])).any():
            raise ValueError(
                f"the coordinates of {M!r} lie between {-half:g} and {half:g}, and so must Bounds "
                "on them; for any other arc use Ball(middle, half_width)"
            )
