"""Which samples total variation joins, from `mask`, `spacing`, `positions` and `edges`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array
from rprox._input.parameters import nonnegative
from rprox._types import Array


class Neighbors(NamedTuple):
    """A grid, the samples inside a mask with their `successors`, or samples with `edges`.

    There is a weight for each edge or each axis, or if `uneven` for each axis and sample.
    """

    grid: tuple[int, ...]
    edges: Array | None = None
    edge_weights: Array | None = None
    uneven: bool = False
    successors: Array | None = None

    def within(self, mask: Array) -> "Neighbors":
        """Return the neighbours among the samples where `mask` is true, numbered in C order."""
        grid, weights = (int(mask.sum()),), self.edge_weights
        if self.edges is not None:
            kept = mask[self.edges].all(axis=1)
            edges = (np.cumsum(mask, dtype=np.intp) - 1)[self.edges[kept]]
            return Neighbors(grid, edges, None if weights is None else weights[kept])
        if weights is not None and self.uneven:
            weights = weights.reshape(mask.ndim, -1)[:, mask.ravel()].ravel()
        return Neighbors(grid, None, weights, self.uneven, _successors(mask))


def _successors(mask: Array) -> Array:
    """For each axis, the next of each sample where `mask` is true, or -1. They count in C order."""
    numbers = np.where(mask, np.cumsum(mask, dtype=np.intp).reshape(mask.shape) - 1, -1)
    table = np.full((mask.ndim, *mask.shape), -1, np.intp)
    for axis in range(mask.ndim):
        before = (slice(None),) * axis
        table[axis][(*before, np.s_[:-1])] = numbers[(*before, np.s_[1:])]
    return np.compress(mask.ravel(), table.reshape(mask.ndim, -1), axis=1)


def read_neighbors(
    grid: tuple[int, ...],
    spacing: ArrayLike | None,
    positions: Sequence[ArrayLike] | ArrayLike | None,
    edges: ArrayLike | None,
    edge_weights: ArrayLike | None,
) -> Neighbors:
    if positions is not None and spacing is not None:
        raise ValueError("positions replace spacing; pass one of them")
    if edges is None:
        if edge_weights is not None:
            raise ValueError("edge_weights needs edges; on a grid, use spacing")
        if positions is not None:
            return Neighbors(grid, None, _step_weights(positions, grid), uneven=True)
        return Neighbors(grid, None, None if spacing is None else _axis_weights(spacing, grid))
    if spacing is not None or positions is not None:
        raise ValueError("spacing and positions belong to a grid; with edges, use edge_weights")
    if len(grid) != 1:
        raise ValueError(f"with edges, data must have one axis of samples, but has axes {grid}")
    pairs = _pairs(edges, grid[0])
    kept, weights = pairs[:, 0] != pairs[:, 1], None
    if edge_weights is not None:
        weights = np.asarray(nonnegative(edge_weights, "edge_weights"))
        if weights.shape not in ((), kept.shape):
            raise ValueError(
                f"edge_weights must have shape {kept.shape}, but has shape {weights.shape}"
            )
        kept &= weights > 0
        weights = np.broadcast_to(weights, kept.shape)[kept]
    return Neighbors(grid, np.ascontiguousarray(pairs[kept]), weights)


def _axis_weights(spacing: ArrayLike, grid: tuple[int, ...]) -> Array:
    lengths = np.asarray(nonnegative(spacing, "spacing"))
    if lengths.shape not in ((), (len(grid),)) or lengths.min() < 1e-300:
        raise ValueError(
            f"spacing must be {len(grid)} positive lengths, one per grid axis, not {spacing!r}"
        )
    return np.asarray(np.ones(len(grid)) / lengths)


def _step_weights(positions: Sequence[ArrayLike] | ArrayLike, grid: tuple[int, ...]) -> Array:
    """For each axis and sample, one over the step to the next."""
    given = list(positions) if np.iterable(positions) else []
    axes = [given] if len(grid) == 1 and given and np.ndim(given[0]) == 0 else given
    if len(axes) != len(grid):
        raise ValueError(f"positions must hold {len(grid)} arrays, one per grid axis")
    weights = np.ones((len(grid), *grid))
    for axis, (own, length) in enumerate(zip(axes, grid, strict=True)):
        places = as_array(own, "positions")
        if places.shape != (length,) or places.dtype.kind == "c":
            raise ValueError(
                f"positions[{axis}] must be {length} real numbers, but has shape {places.shape}"
            )
        steps = np.diff(places).astype(float)
        if not (np.isfinite(places).all() and (places[1:] > places[:-1]).all()):
            raise ValueError(f"positions[{axis}] must be finite and increase strictly")
        np.moveaxis(weights[axis], axis, -1)[..., :-1] = 1 / steps
    return weights.ravel()


def _pairs(edges: ArrayLike, count: int) -> Array:
    pairs = as_array(edges, "edges")
    if pairs.size == 0:
        return np.empty((0, 2), np.intp)
    if pairs.dtype.kind not in "iu":
        raise TypeError(f"edges must hold integers, but has dtype {pairs.dtype}")
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"edges must have shape (E, 2), but has shape {pairs.shape}")
    outside = ((pairs < 0) | (pairs >= count)).any(axis=1)
    if outside.any():
        first = int(np.argmax(outside))
        raise ValueError(
            f"edges[{first}] is {pairs[first].tolist()}, but indices must lie in 0 to {count - 1}"
        )
    return pairs.astype(np.intp, copy=False)
