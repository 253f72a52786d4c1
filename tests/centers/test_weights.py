"""Sparse weights, and weights of both signs."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import rprox as rp

from benchmarks.harness import extra_memory
from cases import MANIFOLDS, cluster, every_manifold, every_reference, seeds

pytestmark = pytest.mark.core
E = rp.Euclidean()
each_center = pytest.mark.parametrize("center", [rp.mean, rp.median])


def scattered(rows, count, rng):
    dense = rng.random((rows, count)) * (rng.random((rows, count)) < 0.3)
    dense[np.arange(rows), rng.integers(count, size=rows)] = 0.5
    return dense


@pytest.mark.parametrize("M", [*MANIFOLDS, rp.BuresWasserstein(3)], ids=repr)
@each_center
def test_sparse_rows_are_the_dense_problems(M, center, rng):
    points, dense = cluster(M, 20, rng), scattered(6, 20, rng)
    result, expected = (center(M, points, weights=w) for w in (sparse.csr_array(dense), dense))
    assert result.success.all()
    assert_array_equal(result.x, expected.x)


@pytest.mark.parametrize("form", ["csr_matrix", "csc_array", "coo_array", "dia_array", "lil_array"])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
def test_any_format(form, dtype, rng):
    points, dense = rng.standard_normal(9), np.ceil(3 * scattered(4, 9, rng)).astype(dtype)
    result = rp.mean(E, points, weights=getattr(sparse, form)(dense))
    assert_allclose(result.x, dense @ points / dense.sum(axis=1), atol=1e-12)


def test_duplicates_add_up_and_the_matrix_is_left_alone():
    weights = sparse.csr_array(([3.0, 1.0, -2.0], [1, 0, 1], [0, 3]), (1, 2))
    assert_allclose(rp.mean(E, [0.0, 4.0], weights=weights).x, [2])
    assert weights.nnz == 3


@each_center
def test_penalties_and_batches_of_points(center, rng):
    M, dense = rp.Hyperbolic(3), scattered(5, 12, rng)
    points, penalty = M.random_point((2, 12), rng=rng), rp.L1(np.linspace(0.01, 0.2, 5))
    result = center(M, points, weights=sparse.csr_array(dense), penalty=penalty)
    assert result.success.all()
    assert_array_equal(result.x, center(M, points[:, None], weights=dense, penalty=penalty).x)


def test_only_the_points_with_weight_are_read():
    weights = sparse.csr_array(([1.0, 0.0, 1.0], [0, 1, 3], [0, 3]), (1, 4))
    assert_allclose(rp.mean(E, [1, np.nan, np.nan, 3], weights=weights).x, [2])
    with pytest.raises(ValueError, match=r"points\[3\]"):
        rp.mean(E, [1, np.nan, np.nan, np.nan], weights=weights)


@pytest.mark.parametrize(
    ("dense", "options", "message"),
    [
        ([[1, 1, 0], [0, 0, 0], [0, 0, 1]], {}, r"weights\[1\] are all zero in that row"),
        ([[1, 1, 0], [0, 0, 0]], {}, r"weights\[1\] are all zero"),
        ([[0, 0, 0]], {}, r"weights\[0\] are all zero"),
        ([[1, 1, 0], [2, 0, -1]], {}, r"weights\[1, 2\] is -1.0; .* signed=True"),
        ([[1, 1, 0], [1, 0, -1]], {"signed": True}, r"weights\[1\] sum to 0"),
        ([[1, np.nan, 0]], {}, r"weights\[0, 1\] is nan$"),
        ([[1, 1]], {}, "weights must have shape"),
        ([[1, 1, 1]], {"groups": [0, 0, 1]}, "take no groups"),
    ],
)
def test_bad_sparse_weights_are_named(dense, options, message):
    with pytest.raises(ValueError, match=message):
        rp.mean(E, [1.0, 2.0, 3.0], weights=sparse.csr_array(np.array(dense, float)), **options)


def test_no_rows():
    assert rp.mean(E, [1.0, 2.0], weights=sparse.csr_array((0, 2))).x.shape == (0,)


@pytest.mark.memory
def test_memory_follows_the_nonzeros():
    setup = (
        "from scipy import sparse; "
        "data = np.resize(rp.datasets.load_emg().covariances, (40_000, 8, 8)); "
        "W = sparse.diags_array(np.ones(9), offsets=range(-4, 5), shape=(40_000,) * 2).tocsr()"
    )
    assert extra_memory(setup, "rp.mean(rp.SPD(8), data, weights=W)") < 1.6


def regression_weights(count, rng, at=1.2):
    x = rng.uniform(-1, 1, count)
    return 1 + (x - x.mean()) * (at - x.mean()) / x.var()


@every_reference
@settings(max_examples=10)
@given(seeds)
def test_signed_means_are_stationary_in_numpy(M, geometry, seed):
    rng = np.random.default_rng(seed)
    points, weights = cluster(M, 25, rng), regression_weights(25, rng)
    result = rp.mean(M, points, weights=weights, signed=True)
    assert result.success
    logs = np.array([geometry.log(result.x, q) for q in points])
    assert M.norm(result.x, M.to_tangent(result.x, np.tensordot(weights / 25, logs, 1))) < 2e-8
    assert result.is_global == (weights.min() >= 0 or isinstance(M, rp.Euclidean))


@every_manifold
def test_signed_weights_extend_a_geodesic(M, rng):
    ends = cluster(M, 2, rng, spread=0.3)
    result = rp.mean(M, ends, weights=[-0.7, 1.7], signed=True)
    assert result.success
    assert M.dist(result.x, M.geodesic(*ends, 1.7)) < 1e-7


@pytest.mark.parametrize("unit", [1e-40, 1, 1e40])
@pytest.mark.parametrize("factor", [1e-300, 1, 1e300])
def test_cubic_interpolation_in_any_units(unit, factor):
    weights = factor * np.array([-1, 9, 9, -1.0])
    result = rp.mean(E, unit * np.arange(4.0) ** 3, weights=weights, signed=True)
    assert result.success
    assert result.is_global
    assert result.x == pytest.approx(unit * 1.5**3, rel=1e-9, abs=0)


def test_signed_weights_in_rows_groups_and_with_a_penalty(rng):
    M, dense = rp.Hyperbolic(2), np.array([[-1, 2, 3, 0, 0], [0, 0, 0, 1, 2.0]])
    points = cluster(M, 5, rng)
    expected = rp.mean(M, points, weights=dense, signed=True)
    assert_array_equal(expected.is_global, [False, True])
    for options in (
        {"weights": sparse.csr_array(dense)},
        {"weights": dense.sum(0), "groups": [0, 0, 0, 1, 1]},
    ):
        assert_allclose(rp.mean(M, points, signed=True, **options).x, expected.x, atol=1e-12)
    result = rp.mean(
        rp.Euclidean(2), [[0, 0], [1, 0.1]], weights=[-1, 2], signed=True, penalty=rp.L1(0.5)
    )
    assert_allclose(result.x, [1.5, 0], atol=1e-8)


def test_a_saddle_is_left():
    """Symmetric data keep every gradient on an axis, across which the cost falls."""
    M = rp.Hyperbolic(2)
    origin = M.project(np.zeros(3))
    axis = M.random_tangent(origin, rng=0)
    points = M.exp(origin, np.outer([0, 4, -4], axis / M.norm(origin, axis)))
    result = rp.mean(M, points, weights=[2, -0.5, -0.5], signed=True)
    assert result.success
    assert result.fun < -8.1


@pytest.mark.parametrize(
    ("M", "points", "weights"),
    [
        (rp.BuresWasserstein(2), [np.diag([4.0, 1]), np.eye(2)], [-2, 3]),
        (rp.SPD(1), [[[1.0]], [[1e10]]], [-99, 100]),
    ],
    ids=["beyond the cone", "beyond the numbers"],
)
def test_a_problem_without_a_minimum_does_not_succeed(M, points, weights):
    with pytest.warns(rp.ConvergenceWarning):
        result = rp.mean(M, points, weights=weights, signed=True)
    assert not result.success
    assert M.contains(result.x)


@settings(max_examples=30)
@given(seeds)
def test_a_success_on_the_sphere_is_a_local_minimum(seed):
    rng, M = np.random.default_rng(seed), rp.Sphere(3)
    points, weights = M.random_point(6, rng=rng), regression_weights(6, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.ConvergenceWarning)
        result = rp.mean(M, points, weights=weights, signed=True)
    near = M.exp(result.x, 1e-3 * M.random_tangent(result.x, 50, rng=rng))
    costs = M.pairwise_dist(near, points) ** 2 @ weights / weights.sum() / 2
    # The cost has kinks opposite the points of negative weight, and only there may a run stall.
    assert (
        costs.min() > result.fun - 1e-9
        if result.success
        else M.dist(result.x, -points[weights < 0]).min() < 0.05
    )


@pytest.mark.parametrize(
    ("center", "options", "message"),
    [
        (rp.mean, {"weights": [2, -1]}, r"weights\[1\] is -1.0; .* signed=True"),
        (rp.median, {"weights": [2, -1]}, r"weights\[1\] is -1.0$"),
        (rp.mean, {"weights": [[2, -1], [1, -2]], "signed": True}, r"weights\[1\] sum to -1"),
        (rp.mean, {"weights": [0.1 + 0.2, -0.3], "signed": True}, "more than rounding"),
        (rp.mean, {"weights": [2, -1], "signed": True, "groups": [0, 1]}, "in that group"),
        (rp.mean, {"weights": [2, -np.inf], "signed": True}, "must be finite"),
        (rp.mean, {"weights": [2, -1], "signed": True, "method": "cppa"}, "leave method out"),
    ],
)
def test_bad_signs_are_refused(center, options, message):
    with pytest.raises(ValueError, match=message):
        center(E, [1.0, 2.0], **options)


def test_a_point_of_negative_weight_is_checked():
    with pytest.raises(ValueError, match=r"points\[1\]"):
        rp.mean(rp.SPD(1), [[[1.0]], [[-1.0]]], weights=[2, -1], signed=True)
