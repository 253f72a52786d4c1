"""One sum of distances whose points lie in the chunks of a Dask array."""

import math
from typing import Any

import numpy as np

from rprox._compiled import core
from rprox._extras import require
from rprox._input.parameters import nonnegative
from rprox._solvers.plan import Plan
from rprox._tasks.centers import center_plan, mean
from rprox._types import Array
from rprox.manifolds._interface import Manifold
from rprox.stop import MaxIter
from rprox.terms._distances import distances_part
from rprox.terms._interface import Term

# The numbers in the sample of the points that gives the units and the starts.
_SAMPLE_SIZE = 2**18


def _inspect(
    M: Manifold, points: Array, weights: Array | None, offset: int, most: int, threads: int
) -> tuple[float, Array, Array]:
    """Check a shard. Return its total weight, and at most so many points with their shares."""
    try:
        own = np.ones(len(points)) if weights is None else np.array(nonnegative(weights, "weights"))
        total = float(own.sum())
        if not 0 < total < math.inf:
            return total, points[:0], own[:0]
        mean(M, points, weights=weights, stop=MaxIter(0), threads=threads)
    except ValueError as error:
        raise ValueError(f"in the chunk that starts at point {offset}: {error}") from None
    if len(points) <= most:
        return total, points[own > 0], own[own > 0] / total
    places = np.searchsorted(np.cumsum(own / total), (np.arange(most) + 0.5) / most)
    return total, points[places], np.full(most, 1 / most)


def _summarise(
    M: Manifold,
    center: str,
    points: Array,
    weights: Array | None,
    x: Array,
    accuracy: float,
    threads: int,
) -> Any:
    return core.summarise_distances(
        M, (distances_part(center, points, weights),), x, accuracy, threads
    )


class Shards:
    def __init__(self, center: str, M: Manifold, points: Any, weights: Any, threads: int) -> None:
        self._threads = threads
        self._dask, self._center, self._M = require("dask", "dask"), center, M
        # Workers keep the shards for as long as the persisted arrays live.
        self._persisted = points, weights = self._dask.persist(points, weights)
        blocks = points.to_delayed(optimize_graph=False).ravel()
        weight_blocks = (
            [None] * len(blocks) if weights is None else weights.to_delayed(optimize_graph=False)
        )
        offsets = np.cumsum((0, *points.chunks[0])).tolist()
        shards = list(zip(blocks, weight_blocks, strict=True))
        sampled = min(1.0, _SAMPLE_SIZE / points.size)
        self._is_complete = sampled == 1
        inspect = self._dask.delayed(_inspect)
        found = self._dask.compute(
            *(
                inspect(M, *shard, offset, math.ceil(sampled * count), threads)
                for shard, offset, count in zip(shards, offsets, points.chunks[0], strict=False)
            )
        )
        totals, samples, shares = zip(*found, strict=True)
        if not 0 < sum(totals) < math.inf:
            raise ValueError("weights are all zero, or their sum overflows")
        self._shards = [shard for shard, total in zip(shards, totals, strict=True) if total > 0]
        self._shares = np.array([total for total in totals if total > 0]) / sum(totals)
        sample_weights = [total * own for total, own in zip(totals, shares, strict=True)]
        self._sample = np.concatenate(samples), np.concatenate(sample_weights)

    def plan(self, penalty: Term | None) -> Plan:
        remote = distances_part(self._center, *self._sample) | {
            "kind": "remote",
            "evaluate": self._evaluate,
            "shares": self._shares,
            "is_complete": self._is_complete,
        }
        return center_plan(self._M, (remote,), penalty, None, None)

    def _evaluate(self, x: Array, accuracy: float) -> Any:
        summarise = self._dask.delayed(_summarise)
        return self._dask.compute(
            *(
                summarise(self._M, self._center, *shard, x, accuracy, self._threads)
                for shard in self._shards
            )
        )
