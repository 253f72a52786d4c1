"""An error names the true cause, and each remedy that it names mends the input that raised it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import cluster, every_manifold, extra_data, seeds
from hard_points import conditioned


def refusal(X):
    with pytest.raises(ValueError, match="is not on") as caught:
        rp.mean(rp.SPD(X.shape[-1]), X)
    return str(caught.value)


def average_reference(signals):
    return signals - signals.mean(axis=-2, keepdims=True)


def test_a_shared_null_space(rng):
    signals = average_reference(rp.datasets.make_eeg(12, 10, 200, rng=rng).signals)
    X = rp.covariances(signals)
    assert "share a null space and span 9 of 10" in refusal(X)
    assert "common_subspace" in refusal(X)
    assert "shrink" not in refusal(X)
    B, M = rp.common_subspace(X), rp.SPD(9)
    assert_allclose(M.pairwise_dist(B.T @ X @ B), M.pairwise_dist(X[:, 1:, 1:]), atol=1e-8)


def test_too_few_samples(rng):
    X = rp.covariances(rng.standard_normal((12, 10, 6)))
    assert "fewer samples than channels. Regularise with rprox.shrink(X);" in refusal(X)
    assert rp.mean(rp.SPD(10), rp.shrink(X)).success
    with pytest.raises(ValueError, match=r"no shared null space.*rank=5"):
        rp.common_subspace(X)
    B = rp.common_subspace(X, rank=5)
    assert rp.SPD(5).contains(rp.SPD(5).to_tangent(np.eye(5), B.T @ X @ B)).all()


def test_one_matrix_gets_both_remedies(rng):
    X = rp.covariances(rng.standard_normal((1, 6, 5)))
    assert "common_subspace" in refusal(X)
    assert "rprox.shrink(X)" in refusal(X)
    assert rp.common_subspace(X).shape == (6, 4)
    assert rp.SPD(6).contains(rp.shrink(X)).all()


@given(seeds, st.integers(1, 11), st.booleans())
def test_the_subspace_does_not_depend_on_units(seed, rank, is_complex):
    rng = np.random.default_rng(seed)
    mixing = rng.standard_normal((12, rank)) + (
        1j * rng.standard_normal((12, rank)) if is_complex else 0
    )
    mixing[5] = 0
    X = rp.covariances(mixing @ rng.standard_normal((6, rank, 60)))
    units = 10 ** rng.uniform(-14, 0, 12)
    reduced = [
        B.conj().T @ C @ B for C in (X, X * np.outer(units, units)) for B in [rp.common_subspace(C)]
    ]
    assert reduced[0].shape == (6, rank, rank)
    assert_allclose(*reduced, atol=1e-7)


@pytest.mark.parametrize("n", [3, 8, 30])
@pytest.mark.parametrize("condition", [1e6, 1e9, 1e12])
def test_ill_conditioned_data_keep_their_rank(n, condition, rng):
    factor = np.linalg.cholesky(conditioned(n, 1, condition, rng)[0])
    assert rp.common_subspace(factor @ cluster(rp.SPD(n), 9, rng) @ factor.T).shape == (n, n)


def test_real_eeg_after_an_average_reference_in_float32():
    epochs = extra_data("recordings", "eeg").reshape(25, 15, 500).swapaxes(0, 1)
    referenced = average_reference(epochs)
    assert rp.common_subspace(rp.covariances(epochs)).shape == (25, 25)
    with pytest.warns(UserWarning, match="rounding noise"):
        estimated = rp.covariances(referenced)
    for X in (estimated, referenced @ referenced.swapaxes(1, 2)):
        assert rp.common_subspace(X).shape == (25, 24)


@pytest.mark.parametrize("real", [False, True])
def test_mixed_units(real, rng):
    """The classes differ in the weakest channels only."""
    units = np.repeat([1e-13, 1e-11, 1e-5], 20)
    C = extra_data("recordings", "meeg_covariance") if real else np.diag(units**2)
    labels, weak = np.arange(40) % 2, np.diag(C) < 1e-24
    signals = np.linalg.cholesky(C) @ rng.standard_normal((40, 60, 45))
    signals[np.ix_(labels == 1, weak)] *= 3
    X, M = rp.covariances(signals), rp.SPD(60)
    assert 'rprox.shrink(X, target="diagonal")' in refusal(X)
    mended = rp.shrink(X, target="diagonal")
    centers = rp.mean(M, mended[:20], groups=labels[:20]).x
    assert_array_equal(M.nearest(mended[20:], centers)[1][:, 0], labels[20:])
    for swamp in (lambda: rp.shrink(X), lambda: rp.covariances(signals, shrinkage="oas")):
        with pytest.warns(UserWarning, match='drowns.*target="diagonal"') as caught:
            swamp()
        assert caught[0].filename == __file__
    X[3, 0] = X[3, :, 0] = 0
    assert "channels [0] are constant" in refusal(X)
    assert rp.mean(rp.SPD(59), rp.shrink(X[:, 1:, 1:], target="diagonal")).success
    assert_allclose(np.diag(rp.floor_eigenvalues(X)[0]), np.diag(X[0]), rtol=0.1)
    mended[3] = X[3]
    assert "floor_eigenvalues" in refusal(mended)
    assert rp.mean(M, rp.floor_eigenvalues(mended)).success


@pytest.mark.parametrize("real", [False, True])
def test_a_zero_diagonal(real, rng):
    C = np.corrcoef(
        rng.standard_normal((8, 1)) * rng.standard_normal(90) + 0.3 * rng.standard_normal((8, 90))
    )
    X = extra_data("recordings", "zero_diagonal") if real else np.arctanh(C - np.diag(np.diag(C)))
    message, identity = refusal(X[None]), np.eye(len(X))
    assert "its diagonal is zero" in message
    assert "project" not in message
    assert "np.tanh(X) + np.eye(n)" in message
    assert_allclose(
        rp.mean(rp.SPD(len(X)), [np.tanh(X) + identity]).x,
        np.tanh(X) + identity if real else C,
        atol=1e-14,
    )
    assert "correlations, X + np.eye(n)" in refusal(np.tanh(X)[None])


@pytest.mark.parametrize("order", ["dipy", "fsl"])
def test_packed_and_indefinite_tensors(order):
    M, stored = rp.SPD(3), rp.datasets.load_dti_least_squares()
    packed = stored if order == "dipy" else stored[..., [0, 1, 3, 2, 4, 5]]
    for call in (rp.mean, lambda M, X: rp.denoise_tv(M, X, 0.1)):
        with pytest.raises(ValueError, match=f'unpack_tensors.X, "{order}"'):
            call(M, packed)
    X = rp.unpack_tensors(packed, order).reshape(-1, 3, 3)
    assert_array_equal(rp.pack_tensors(X, order), packed.reshape(-1, 6))
    assert_array_equal(X[0], stored[0, 0, 0][[[0, 1, 3], [1, 2, 4], [3, 4, 5]]])
    assert "28 of 1000" in refusal(X)
    assert "floor_eigenvalues" in refusal(X)
    assert "shrink" not in refusal(X)
    X[0] = 0
    assert "it is zero" in refusal(X)
    valid, mended = M.contains(X), rp.floor_eigenvalues(X)
    assert_array_equal(mended[valid], X[valid])
    assert np.linalg.eigvalsh(mended[~valid]).min() > 1e-6
    assert M.dist(rp.median(M, mended).x, rp.median(M, X[valid]).x) < 0.1


def test_a_ball_point_that_rounding_put_outside():
    M, X = rp.PoincareBall(2), np.array([[0.6, 0.8], [0, 0], [0.1, -0.2]], np.float32)
    with pytest.raises(ValueError, match=r"1\.00000002.*project"):
        rp.median(M, X)
    assert rp.median(M, M.project(X)).success


@every_manifold
@pytest.mark.parametrize("center", [rp.mean, rp.median])
def test_points_of_weight_zero_may_be_nan(M, center, rng):
    points, weights = cluster(M, 12, rng), np.arange(12.0) % 3
    expected = center(M, points[weights > 0], weights=weights[weights > 0]).x
    points[weights == 0] = np.nan
    assert_array_equal(center(M, points, weights=weights).x, expected)
    assert center(M, points, weights=[weights, weights**2], groups=np.arange(12) // 6).success.all()
    with pytest.raises(ValueError, match=r"points\[3\].*1 of 12"):
        center(M, points, weights=[weights, weights + (np.arange(12) == 3)])
