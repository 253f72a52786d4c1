"""Where people wait longest: ``python -m benchmarks.large``."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.median import median_riemann

import rprox as rp

from benchmarks import closed_forms, reference
from benchmarks.harness import describe_run, table, timed
from benchmarks.workloads import SEED, eeg_covariances, fmri_covariances

SIZES = [(60, 128), (24, 200), (12, 400), (6, 1000)]
CENTERS = {
    "mean": (rp.mean, mean_riemann, reference.mean_residual),
    "median": (rp.median, median_riemann, reference.median_residual),
}


def center_rows(name: str, sizes: list[tuple[int, int]]) -> Iterator[list[object]]:
    center, peer, residual = CENTERS[name]
    for subjects, regions in sizes:
        points = fmri_covariances(subjects, regions)
        row, ours, theirs = timed(
            f"{name} of {subjects} subjects, {regions:,} regions",
            partial(center, rp.SPD(regions), points),
            partial(peer, points),
            rounds=1 if regions > 500 else 2,
        )
        residuals = [residual(reference.SPD(), x, points) for x in (ours.x, theirs)]
        yield [*row, ours.nfev, "{:.0e} / {:.0e}".format(*residuals)]


def other_rows() -> Iterator[list[object]]:
    M = rp.Grassmann(200, 40)
    x = M.random_point(rng=SEED)
    points = M.exp(x, 0.01 * M.random_tangent(x, 1000, rng=SEED))
    yield timed(
        "a pass over 1,000 points of `Grassmann(200, 40)`, against batched NumPy",
        partial(rp.mean, M, points, x0=x, stop=rp.stop.MaxIter(0)),
        lambda: closed_forms.Grassmann().log(x, points).mean(axis=0),
        rounds=3,
    )[0]
    bands = eeg_covariances(9 * 280, 22).reshape(9, 280, 22, 22)
    yield timed(
        "a mean on `Power(SPD(22), 9)`, against the batch of its factors",
        partial(rp.mean, rp.Power(rp.SPD(22), 9), np.ascontiguousarray(bands.swapaxes(0, 1))),
        partial(rp.mean, rp.SPD(22), bands),
        rounds=3,
    )[0]


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    describe_run()
    rows = (*center_rows("mean", SIZES), *center_rows("median", SIZES[1:3]))
    table(["work", "rprox", "pyRiemann", "times faster", "passes", "residuals"], rows)
    table(["work", "rprox", "the other", "times faster"], other_rows())
