"""The logarithm without eigenvectors, for one matrix and for a Lane of them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import reference
from cases import cluster, seeds
from hard_points import conditioned, exact_logs

pytestmark = pytest.mark.core
EPS = np.finfo(float).eps
both_fields = pytest.mark.parametrize(("family", "dtype"), [(rp.SPD, float), (rp.HPD, complex)])


def check_log(M, matrix, tolerance, expected=None):
    identity = np.eye(M.n)
    expected = exact_logs(identity, [matrix])[0] if expected is None else expected
    for given_as in (matrix, [matrix] * 9):
        assert np.abs(M.log(identity, given_as) - expected).max() <= tolerance
        assert_allclose(
            M.dist(identity, given_as), np.linalg.norm(expected), atol=M.n * tolerance, rtol=0
        )


@both_fields
@pytest.mark.parametrize("n", [2, 5, 11])
@pytest.mark.parametrize("exponent", [0, 0.01, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12])
def test_every_condition_number(family, dtype, n, exponent, rng):
    matrix = conditioned(n, 1, 10**exponent, rng, dtype)[0]
    check_log(family(n), matrix, min(20 * EPS * 10**exponent, 1e-8))


@both_fields
@pytest.mark.parametrize("gap", [0, 1e-15, 1e-8, 1e-3])
def test_clustered_and_repeated_eigenvalues(family, dtype, gap, rng):
    vectors = np.linalg.eigh(conditioned(9, 1, 10, rng, dtype)[0])[1]
    values = np.repeat([0.1, 1, 7], 3) * (1 + gap * np.arange(9))
    M = family(9)
    check_log(M, M.project((vectors * values) @ vectors.conj().T), 200 * EPS)


@both_fields
@pytest.mark.parametrize("condition", [1, 30, 1e6, 1e12, 1e40])
def test_diagonal_matrices(family, dtype, condition, rng):
    values = rng.permutation(np.geomspace(1, condition, 10))
    check_log(family(10), np.diag(values), min(20 * EPS * condition, 1e-8), np.diag(np.log(values)))


@both_fields
@pytest.mark.parametrize("scale", [1e-148, 1e-40, 1e40, 1e148])
def test_extreme_scales(family, dtype, scale, rng):
    check_log(family(6), scale * conditioned(6, 1, 20, rng, dtype)[0], 2000 * EPS)


@both_fields
@pytest.mark.parametrize("n", [17, 40, 90, 131])
def test_large_matrices_with_known_logarithms(family, dtype, n, rng):
    vectors = np.linalg.eigh(conditioned(n, 1, 10, rng, dtype)[0])[1]
    logs = rng.uniform(-3, 3, n)
    M, (matrix, expected) = (
        family(n),
        (vectors * np.array([np.exp(logs), logs])[:, None]) @ vectors.conj().T,
    )
    check_log(M, M.project(matrix), 1e-12, expected)


@given(seeds, st.sampled_from([2, 4, 9]), st.floats(0, 9), st.floats(-100, 100), st.booleans())
def test_rough_passes_never_decide_success(seed, n, exponent, scale, median):
    """Also where the data overflow single precision, or are too ill-conditioned for it."""
    rng = np.random.default_rng(seed)
    points = 10**scale * conditioned(n, 4, 10**exponent, rng)
    result = (rp.median if median else rp.mean)(rp.SPD(n), np.repeat(points, 5, axis=0), tol=1e-7)
    logs = exact_logs(result.x, points)
    distances = np.linalg.norm(logs, axis=(1, 2), keepdims=True)
    if not median or distances.min() > 1e-9:
        assert np.linalg.norm((logs / distances if median else logs).mean(axis=0)) <= 1e-7


@pytest.mark.threads
@pytest.mark.parametrize("M", [rp.SPD(22), rp.HPD(12), rp.SPD(120)], ids=repr)
@pytest.mark.parametrize("center", [rp.mean, rp.median])
def test_bits_depend_on_neither_threads_nor_batches(M, center, rng):
    points = cluster(M, (2, 5 if M.n > 100 else 70), rng, 2.0)
    alone = center(M, points[1], threads=1).x
    assert_array_equal(center(M, points[1], threads=3).x, alone)
    assert_array_equal(center(M, points, threads=2).x[1], alone)
    residual = reference.mean_residual if center is rp.mean else reference.median_residual
    assert residual(reference.SPD(), alone, points[1]) <= 1e-8


def test_the_floating_point_mode_is_restored(rng):
    rp.mean(rp.SPD(8), cluster(rp.SPD(8), 40, rng), threads=1)
    assert np.float64(1e-300) * 1e-15 > 0


@both_fields
@pytest.mark.parametrize("n", [323, 492, 493, pytest.param(505, marks=pytest.mark.threads), 661])
def test_threads_share_one_large_matrix(family, dtype, n, rng):
    """The sizes lie on both sides of where bands and panels begin, and end in partial ones."""
    vectors = np.linalg.eigh(conditioned(n, 1, 10, rng, dtype)[0])[1]
    logs = rng.uniform(-4, 4, n)
    matrix, expected = (vectors * np.array([np.exp(logs), logs])[:, None]) @ vectors.conj().T
    M, start = family(n), np.eye(n)
    point = M.project(matrix)
    shared = M.log(start, point)
    assert np.abs(shared - expected).max() <= 1e-12
    with rp.limit_threads(1):
        assert_array_equal(M.log(start, point), shared)


@both_fields
@pytest.mark.parametrize("center", [rp.mean, rp.median])
@pytest.mark.parametrize("kind", ["tiny", "huge", "mixed", "outlier", "ill", "float32"])
def test_floats_serve_large_matrices_in_any_units(family, dtype, center, kind, rng):
    n = 120
    points = conditioned(n, 5, 1e5 if kind == "ill" else 30, rng, dtype)
    if kind == "outlier":
        points[0] *= 1e45
    if kind == "float32":
        points = points.astype(np.float32 if dtype is float else np.complex64)
    units = {"tiny": 1e-60, "huge": 1e60, "mixed": np.geomspace(1e-40, 1e40, n)}.get(kind, 1)
    scales = np.outer(units * np.ones(n), units * np.ones(n))
    result = center(family(n), points if kind == "float32" else points * scales)
    residual = reference.mean_residual if center is rp.mean else reference.median_residual
    assert result.success
    assert residual(reference.SPD(), result.x / scales, points.astype(dtype)) <= 1e-8
    if kind in ("tiny", "huge", "mixed"):
        assert result.nfev <= center(family(n), points).nfev + 1
