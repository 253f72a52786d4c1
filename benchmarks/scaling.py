"""Overheads, threads, growth, memory and Ctrl-C, on Linux: ``python -m benchmarks.scaling``."""

import signal
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import rprox as rp

from benchmarks.harness import describe_run, extra_memory, one_core, race, table
from benchmarks.workloads import eeg_covariances, fmri_covariances

EMG, TENSORS = rp.datasets.load_emg().covariances, rp.datasets.load_dti()
Row = tuple[str, str]


def ratio(call: Callable[[], Any], yardstick: Callable[[], Any], seconds: float = 0.3) -> str:
    (a, _), (b, _) = race(call, yardstick, seconds=seconds)
    return f"{a / b:.2f}" if a < 10 * b else f"{a / b:.1f}"


def repeated(call: Callable[[], Any]) -> Callable[[], Any]:
    return lambda: [call() for _ in range(200)]


def overheads() -> Iterator[Row]:
    for count in (1000, 100_000):
        points, x = rp.datasets.make_sparse_mean(100, count, rng=2026)
        evaluate = partial(rp.SquaredDistances(points).value_and_grad, rp.Hyperbolic(100), x)
        yield (
            f"`value_and_grad` on {count:,} points of H¹⁰⁰, over one BLAS product",
            ratio(evaluate, partial(np.dot, points, x)),
        )
    H, S = rp.Hyperbolic(2), rp.SPD(2)
    (p, q), matrices = H.random_point(2, rng=0), S.random_point(2, rng=0)
    g = rp.SquaredDistances(np.array([p, q]))
    for name, call in {
        "`Hyperbolic(2).dist`": partial(H.dist, p, q),
        "`SPD(2).log`": partial(S.log, *matrices),
        "`mean` of two 2×2 matrices": partial(rp.mean, S, matrices),
        "`proximal_gradient` from its solution": partial(
            rp.proximal_gradient, H, g, rp.L1(0.1), rp.mean(H, g.points, penalty=rp.L1(0.1)).x
        ),
    }.items():
        yield (
            f"{name}, over one short `numpy.dot`",
            ratio(repeated(call), repeated(partial(np.dot, p, q))),
        )


def passes() -> Iterator[Row]:
    """Whiten, take the logarithm in double precision and add up, with the input check."""
    for n, count in (8, 4000), (22, 570), (62, 150), (128, 60), (200, 24), (400, 12):
        points = eeg_covariances(count, n) if n < 200 else fmri_covariances(count, n)
        M, out = rp.SPD(n), np.empty_like(points)
        one_pass = partial(rp.SquaredDistances(points).value_and_grad, M, rp.mean(M, points).x)
        with one_core(), threadpool_limits(1):
            multiple = ratio(one_pass, partial(np.matmul, points, points[0], out=out))
        yield (
            f"a pass at size {n}, over one `numpy.matmul` for each matrix, on one thread",
            multiple,
        )


def threads() -> Iterator[Row]:
    for name, solve in {
        "mean of the EMG covariances": partial(rp.mean, rp.SPD(8), EMG),
        "10,000 means of 16 tensors": partial(
            rp.mean, rp.SPD(3), np.resize(TENSORS, (10_000, 16, 3, 3))
        ),
        "mean of 20 matrices, 200×200": partial(
            rp.mean, rp.SPD(200), rp.datasets.make_spd(200, 20, rng=0)
        ),
        "mean of 100,000 points of H¹⁰⁰": partial(
            rp.mean, rp.Hyperbolic(100), rp.datasets.make_sparse_mean(100, 100_000, rng=0).points
        ),
        "TV on 32,000 tensors": partial(
            rp.denoise_tv,
            rp.SPD(3),
            np.tile(TENSORS, (4, 4, 2, 1, 1)),
            0.3,
            stop=rp.stop.MaxIter(5),
        ),
        "mean of 16 EMG covariances": partial(rp.mean, rp.SPD(8), EMG[:16]),
        "mean of 100 EMG covariances": partial(rp.mean, rp.SPD(8), EMG[:100]),
        "mean of 4,000 points of H²": partial(
            rp.mean, rp.Hyperbolic(2), rp.datasets.make_sparse_mean(2, 4000, rng=0).points
        ),
    }.items():
        yield (
            f"one thread over two: {name}",
            ratio(partial(solve, threads=1), partial(solve, threads=2)),
        )


def growth() -> Iterator[Row]:
    rng, points = (
        np.random.default_rng(0),
        rp.datasets.make_sparse_mean(10, 1_000_000, rng=0).points,
    )
    for name, solve, large in [
        ("3,633 EMG covariances", partial(rp.mean, rp.SPD(8)), rng.choice(EMG, 36_330)),
        ("36,330 EMG covariances", partial(rp.mean, rp.SPD(8)), rng.choice(EMG, 363_300)),
        ("100,000 points of H¹⁰", partial(rp.mean, rp.Hyperbolic(10)), points),
        ("10,000 problems", partial(rp.mean, rp.SPD(3)), np.resize(TENSORS, (100_000, 16, 3, 3))),
        (
            "100,000 voxels of TV",
            partial(rp.denoise_tv, rp.SPD(3), alpha=0.3, stop=rp.stop.MaxIter(3)),
            np.tile(TENSORS, (10, 10, 10, 1, 1)),
        ),
    ]:
        yield (
            f"time for ten times {name}",
            ratio(partial(solve, large), partial(solve, large[: len(large) // 10])),
        )


def memory() -> Iterator[Row]:
    for name, setup, call in [
        (
            "a million means of 16 tensors",
            "np.resize(rp.datasets.load_dti(), (10**6, 16, 3, 3))",
            "rp.mean(rp.SPD(3), data)",
        ),
        (
            "TV on 128×128×64 tensors",
            "np.resize(rp.datasets.load_dti(), (128, 128, 64, 3, 3))",
            "rp.denoise_tv(rp.SPD(3), data, 0.3, stop=rp.stop.MaxIter(3))",
        ),
        (
            "`nearest` for 1,000 queries among a million points of H¹⁰",
            "rp.Hyperbolic(10).random_point(10**6, rng=0)",
            "rp.Hyperbolic(10).nearest(data[:1000], data, 10)",
        ),
        (
            "sparse PCA of 100×10,000",
            "rp.datasets.make_sparse_pca(10_000, 100, rng=0)",
            "rp.sparse_pca(data, 5, 0.1, stop=rp.stop.MaxIter(50))",
        ),
    ]:
        yield (
            f"extra memory with the output, over the input: {name}",
            f"{extra_memory(f'data = {setup}', call):.2f}",
        )


def interruption() -> Iterator[Row]:
    endless, worst = rp.stop.MaxIter(10**15), 0.0
    huge = np.eye(2000) + np.arange(3)[:, None, None]
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    for call in (
        partial(rp.mean, rp.SPD(3), np.resize(TENSORS, (100_000, 16, 3, 3)), stop=endless),
        partial(rp.denoise_tv, rp.SPD(3), np.tile(TENSORS, (10, 10, 10, 1, 1)), 0.3, stop=endless),
        partial(rp.mean, rp.SPD(2000), huge, stop=endless),
        partial(
            rp.sparse_pca, rp.datasets.make_sparse_pca(3000, 3000, rng=0), 5, 0.1, stop=endless
        ),
    ):
        for delay in (0.2, 1.0, 3.0):
            start = time.perf_counter()
            signal.setitimer(signal.ITIMER_REAL, delay)
            try:
                call()
            except KeyboardInterrupt:
                worst = max(worst, time.perf_counter() - start - delay)
    yield "longest wait after Ctrl-C in seconds, up to 2000×2000 matrices", f"{worst:.2f}"


if __name__ == "__main__":
    describe_run()
    table(
        ["measure", "value"],
        (
            row
            for part in (overheads, passes, threads, growth, memory, interruption)
            for row in part()
        ),
    )
