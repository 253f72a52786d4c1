"""Smooth losses, for fitting."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import broadcast_entries
from rprox._input.parameters import nonnegative, set_fields
from rprox._types import Array, Parts, Settings
from rprox.manifolds._interface import Manifold
from rprox.terms._composite import of_coordinates
from rprox.terms._interface import Split, Term

__all__ = ["Cauchy", "GemanMcClure", "Huber", "Squares"]


def optional_factors(value: ArrayLike | None, name: str) -> float | Array | None:
    return None if value is None else nonnegative(value, name)


def row_settings(M: Manifold, by_rows: bool, factors: ArrayLike | None) -> Settings:
    """Describe the rows or the entries of a point, and a factor for each."""
    shape, name = (M.shape[:-1], "per_row") if by_rows else (M.shape, "per_entry")
    each = None if factors is None else broadcast_entries(np.asarray(factors), tuple(shape), name)
    return {"scale": 1.0, "width": math.prod(M.shape[len(shape) :]), "factors": each}


@dataclass(frozen=True, eq=False)
class _Loss(Term):
    _has_rows = True

    def _split(self, M: Manifold) -> Split:
        return of_coordinates(self, M)

    def _describe(self, M: Manifold, loss: str, weight: ArrayLike, scale: ArrayLike) -> Settings:
        if M._is_complex:
            raise ValueError(f"{type(self).__name__} needs real coordinates, which {M!r} lacks")
        return {"kind": "loss", "loss": loss, "weight": weight, "loss_scale": scale}

    def _lacks(self, M: Manifold, need: str) -> str | None:
        return None if need == "gradient" else f"{type(self).__name__} is smooth; use its gradient"


class Total(_Loss):
    """The sum of the entries, which lets a smooth function take the form of a composite."""

    def _parts(self, M: Manifold) -> Parts:
        return (self._describe(M, "total", 1.0, 1.0) | row_settings(M, False, None),)


@dataclass(frozen=True, eq=False)
class Squares(_Loss):
    """Half the weighted sum of the squared entries. In `Composed` it is least squares.

    Parameters
    ----------
    weight : float or array_like, shape (...)
    per_entry : array_like, optional
        A factor for each entry, broadcast to their shape. Further leading axes are batch axes.

    Examples
    --------
    >>> line = rp.Map.linear([[0.0, 1], [1, 1], [2, 1]], [1.0, 3, 5])
    >>> rp.newton(rp.Euclidean(2), rp.Composed(rp.Squares(), line), [0.0, 0.0]).x.round(6)
    array([2., 1.])
    """

    weight: ArrayLike = 1.0
    _: KW_ONLY
    per_entry: ArrayLike | None = None

    def __post_init__(self) -> None:
        factors = optional_factors(self.per_entry, "per_entry")
        set_fields(self, weight=nonnegative(self.weight, "weight"), per_entry=factors)

    def _parts(self, M: Manifold) -> Parts:
        own = self._describe(M, "squares", self.weight, 1.0)
        return (own | row_settings(M, False, self.per_entry),)


@dataclass(frozen=True, eq=False)
class _RobustLoss(_Loss):
    _name: ClassVar[str]

    scale: ArrayLike
    _: KW_ONLY
    rows: bool = False
    per_entry: ArrayLike | None = None
    per_row: ArrayLike | None = None

    def __post_init__(self) -> None:
        scale = nonnegative(self.scale, "scale")
        if not np.all(scale):
            raise ValueError("scale must be positive")
        if (self.per_entry if self.rows else self.per_row) is not None:
            raise ValueError("per_row goes with rows=True, and per_entry with rows=False")
        names = "per_entry", "per_row"
        set_fields(self, scale=scale, **{n: optional_factors(getattr(self, n), n) for n in names})

    def _parts(self, M: Manifold) -> Parts:
        rows = row_settings(M, self.rows, self.per_row if self.rows else self.per_entry)
        return (self._describe(M, self._name, 1.0, self.scale) | rows,)


@dataclass(frozen=True, eq=False)
class Huber(_RobustLoss):
    """The sum of ``r**2 / 2`` up to the scale c, and of ``c * (abs(r) - c / 2)`` beyond it.

    It is convex, and equals SciPy's ``loss="huber"`` with ``f_scale=c``.

    Parameters
    ----------
    scale : float or array_like, shape (...)
    rows : bool
        Whether r is the norm along the last axis, and not each entry.
    per_entry, per_row : array_like, optional
        A factor for each entry or row, broadcast to their shape. Further leading axes are batch
        axes.

    Examples
    --------
    >>> float(rp.Huber(1.0).value(rp.Euclidean(2), [0.5, 3.0]))
    2.625
    """

    _name = "huber"


@dataclass(frozen=True, eq=False)
class Cauchy(_RobustLoss):
    """The sum of ``c**2 / 2 * log(1 + (r / c)**2)``, for the scale c.

    It is not convex, and equals SciPy's ``loss="cauchy"`` with ``f_scale=c``.

    Parameters
    ----------
    scale, rows, per_entry, per_row
        As in `Huber`.

    Examples
    --------
    >>> round(float(rp.Cauchy(5.0, rows=True).value(rp.Euclidean(2), [3.0, 4.0])), 4)
    8.6643
    """

    _name = "cauchy"


@dataclass(frozen=True, eq=False)
class GemanMcClure(_RobustLoss):
    """The sum of ``r**2 / 2 / (1 + (r / c)**2)``, for the scale c.

    It is bounded, so far outliers have no influence, and the start decides the result.

    Parameters
    ----------
    scale, rows, per_entry, per_row
        As in `Huber`.

    Examples
    --------
    >>> round(float(rp.GemanMcClure(1.0).value(rp.Euclidean(2), [1.0, 1e9])), 6)
    0.75
    """

    _name = "geman_mcclure"
