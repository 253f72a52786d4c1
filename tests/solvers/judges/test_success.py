"""`success` is true exactly when it should be, in any units."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rprox as rp
from rprox.stop import CostChange, MaxIter, Residual, StepLength

from benchmarks import reference
from cases import WITH_REFERENCE, cluster, seeds

EPSILON = np.finfo(float).eps


@pytest.mark.parametrize("stop", [StepLength(1e-4), CostChange(1e-4), Residual(1e3)])
def test_a_point_outside_a_constraint_is_no_success(stop):
    f = rp.Ball([0.0], 1.0) + rp.SquaredDistances([[5.0]])
    with pytest.warns(rp.ConvergenceWarning):
        result = rp.cyclic_proximal_point(rp.Euclidean(1), f, [3.0], stop=stop | MaxIter(3000))
    assert not result.success


WRONG_WAY = {
    "spectral": lambda M, f, x0, **k: rp.gradient_descent(M, f, x0, **k),
    "armijo": lambda M, f, x0, **k: rp.gradient_descent(M, f, x0, step=rp.steps.Armijo(), **k),
    "adaptive": lambda M, f, x0, **k: rp.gradient_descent(M, f, x0, step=rp.steps.Adaptive(), **k),
    "backtracking": lambda M, f, x0, **k: rp.proximal_gradient(
        M, f, rp.Ball(x0, 9.0), x0, step=rp.steps.Backtracking(1.0), **k
    ),
    "projected": lambda M, f, x0, **k: rp.projected_gradient(M, f, rp.Ball(x0, 9.0), x0, **k),
    "bundle": lambda M, f, x0, **k: rp.proximal_bundle(M, f, x0, **k),
}


@pytest.mark.parametrize("solve", WRONG_WAY.values(), ids=WRONG_WAY)
@pytest.mark.parametrize("stop", [StepLength(1e-8), CostChange(1e-10)], ids=repr)
@pytest.mark.parametrize("M", [rp.Euclidean(3), rp.Hyperbolic(2), rp.SPD(2)], ids=repr)
def test_a_failed_line_search_is_no_convergence(M, stop, solve):
    x0, *points = M.random_point(4, rng=0)
    g = rp.SquaredDistances(points)

    def function(sign):
        return rp.Function(lambda x: g.value(M, x), grad=lambda x: sign * g.grad(M, x))

    assert solve(M, function(1), x0, stop=stop | MaxIter(300)).success
    with pytest.warns(rp.ConvergenceWarning):
        assert not solve(M, function(-1), x0, stop=stop | MaxIter(300)).success


CENTERS = [rp.mean, rp.median]
METHODS = [None, "proximal_gradient", "gradient_descent", "bundle"]


@pytest.mark.parametrize("center", CENTERS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-100, 1e-13, 1e-4, 1e11, 1e100])
def test_euclidean_centres_scale(center, method, unit, rng):
    M, points = rp.Euclidean(3), rng.standard_t(3, (200, 3)) + 1
    result = center(M, unit * points, method=method, x0=unit * points[0] / 2)
    assert_allclose(result.x / unit, center(M, points, tol=1e-13).x, atol=1e-7)
    assert_allclose(center(M, unit * points).x / unit, result.x / unit, atol=1e-7)


@pytest.mark.parametrize("center", CENTERS)
@pytest.mark.parametrize("unit", [1e-13, 1e11])
@pytest.mark.parametrize("kind", ["l1", "ball"])
def test_penalised_euclidean_centres_scale(center, unit, kind, rng):
    points = rng.normal([1, 0.1, -2], 1, (50, 3))

    def solve(M, unit):
        weight = 0.2 * unit if center is rp.mean else 0.2
        penalty = rp.L1(weight) if kind == "l1" else rp.Ball(np.zeros(3), unit)
        return center(M, unit * points, penalty=penalty).x / unit

    for M in (rp.Euclidean(3), rp.Power(rp.Euclidean(), 3)):
        assert_allclose(solve(M, unit), solve(M, 1.0), atol=1e-7)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("penalty", [None, rp.L1(0.0)])
def test_a_column_of_timestamps_changes_nothing(method, penalty, rng):
    values = rng.exponential(size=(101, 2))
    points = np.column_stack([np.full(101, 1.7e18), values])
    for columns in (2, 3):
        M = rp.Euclidean(columns)
        x = rp.median(M, points[:, :columns], method=method, penalty=penalty).x
        assert x[0] == 1.7e18
        assert reference.median_residual(reference.Euclidean(), x[1:], points[:, 1:columns]) < 1e-8


@pytest.mark.parametrize("center", CENTERS)
@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("offset", [[1e9, 1e9], [1e9, 0], [-1e12, 1e6]])
def test_data_far_from_the_origin(center, method, offset, rng):
    M, points = rp.Euclidean(2), rng.normal(offset, 1, (1000, 2))
    expected = center(M, points - offset, tol=1e-13).x
    error = np.abs(center(M, points, method=method).x - offset - expected)
    assert error.max() <= 1e-7 + 32 * EPSILON * np.abs(offset).max()


@pytest.mark.parametrize(
    "M", [rp.SPD(3), rp.SPD(6), rp.Hyperbolic(3), rp.Sphere(3), rp.PositiveOrthant(3)], ids=repr
)
@pytest.mark.parametrize("spread", [1e-8, 1e-10, 1e-12])
def test_the_median_of_close_points(M, spread, rng):
    # So close together, the manifold is its tangent space.
    points = cluster(M, 30, rng, spread)
    logs = M.log(points[0], points)
    products = M.inner(points[0], logs[:, None], logs[None])
    values, vectors = np.linalg.eigh(products)
    flat = vectors[:, -M.dim :] * np.sqrt(values[-M.dim :]) / spread
    expected = np.linalg.norm(flat - rp.median(rp.Euclidean(M.dim), flat).x, axis=1) * spread
    assert_allclose(M.dist(rp.median(M, points).x, points), expected, atol=1e-7 * spread + 1e-13)


@pytest.mark.parametrize("first", [0, 12, 11_996])
def test_a_few_heavy_points_among_many(first):
    M = rp.SPD(8)
    points, weights = M.random_point(12_000, rng=0), np.ones(12_000)
    weights[first : first + 4] = 1e5
    result = rp.median(M, points, weights=weights, max_iter=15)
    assert reference.median_residual(reference.SPD(), result.x, points, weights) < 1e-8


@settings(max_examples=400)
@given(
    seeds,
    st.sampled_from(WITH_REFERENCE),
    st.sampled_from(CENTERS),
    st.sampled_from([*METHODS, "subgradient", "cppa"]),
    st.sampled_from([Residual(1e-8), Residual(1e-3), StepLength(1e-6), CostChange(1e-9)]),
    st.integers(-10, 10),
    st.integers(-10, 10),
    st.integers(0, 20),
)
def test_success_is_confirmed_in_numpy(seed, case, center, method, stop, scale, shift, span):
    (M, geometry), rng = case, np.random.default_rng(seed)
    if method == "bundle" and M.curvature_bounds[1] > 0:
        method = None
    points = cluster(M, int(rng.integers(1, 30)), rng)
    weights = 10.0 ** (shift + span * rng.random(len(points)))
    unit = 10.0**scale if isinstance(M, rp.Euclidean | rp.SPD | rp.HPD) else 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.ConvergenceWarning)
        result = center(M, unit * points, weights=weights, method=method, stop=stop | MaxIter(200))
    if method is None and stop == Residual(1e-8):
        assert result.success
    if not result.success:
        return
    assert np.isfinite(result.fun)
    assert M.contains(result.x)
    if not isinstance(stop, Residual):
        return
    x, tolerance = result.x / unit, 1e-8 if stop == Residual(1e-8) else 1e-3
    if center is rp.mean:
        # A cycle or a cut bounds the gradient less directly than the other residuals do.
        slack = {"cppa": 3, "bundle": 1 + 2 / np.sqrt(tolerance)}.get(method, 1.001)
        assert reference.mean_residual(geometry, x, points, weights) <= slack * tolerance + 1e-14
    elif method in ("cppa", "bundle"):
        costs = [np.average(geometry.dist(p, points), weights=weights) for p in (x, *points)]
        assert costs[0] <= min(costs) + 5 * tolerance
    else:
        assert reference.median_residual(geometry, x, points, weights) <= 1.001 * tolerance + 1e-12
