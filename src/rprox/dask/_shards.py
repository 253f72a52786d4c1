"""One sum of distances whose points lie in the chunks of a Dask array."""

import math
from typing import Any, NamedTuple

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
from rprox.terms._interface import Term


class _Pass(NamedTuple):
    """As Evaluation in cpp/manifolds/weighted_points.hpp."""

    value: float
    value_error: float
    gradient_variance: float
    hessian_scale: float
    kink_weight: float
    nearest_distance: float
    nearest_weight: float


def _inspect(
    M: Manifold, points: Array, weights: Array | None, offset: int
) -> tuple[float, Array | None]:
    """Check a shard, and return its total weight and a point near its mean."""
    try:
        total = len(points) if weights is None else float(np.sum(nonnegative(weights, "weights")))
        if total == 0:
            return 0.0, None
        return total, mean(M, points, weights=weights, stop=MaxIter(0)).x
    except ValueError as error:
        raise ValueError(f"in the chunk that starts at point {offset}: {error}") from None


def _summarise(M: Manifold, squared: bool, points: Array, weights: Array | None, x: Array) -> Any:
    # Not distance_sum, which would check the weights again in every iteration.
    distances = (("distances", 1.0, squared, points, weights, None),)
    return core.summarise_distances(M, distances, x, 1e-10)


class Shards:
    def __init__(self, squared: bool, M: Manifold, points: Any, weights: Any) -> None:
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
            *(inspect(M, *shard, offset) for shard, offset in zip(shards, offsets, strict=False))
        )
        total = sum(weight for weight, _ in found)
        if not 0 < total < math.inf:
            raise ValueError("weights are all zero, or their sum overflows")
        used = [k for k, (weight, _) in enumerate(found) if weight > 0]
        self._shards = [shards[k] for k in used]
        self._shares = np.array([found[k][0] / total for k in used])
        self._centers = np.array([found[k][1] for k in used])

    def problem(self, penalty: Term | None) -> Problem:
        return center_problem(self._M, (("remote", 1.0, self._evaluate),), penalty, None, None)

    def start(self, x0: ArrayLike | None) -> ArrayLike:
        if x0 is not None:
            return x0
        return np.asarray(mean(self._M, self._centers, weights=self._shares, stop=MaxIter(0)).x)

    def _evaluate(self, x: Array) -> tuple[_Pass, Array, Array | None]:
        summarise = self._dask.delayed(_summarise)
        results = self._dask.compute(
            *(summarise(self._M, self._squared, *shard, x) for shard in self._shards)
        )
        sums, gradients, kinks = zip(*results, strict=True)
        shares, columns = self._shares, _Pass(*np.transpose(sums))
        nearest = int(np.argmin(columns.nearest_distance))
        distance = np.min(columns.nearest_distance)
        merged = _Pass(
            value=np.dot(shares, columns.value),
            value_error=np.dot(shares, columns.value_error),
            gradient_variance=np.dot(shares**2, columns.gradient_variance),
            hessian_scale=np.dot(shares, columns.hessian_scale),
            kink_weight=np.dot(shares, columns.kink_weight),
            nearest_distance=distance,
            nearest_weight=np.dot(
                shares * (columns.nearest_distance == distance), columns.nearest_weight
            ),
        )
        return merged, np.tensordot(shares, np.array(gradients), 1), kinks[nearest]
