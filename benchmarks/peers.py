"""rprox beside its peers, in one run: ``python -m benchmarks.peers [section ...]``."""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import cartan
import numpy as np
from pyriemann.classification import MDM
from pyriemann.geometry.distance import pairwise_distance
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.median import median_riemann

import rprox as rp

from benchmarks import numpy_solvers, reference
from benchmarks.harness import connectomes, describe_run, duration, race, ratio, table, timed
from benchmarks.reference import Array
from benchmarks.workloads import MATRICES, embeddings, manifold_of
from examples.cython_objective import build

EMG, GESTURE, _ = rp.datasets.load_emg()
VOLUME = rp.datasets.load_dti()
Row = list[object]


def center_row(name: str, points: Array, center: Any, peer: Any, residual: Any) -> Row:
    """The problems of a batch go to the peer one by one, which is its faster way."""
    M, problems = manifold_of(points), points.reshape(-1, *points.shape[-3:])
    row, *results = timed(name, lambda: center(M, points).x, lambda: list(map(peer, problems)))
    worst = [
        max(map(partial(residual, reference.SPD()), np.reshape(x, (-1, *M.shape)), problems))
        for x in results
    ]
    return [*row, "{:.0e} / {:.0e}".format(*worst)]


def pyriemann_rows() -> Iterator[Row]:
    data = {name: make() for name, make in MATRICES.items()} | dict([connectomes()])
    batch = {"227 problems of 16 EMG covariances": EMG[:3632].reshape(227, 16, 8, 8)}
    for name, points in (data | batch).items():
        yield center_row(f"mean: {name}", points, rp.mean, mean_riemann, reference.mean_residual)
    for name, points in list(data.items())[:4]:
        yield center_row(
            f"median: {name}", points, rp.median, median_riemann, reference.median_residual
        )
    ours, theirs = rp.sklearn.NearestCentroid().fit(EMG, GESTURE), MDM().fit(EMG, GESTURE)
    for name, calls in {
        "all distances of 500 EMG covariances": (
            partial(rp.SPD(8).pairwise_dist, EMG[:500]),
            partial(pairwise_distance, EMG[:500]),
        ),
        "`NearestCentroid` against `MDM`: fit": [
            partial(model.fit, EMG, GESTURE) for model in (ours, theirs)
        ],
        "the same: predict": [partial(model.predict, EMG) for model in (ours, theirs)],
    }.items():
        yield [*timed(name, *calls)[0], ""]


def table_rows() -> Iterator[Row]:
    M, P, Q = embeddings()
    yield timed(
        "`pairwise_dist` against `arccosh` of the product",
        partial(M.pairwise_dist, P, Q),
        lambda: np.arccosh(reference.minkowski_table(P, Q)),
    )[0]
    yield timed(
        "`nearest` with k = 10 against its `argpartition`",
        partial(M.nearest, P, Q, 10),
        lambda: np.argpartition(reference.minkowski_table(P, Q), 10),
    )[0]


def cartan_rows() -> Iterator[Row]:
    for name, points in [(name, make()) for name, make in list(MATRICES.items())[:2]]:
        n = points.shape[-1]
        ours = partial(rp.mean, rp.SPD(n), points)
        (fast, result), (single, _), (slow, theirs) = race(
            ours,
            partial(ours, threads=1),
            partial(cartan.frechet_mean, cartan.SPD(n), list(points)),
        )
        residuals = [
            reference.mean_residual(reference.SPD(), x, points)
            for x in (result.x, np.reshape(theirs.point, (n, n)))
        ]
        yield [
            f"mean: {name}",
            duration(fast),
            duration(slow),
            ratio(slow, fast),
            ratio(slow, single),
            "{:.0e} / {:.0e}".format(*residuals),
        ]


def sparse_mean_rows() -> Iterator[Row]:
    for n in (2, 10, 100):
        M, (points, x0) = rp.Hyperbolic(n), rp.datasets.make_sparse_mean(n, rng=2026)
        step = 1 / rp.theory.mean_smoothness(M, points, x0)
        ours = partial(rp.mean, M, points, penalty=rp.L1(0.5), tol=1e-7)
        baseline = partial(numpy_solvers.sparse_mean, points, 0.5, x0, step)
        (fast, result), (same, _), (slow, (x, iterations)), (fused, _) = race(
            ours,
            partial(ours, x0=x0, step=rp.steps.Constant(step)),
            baseline,
            partial(baseline, fused=True),
        )
        violations = [
            reference.l1_violation(
                y, reference.mean_gradient(reference.Hyperboloid(), y, points), 0.5
            )
            for y in (result.x, x)
        ]
        yield [
            f"sparse mean, n = {n}",
            duration(fast),
            duration(slow),
            f"{ratio(slow, fast)} ({ratio(fused, fast)})",
            f"{ratio(slow, same)} ({ratio(fused, same)})",
            f"{result.nit} / {iterations}",
            "{:.0e} / {:.0e}".format(*violations),
        ]


def numpy_rows() -> Iterator[Row]:
    yield from sparse_mean_rows()
    A, x0 = rp.datasets.make_sparse_pca(300, rng=2026), rp.Oblique(300, 5).random_point(rng=2026)
    problem, ours = numpy_solvers.SparsePCA(A, 5, 0.5), partial(rp.sparse_pca, A, 5, 0.5, x0=x0)
    (fast, result), (same, _), (slow, (x, iterations)) = race(
        ours, partial(ours, step=rp.steps.Constant(problem.step)), partial(problem.solve, x0)
    )
    residuals = [problem.residual(y.T, problem.proximal_gradient_step(y.T)) for y in (result.x, x)]
    yield [
        "sparse PCA, n = 300",
        duration(fast),
        duration(slow),
        ratio(slow, fast),
        ratio(slow, same),
        f"{result.nit} / {iterations}",
        "{:.0e} / {:.0e}".format(*residuals),
    ]

    ours = partial(rp.denoise_tv, rp.SPD(3), VOLUME, 0.3)
    primal_dual = partial(ours, method="primal_dual")
    steps = primal_dual(history=True).history.step[1:]
    (fast, result), (same, _), (slow, x) = race(
        ours,
        primal_dual,
        partial(numpy_solvers.denoise_tensors, VOLUME, 0.3, steps),
        seconds=1.5,
        rounds=2,
    )
    apart = rp.SPD(3).dist(result.x, x).max()
    yield [
        "TV, tensor volume",
        duration(fast),
        duration(slow),
        ratio(slow, fast),
        ratio(slow, same),
        f"{result.nit} / {len(steps)}",
        f"{result.residual:.0e}; {apart:.0e} apart",
    ]


def cython_rows() -> Iterator[Row]:
    M, matrices = rp.Sphere(8), rp.datasets.make_spd(8, 200, rng=2026)
    starts = M.random_point(200, rng=0)
    functions = [
        rp.Function(lambda x, A=A: x @ A @ x, egrad=lambda x, A=A: 2 * (A @ x)) for A in matrices
    ]
    with tempfile.TemporaryDirectory() as folder:
        build(folder)
        f = rp.Function.compiled("rayleigh:value", egrad="rayleigh:egrad", data=matrices)
        ours = partial(rp.gradient_descent, M, f, starts)
        (fast, _), (single, _), (slow, _) = race(
            ours,
            partial(ours, threads=1),
            lambda: list(map(partial(rp.gradient_descent, M), functions, starts)),
        )
    yield [
        "200 Rayleigh quotients on `Sphere(8)`",
        duration(fast),
        duration(slow),
        ratio(slow, fast),
        ratio(slow, single),
    ]


RATIOS = ["times faster", "on one thread", "residuals"]
SECTIONS = {
    "pyriemann": (["work", "rprox", "pyRiemann", "times faster", "residuals"], pyriemann_rows),
    "tables": (["work", "rprox", "NumPy", "times faster"], table_rows),
    "cartan": (["work", "rprox", "cartan", *RATIOS], cartan_rows),
    "numpy": (
        ["work", "rprox", "NumPy", "times faster", "same algorithm", "iterations", "residuals"],
        numpy_rows,
    ),
    "cython": (["work", "Cython", "Python", *RATIOS[:2]], cython_rows),
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="pyriemann")
    describe_run()
    for section in sys.argv[1:] or SECTIONS:
        header, rows = SECTIONS[section]
        table(header, rows())
