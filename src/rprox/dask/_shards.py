"""One sum of distances whose points lie in the chunks of a Dask array."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._extras import require
from rprox._input.parameters import nonnegative
from rprox._solvers.run import Problem
from rprox._tasks.centers import center_problem, mean
from rprox._types import Array
from rprox.manifolds._interface import Manifold
from rprox.stop import MaxIter
from rprox.terms._distances import distances_part
from rprox.terms._interface import Term


def _inspect(
    M: Manifold, points: Array, weights: Array | None, offset: int, threads: int
) -> tuple[float, Array | None]:
    """Check a shard, and return its total weight and a point near its mean."""
    try:
        total = len(points) if weights is None else float(np.sum(nonnegative(weights, "weights")))
        if total == 0:
            return 0.0, None
        return total, mean(M, points, weights=weights, stop=MaxIter(0), threads=threads).x
    except ValueError as error:
        raise ValueError(f"in the chunk that starts at point {offset}: {error}") from None


def _summarise(
    M: Manifold,
    squared: bool,
    points: Array,
    weights: Array | None,
    x: Array,
    accuracy: float,
    threads: int,
) -> Any:
    return core.summarise_distances(
        M, (distances_part(squared, points, weights),), x, accuracy, threads
    )


class Shards:
    def __init__(self, squared: bool, M: Manifold, points: Any, weights: Any, threads: int) -> None:
        self._threads = threads
        self._dask, self._squared, self._M = require("dask", "dask"), squared, M
        # Workers keep the shards for as long as the persisted arrays live.
        self._persisted = points, weights = self._dask.persist(points, weights)
        blocks = points.to_delayed(optimize_graph=False).ravel()
        weight_blocks = (
            [None] * len(blocks) if weights is None else weights.to_delayed(optimize_graph=False)
        )
        offsets = np.cumsum((0, *points.chunks[0])).tolist()
        shards = list(zip(blocks, weight_blocks, strict=True))
        inspect = self._dask.delayed(_inspect)
        found = self._dask.compute(
            *(
                inspect(M, *shard, offset, threads)
                for shard, offset in zip(shards, offsets, strict=False)
            )
        )
        total = sum(weight for weight, _ in found)
        if not 0 < total < math.inf:
            raise ValueError("weights are all zero, or their sum overflows")
        used = [k for k, (weight, _) in enumerate(found) if weight > 0]
        self._shards = [shards[k] for k in used]
        self._shares = np.array([found[k][0] / total for k in used])
        self._centers = np.array([found[k][1] for k in used])

    def problem(self, penalty: Term | None) -> Problem:
        return center_problem(
            self._M,
            ({"kind": "remote", "scale": 1.0, "evaluate": self._evaluate},),
            penalty,
            None,
            None,
        )

    def start(self, x0: ArrayLike | None) -> ArrayLike:
        if x0 is not None:
            return x0
        return np.asarray(
            mean(
                self._M, self._centers, weights=self._shares, stop=MaxIter(0), threads=self._threads
            ).x
        )

    def _evaluate(self, x: Array, accuracy: float) -> tuple[dict[str, float], Array, Array | None]:
        summarise = self._dask.delayed(_summarise)
        results = self._dask.compute(
            *(
                summarise(self._M, self._squared, *shard, x, accuracy, self._threads)
                for shard in self._shards
            )
        )
        sums, gradients, kinks = zip(*results, strict=True)
        columns = {name: np.array([fields[name] for fields in sums]) for name in sums[0]}
        shares, distances = self._shares, columns["nearest_distance"]
        nearest = int(np.argmin(distances))
        merged = {name: np.sum(shares * column) for name, column in columns.items()} | {
            "gradient_variance": np.sum(shares**2 * columns["gradient_variance"]),
            "length_unit": columns["length_unit"].max(),
            "nearest_distance": distances[nearest],
            "nearest_weight": np.sum(
                shares * columns["nearest_weight"] * (distances == distances[nearest])
            ),
        }
        return merged, np.tensordot(shares, np.array(gradients), 1), kinks[nearest]
