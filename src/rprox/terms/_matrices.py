"""Jacobians and Hessians that a user gives as matrices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rprox._input.arrays import as_array
from rprox._types import Array
from rprox.terms._data import LastCall

Rows = tuple[Array, Array, Array]  # the starts, columns and entries of compressed rows


class GivenMatrix:
    """A function from points to matrices over their flattened coordinates.

    It remembers the last matrix, since several products are taken at one point.
    """

    def __init__(self, function: Callable[..., Any], name: str, is_square: bool) -> None:
        self.function, self.name, self.is_square = function, name, is_square
        self._last = LastCall()

    def at(self, x: Array, *data: Any, rows: int | None = None) -> Any:
        matrix = self._last.find(x, data)
        if matrix is None:
            matrix = self._checked(self.function(np.array(x), *data), np.size(x))
            self._last.keep(np.array(x), data, matrix)
        if rows is not None and matrix.shape[0] != rows:
            raise ValueError(
                f"{self.name} must have a row for each of the {rows} entries of the value, "
                f"but has {matrix.shape[0]}"
            )
        return matrix

    def _checked(self, matrix: Any, size: int) -> Any:
        given = np.shape(matrix)
        if hasattr(matrix, "tocsr"):
            matrix = matrix.tocsr(copy=True)
            matrix.check_format(full_check=True)
        else:
            matrix = np.array(as_array(matrix, self.name))
            # The columns may have the shape of the point.
            if any(math.prod(given[axis:]) == size for axis in range(len(given) + 1)):
                matrix = matrix.reshape(-1, size)
        fits = matrix.shape[1:] == (size,) and (matrix.shape[0] == size or not self.is_square)
        if not fits or matrix.dtype.kind == "c":
            raise ValueError(
                f"{self.name} must be real, with a column {'and a row ' * self.is_square}for each "
                f"of the {size} coordinates, but has shape {given} and dtype {matrix.dtype}"
            )
        return matrix

    def times(self, x: Array, v: Array, *data: Any) -> Array:
        product: Array = self.at(x, *data) @ np.ravel(v)
        return product.reshape(np.shape(x)) if self.is_square else product

    def transposed_times(self, x: Array, y: Array) -> Array:
        return np.reshape(self.at(x, rows=np.size(y)).T @ np.ravel(y), np.shape(x))

    def compressed(self, x: Array, *data: Any, rows: int | None = None) -> Rows:
        matrix = self.at(x, *data, rows=rows)
        if not isinstance(matrix, np.ndarray):
            return (
                matrix.indptr.astype(np.intp),
                matrix.indices.astype(np.intp),
                matrix.data.astype(float),
            )
        height, width = matrix.shape
        return (
            width * np.arange(height + 1),
            np.tile(np.arange(width), height),
            matrix.astype(float).ravel(),
        )
