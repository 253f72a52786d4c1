"""Which samples total variation joins, from `mask`, `spacing` and `edges`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array
from rprox._input.parameters import nonnegative
from rprox._types import Array


class Neighbors(NamedTuple):
    """A grid with a weight per axis, or a list of samples with a weight per edge."""

    grid: tuple[int, ...]
    edges: Array | None
    edge_weights: Array | None

    def within(self, mask: Array) -> "Neighbors":
        """Return the graph of the samples where `mask` is true, numbered in C order."""
        numbers = np.cumsum(mask, dtype=np.intp).reshape(mask.shape) - 1
        weights = self.edge_weights
        if self.edges is not None:
            kept = mask[self.edges].all(axis=1)
            edges, weights = numbers[self.edges[kept]], None if weights is None else weights[kept]
        else:
            by_axis = []
            for axis in reversed(range(mask.ndim)):
                tails, heads = ((slice(None),) * axis + (end,) for end in (np.s_[:-1], np.s_[1:]))
                kept = mask[tails] & mask[heads]
                by_axis.append(np.column_stack([numbers[tails][kept], numbers[heads][kept]]))
            edges = np.concatenate(by_axis)
            if weights is not None:
                weights = np.repeat(weights[::-1], [len(pairs) for pairs in by_axis])
        return Neighbors((int(numbers.flat[-1]) + 1,), edges, weights)


def successors(mask: Array) -> Array:
    """For each axis, the next of each sample where `mask` is true, or -1. They count in C order."""
    numbers = np.where(mask, np.cumsum(mask, dtype=np.intp).reshape(mask.shape) - 1, -1)
    table = np.full((mask.ndim, *mask.shape), -1, np.intp)
    for axis in range(mask.ndim):
        before = (slice(None),) * axis
        table[axis][(*before, np.s_[:-1])] = numbers[(*before, np.s_[1:])]
    table = table.reshape(mask.ndim, -1)
    return table if mask.all() else np.compress(mask.ravel(), table, axis=1)


def read_neighbors(
    grid: tuple[int, ...],
    spacing: ArrayLike | None,
    edges: ArrayLike | None,
    edge_weights: ArrayLike | None,
) -> Neighbors:
    if edges is None:
        if edge_weights is not None:
            raise ValueError("edge_weights needs edges; on a grid, use spacing")
        return Neighbors(grid, None, None if spacing is None else _axis_weights(spacing, grid))
    if spacing is not None:
        raise ValueError("spacing belongs to a grid; with edges, use edge_weights")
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
