"""The three experiments of the convex paper, judged by optimality conditions in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp
from rprox.steps import Armijo, Backtracking, Constant, NonconvexBacktracking, Spectral

from benchmarks import numpy_solvers, reference
from benchmarks.papers.convex import log_det_smoothness
from cases import cluster, origin

pytestmark = pytest.mark.core
HYPERBOLOID, SPD = reference.Hyperboloid(), reference.SPD()


def rules(L):
    return Constant(1 / L), Backtracking(1.5 / L, 0.9, 2.0), Spectral()


@pytest.mark.parametrize("n", [2, 3, 4, 5])
@pytest.mark.slow
def test_log_det(n):
    anchor, x0 = rp.datasets.make_log_det(n, rng=n)
    for step in rules(log_det_smoothness(anchor, x0)):
        x = rp.proximal_gradient(
            rp.SPD(n),
            rp.problems.LogDetQuartic(),
            rp.Distance(anchor, 0.5),
            x0,
            step=step,
            tol=1e-7,
            max_iter=100_000,
        ).x
        gradient = 4 * np.log(np.linalg.det(x)) ** 3 * x - 0.5 * SPD.log(x, anchor) / SPD.dist(
            x, anchor
        )
        assert reference.norm(SPD, x, gradient) < 2e-7


@pytest.mark.parametrize("n", [2, 10, 100])
@pytest.mark.parametrize("mu", [0.1, 0.5, 1.0])
def test_sparse_mean(n, mu):
    M, (points, x0) = rp.Hyperbolic(n), rp.datasets.make_sparse_mean(n, rng=n)
    L = rp.theory.mean_smoothness(M, points, x0)
    results = [
        rp.proximal_gradient(M, rp.SquaredDistances(points), rp.L1(mu), x0, step=step, tol=1e-7)
        for step in rules(L)
    ]
    for result in results:
        gradient = reference.mean_gradient(HYPERBOLOID, result.x, points)
        assert reference.l1_violation(result.x, gradient, mu) < 3e-7
        assert_array_equal(result.x == 0, results[0].x == 0)
    constant, backtracking, default = results
    assert backtracking.nit <= constant.nit
    assert default.nit <= 20
    assert n < 100 or (default.x == 0).any()
    assert abs(numpy_solvers.sparse_mean(points, mu, x0, 1 / L)[1] - constant.nit) <= 1


@pytest.mark.parametrize("n", [2, 20, 200])
def test_constrained_mean(n):
    M, (points, center, radius) = rp.Hyperbolic(n), rp.datasets.make_constrained_mean(n, rng=n)
    g, ball, L = (
        rp.SquaredDistances(points),
        rp.Ball(center, radius),
        rp.theory.mean_smoothness(M, points, center),
    )
    results = [
        rp.proximal_gradient(M, g, ball, center, step=step, tol=1e-7)
        for step in (Constant(1 / L), Backtracking(1 / L, 0.995), None)
    ]
    results += [
        rp.projected_gradient(M, g, ball, center, step=step, tol=1e-7)
        for step in (Constant(1 / L), Armijo(0.1), None)
    ]
    for result in results:
        x = result.x
        assert HYPERBOLOID.dist(x, center) == pytest.approx(radius, abs=1e-6)
        gradient, inward = (
            reference.mean_gradient(HYPERBOLOID, x, points),
            HYPERBOLOID.log(x, center) / radius,
        )
        multiplier = HYPERBOLOID.inner(x, gradient, inward)
        assert multiplier > 0
        assert reference.norm(HYPERBOLOID, x, gradient - multiplier * inward) < 1e-6


@pytest.mark.parametrize(
    "step",
    [Backtracking(50.0, 0.5, 2.0), Backtracking(3.0), NonconvexBacktracking(10.0), Armijo(), None],
)
def test_line_searches_work_below_the_rounding_of_the_cost(step):
    M, (points, x0) = rp.Hyperbolic(10), rp.datasets.make_sparse_mean(10, rng=0)
    result = rp.proximal_gradient(
        M, rp.SquaredDistances(points), rp.L1(0.5), x0, step=step, tol=1e-12
    )
    assert result.nit < 150


def test_python_terms_take_the_same_steps(rng):
    M = rp.Hyperbolic(4)
    points = cluster(M, 30, rng, 2.0)
    g = rp.Function(
        lambda x: np.mean(HYPERBOLOID.dist(x, points) ** 2) / 2,
        grad=lambda x: reference.mean_gradient(HYPERBOLOID, x, points),
    )
    h = rp.Function(
        lambda x: 0.3 * np.abs(x).sum(),
        prox=lambda x, t: numpy_solvers.hyperbolic_l1_prox(x, 0.3 * t),
    )
    options = {"step": Backtracking(1.0), "tol": 1e-6, "history": True}
    own = rp.proximal_gradient(M, g, h, points[0], **options)
    compiled = rp.proximal_gradient(
        M, rp.SquaredDistances(points), rp.L1(0.3), points[0], **options
    )
    assert_allclose(own.history.fun, compiled.history.fun, rtol=1e-9)


def test_an_ill_conditioned_lasso(rng):
    A, b = rng.standard_normal((60, 40)) * np.logspace(0, -2, 40), rng.standard_normal(60)
    g = rp.Function(lambda x: np.sum((A @ x - b) ** 2) / 2, egrad=lambda x: A.T @ (A @ x - b))
    x = rp.proximal_gradient(rp.Euclidean(40), g, rp.L1(0.1), np.zeros(40)).x
    slopes = A.T @ (A @ x - b)
    assert_allclose(slopes[x != 0], -0.1 * np.sign(x[x != 0]), atol=1e-8)
    assert np.abs(slopes[x == 0]).max() <= 0.1


def test_a_start_outside_the_constraint(rng):
    M = rp.Hyperbolic(2)
    points = M.project(rng.standard_normal((9, 3)) + 3)
    result = rp.proximal_gradient(
        M, rp.SquaredDistances(points), rp.Ball(origin(2), 0.1), points[0], history=True
    )
    assert np.isfinite(result.history.fun).all()


@pytest.mark.parametrize("size", [1e-20, 1e12])
def test_extreme_constant_steps_do_not_pass_for_convergence(size):
    g = rp.SquaredDistances([[0.3, 0.1]])
    with pytest.warns(rp.ConvergenceWarning):
        rp.proximal_gradient(
            rp.Euclidean(2),
            g,
            rp.Ball([0.0, 0.0], 1.0),
            [0.5, 0.5],
            step=Constant(size),
            max_iter=20,
        )


@pytest.mark.parametrize("step", [Backtracking(1.0), NonconvexBacktracking(1.0), None])
def test_sparse_mean_on_the_sphere(step, rng):
    M, sphere = rp.Sphere(12), reference.Sphere()
    points = cluster(M, 40, rng)
    result = rp.proximal_gradient(
        M, rp.SquaredDistances(points), rp.L1(0.15), points[0], step=step, history=True
    )
    x = result.x
    slopes = reference.mean_gradient(sphere, x, points) - 0.15 * np.abs(x).sum() * x
    assert_allclose(slopes[x != 0], -0.15 * np.sign(x[x != 0]), atol=2e-8)
    assert np.abs(slopes[x == 0]).max() <= 0.15
    assert np.diff(result.history.fun).max() < 1e-14


def test_a_concave_penalty_below_the_rounding_of_the_cost():
    M = rp.Sphere(20)
    for A, x0 in zip(rp.datasets.make_spd(20, 60, rng=0), M.random_point(60, rng=0), strict=True):
        g = rp.Function(lambda x, A=A: -x @ A @ x, egrad=lambda x, A=A: -2 * A @ x)
        assert rp.proximal_gradient(M, g, rp.L1(10.0), x0).success


def test_backtracking_is_stricter_under_positive_curvature():
    M, g = rp.Sphere(2), rp.SquaredDistances([[0.0, 1.0]])
    steps = rp.gradient_descent(
        M, g, [1.0, 0.0], step=Backtracking(1.0, 0.99), history=True
    ).history.step
    assert steps[1] == pytest.approx(np.pi / 3 / np.tan(np.pi / 3), rel=0.01)
