"""The quasi-Newton method, rotations and frames: ``python -m benchmarks.solvers``."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pymanopt
import smopt
from scipy.spatial.transform import Rotation

import rprox as rp

from benchmarks.harness import describe_run, race, ratio, table, timed
from benchmarks.objectives import Problem, largest_distance, smooth_problems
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


def conjugate_gradients(problem: Problem) -> str:
    """Return the count of cost evaluations, with a star if the tolerance was not met."""
    manifold, calls = PEER_MANIFOLDS[type(problem.M)](*problem.M.shape), []
    wrap = pymanopt.function.numpy(manifold)
    peer = pymanopt.Problem(
        manifold,
        wrap(lambda x: calls.append(0) or problem.cost(x)),
        euclidean_gradient=wrap(lambda x: problem.egrad(x)),
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(
        min_gradient_norm=TOLERANCE, max_iterations=5000, max_cost_evaluations=10**6, verbosity=0
    )
    result = optimizer.run(peer, initial_point=problem.x0)
    return f"{len(calls)}{'*' * int(result.gradient_norm > TOLERANCE)}"


def smooth_rows() -> Iterator[list[object]]:
    ratios = []
    for problem in smooth_problems(SEED):
        given = problem.M, problem.f, problem.x0
        calls = (
            partial(rp.quasi_newton, *given, tol=TOLERANCE),
            partial(conjugate_gradients, problem),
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

    A, l1 = unit_columns(), 0.9
    start = np.linalg.svd(A, full_matrices=False)[2][:6].T.copy()

    def smooth_part(x: Any) -> tuple[float, Any]:
        scores = A @ x
        return -np.vdot(scores, scores), A.T @ (-2 * scores)

    prox = partial(smopt.prox_l1, gamma=l1)
    row, ours, (x, details) = timed(
        "orthogonal sparse PCA, 50 × 1,200, against smopt's `slpg`",
        partial(rp.sparse_pca, A, 6, l1, orthogonal=True, x0=start),
        partial(smopt.slpg, smooth_part, smopt.Stiefel(1200, 6), start, 10_000, prox, verbosity=0),
    )
    costs = f"costs {ours.fun:.3f} / {smooth_part(x)[0] + l1 * np.abs(x).sum():.3f}"
    yield [*row, f"{costs}; {ours.nit} / {len(details['fvals'])} iterations"]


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
    table(["work", "rprox", "peer", "times faster", "results"], other_rows())
