import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import reference
from cases import cluster
from hard_points import conditioned, exact_logs

pytestmark = pytest.mark.core


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n", [3, 8, 32])
def test_rank_deficient_covariances_are_refused(n, dtype, rng):
    M, signals = rp.SPD(n), rng.standard_normal((200, n, 100)).astype(dtype)
    signals[5:100] -= signals[5:100].mean(axis=1, keepdims=True)
    signals[100:, :, n - 1 :] = 0
    covariances = signals @ signals.swapaxes(1, 2)
    assert_array_equal(M.contains(covariances), np.arange(200) < 5)
    with pytest.raises(ValueError, match=r"points\[5\].*195 of 200.*rank-deficient.*shrink"):
        rp.mean(M, covariances)
    for target in ("identity", "diagonal"):
        assert rp.mean(M, rp.shrink(covariances, target=target)).success


def test_shrink_is_a_convex_combination():
    assert_allclose(rp.shrink([[4, 2], [2, 2]], 0.5), [[3.5, 1], [1, 2.5]])
    assert_allclose(rp.shrink([[4, 2j], [-2j, 2]], 0.5, target="diagonal"), [[4, 1j], [-1j, 2]])


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
@pytest.mark.parametrize(
    ("M", "dtype"), [(rp.SPD(3), float), (rp.SPD(8), float), (rp.HPD(3), complex)], ids=str
)
def test_ill_conditioned_distances(M, dtype, condition, rng):
    points = conditioned(M.n, 6, condition, rng, dtype)
    expected = np.linalg.norm(exact_logs(points[0], points[1:]), axis=(1, 2))
    assert_allclose(M.dist(points[0], points[1:]), expected, rtol=1e-9)
    assert_allclose(M.dist(points[1:], points[0]), expected, rtol=1e-9)
    assert_allclose(M.norm(points[0], M.log(points[0], points[1:])), expected, rtol=1e-4)
    assert_array_equal(M.dist(points, points), 0)


@pytest.mark.parametrize("condition", [1e8, 1e12])
@pytest.mark.parametrize("n", [3, 6])
def test_ill_conditioned_means_converge(n, condition, rng):
    points = conditioned(n, 9, condition, rng)
    result = rp.mean(rp.SPD(n), points)
    assert np.linalg.norm(exact_logs(result.x, points).mean(axis=0)) <= 1e-8


def test_an_ill_conditioned_mean_stalls_with_its_true_residual(rng):
    factor = np.linalg.cholesky(conditioned(5, 1, 1e12, rng)[0])
    points = rp.SPD(5).project(factor @ cluster(rp.SPD(5), 8, rng) @ factor.T)
    with pytest.warns(rp.ConvergenceWarning, match="stalled"):
        result = rp.mean(rp.SPD(5), points)
    assert result.nit < 30
    assert result.residual == pytest.approx(
        np.linalg.norm(exact_logs(result.x, points).mean(axis=0)), rel=0.01
    )
    assert result.residual < 1e-4


@pytest.mark.parametrize("center", [rp.mean, rp.median])
@pytest.mark.parametrize("n", [3, 6])
def test_scale_and_units_do_not_matter(center, n, rng):
    M = rp.SPD(n)
    points = cluster(M, 20, rng, 2.0)
    expected = center(M, points).x
    for scale in (1e-140, 1e-30, 1e-7, 1e30, 1e140):
        assert_allclose(center(M, scale * points).x / scale, expected, atol=1e-9)
    d = rng.permutation(np.geomspace(1e-12, 1, n))
    assert_allclose(center(M, points * np.outer(d, d)).x / np.outer(d, d), expected, atol=1e-9)


def test_scales_that_differ_between_points(rng):
    M, scales = rp.SPD(4), np.array([1e-30, 1e30, 1, 1e-20, 1e20])
    points = cluster(M, 5, rng)
    assert M.dist(rp.mean(M, scales[:, None, None] * points).x, rp.mean(M, points).x) < 2e-8
    assert M.dist(points[0], 1e-30 * points[0]) == pytest.approx(2 * np.log(1e30), rel=1e-14)


def test_tiny_distances_keep_their_digits(rng):
    p = rp.SPD(4).random_point(rng=rng)
    q = p + 1e-12 * rp.SPD(4).random_tangent(p, rng=rng)
    assert rp.SPD(4).dist(p, q) == pytest.approx(np.linalg.norm(exact_logs(p, [q])), rel=1e-10)


@pytest.mark.parametrize("deviation", [0.5, 1.0, 1.5])
@pytest.mark.parametrize("method", [None, "proximal_gradient"])
def test_widely_spread_data(deviation, method, rng):
    noise = deviation * rng.standard_normal((6, 15, 15))
    points = rp.SPD(15).project(
        reference.matrix_function((noise + noise.swapaxes(1, 2)) / 2**0.5, np.exp)
    )
    result = rp.mean(rp.SPD(15), points, method=method)
    assert result.nit <= 40
    assert np.linalg.norm(exact_logs(result.x, points).mean(axis=0)) <= 1e-8


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_asymmetry_is_judged_by_the_dtype(dtype, rng):
    M, eps = rp.SPD(4), np.finfo(dtype).eps
    points = cluster(M, 9, rng).astype(dtype)
    points[:, 0, 1] *= 1 + 4 * eps
    result = rp.mean(M, points).x
    assert_array_equal(result, result.T)
    points[3, 0, 1] += np.sqrt(eps)
    with pytest.raises(ValueError, match=r"points\[3\].*not symmetric"):
        rp.mean(M, points)


def test_other_defects_are_named():
    with pytest.raises(ValueError, match="negative eigenvalue"):
        rp.mean(rp.SPD(2), [[[1, 2], [2, 1]]])
    with pytest.raises(ValueError, match="rank-deficient"):
        rp.mean(rp.SPD(2), [[[1, 0], [0, 0]]])
    with pytest.raises(ValueError, match="range"):
        rp.mean(rp.SPD(2), [1e200 * np.eye(2)])
    with pytest.raises(ValueError, match="Hermitian"):
        rp.mean(rp.HPD(2), [[[2, 1j], [1j, 2]]])
    with pytest.raises(TypeError, match="HPD"):
        rp.mean(rp.SPD(2), [[[2, 1j], [-1j, 2]]])


def test_hermitian_medians_and_distances_agree_with_pyriemann(rng):
    distance, median = (
        pytest.importorskip(f"pyriemann.geometry.{name}") for name in ("distance", "median")
    )
    M = rp.HPD(4)
    points = cluster(M, 15, rng, 1.5)
    assert_allclose(M.pairwise_dist(points), distance.pairwise_distance(points), atol=1e-10)
    result = rp.median(M, points).x
    assert_array_equal(result, result.conj().T)
    assert M.dist(result, median.median_riemann(points, tol=1e-9, maxiter=500)) < 1e-6
