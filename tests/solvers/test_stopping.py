"""Criteria, statuses, callbacks and history, for every solver."""

import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp
from rprox import Status
from rprox.stop import (
    CostChange,
    EuclideanGradient,
    MaxIter,
    Residual,
    StepLength,
    Target,
    TimeLimit,
)

M = rp.Hyperbolic(3)
POINTS = M.random_point(15, rng=0)
G, X0, SLOW = rp.SquaredDistances(POINTS), POINTS[0], rp.steps.Constant(0.1)
FAR = M.geodesic(POINTS[1], X0, 3.0)
SOLVERS = {
    "proximal": lambda **k: rp.proximal_gradient(M, G, rp.L1(0.01), X0, step=SLOW, **k),
    "gradient": lambda **k: rp.gradient_descent(M, G, X0, step=SLOW, **k),
    "projected": lambda **k: rp.projected_gradient(M, G, rp.Ball(X0, 5.0), X0, step=SLOW, **k),
    "bundle": lambda **k: rp.proximal_bundle(M, G, X0, rho=10.0, **k),
    "subgradient": lambda **k: rp.subgradient_descent(M, G, X0, step=SLOW, **k),
    "cppa": lambda **k: rp.cyclic_proximal_point(M, G, X0, step=SLOW, **k),
    "quasi-Newton": lambda **k: rp.quasi_newton(M, rp.Distances(POINTS), X0, **k),
    "Lagrangian": lambda **k: rp.augmented_lagrangian(M, G + rp.L1(0.01), X0, **k),
    "Newton": lambda **k: rp.newton(M, G + rp.L1(0.01), X0, **k),
    "trust regions": lambda **k: rp.trust_regions(M, rp.Distances(POINTS), FAR, **k),
    "ball": lambda **k: rp.enclosing_ball(M, POINTS, x0=X0, **k),
    "median": lambda **k: rp.median(M, POINTS, x0=X0, **k),
    "tv": lambda **k: rp.denoise_tv(M, POINTS, 0.1, **k),
    "pca": lambda **k: rp.sparse_pca(POINTS, 2, 0.1, **k),
}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
FUNCTION_SOLVERS = [rp.gradient_descent, rp.proximal_bundle, rp.subgradient_descent]


@every_solver
def test_a_limit_warns_only_if_convergence_was_asked_for(solve):
    with pytest.warns(rp.ConvergenceWarning, match="iteration limit of 3") as caught:
        result = solve(max_iter=3)
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.nit, result.success, result.status) == (3, False, Status.ITERATION_LIMIT)
    assert_allclose(solve(stop=MaxIter(3)).x, result.x, atol=1e-13)
    assert solve(stop=TimeLimit(0)).status is Status.TIME_LIMIT


@every_solver
def test_callback_and_history(solve):
    states = []
    result = solve(stop=MaxIter(4), callback=states.append, history=True)
    assert [state.nit for state in states] == [1, 2, 3, 4]
    assert_array_equal([state.fun for state in states], result.history.fun[1:])
    assert_array_equal([state.residual for state in states], result.history["residual"][1:])
    assert any(np.array_equal(state.x, result.x) and state.fun == result.fun for state in states)
    with pytest.warns(rp.ConvergenceWarning, match="callback"):
        stopped = solve(callback=lambda state: state.nit == 2)
    assert (stopped.nit, stopped.status) == (2, Status.CALLBACK)


@every_solver
def test_a_callback_may_raise(solve):
    with pytest.raises(ZeroDivisionError):
        solve(callback=lambda state: 1 / 0)
    with pytest.warns(rp.ConvergenceWarning):
        assert solve(callback=lambda state: next(iter(()))).nit == 1


def test_each_criterion_stops_at_the_first_chance():
    solve = SOLVERS["gradient"]
    history = solve(stop=MaxIter(200), history=True).history
    for criterion, met in [
        (Residual(1e-4), history.residual <= 1e-4),
        (CostChange(1e-6), np.abs(np.diff(history.fun, prepend=np.inf)) <= 1e-6),
        (StepLength(1e-3), np.append(False, history.step_length[1:] <= 1e-3)),
        (Target(history.fun[7]), history.fun <= history.fun[7]),
        (Residual(1e-2) & MaxIter(60), np.arange(201) >= 60),
        ((Residual(1e-2) & Residual(1e-3)) | MaxIter(500), history.residual <= 1e-3),
    ]:
        result = solve(stop=criterion)
        assert (result.nit, result.success) == (met.argmax(), True)
    assert "step length" in solve(stop=MaxIter(500) | StepLength(1e-3)).message


def test_the_euclidean_gradient_criterion():
    sizes = []

    def record(state):
        sizes.append(
            np.abs((2 * np.log(np.linalg.det(state.x)) - 1) * np.linalg.inv(state.x)).max()
        )

    rp.gradient_descent(
        rp.SPD(2),
        rp.problems.Problem3(),
        [[30, 0.9], [0.9, 0.1]],
        step=SLOW,
        stop=EuclideanGradient(1e-5),
        callback=record,
    )
    assert sizes[-1] <= 1e-5 < sizes[-2]
    with pytest.raises(ValueError, match="EuclideanGradient"):
        SOLVERS["proximal"](stop=EuclideanGradient(1e-5))


@pytest.mark.parametrize("name", ["proximal", "gradient", "bundle", "median"])
def test_an_unreachable_tolerance_stalls(name):
    with pytest.warns(rp.ConvergenceWarning, match="stalled"):
        result = SOLVERS[name](stop=Residual(1e-30))
    assert result.residual < 1e-7
    assert result.nit < 5000


def test_a_batch_warns_once_and_keeps_histories_apart():
    with pytest.warns(rp.ConvergenceWarning, match=r"2 of 3 problems.*first, \[1\]") as caught:
        result = rp.mean(M, [[X0] * 15, POINTS, POINTS], max_iter=1, history=True)
    assert len(caught) == 1
    assert_array_equal(result.status, [Status.CONVERGED, *[Status.ITERATION_LIMIT] * 2])
    assert [len(history.fun) for history in result.history] == [1, 2, 2]
    indices = set()
    rp.mean(M, [[POINTS] * 2], callback=lambda state: indices.add(state.index))
    assert indices == {(0, 0), (0, 1)}


@pytest.mark.parametrize("solver", FUNCTION_SOLVERS)
def test_faulty_functions(solver):
    E, x0 = rp.Euclidean(2), [1.0, 2.0]
    with pytest.raises(KeyError, match="mine"):
        solver(E, rp.Function(np.sum, grad=lambda x: {}["mine"]), x0)
    with pytest.raises(ValueError, match=r"grad.*shape"):
        solver(E, rp.Function(np.sum, grad=lambda x: np.ones(3)), x0)
    with pytest.raises(ValueError, match=r"value.*shape"):
        solver(E, rp.Function(np.abs, grad=np.sign), x0)
    with pytest.raises(TypeError, match="value"):
        solver(E, rp.Function(lambda x: None, grad=np.sign), x0)
    for f, culprit in [
        (rp.Function(lambda x: np.nan, grad=np.sign), "value"),
        (rp.Function(np.sum, grad=lambda x: x * np.nan), "gradient"),
        (rp.Function(lambda x: 3.0 if list(x) == x0 else np.nan, grad=np.ones_like), "value"),
    ]:
        with pytest.warns(rp.ConvergenceWarning, match=culprit):
            result = solver(E, f, x0)
        assert result.status is Status.NON_FINITE
        assert_array_equal(result.x, x0)


@pytest.mark.parametrize("solver", FUNCTION_SOLVERS)
@pytest.mark.parametrize(
    "N",
    [rp.Euclidean(2), rp.Hyperbolic(2), rp.SPD(2), rp.PositiveOrthant(2), rp.PoincareBall(2)],
    ids=repr,
)
def test_wrong_gradients_and_unbounded_objectives_end_in_a_status(solver, N):
    x0, anchor = N.random_point(2, rng=0)
    g = rp.Distance(anchor)
    wrong = rp.Function(lambda x: g.value(N, x), grad=lambda x: -g.grad(N, x))
    unbounded = rp.Function(lambda x: -g.value(N, x), grad=lambda x: -g.grad(N, x))
    for f in (wrong, unbounded):
        with pytest.warns(rp.ConvergenceWarning):
            result = solver(N, f, x0, max_iter=300)
        assert N.contains(result.x)
        assert result.fun <= f.value(N, x0) + 1e-12


@pytest.mark.parametrize("prox", [lambda x, t: x * np.nan, lambda x, t: 2 * x])
def test_a_faulty_prox_is_named(prox):
    with pytest.warns(rp.ConvergenceWarning, match="prox"):
        assert (
            rp.proximal_gradient(M, G, rp.Function(np.sum, prox=prox), X0).status
            is Status.NON_FINITE
        )


def test_line_searches_back_away_from_the_edge_of_the_domain():
    f = rp.Function(
        lambda x: 5 * x[0] - np.log(x[0]) if x[0] > 0 else np.inf, egrad=lambda x: 5 - 1 / x
    )
    for step in (None, rp.steps.Armijo()):
        assert rp.gradient_descent(rp.Euclidean(1), f, [3.0], step=step).x == pytest.approx(0.2)


def test_a_large_result_prints_briefly():
    text = repr(rp.mean(rp.Euclidean(), np.ones((1_000_000, 1))))
    assert "all 1000000 problems converged" in text
    assert len(text) < 300


def test_a_time_limit_ends_the_conjugate_gradients():
    stiffness, products = np.geomspace(1, 1e9, 200), []

    def ehess(x, v):
        products.append(time.sleep(0.3 * (len(products) == 0)))
        return stiffness * v

    f = rp.Function(lambda x: stiffness @ x**2 / 2, egrad=lambda x: stiffness * x, ehess=ehess)
    result = rp.trust_regions(rp.Euclidean(200), f, 1 / stiffness, stop=rp.stop.TimeLimit(0.25))
    assert result.status == rp.Status.TIME_LIMIT
    assert len(products) <= 1
