"""The ratio to pyRiemann's mean over sizes and counts: ``python -m benchmarks.sweep [picture]``."""

import sys
import warnings
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from pyriemann.geometry.mean import mean_riemann

import rprox as rp

from benchmarks import reference
from benchmarks.harness import against_peer, describe_run, table

SIZES = [2, 3, 4, 5, 7, 9, 13, 16, 17, 25, 33, 47, 64, 65, 97, 128, 191, 256]
COUNTS = [2, 3, 5, 9, 17, 50]


def speed_ratio(n: int, count: int) -> float:
    points = rp.datasets.make_spd(n, count, rng=n * count)
    (fast, result), (slow, _) = against_peer(
        partial(rp.mean, rp.SPD(n), points), partial(mean_riemann, points), seconds=0.05, rounds=2
    )
    if reference.mean_residual(reference.SPD(), result.x, points) > 1e-8:
        raise RuntimeError(f"inaccurate mean of {count} matrices of size {n}")
    return slow / fast


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="pyriemann")
    describe_run()
    ratios = np.array([[speed_ratio(n, count) for count in COUNTS] for n in SIZES])
    table(
        ["size", *(f"N = {count}" for count in COUNTS)],
        ([n, *row.round(1)] for n, row in zip(SIZES, ratios, strict=True)),
    )
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    ax = figure.subplots()
    ax.loglog(SIZES, ratios, ".-", label=[f"N = {count}" for count in COUNTS])
    ax.axhline(1, color="black", linewidth=1)
    ax.set(xlabel="matrix size", ylabel="times faster than mean_riemann")
    ax.set_xticks([2**k for k in range(1, 9)], [2**k for k in range(1, 9)])
    ax.legend(ncols=2)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "sweep.png", dpi=100)
