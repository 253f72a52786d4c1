import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import rprox as rp

from benchmarks import reference
from cases import HADAMARD, MANIFOLDS, cluster, every_manifold, every_reference, origin, seeds

pytestmark = pytest.mark.core
WITH_L1 = [M for M in MANIFOLDS if M._has_l1_prox]


@every_manifold
def test_gradients_match_differences(M, rng):
    points = cluster(M, 12, rng)
    x, data, weights = points[0], points[1:], rng.random(11)
    terms = [rp.SquaredDistances(data, weights), rp.Distances(data), rp.Distance(data[0], 2.0)]
    terms += [] if isinstance(M, rp.HPD) else [rp.L1(0.3)]
    terms += [rp.TotalVariation(0.7)] if isinstance(M, rp.Power) else []
    for term in [*terms, sum(np.float64(2) * term for term in terms) / 3]:
        rp.testing.check_gradient(M, term, x)


@every_reference
@pytest.mark.parametrize("count", [1, 7, 8, 9, 700])
def test_sums_of_distances_against_numpy(M, geometry, count, rng):
    points, weights = cluster(M, count + 1, rng), rng.random(count)
    x, data = points[0], points[1:]
    distances = geometry.dist(x, data)
    value, gradient = rp.SquaredDistances(data, weights).value_and_grad(M, x)
    assert value == pytest.approx(np.average(distances**2, weights=weights) / 2, rel=1e-11)
    assert_allclose(gradient, reference.mean_gradient(geometry, x, data, weights), atol=1e-11)
    assert rp.Distances(data).value(M, x) == pytest.approx(distances.mean(), rel=1e-11)


@given(st.sampled_from(MANIFOLDS), seeds, st.floats(1e-3, 10))
def test_proxes_are_minimisers(M, seed, step):
    x, anchor = cluster(M, 2, np.random.default_rng(seed))
    for term in (
        rp.Distance(anchor, 0.4),
        3 * rp.SquaredDistances(anchor[None]),
        rp.Ball(anchor, 0.2),
    ):
        rp.testing.check_prox(M, term, x, step, trials=10)


@given(st.sampled_from(WITH_L1), seeds, st.floats(1e-3, 10))
def test_l1_prox_is_a_minimiser(M, seed, step):
    rp.testing.check_prox(M, rp.L1(0.5), step=step, rng=seed)


@given(st.sampled_from(HADAMARD), seeds, st.floats(1e-3, 10))
def test_proxes_are_nonexpansive(M, seed, step):
    x, y, anchor = cluster(M, 3, np.random.default_rng(seed), 1.5)
    for term in [
        rp.Distance(anchor),
        rp.Ball(anchor, 0.7),
        *([rp.L1(0.3)] if M in WITH_L1 else []),
    ]:
        assert M.dist(*term.prox(M, [x, y], step)) <= M.dist(x, y) * (1 + 1e-10)


@given(seeds, st.floats(0.01, 6), st.floats(1e-3, 5))
def test_hyperbolic_soft_threshold_is_stationary(seed, radius, mu):
    M, rng = rp.Hyperbolic(5), np.random.default_rng(seed)
    x = M.project(np.sinh(radius) * rng.standard_normal(6))
    y = rp.L1(mu).prox(M, x, 1.0)
    assert reference.l1_violation(y, -reference.Hyperboloid().log(y, x), mu) < 1e-9 * y[-1]


def test_hyperbolic_soft_threshold_keeps_negative_coordinates():
    M, geometry = rp.Hyperbolic(2), reference.Hyperboloid()
    x = M.project([-2.0, 0.1, 0.0])

    def cost(s):
        y = np.append(s, np.sqrt(1 + s @ s))
        return 0.3 * np.abs(y).sum() + geometry.dist(x, y) ** 2 / 2

    direct = minimize(cost, x[:2], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-15})
    y = rp.L1(0.3).prox(M, x, 1.0)
    assert_allclose(y[:2], direct.x, atol=1e-6)
    assert y[0] < 0
    assert y[1] == 0


@pytest.mark.parametrize("mu", [0.01, 0.3, 0.7, 1.0, 5.0])
def test_sphere_soft_threshold_beats_a_dense_search(mu, rng):
    M, sphere = rp.Sphere(3), reference.Sphere()
    grid = np.concatenate([M.random_point(50_000, rng=rng), np.eye(3), -np.eye(3)])
    for x in [*M.random_point(10, rng=rng), np.ones(3) / np.sqrt(3)]:
        candidates = np.vstack([rp.L1(mu).prox(M, x, 1.0), grid])
        costs = mu * np.abs(candidates).sum(axis=1) + sphere.dist(x, candidates) ** 2 / 2
        assert costs[0] <= costs.min() + 1e-12


def test_l1_on_the_ball_is_that_of_the_hyperboloid(rng):
    ball = rp.PoincareBall(4).random_point(rng=rng)
    point, h = reference.ball_to_hyperboloid(ball), rp.L1(0.2)
    assert h.value(rp.PoincareBall(4), ball) == pytest.approx(0.2 * np.abs(point).sum())
    assert_allclose(
        reference.ball_to_hyperboloid(h.prox(rp.PoincareBall(4), ball, 1.0)),
        h.prox(rp.Hyperbolic(4), point, 1.0),
    )


def test_ball_and_batched_parameters():
    M = rp.Euclidean(1)
    assert_array_equal(rp.Ball([0.0], [1.0, 3.0]).value(M, [2.0]), [np.inf, 0])
    assert_array_equal(rp.L1([[1.0], [2.0]]).prox(M, [5.0], [0.0, 2.0])[..., 0], [[5, 3], [5, 1]])


@pytest.mark.parametrize(
    ("M", "term"),
    [
        (rp.SPD(2), rp.L1()),
        (rp.Euclidean(1), rp.L1() + rp.L1()),
        (rp.Euclidean(1), rp.SquaredDistances([[0.0], [1.0]])),
        (rp.Euclidean(1), rp.Function(np.sum)),
        (rp.SPD(2), rp.problems.Problem3()),
    ],
)
def test_a_missing_prox_is_a_clear_error(M, term):
    with pytest.raises(ValueError, match=r"no prox .* on \w+\("):
        term.prox(M, M.random_point(rng=0), 1.0)


def test_other_missing_capabilities():
    M = rp.Hyperbolic(2)
    with pytest.raises(ValueError, match=r"no gradient.*constraint"):
        rp.gradient_descent(M, rp.Ball(origin(2), 1.0), origin(2))
    with pytest.raises(ValueError, match="Power"):
        rp.TotalVariation().value(M, origin(2))
    with pytest.raises(TypeError, match=r"rprox\.Function"):
        rp.gradient_descent(M, np.sum, origin(2))


def test_the_papers_test_problems(rng):
    x, X = rng.uniform(0.2, 3, 4), rp.SPD(4).random_point(rng=rng)
    t, A = np.log(np.linalg.det(X)), rng.standard_normal((9, 4))
    Y = rp.Oblique(4, 2).random_point(rng=rng)
    misfit = Y.T @ A.T @ A @ Y - np.diag(np.linalg.svd(A)[1][:2] ** 2)
    a = np.arange(1.0, 5)
    for M, term, point, value in [
        (
            rp.PositiveOrthant(4),
            rp.problems.Problem1(a, 2, 5, 3),
            x,
            np.sum(-a * np.exp(-2 * x) + 5 * np.log(x) ** 2 + 3 * np.log(x)),
        ),
        (
            rp.PositiveOrthant(4),
            rp.problems.Problem2(a, 2, 1, 3),
            x,
            np.sum(a * np.log(x**3 + 2) - np.log(x)),
        ),
        (rp.SPD(4), rp.problems.Problem3(2, 3), X, 2 * t**2 - 3 * t),
        (rp.SPD(4), rp.problems.Problem4(2, 3, 4, 5), X, 2 * np.log(np.exp(3 * t) + 4) - 5 * t),
        (rp.SPD(4), rp.problems.LogDetQuartic(), X, t**4),
        (rp.Oblique(4, 2), rp.problems.PCAMisfit(A, 2), Y, np.sum(misfit**2) / 2),
    ]:
        assert term.value(M, point) == pytest.approx(value, rel=1e-12)
        rp.testing.check_gradient(M, term, point)


def test_the_checks_catch_mistakes():
    class BadTransport(rp.Manifold):
        shape, dim = (2,), 2
        exp, log = staticmethod(np.add), staticmethod(lambda p, q: q - p)
        transport = staticmethod(lambda p, q, v: 2 * v)

    M = rp.Euclidean(3)
    with pytest.raises(AssertionError, match="transport"):
        rp.testing.check_manifold(BadTransport())
    with pytest.raises(AssertionError, match="gradient"):
        rp.testing.check_gradient(M, rp.Function(lambda x: x @ x, grad=lambda x: 2.001 * x))
    with pytest.raises(AssertionError, match="prox"):
        rp.testing.check_prox(M, rp.Function(lambda x: x @ x, prox=lambda x, t: x / (1 + 1.9 * t)))
