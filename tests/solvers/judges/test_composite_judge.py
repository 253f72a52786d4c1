"""Points that only look optimal: through the start, another row, a metric or a saddle."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

from benchmarks import programs

E = rp.Euclidean
both = pytest.mark.parametrize("solve", [rp.minimize, rp.augmented_lagrangian])


def near(q):
    return rp.SquaredDistances([np.asarray(q, float)])


def rows(h, A, b=0):
    return rp.Composed(h, rp.Map.linear(A, b))


@both
@pytest.mark.parametrize("start", [20.0, 25.0, 200.0, -50.0])
def test_the_start_does_not_loosen_a_constraint(solve, start):
    limit = rp.Composed(rp.Bounds(upper=2), rp.Map(np.exp, lambda x, y: y * np.exp(x)))
    assert solve(E(1), near([3]) + limit, [start]).x == pytest.approx(np.log(2), abs=1e-7)


@both
@pytest.mark.parametrize("large", [1e9, 1e12, 1e15])
def test_a_large_entry_does_not_loosen_the_others(solve, large):
    result = solve(E(3), near([large, 1, 1]) + rows(rp.Bounds(upper=1), [0, 1, 1]), np.zeros(3))
    assert_allclose(result.x, [large, 0.5, 0.5], rtol=1e-6)
    result = solve(E(1), rows(rp.L1(), np.ones((5, 1)), [1, 2, 3, 4, large]), [0.0])
    assert result.x == pytest.approx(3, abs=1e-7)
    assert result.is_global


def test_scaled_programs_from_far_starts():
    right, falsely_successful = programs.judge_programs(range(5000, 5300))
    assert right >= 297
    assert falsely_successful == 0


@pytest.mark.filterwarnings("ignore::rprox.ConvergenceWarning")
def test_the_lagrangian_method_never_falsely_succeeds_on_them():
    solved = 0
    for p in (programs.random_program(seed, orders=1) for seed in range(60)):
        result = rp.augmented_lagrangian(p.M, p.f, p.x0, max_iter=1000)
        error = max(abs(result.fun - p.least_cost) / p.cost_unit, p.violation(result.x))
        assert not result.success or error < 1e-5
        solved += result.success
    assert solved >= 45


@both
@pytest.mark.parametrize(
    "stop", [None, rp.stop.CostChange(1e-9), rp.stop.StepLength(1), rp.stop.Target(9)]
)
def test_no_rule_succeeds_at_an_infeasible_point(solve, stop):
    with pytest.warns(rp.ConvergenceWarning, match="infeasible"):
        result = solve(E(1), near([3]) + rp.Bounds(upper=0) + rp.Bounds(1), [0.0], stop=stop)
    assert result.status is rp.Status.INFEASIBLE


@pytest.mark.parametrize(
    "f",
    [
        rp.Function(lambda x: x[1] ** 2 - np.log(abs(x[0])), egrad=lambda x: [-1 / x[0], 2 * x[1]]),
        rp.Function(lambda x: x[1] ** 2 - x[0] ** 2, egrad=lambda x: 2 * x * [-1, 1]),
        rp.Function(lambda x: -x[0], egrad=lambda x: [-1, 0]) + rp.Bounds(0),
        rp.Function(lambda x: -x[0], egrad=lambda x: [-1, 0]) + rows(rp.Bounds(upper=1), [1, -1]),
    ],
    ids=["log", "saddle", "orthant", "wedge"],
)
@pytest.mark.parametrize("solve", [rp.minimize, rp.newton])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_unbounded_problems(f, solve):
    with pytest.warns(rp.ConvergenceWarning, match="unbounded: the cost keeps falling"):
        assert solve(E(2), f, [1.0, 1.0]).status is rp.Status.UNBOUNDED


@pytest.mark.parametrize("solve", [rp.minimize, rp.newton])
def test_a_far_minimum_is_not_unbounded(solve):
    f = rp.Function(lambda x: x[0] / 1e14 - np.log(abs(x[0])), egrad=lambda x: 1e-14 - 1 / x)
    assert solve(E(1), f, [1.0]).fun == pytest.approx(1 - np.log(1e14), abs=1e-5)


@pytest.mark.parametrize("solve", [rp.minimize, rp.newton, rp.trust_regions])
def test_stationary_starts_are_left(solve):
    P = np.array([[a, b, c] for a in (-1, 1) for b in (-2, 2) for c in (-3, 3)], float)
    Q = P * [1, -1, -1]
    f = rp.Function(lambda R: np.sum((P @ R.T - Q) ** 2), egrad=lambda R: 2 * (P @ R.T - Q).T @ P)
    assert solve(rp.Rotations(), f, np.eye(3)).fun < 1e-12
    d = np.arange(60.0)
    f = rp.Function(lambda x: x @ (d * x), egrad=lambda x: 2 * d * x)
    assert solve(rp.Sphere(60), f, np.eye(60)[20]).fun < 1e-12
    f = rp.Function(lambda x: np.sum((x**2 - 1) ** 2), egrad=lambda x: 4 * x * (x**2 - 1))
    assert solve(E(4), f, np.zeros(4)).fun < 1e-12


def test_a_constraint_whose_gradient_vanishes_at_the_start():
    circle = rp.Composed(rp.Bounds(1, 1), rp.Map(lambda x: x @ x, lambda x, y: 2 * y * x))
    result = rp.minimize(E(2), rp.Squares(per_entry=[1, 2]) + circle, np.zeros(2))
    assert_allclose(abs(result.x), [1, 0], atol=1e-7)


def nearest_semidefinite(seed, n, unit):
    rng = np.random.default_rng(seed)
    U, w = (
        np.linalg.qr(rng.normal(size=(n, n)))[0],
        unit * np.r_[-rng.random(), rng.normal(1, 1, n - 1)],
    )
    T = U * w @ U.T
    f = rp.Function(lambda X: np.sum((X - T) ** 2) / 2, egrad=lambda X: X - T)
    return f, rows(rp.Squares(), np.eye(n * n), T.ravel()), np.sum(np.minimum(w, 0) ** 2) / 2


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize("n", [3, 6])
def test_an_infimum_on_the_edge_of_the_cone(n, unit):
    for seed in range(5):
        *forms, least = nearest_semidefinite(seed, n, unit)
        for f in forms:
            result = rp.minimize(rp.SPD(n), f, np.eye(n))
            assert result.fun == pytest.approx(least, rel=1e-6)
            assert "converged" in result.message
            assert "edge of the cone" in result.message


@pytest.mark.filterwarnings("ignore::rprox.ConvergenceWarning")
@pytest.mark.parametrize("M", [rp.SPD(2), rp.PositiveOrthant(2)], ids=repr)
@pytest.mark.parametrize(
    "solve", [rp.gradient_descent, rp.quasi_newton, rp.trust_regions, rp.augmented_lagrangian]
)
def test_no_solver_succeeds_because_the_metric_degenerates(M, solve):
    target, x0 = (
        np.diag(v) if isinstance(M, rp.SPD) else np.array(v) for v in ([1.0, 2], [1, 1e-14])
    )
    f = rp.Function(lambda x: np.sum((x - target) ** 2), egrad=lambda x: 2 * (x - target))
    result = solve(M, f, x0)
    assert result.fun < 1e-9 or "minimize and newton get past that" in result.message
    assert result.success == (result.fun < 1e-9)
    for remedy in rp.minimize, rp.newton:
        assert remedy(M, f, x0).fun < 1e-12


@pytest.mark.parametrize("M", [E(2), rp.Hyperbolic(2), rp.SPD(2)], ids=repr)
def test_a_median_at_a_data_point_beside_a_constraint(M, rng):
    points = M.random_point(4, rng=rng)
    f = rp.Distances(points, [4, 1, 1, 1]) + rows(rp.Bounds(upper=1e3), np.ones(points[0].size))
    assert M.dist(rp.minimize(M, f, points[1]).x, points[0]) < 1e-12


def test_bounds_across_the_jump_of_a_circle():
    M = rp.Circle(24)
    with pytest.raises(ValueError, match=r"between -12 and 12.*Ball\(middle, half_width\)"):
        rp.minimize(M, near(14) + rp.Bounds(9, 17), 10.0)
    assert M.dist(rp.minimize(M, near(14) + rp.Ball(13.0, 4.0), 10.0).x, 14.0) < 1e-8
    assert rp.minimize(M, near(14) + rp.Bounds(9, 11), 10.0).x == 11
