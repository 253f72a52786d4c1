"""Euclidean space."""

import math
from dataclasses import dataclass

import numpy as np

from rprox._input.parameters import integer
from rprox._types import Array, Settings
from rprox.manifolds._builtin import FlatCoordinates

__all__ = ["Euclidean"]


@dataclass(frozen=True, init=False, repr=False)
class Euclidean(FlatCoordinates):
    """Real arrays of a given shape, with the dot product.

    Parameters
    ----------
    *shape : int
        The shape of a point; none for plain numbers.

    Examples
    --------
    >>> float(rp.Euclidean(2).dist([0, 0], [3, 4]))
    5.0
    """

    shape: tuple[int, ...]
    _has_l1_prox = True

    def __init__(self, *shape: int) -> None:
        self.__setstate__({"shape": shape})

    def __post_init__(self) -> None:
        shape = tuple(integer(length, "shape") for length in self.shape)
        self._describe(shape, math.prod(shape), (0.0, 0.0))

    def __repr__(self) -> str:
        return f"Euclidean({', '.join(map(str, self.shape))})"

    def _settings(self) -> Settings:
        return {"kind": "euclidean", "shape": self.shape}

    def _center_and_spread(self) -> tuple[Array, float]:
        return np.zeros(self.shape), 1.0
