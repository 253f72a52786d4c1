"""Distances to given points."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array
from rprox._input.parameters import nonnegative, set_fields
from rprox._input.weights import checked_entries, require_positive_sums
from rprox._types import Array, Parts, Settings
from rprox.manifolds._interface import Manifold
from rprox.terms._interface import Term

__all__ = ["Distance", "Distances", "SquaredDistances"]


def distances_part(center: str, points: ArrayLike, weights: ArrayLike | None) -> Settings:
    """Describe a sum of distances without groups, whose weights are already checked."""
    return {
        "kind": "distances",
        "scale": 1.0,
        "center": center,
        "points": points,
        "weights": weights,
        "order": None,
    }


def point_weights(weights: ArrayLike | None, signed: bool | None = None) -> Array | None:
    if weights is None:
        return None
    array = checked_entries(weights, signed)
    if array.shape[-1]:
        require_positive_sums(array, None, "over the points")
    return array


@dataclass(frozen=True, eq=False, repr=False)
class _DistanceSum(Term):
    points: ArrayLike
    weights: ArrayLike | None = None
    _center: ClassVar[str]

    def __post_init__(self) -> None:
        set_fields(
            self, points=as_array(self.points, "points"), weights=point_weights(self.weights)
        )

    def _parts(self, M: Manifold) -> Parts:
        return (distances_part(self._center, self.points, self.weights),)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "prox" and np.shape(self.points)[-len(M.shape) - 1 :][:1] != (1,):
            return f"{type(self).__name__} has one only for a single point, of shape (1, *M.shape)"
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(points of shape {np.shape(self.points)})"


class SquaredDistances(_DistanceSum):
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

    _center = "mean"


class Distances(_DistanceSum):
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

    _center = "median"

    def _has_kinks(self) -> bool:
        return True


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

    def _is_smooth(self) -> bool:
        return False

    def _has_kinks(self) -> bool:
        return True

    def _parts(self, M: Manifold) -> Parts:
        return ({"kind": "distance", "scale": 1.0, "point": self.point, "weight": self.weight},)
