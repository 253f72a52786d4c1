import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import minimize

import rprox as rp
from rprox._compiled import core
from rprox.stop import MaxIter, Target

from benchmarks import reference
from benchmarks.papers import bundle
from cases import cluster, every_hadamard_manifold, origin

pytestmark = pytest.mark.core


def exact_dual_maximum(offsets, gram):
    """The best of the vertices, edges and interior, in rational arithmetic."""
    candidates = list(np.eye(3, dtype=int).astype(object))
    for i, j in itertools.combinations(range(3), 2):
        if curvature := gram[i, i] - 2 * gram[i, j] + gram[j, j]:
            t = (offsets[i] - offsets[j] + gram[j, j] - gram[i, j]) / curvature
            candidates.append(t * candidates[i] + (1 - t) * candidates[j])
    edges = np.array([[1, 0, -1], [0, 1, -1]], dtype=object)
    (a, b), (_, d) = edges @ gram @ edges.T
    if determinant := a * d - b * b:
        steps = np.array([[d, -b], [-b, a]]) @ edges @ (offsets - gram[2]) / determinant
        candidates.append(candidates[2] + steps @ edges)
    return max(offsets @ w - w @ gram @ w / 2 for w in candidates if min(w) >= 0)


@pytest.mark.parametrize(
    "kind", ["general", "parallel", "nearly parallel", "equal", "zero", "mixed scales"]
)
@pytest.mark.slow
def test_the_subproblem_against_exact_arithmetic(kind, rng):
    exact = np.vectorize(Fraction, otypes=[object])
    for _ in range(500):
        slopes, offsets = (
            rng.standard_normal((3, rng.integers(1, 5))),
            -rng.random(3) * 10 ** rng.uniform(-3, 1),
        )
        i, j = rng.permutation(3)[:2]
        if "parallel" in kind:
            slopes[i] = rng.normal() * slopes[j] + (kind != "parallel") * 1e-7 * slopes[i]
        elif kind == "equal":
            slopes[i], offsets[i] = slopes[j], rng.choice(offsets[[i, j]])
        elif kind == "zero":
            slopes[rng.random(3) < 0.5] = 0
        elif kind == "mixed scales":
            slopes *= 10 ** rng.uniform(-4, 4, (3, 1))
        scale, rho = 10 ** rng.uniform(-12, 12, 2)
        slopes, offsets = scale * slopes, scale**2 / rho * offsets
        weights = core.three_cuts(offsets, slopes @ slopes.T, rho)
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1, abs=1e-14)
        b, gram, w = exact(offsets), exact(slopes) @ exact(slopes).T / Fraction(rho), exact(weights)
        size = np.abs(b) @ w + w @ np.abs(gram) @ w
        assert exact_dual_maximum(b, gram) - (b @ w - w @ gram @ w / 2) <= 1e-12 * size


def test_the_subproblem_against_a_qp_solver(rng):
    for _ in range(100):
        slopes, offsets = rng.standard_normal((3, 4)), -rng.random(3)
        above_cuts = {"type": "ineq", "fun": lambda z, a=slopes, b=offsets: z[4] - b - a @ z[:4]}
        primal = minimize(
            lambda z: z[4] + z[:4] @ z[:4],
            np.zeros(5),
            constraints=above_cuts,
            method="SLSQP",
            tol=1e-14,
        )
        np.testing.assert_allclose(
            -core.three_cuts(offsets, slopes @ slopes.T, 2.0) @ slopes / 2, primal.x[:4], atol=1e-6
        )


@every_hadamard_manifold
@pytest.mark.parametrize("maps", [{}, {"retraction": "first_order", "transport": "projection"}])
def test_the_cost_never_rises(M, maps, rng):
    points = cluster(M, 9, rng, 1.5)
    result = rp.proximal_bundle(
        M, rp.Distances(points), points[0], rho=0.01, tol=1e-6, history=True, **maps
    )
    history = result.history
    assert result.fun == pytest.approx(rp.median(M, points).fun, abs=1e-5)
    assert (np.diff(history.fun) <= 0).all()
    assert (np.diff(history.fun)[~history.descent[1:]] == 0).all()
    assert (np.diff(history.rho) >= 0).all()
    assert (np.log2(history.rho / 0.01) % 1 == 0).all()


@pytest.mark.slow
def test_the_gaps_on_the_h2_signal():
    gaps = bundle.h2_bundle(5000).fun - bundle.H2_OPTIMUM
    for iteration, expected in ((100, 2e-3), (1000, 7e-4), (5000, 3e-4)):
        assert expected / 3 < gaps[iteration] < 3 * expected


def test_a_sharp_problem_converges_linearly_under_the_schedule(rng):
    M = rp.Hyperbolic(5)
    points = cluster(M, 6, rng, 1.0)
    f = rp.Distances(points, [10, 1, 1, 1, 1, 1])  # grows by at least 5/15 per unit distance
    best = f.value(M, points[0])
    counts = [
        rp.proximal_bundle(
            M, f, points[1], optimum=best, growth=1 / 3, stop=Target(best + gap) | MaxIter(2000)
        ).nit
        for gap in (1e-4, 1e-8, 1e-12)
    ]
    assert counts[2] - counts[1] <= 1.5 * (counts[1] - counts[0]) + 2


def test_a_maximum_of_distances_in_python():
    M, geometry = rp.Hyperbolic(2), reference.Hyperboloid()
    angles, radii = np.array([0.0, 2.0, 4.1, 1.0]), np.array([1.0, 1.0, 1.0, 0.5])
    points = np.column_stack(
        [np.sinh(radii) * np.cos(angles), np.sinh(radii) * np.sin(angles), np.cosh(radii)]
    )

    def subgradient(x):
        distances = geometry.dist(x, points)
        return -geometry.log(x, points[distances.argmax()]) / distances.max()

    f = rp.Function(lambda x: geometry.dist(x, points).max(), grad=subgradient)
    result = rp.proximal_bundle(M, f, points[3], stop=Target(1 + 1e-8) | MaxIter(5000))
    assert result.success
    assert M.dist(result.x, origin(2)) < 1e-7


def test_positive_curvature_is_refused():
    with pytest.raises(ValueError, match="curvature"):
        rp.proximal_bundle(rp.Sphere(2), rp.Distance([1, 0]), [0, 1])


@pytest.mark.parametrize(
    "step",
    [
        rp.steps.Geometric(2.0, 0.95),
        rp.steps.Diminishing(2.0),
        rp.steps.Geometric(1.0, 0.9, normalize=True),
    ],
)
def test_subgradient_descent_returns_its_best_point(step, rng):
    M = rp.SPD(4)
    points = cluster(M, 12, rng, 1.0)
    result = rp.subgradient_descent(
        M, rp.Distances(points), points[0], step=step, stop=MaxIter(300), history=True
    )
    assert result.fun == pytest.approx(result.history.fun.min(), rel=1e-13)
    assert result.fun == pytest.approx(rp.median(M, points).fun, abs=1e-7)


def test_cppa_does_not_stop_while_the_last_prox_undoes_each_cycle():
    M, (points, x0) = rp.Hyperbolic(100), rp.datasets.make_sparse_mean(100, 100, rng=0)
    f = rp.SquaredDistances(points) + rp.L1(1.0)
    result = rp.cyclic_proximal_point(M, f, x0, stop=rp.stop.CostChange(1e-6))
    assert result.fun == pytest.approx(rp.mean(M, points, penalty=rp.L1(1.0)).fun, abs=1e-3)


def test_schedules():
    f, M = rp.Function(np.sum, egrad=np.ones_like), rp.Euclidean(1)
    for step, expected in (
        (rp.steps.Diminishing(6.0), [6, 3, 2]),
        (rp.steps.Geometric(4.0, 0.5), [4, 2, 1]),
    ):
        assert rp.subgradient_descent(M, f, [0.0], step=step, stop=MaxIter(3)).x == -sum(expected)


@pytest.mark.slow
def test_cppa_reaches_the_cost_of_the_sparse_mean():
    M, (points, x0) = rp.Hyperbolic(10), rp.datasets.make_sparse_mean(10, 200, rng=0)
    result = rp.cyclic_proximal_point(
        M, rp.SquaredDistances(points) + rp.L1(0.5), x0, stop=MaxIter(5000)
    )
    assert result.fun == pytest.approx(rp.mean(M, points, penalty=rp.L1(0.5)).fun, rel=1e-7)
