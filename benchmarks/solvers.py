"""The quasi-Newton method, rotations and subspaces: ``python -m benchmarks.solvers``."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from scipy.spatial.transform import Rotation

import rprox as rp

from benchmarks.harness import against_peer, describe_run, duration, race, ratio, table, timed
from benchmarks.objectives import Problem, graph_problems, largest_distance, smooth_problems
from benchmarks.reference import Array
from benchmarks.workloads import SEED, noisy_rotations, unit_columns

TOLERANCE = 1e-6
PEER_MANIFOLDS = {
    rp.Sphere: pymanopt.manifolds.Sphere,
    rp.Euclidean: pymanopt.manifolds.Euclidean,
    rp.Oblique: pymanopt.manifolds.Oblique,
    rp.Stiefel: pymanopt.manifolds.Stiefel,
    rp.Grassmann: pymanopt.manifolds.Grassmann,
    rp.SPD: lambda n, _: pymanopt.manifolds.SymmetricPositiveDefinite(n),
}


def run_pymanopt(problem: Problem, method: str, tol: float) -> str:
    """Return the count of cost evaluations, with a star if the tolerance was not met.

    The trust regions are for quadratic forms, whose Hessian is their gradient.
    """
    manifold, calls = PEER_MANIFOLDS[type(problem.M)](*problem.M.shape), []
    wrap = pymanopt.function.numpy(manifold)
    peer = pymanopt.Problem(
        manifold,
        wrap(lambda x: calls.append(0) or problem.cost(x)),
        euclidean_gradient=wrap(lambda x: problem.egrad(x)),
        euclidean_hessian=wrap(lambda x, v: problem.egrad(v)),
    )
    optimizer = getattr(pymanopt.optimizers, method)(
        min_gradient_norm=tol, max_iterations=5000, max_cost_evaluations=10**6, verbosity=0
    )
    result = optimizer.run(peer, initial_point=problem.x0)
    return f"{len(calls)}{'*' * int(result.gradient_norm > tol)}"


def large_rows(tol: float = 1e-5) -> Iterator[list[object]]:
    ratios = []
    for problem in graph_problems(SEED):
        ours = partial(rp.quasi_newton, problem.M, problem.f, problem.x0, tol=tol)
        runs = {
            method: against_peer(ours, partial(run_pymanopt, problem, method, tol), rounds=2)
            for method in ("ConjugateGradient", "TrustRegions")
        }
        fast, result = min((run[0] for run in runs.values()), key=lambda timed: timed[0])
        slow, method = min((run[1][0], method) for method, run in runs.items())
        joined = partial(rp.quasi_newton, problem.M, problem.joined, problem.x0, tol=tol)
        ((faster, other),) = race(joined, rounds=2)
        assert result.success
        assert other.success
        ratios.append([slow / fast, slow / faster])
        yield [
            problem.name,
            result.nfev,
            duration(fast),
            f"{duration(slow)}, `{method}`",
            ratio(slow, fast),
            ratio(slow, faster),
        ]
    means = np.exp(np.log(ratios).mean(axis=0))
    yield ["geometric mean", "", "", "", *(ratio(mean, 1) for mean in means)]


def smooth_rows() -> Iterator[list[object]]:
    ratios = []
    for problem in smooth_problems(SEED):
        given = problem.M, problem.f, problem.x0
        calls = (
            partial(rp.quasi_newton, *given, tol=TOLERANCE),
            partial(run_pymanopt, problem, "ConjugateGradient", TOLERANCE),
        )
        (fast, ours), (slow, theirs) = race(*calls, seconds=0.1, rounds=2)
        counts = [
            f"{r.nfev}{'*' * (not r.success)}"
            for r in (ours, rp.gradient_descent(*given, tol=TOLERANCE))
        ]
        ratios.append(slow / fast)
        yield [f"{problem.name}, `{type(problem.M).__name__}`", *counts, theirs, ratio(slow, fast)]
    yield ["geometric mean", "", "", "", ratio(np.exp(np.log(ratios).mean()), 1)]


def other_rows() -> Iterator[list[object]]:
    M, points = rp.SPD(8), rp.datasets.load_emg().covariances[:200]
    row, ball, general = timed(
        "`enclosing_ball` of 200 EMG covariances, against `quasi_newton` on a Python function",
        partial(rp.enclosing_ball, M, points),
        partial(rp.quasi_newton, M, largest_distance(M, points), points[0], smooth=False),
    )
    yield [
        *row,
        f"{ball.nfev} / {general.nfev} evaluations; radii {abs(ball.fun - general.fun):.0e} apart",
    ]

    X = noisy_rotations()
    row, ours, theirs = timed(
        "mean of a million rotations, against SciPy's chordal mean",
        partial(rp.mean, rp.Rotations(), X),
        lambda: Rotation.from_matrix(X).mean(),
    )
    yield [*row, f"{rp.Rotations().dist(ours.x, theirs.as_matrix()):.0e} apart"]
    yield from sparse_pca_rows()


def sparse_pca_rows(l1: float = 0.9) -> Iterator[list[object]]:
    """Eight matrices, since either side's count of iterations varies threefold between them."""
    import smopt

    matrices = [unit_columns(SEED + k) for k in range(8)]
    starts = [np.linalg.svd(A, full_matrices=False)[2][:6].T.copy() for A in matrices]

    def slpg(A: Array, start: Array) -> float:
        def smooth_part(x: Array) -> tuple[float, Array]:
            scores = A @ x
            return -np.vdot(scores, scores), A.T @ (-2 * scores)

        prox = partial(smopt.prox_l1, gamma=l1)
        x, _ = smopt.slpg(smooth_part, smopt.Stiefel(1200, 6), start, 10_000, prox, verbosity=0)
        return smooth_part(x)[0] + l1 * np.abs(x).sum()

    def costs(**options: Any) -> list[float]:
        solve = partial(rp.sparse_pca, n_components=6, l1=l1, orthogonal=True, **options)
        return [solve(A, x0=start).fun for A, start in zip(matrices, starts, strict=True)]

    for name, options in {
        "orthogonal sparse PCA of eight 50 × 1,200 matrices, against smopt's `slpg`": {},
        "the same with `tol=1e-5`, as in `slpg`": {"tol": 1e-5},
    }.items():
        row, ours, theirs = timed(
            name, partial(costs, **options), lambda: list(map(slpg, matrices, starts))
        )
        excess = np.subtract(ours, theirs) / np.abs(theirs)
        yield [*row, f"relative excess of our cost {excess.min():.0e} to {excess.max():.0e}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_run()
    table(
        [
            "problem",
            "`quasi_newton`",
            "`gradient_descent`",
            "pymanopt",
            "times faster than pymanopt",
        ],
        smooth_rows(),
    )
    table(
        ["manifold", "evaluations", "rprox", "pymanopt", "times faster", "with `egrad=True`"],
        large_rows(),
    )
    table(["work", "rprox", "peer", "times faster", "results"], other_rows())
