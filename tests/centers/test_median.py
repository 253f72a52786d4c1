import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rprox as rp

from benchmarks import reference
from cases import MANIFOLDS, WITH_REFERENCE, cluster, every_manifold, origin, seeds

pytestmark = pytest.mark.core


@every_manifold
@pytest.mark.parametrize("start", [None, 0, 1, 2])
def test_the_median_is_a_data_point(M, start, rng):
    points = cluster(M, 5, rng)
    x0 = None if start is None else points[start]
    for data, weights in (
        (points[[1, 0, 0]], None),
        (points, [4.1, 1, 1, 1, 1]),
        (points[:2], [2, 1]),
    ):
        result = rp.median(M, data, weights=weights, x0=x0)
        assert M.dist(result.x, points[0]) < 1e-15
        assert result.nit <= 8


@every_manifold
def test_starting_at_a_data_point(M, rng):
    points = cluster(M, 9, rng)
    result = rp.median(M, points, x0=points)
    np.testing.assert_allclose(result.fun, rp.median(M, points).fun, rtol=1e-12)
    assert result.nit.max() <= 30


@given(st.sampled_from(MANIFOLDS), seeds, st.integers(2, 60), st.booleans())
def test_points_on_one_geodesic(M, seed, count, from_a_point):
    rng = np.random.default_rng(seed)
    p, q = cluster(M, 2, rng)
    t = rng.random(count) ** 3
    points = M.geodesic(p, q, t)
    result = rp.median(M, points, x0=points[0] if from_a_point else None)
    assert result.fun == pytest.approx(M.dist(p, q) * np.abs(t - np.median(t)).mean(), abs=1e-9)
    assert result.nit <= 40


@given(st.sampled_from(WITH_REFERENCE), seeds, st.integers(3, 12), st.floats(1, 6))
def test_points_close_to_one_geodesic(case, seed, count, digits):
    (M, geometry), rng = case, np.random.default_rng(seed)
    points = M.geodesic(*cluster(M, 2, rng), rng.random(count))
    points = M.exp(points, 10**-digits * M.random_tangent(points, rng=rng))
    assert reference.median_residual(geometry, rp.median(M, points).x, points) <= 1.01e-8


@pytest.mark.parametrize("M", [rp.Euclidean(2), rp.Hyperbolic(3), rp.SPD(3)], ids=repr)
def test_a_thousand_flat_valleys(M, rng):
    """An even number of points near a geodesic: the cost is almost constant between two kinks."""
    points = M.geodesic(*cluster(M, 2, rng), rng.random((1000, 4)))
    noise = np.geomspace(1e-9, 1, 1000).reshape(-1, 1, *[1] * len(M.shape))
    assert rp.median(M, M.exp(points, noise * M.random_tangent(points, rng=rng))).success.all()


def test_leaving_a_data_point_that_lies_beside_a_kink_of_the_penalty(rng):
    M = rp.Hyperbolic(3)
    assert rp.median(
        M, M.random_point((1000, 1), rng=rng), penalty=rp.L1(rng.random(1000))
    ).success.all()


@given(st.sampled_from(WITH_REFERENCE), seeds, st.floats(1, 5), st.sampled_from([-1, 1]))
def test_a_data_point_that_is_barely_optimal_or_barely_not(case, seed, digits, side):
    (M, geometry), rng = case, np.random.default_rng(seed)
    points = cluster(M, 8, rng)
    pull = 7 * reference.median_residual(geometry, points[0], points[1:])
    weights = np.array([pull * (1 + side * 10**-digits), *[1] * 7])
    result = rp.median(M, points, weights=weights)
    assert (M.dist(result.x, points[0]) < 1e-14) == (side > 0)
    assert reference.median_residual(geometry, result.x, points, weights) <= 1.1e-8


@given(seeds, st.integers(1, 12), st.floats(0.01, 1.5))
def test_a_penalised_median_beats_the_bundle_method(seed, count, weight):
    M, rng = rp.Hyperbolic(3), np.random.default_rng(seed)
    points, penalty = cluster(M, count, rng), rp.L1(weight)
    result = rp.median(M, points, penalty=penalty)
    other = rp.median(
        M, points, penalty=penalty, method="bundle", x0=result.x, stop=rp.stop.MaxIter(500)
    )
    assert result.fun <= other.fun + 1e-10


@given(seeds, st.integers(1, 12), st.floats(0.05, 2))
def test_a_constrained_median_beats_feasible_points(seed, count, radius):
    M, rng = rp.Hyperbolic(2), np.random.default_rng(seed)
    points, ball = cluster(M, count, rng), rp.Ball(origin(2), radius)
    result = rp.median(M, points, penalty=ball)
    nearby = M.exp(result.x, 1e-3 * M.random_tangent(result.x, 100, rng=rng))
    assert M.dist(result.x, origin(2)) <= radius + 1e-12
    assert result.fun <= rp.Distances(points).value(M, ball.prox(M, nearby, 1.0)).min() + 1e-10


def cost_and_pull(x, points):
    """Return the mean distance to SPD matrices and the norm of its gradient, in plain NumPy."""
    whiten = np.linalg.inv(np.linalg.cholesky(x))
    values, vectors = np.linalg.eigh(whiten @ points @ whiten.T)
    distances = np.linalg.norm(np.log(values), axis=1)
    units = vectors * (np.log(values) / distances[:, None])[:, None] @ vectors.swapaxes(1, 2)
    return distances.mean(), np.linalg.norm(units.mean(axis=0))


@pytest.mark.parametrize("maps", [{}, {"retraction": "first_order", "transport": "projection"}])
def test_bundle_on_the_papers_median(maps):
    M, points = rp.SPD(55), rp.SPD(55).random_point(20, rng=0)
    best = rp.median(M, points)
    stop = rp.stop.Target(best.fun + 1e-10) | rp.stop.MaxIter(60)
    result = rp.proximal_bundle(M, rp.Distances(points), points[0], stop=stop, **maps)
    assert result.success
    cost, pull = cost_and_pull(result.x, points)
    assert result.fun == pytest.approx(cost, rel=1e-12)
    assert pull < 1e-5  # the root of the gap in cost


def test_the_bundle_method_by_name():
    points = rp.datasets.load_dti().reshape(-1, 3, 3)
    result = rp.median(rp.SPD(3), points, method="bundle")
    assert result.success
    cost, pull = cost_and_pull(result.x, points)
    assert [result.fun, cost] == pytest.approx([1.65732495205] * 2, rel=1e-10)
    assert pull < 1e-7
