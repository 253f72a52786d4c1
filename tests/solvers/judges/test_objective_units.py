"""A user's objective may be in any units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

from benchmarks.objectives import smooth_problems

FACTORS = [1e-30, 1e-19, 1e-12, 1e-7, 1e-3, 1, 1e3, 1e9, 1e17, 1e30]
every_factor = pytest.mark.parametrize("factor", FACTORS)
SMOOTH = {
    "quasi_newton": rp.quasi_newton,
    "kinks": lambda *a, **k: rp.quasi_newton(*a, smooth=False, **k),
    "gradient_descent": rp.gradient_descent,
}
every_smooth_solver = pytest.mark.parametrize("solve", SMOOTH.values(), ids=SMOOTH)


def variance(C):
    return rp.Function(lambda X: -np.vdot(X, C @ X), egrad=lambda X: -2 * C @ X)


def least_squares(A, b, factor):
    return rp.Function(
        lambda x: factor * np.sum((A @ x - b) ** 2) / 2, grad=lambda x: factor * A.T @ (A @ x - b)
    )


@every_factor
@every_smooth_solver
@pytest.mark.parametrize("M", [rp.Stiefel(20, 3), rp.Grassmann(20, 3)], ids=repr)
def test_leading_eigenvectors(M, solve, factor, rng):
    C = np.cov(rng.standard_normal((20, 100)) * np.geomspace(1, 0.01, 20)[:, None])
    leading = np.linalg.eigh(C)[1][:, -3:]
    result = solve(M, variance(factor * C), M.random_point(rng=rng))
    assert_allclose(result.x @ result.x.T, leading @ leading.T, atol=1e-6)
    at_optimum = solve(M, variance(factor * C), leading)
    assert (at_optimum.success, at_optimum.nit) == (True, 0)


@every_factor
@every_smooth_solver
@pytest.mark.parametrize("start", [0, 1])
def test_least_squares(solve, factor, start, rng):
    A, b = rng.standard_normal((30, 6)), rng.standard_normal(30)
    M, f, expected = rp.Euclidean(6), least_squares(A, b, factor), np.linalg.lstsq(A, b, None)[0]
    assert_allclose(solve(M, f, np.full(6, start)).x, expected, atol=1e-7)
    at_optimum = solve(M, f, expected)
    assert (at_optimum.success, at_optimum.nit) == (True, 0)


@every_factor
@every_smooth_solver
@pytest.mark.parametrize("built_in", [False, True])
def test_a_mean_of_matrices(solve, factor, built_in, rng):
    M, points = rp.SPD(3), np.exp(rng.standard_normal((9, 3, 1))) * np.eye(3)
    g = rp.SquaredDistances(points)
    own = rp.Function(lambda x: factor * g.value(M, x), grad=lambda x: factor * g.grad(M, x))
    expected = np.diag(np.exp(np.log(np.diagonal(points, 0, 1, 2)).mean(axis=0)))
    result = solve(M, factor * g if built_in else own, M.random_point(rng=rng))
    assert M.dist(result.x, expected) < 1e-7


@every_factor
def test_a_lasso(factor, rng):
    A, b = np.linalg.qr(rng.standard_normal((30, 6)))[0], rng.standard_normal(30)
    expected = np.sign(A.T @ b) * np.maximum(np.abs(A.T @ b) - 0.4, 0)
    problem = rp.Euclidean(6), least_squares(A, b, factor), rp.L1(0.4 * factor)
    assert_allclose(rp.proximal_gradient(*problem, np.ones(6)).x, expected, atol=1e-7)
    at_optimum = rp.proximal_gradient(*problem, expected)
    assert (at_optimum.success, at_optimum.nit) == (True, 0)


@every_factor
@pytest.mark.parametrize("solve", [rp.projected_gradient, rp.proximal_gradient])
def test_a_constrained_fit(solve, factor, rng):
    A, b = np.linalg.qr(rng.standard_normal((30, 6)))[0], 3 * rng.standard_normal(30)
    problem = rp.Euclidean(6), least_squares(A, b, factor), rp.Ball(np.zeros(6), 1.0)
    expected = A.T @ b / np.linalg.norm(A.T @ b)
    assert_allclose(solve(*problem, np.full(6, 0.1)).x, expected, atol=1e-7)
    at_optimum = solve(*problem, expected)
    assert (at_optimum.success, at_optimum.nit) == (True, 0)


@every_factor
def test_a_sparse_direction(factor, rng):
    M, C = rp.Sphere(8), np.cov(rng.standard_normal((8, 30)))
    x0 = np.linalg.eigh(C)[1][:, -1]
    x = rp.proximal_gradient(M, variance(factor * C), rp.L1(0.3 * factor), x0).x
    gradient = -2 * C @ x + 0.3 * np.sign(x)
    left = np.abs(gradient - (x @ gradient) * x) - 0.3 * (x == 0)
    assert left.max() < 1e-7


@every_factor
@pytest.mark.parametrize("seed", range(16))
def test_least_absolute_deviations(factor, seed):
    """On many draws, since rounding decides how well huge subgradients cancel."""
    rng = np.random.default_rng(seed)
    A, expected = rng.standard_normal((40, 3)), rng.standard_normal(3)
    b = A @ expected + 5 * (np.arange(40) < 6)
    f = rp.Function(
        lambda x: factor * np.abs(A @ x - b).sum(), grad=lambda x: factor * np.sign(A @ x - b) @ A
    )
    result = rp.quasi_newton(rp.Euclidean(3), f, np.zeros(3), smooth=False)
    assert_allclose(result.x, expected, atol=1e-7)


def test_subgradients_that_cancel_to_rounding_keep_their_residual(rng):
    results = []
    for A in rng.standard_normal((16, 40, 3)):
        b = A.sum(axis=1) + 5 * (np.arange(40) < 6)
        f = rp.Function(
            lambda x, A=A, b=b: np.abs(A @ x - b).sum(),
            grad=lambda x, A=A, b=b: np.sign(A @ x - b) @ A,
        )
        results.append(rp.quasi_newton(rp.Euclidean(3), 1e17 * f, np.zeros(3), smooth=False))
    forgiven = [result for result in results if result.residual > 1e-8]
    assert len(forgiven) > len(results) / 2
    assert all(result.success and "only rounding" in result.message for result in forgiven)


@pytest.mark.parametrize("factor", [1e-30, 1e-2, 1, 1e14])
@pytest.mark.parametrize("problem", list(smooth_problems(3)), ids=lambda problem: problem.name)
def test_an_answer_passes_as_a_start(problem, factor):
    first = rp.quasi_newton(problem.M, factor * problem.f, problem.x0)
    assert problem.M.norm(first.x, problem.f.grad(problem.M, first.x)) < 1e-8 / min(
        max(factor, 0.01), 1
    )
    assert rp.quasi_newton(problem.M, factor * problem.f, first.x).nit <= 2 * (factor > 1)


@pytest.mark.parametrize("factor", [1e6, 1e9, 1e14])
@pytest.mark.parametrize("seed", range(8))
def test_an_answer_passes_where_its_cost_is_only_rounding(factor, seed):
    problem = next(smooth_problems(seed))  # its least cost is zero by cancellation
    first = rp.quasi_newton(problem.M, factor * problem.f, problem.x0)
    assert rp.quasi_newton(problem.M, factor * problem.f, first.x).nit <= 2


@pytest.mark.parametrize("factor", [1e6, 1e14])
def test_trust_regions_converge_where_the_cost_is_only_rounding(factor):
    for problem in (next(smooth_problems(seed)) for seed in range(30)):
        x = rp.trust_regions(problem.M, factor * problem.f, problem.x0).x
        assert problem.M.norm(x, problem.f.grad(problem.M, x)) < 1e-11


@pytest.mark.parametrize("factor", [1.0, 1e9])
@every_smooth_solver
def test_a_cost_that_cancels_to_zero_is_minimised(solve, factor, rng):
    turn = np.linalg.qr(rng.standard_normal((8, 8)))[0]
    A = turn * np.logspace(0, 3, 8) @ turn.T
    f = factor * rp.Function(lambda x: x @ A @ x - 1, egrad=lambda x: 2 * A @ x)
    assert_allclose(abs(solve(rp.Sphere(8), f, turn[0]).x @ turn), np.eye(8)[0], atol=1e-8)


@pytest.mark.parametrize("offset", [1e8, 1e17])
@every_smooth_solver
def test_a_constant_in_the_cost_forgives_nothing(solve, offset):
    f = rp.Function(lambda x: offset - x[0], egrad=lambda x: -np.eye(3)[0])
    assert_allclose(solve(rp.Sphere(3), f, [0, 0.6, 0.8]).x, [1, 0, 0], atol=1e-8)


def test_an_explicit_rule_and_the_papers_steps_stay_absolute(rng):
    M, f = rp.Euclidean(3), least_squares(np.eye(3), np.ones(3), 1e-12)
    assert rp.quasi_newton(M, f, np.zeros(3), stop=rp.stop.Residual(1e-8)).nit == 0
    assert rp.gradient_descent(M, f, np.zeros(3), step=rp.steps.Constant(1.0)).nit == 0
