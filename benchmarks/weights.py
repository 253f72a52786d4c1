"""Sparse and signed weights, and Bures-Wasserstein: ``python -m benchmarks.weights``."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import rprox as rp

from benchmarks.harness import describe_run, duration, race, ratio, table, timed
from benchmarks.reference import Array
from benchmarks.workloads import SEED


def windows(count: int, weights: Array) -> tuple[Any, Array]:
    """Return the sparse matrix that slides the weights along the points, and each row's points."""
    columns = np.arange(count - len(weights) + 1)[:, None] + np.arange(len(weights))
    starts = np.arange(0, columns.size + 1, len(weights))
    return sparse.csr_array((np.resize(weights, columns.size), columns.ravel(), starts)), columns


def sparse_rows() -> Iterator[list[object]]:
    emg, tensors = (
        rp.datasets.load_emg().covariances,
        np.resize(rp.datasets.load_dti(), (10**5, 3, 3)),
    )
    bell, offsets = np.hanning(33)[1:-1], np.linspace(-1, 1, 31)
    for name, center, points, weights in (
        ("means of 31 EMG covariances along time", rp.mean, emg, bell),
        ("their medians", rp.median, emg, bell),
        (
            "local quadratic fits, with signed weights",
            partial(rp.mean, signed=True),
            emg,
            3 - 5 * offsets**2,
        ),
        ("means of 27 among 100,000 tensors", rp.mean, tensors, np.ones(27)),
    ):
        M, (matrix, columns) = rp.SPD(points.shape[-1]), windows(len(points), weights)
        (fast, result), (slow, _) = race(
            partial(center, M, points, weights=matrix),
            partial(center, M, points[columns], weights=weights),
            rounds=3,
        )
        assert result.success.all()
        yield [name, duration(fast), duration(slow), ratio(slow, fast)]


def bures_residual(x: Array, points: Array) -> float:
    """Return the gradient norm of the mean over the root of its trace, from nearest factors."""
    own, factors = np.linalg.cholesky(x), np.linalg.cholesky(points)
    u, _, vt = np.linalg.svd(factors.swapaxes(1, 2) @ own)
    return float(np.linalg.norm((factors @ u @ vt).mean(axis=0) - own) / np.linalg.norm(own))


def bures_rows() -> Iterator[list[object]]:
    """pyRiemann stops just before it is as accurate as we are, or where rounding ends its gains."""
    from pyriemann.geometry.mean import mean_wasserstein

    for n in (22, 62, 128):
        X = rp.covariances(rp.datasets.make_eeg(200, n, rng=SEED)[0])
        ours = partial(rp.mean, rp.BuresWasserstein(n), X)
        goal, x, steps, last = bures_residual(ours().x, X), None, 0, np.inf
        while goal < (residual := bures_residual(x := mean_wasserstein(X, init=x, maxiter=1), X)):
            if residual > 0.7 * last:
                break
            steps, last = steps + 1, residual
        theirs = partial(mean_wasserstein, X, tol=0, maxiter=steps)
        row, result, other = timed(f"mean of 200 EEG trials, {n} channels", ours, theirs, rounds=2)
        yield [*row, f"{bures_residual(result.x, X):.0e} / {bures_residual(other, X):.0e}"]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message="Convergence not reached")
    describe_run()
    table(["work", "sparse weights", "copied into a batch", "times faster"], sparse_rows())
    table(["work", "rprox", "pyRiemann", "times faster", "residuals"], bures_rows())
