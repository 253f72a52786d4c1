"""``python -m rprox demo``"""

import argparse
import time
from collections.abc import Callable

import numpy as np

import rprox as rp
from rprox._compiled import core


def _timed(title: str, solve: Callable[[], rp.Result]) -> rp.Result:
    start = time.perf_counter()
    result = solve()
    milliseconds = 1e3 * (time.perf_counter() - start)
    print(
        f"\n{title}\n  {milliseconds:.2f} ms, residual {np.max(result.residual):.1e}: "
        f"{result.message}"
    )
    return result


def _demo() -> bool:
    print(
        f"rprox {rp.__version__}, instruction set {rp.instruction_set()}, "
        f"{core.default_thread_count()} threads"
    )

    covariances, gesture, _ = rp.datasets.load_emg()
    means = _timed(
        f"Mean of each gesture's EMG covariances ({len(covariances):,} matrices, 8 x 8)",
        lambda: rp.mean(rp.SPD(8), covariances, groups=gesture),
    )
    for name, cost, iterations in zip(np.unique(gesture), means.fun, means.nit, strict=True):
        print(f"  {name:<9} cost {cost:.6f} after {iterations} iterations")

    points, _ = rp.datasets.make_sparse_mean(100, rng=0)
    sparse = _timed(
        "Sparse mean of 1,000 points in 100-dimensional hyperbolic space",
        lambda: rp.mean(rp.Hyperbolic(100), points, penalty=rp.L1(0.5)),
    )
    print(
        f"  {np.count_nonzero(sparse.x == 0)} coordinates are exactly zero after {sparse.nit} "
        "iterations"
    )

    tensors = rp.datasets.load_dti().reshape(-1, 3, 3)
    draws = tensors[np.random.default_rng(0).integers(len(tensors), size=(20_000, 16))]
    batch = _timed("20,000 means of 16 diffusion tensors each", lambda: rp.mean(rp.SPD(3), draws))
    return all(np.all(result.success) for result in (means, sparse, batch))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m rprox", description="rprox on the command line"
    )
    parser.add_argument("command", choices=["demo"], help="solve three example problems")
    parser.parse_args()
    raise SystemExit(0 if _demo() else 1)
