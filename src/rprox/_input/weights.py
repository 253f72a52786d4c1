"""The weights of points: dense or sparse, and of one sign or both."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import clean
from rprox._input.errors import format_index
from rprox._input.parameters import require_some_weight
from rprox._types import Array

_REMEDY = "; rprox.mean takes negative weights with signed=True"


class SparseRows(NamedTuple):
    """Row k has the `entries` and `columns` from ``bounds[k]`` to ``bounds[k + 1]``."""

    entries: Array
    columns: Array
    bounds: Array
    width: int

    def used(self) -> Array:
        """Return 1 for each column that has a weight, and 0 for the others."""
        used = np.zeros(self.width)
        used[self.columns[self.entries.any(axis=tuple(range(self.entries.ndim - 1)))]] = 1
        return used

    def place(self, entry: int) -> str:
        *batch, own = np.unravel_index(entry, self.entries.shape)
        row = np.searchsorted(self.bounds, own, side="right") - 1
        return str([int(index) for index in (*batch, row, self.columns[own])])


def read_sparse(weights: Any) -> SparseRows | None:
    """Return None unless the weights are sparse."""
    if isinstance(weights, SparseRows) or not hasattr(weights, "tocsr"):
        return weights if isinstance(weights, SparseRows) else None
    if weights.ndim != 2:
        raise ValueError(f"sparse weights must have shape (problems, N), not {weights.shape}")
    matrix = weights.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    columns, bounds = (np.ascontiguousarray(a, np.intp) for a in (matrix.indices, matrix.indptr))
    if columns.size and not 0 <= columns.min() <= columns.max() < matrix.shape[1]:
        raise ValueError("the sparse weights are malformed: a column index is out of range")
    return SparseRows(clean(matrix.data, "weights")[0], columns, bounds, matrix.shape[1])


def checked_entries(
    weights: ArrayLike, signed: bool | None, rows: SparseRows | None = None
) -> Array:
    """Return finite numbers, negative only if `signed`. None: the caller has no such option."""
    array = clean(weights, "weights")[0]
    if array.ndim == 0:
        raise ValueError("weights must have shape (..., N), one entry for each point")
    least = np.finfo(float).min if signed else 0
    if array.size and not (array.min() >= least and array.max() < np.inf):
        first = int(np.argmin((array >= least) & (array < np.inf)))
        where = format_index(first, array.shape) if rows is None else rows.place(first)
        wanted, found = "finite" if signed else "finite and not negative", array.flat[first]
        remedy = _REMEDY if signed is False and np.isfinite(found) else ""
        raise ValueError(f"weights must be {wanted}, but weights{where} is {found}{remedy}")
    return array


def require_positive_sums(weights: Array, bounds: Array | None, among: str) -> None:
    """Check the sums along the last axis, or those of its parts between the bounds."""

    def reduce(function: np.ufunc, array: Array) -> Array:
        if bounds is None:
            return np.asarray(function.reduce(array, axis=-1))
        filled = bounds[1:] > bounds[:-1]
        found = np.zeros((*array.shape[:-1], len(filled)))
        found[..., filled] = function.reduceat(array, bounds[:-1][filled], axis=-1)
        return found

    if not weights.size or weights.min() >= 0:
        require_some_weight(reduce(np.maximum, weights), among)
        return
    largest = reduce(np.maximum, np.abs(weights))
    require_some_weight(largest, among)
    shares = weights / (
        largest[..., None] if bounds is None else largest.repeat(np.diff(bounds), axis=-1)
    )
    sums = reduce(np.add, shares)
    if (bad := sums <= 64 * np.finfo(float).eps * reduce(np.add, np.abs(shares))).any():
        first = int(np.argmax(bad))
        where, found = format_index(first, bad.shape), sums.flat[first] * largest.flat[first]
        raise ValueError(
            f"weights{where} sum to {found:.3g} {among}: the sum must be positive, "
            "and more than rounding"
        )
