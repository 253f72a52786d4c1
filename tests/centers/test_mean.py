import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import reference
from cases import MANIFOLDS, WITH_REFERENCE, cluster, every_manifold, extra_data, origin, seeds

pytestmark = pytest.mark.core
centers = pytest.mark.parametrize("center", [rp.mean, rp.median])

KNOWN_OPTIMA = {
    "emg": (rp.SPD(8), lambda: rp.datasets.load_emg().covariances, 6.3407031033, 3.42818735425),
    "dti": (
        rp.SPD(3),
        lambda: rp.datasets.load_dti().reshape(-1, 3, 3),
        4.76564243049,
        1.65732495205,
    ),
    "connectomes": (
        rp.SPD(28),
        lambda: extra_data("connectomes", "correlations"),
        2.9415760769,
        2.41826513303,
    ),
    "mammals": (
        rp.PoincareBall(10),
        lambda: extra_data("mammals", "ball"),
        25.5944429241,
        7.09539032436,
    ),
}


@pytest.mark.parametrize("name", KNOWN_OPTIMA)
def test_known_optima(name):
    M, load, mean_cost, median_cost = KNOWN_OPTIMA[name]
    assert rp.mean(M, load()).fun == pytest.approx(mean_cost, rel=1e-10)
    assert rp.median(M, load()).fun == pytest.approx(median_cost, rel=1e-10)


def test_known_sparse_optima():
    result = rp.mean(rp.PoincareBall(10), extra_data("mammals", "ball"), penalty=rp.L1([0.1, 0.5]))
    assert_allclose(result.fun, [25.7024274034, 26.1031885347], rtol=1e-10)
    assert_array_equal((result.x == 0).sum(axis=1), [5, 10])


@pytest.mark.parametrize("name", ["emg", "dti", "complex"])
def test_agrees_with_pyriemann(name, rng):
    peer = pytest.importorskip("pyriemann.geometry.mean")
    M = rp.HPD(5) if name == "complex" else KNOWN_OPTIMA[name][0]
    points = cluster(M, 30, rng, 2.0) if name == "complex" else KNOWN_OPTIMA[name][1]()
    weights = rng.random(len(points))
    expected = peer.mean_riemann(points, tol=1e-10, maxiter=500, sample_weight=weights)
    assert M.dist(rp.mean(M, points, weights=weights).x, expected) < 1e-7


@given(
    st.sampled_from(WITH_REFERENCE),
    seeds,
    st.integers(1, 40),
    st.floats(0.01, 3),
    st.integers(3, 11),
)
def test_success_means_that_numpy_confirms_the_residual(case, seed, count, spread, digits):
    (M, geometry), rng, tol = case, np.random.default_rng(seed), 10.0**-digits
    points = cluster(M, count, rng, min(spread, 0.7) if isinstance(M, rp.Sphere) else spread)
    weights = rng.random(count) ** 3
    for center, residual in (
        (rp.mean, reference.mean_residual),
        (rp.median, reference.median_residual),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rp.ConvergenceWarning)
            result = center(M, points, weights=weights, tol=tol)
        assert result.success or digits > 8
        if result.success:
            assert residual(geometry, result.x, points, weights) <= tol + 1e-12


@centers
@given(st.sampled_from(MANIFOLDS), seeds)
def test_order_and_repetition_do_not_matter(center, M, seed):
    rng = np.random.default_rng(seed)
    points, counts = cluster(M, 9, rng), 2 * rng.integers(0, 3, 9) + np.eye(9, dtype=int)[0]
    repeated = rng.permutation(points.repeat(counts, axis=0))
    assert center(M, points, weights=counts).fun == pytest.approx(
        center(M, repeated).fun, abs=1e-12
    )


@centers
@given(seeds)
def test_isometries_carry_the_answer_along(center, seed):
    rng = np.random.default_rng(seed)
    M, A = rp.SPD(4), np.eye(4) + 0.3 * rng.random((4, 4))
    points = cluster(M, 15, rng, 2.0)
    assert M.dist(center(M, A @ points @ A.T).x, A @ center(M, points).x @ A.T) < 1e-6

    M, boost, t = rp.Hyperbolic(3), np.eye(4), rng.uniform(-5, 5)
    boost[2:, 2:] = [[np.cosh(t), np.sinh(t)], [np.sinh(t), np.cosh(t)]]
    points = cluster(M, 15, rng, 2.0)
    assert M.dist(center(M, points @ boost).x, center(M, points).x @ boost) < 1e-6


@centers
@every_manifold
def test_a_batch_equals_a_loop(center, M, rng):
    points, weights = cluster(M, (2, 3, 11), rng), rng.random((3, 11))
    batch = center(M, points, weights=weights, x0=points[:, :1, 0])
    assert batch.success.shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        single = center(M, points[i, j], weights=weights[j], x0=points[i, 0, 0])
        assert_array_equal(batch.x[i, j], single.x)
        assert (batch.fun[i, j], batch.nit[i, j], batch.status[i, j]) == (
            single.fun,
            single.nit,
            single.status,
        )


def test_penalty_parameters_vary_per_problem(rng):
    M = rp.Hyperbolic(4)
    points, radii = cluster(M, (3, 20), rng), np.array([0.05, 0.2, 9.0])
    batch = rp.mean(M, points, penalty=rp.Ball(origin(4), radii))
    for k in range(3):
        assert_array_equal(
            batch.x[k], rp.mean(M, points[k], penalty=rp.Ball(origin(4), radii[k])).x
        )
    assert M.dist(batch.x[2], rp.mean(M, points[2]).x) < 2e-8


@centers
@pytest.mark.parametrize(
    "M", [rp.SPD(3), rp.Hyperbolic(3), rp.Hyperbolic(40), rp.Sphere(3)], ids=repr
)
def test_groups(center, M, rng):
    points, weights = cluster(M, (2, 40), rng), rng.random(40)
    labels = rng.choice(["c", "a", "b"], 40)
    result = center(M, points, weights=weights, groups=labels)
    for i, (k, label) in zip([0, 1, 1], enumerate("abc"), strict=True):
        assert_array_equal(
            result.x[i, k],
            center(M, points[i, labels == label], weights=weights[labels == label]).x,
        )
    assert center(M, points[0], groups=np.zeros(40)).x.shape == (1, *M.shape)


@every_manifold
def test_one_equal_and_two_points(M, rng):
    p, q = cluster(M, 2, rng)
    assert M.dist(rp.mean(M, [p]).x, p) < 1e-15
    assert M.dist(rp.mean(M, [p] * 9).x, p) < 1e-15
    assert M.dist(rp.mean(M, [p, q]).x, M.geodesic(p, q, 0.5)) < 1e-12
    assert M.dist(rp.mean(M, [p, q], weights=[1e300, 3e300]).x, M.geodesic(p, q, 0.75)) < 1e-12


@pytest.mark.parametrize(
    "method", ["proximal_gradient", "gradient_descent", "bundle", "subgradient", "cppa"]
)
def test_every_method_finds_the_mean(method, rng):
    M = rp.SPD(3)
    points = cluster(M, 10, rng)
    result = rp.mean(
        M,
        points,
        method=method,
        stop=rp.stop.MaxIter(2000) if method in ("subgradient", "cppa") else None,
    )
    # The cyclic method is as accurate as its last step is short.
    allowed = {"cppa": 1 / 2000, "subgradient": 1e-6}.get(method, 1e-8)
    assert reference.mean_residual(reference.SPD(), result.x, points) < allowed


def test_more_matrices_than_the_hessian_keeps(rng):
    M = rp.SPD(8)
    distinct = cluster(M, 1009, rng, 3.0)
    result = rp.mean(M, np.tile(distinct, (90, 1, 1)))
    assert reference.mean_residual(reference.SPD(), result.x, distinct) < 1e-8
    assert result.nit <= 6


@pytest.mark.threads
@pytest.mark.parametrize(("n", "count"), [(2, 41), (5, 203), (8, 1001), (16, 307)])
@pytest.mark.parametrize("weighted", [False, True])
def test_many_small_matrices_take_few_passes(n, count, weighted, rng):
    M = rp.SPD(n)
    spreads = np.geomspace(0.1, 3, M.dim) / np.sqrt(M.dim)
    points = rp.from_tangent_features(M, spreads * rng.standard_normal((count, M.dim)), np.eye(n))
    weights = rng.exponential(size=count) ** 3 if weighted else None
    result = rp.mean(M, points, weights=weights, threads=1)
    assert reference.mean_residual(reference.SPD(), result.x, points, weights) <= 1e-8
    assert result.nfev <= 5
    assert_array_equal(rp.mean(M, points, weights=weights, threads=3).x, result.x)


@pytest.mark.parametrize("center", [rp.mean, rp.median])
def test_the_noise_of_floats_costs_large_matrices_no_passes(center):
    series = rp.datasets.make_fmri(4, 450, 150, rng=1).signals
    points = rp.covariances(series, shrinkage="ledoit_wolf")
    result = center(rp.SPD(450), points)
    residual = reference.mean_residual if center is rp.mean else reference.median_residual
    assert residual(reference.SPD(), result.x, points) < 1e-8
    assert result.nfev <= 14
    assert result.nit <= 3  # passes in single precision stand in for the other iterations
