"""The metric of optimal transport, against mpmath, pyRiemann and conditions in NumPy."""

import re

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import seeds

pytestmark = pytest.mark.core
BW = rp.BuresWasserstein


def covariances(count, n, rng, condition=100.0, rank=None):
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.geomspace(1, condition**-0.5, n)
    factors = axes @ rng.standard_normal((count, n, rank or 2 * n))
    return factors @ factors.swapaxes(1, 2) / factors.shape[-1]


def root(A):
    values, vectors = np.linalg.eigh(A)
    values = np.where(values > 1e-13 * values[..., -1:], values, 0)
    return (vectors * np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def factor_moves(A, B):
    """From the root of A to the nearest factor of each B."""
    u, _, vt = np.linalg.svd(root(B) @ root(A))
    return root(B) @ u @ vt - root(A)


def exact(A, B):
    """The distance and the log."""
    with mp.workdps(80):

        def power(X, p):
            values, vectors = mp.eigsy(X)
            return vectors * mp.diag([value**p for value in values]) * vectors.T

        A, B = mp.matrix(A), mp.matrix(B)
        half, inverse = power(A, 0.5), power(A, -0.5)
        S = inverse * power(half * B * half, 0.5) * inverse - mp.eye(A.rows)
        return float(mp.mnorm(S * half, "f")), np.array((S * A + A * S).tolist(), float)


@pytest.mark.parametrize("M", [BW(1), BW(2), BW(3), BW(9), rp.Power(BW(2), 3)], ids=repr)
def test_the_invariants(M):
    rp.testing.check_manifold(M)


@pytest.mark.parametrize("condition", [10, 1e4, 1e10])
@pytest.mark.parametrize("apart", [1, 1e-3, 1e-7, 1e-12])
@pytest.mark.parametrize("unit", [1e-60, 1, 1e40])
def test_close_pairs_keep_their_digits(condition, apart, unit, rng):
    A, other = unit * covariances(2, 5, rng, condition)
    B = A + apart * (other - A)
    distance, log = exact(A, B)
    allowed = 1e-9 + 1e-15 * condition
    assert BW(5).dist(A, B) == pytest.approx(distance, rel=allowed, abs=0)
    assert BW(5).dist(B, A) == pytest.approx(distance, rel=allowed, abs=0)
    assert np.abs(BW(5).log(A, B) - log).max() <= allowed * np.abs(log).max()


@settings(max_examples=40)
@given(seeds, st.integers(1, 12), st.integers(1, 12), st.integers(1, 12))
def test_any_ranks(seed, n, one, other):
    rng = np.random.default_rng(seed)
    F, G = rng.standard_normal((n, one)), rng.standard_normal((n, other))
    M, A, B = BW(n), F @ F.T, G @ G.T
    square = np.trace(A + B) - 2 * np.linalg.svd(F.T @ G, compute_uv=False).sum()
    assert M.dist(A, B) ** 2 == pytest.approx(square, abs=1e-9 * np.trace(A + B))
    middle = M.geodesic(A, B, 0.3)
    assert M.dist(A, middle) == pytest.approx(0.3 * M.dist(A, B), abs=1e-6)
    assert M.dist(middle, B) == pytest.approx(0.7 * M.dist(A, B), abs=1e-6)
    features = rp.tangent_features(M, B[None], A)
    assert np.linalg.norm(features) == pytest.approx(M.dist(A, B), abs=1e-8)
    assert_allclose(rp.from_tangent_features(M, features, A)[0], B, atol=1e-7 * np.trace(A + B))


@pytest.mark.parametrize("n", [2, 3, 22, 40, 130])
@pytest.mark.parametrize("condition", [10, 1e3, 1e7])
def test_tables_and_features(n, condition, rng):
    X = covariances(11, n, rng, condition)
    expected = np.array([np.linalg.norm(factor_moves(A, X), axis=(1, 2)) for A in X[:2]])
    assert_allclose(BW(n).pairwise_dist(X)[:2], expected, rtol=1e-9, atol=1e-10)
    assert_array_equal(BW(n).nearest(X[:2], X, 3)[1], np.argsort(expected)[:, :3])
    features, moves = rp.tangent_features(BW(n), X, X[0]), factor_moves(X[0], X).reshape(11, -1)
    assert_allclose(features @ features.T, moves @ moves.T, atol=1e-8 * expected.max() ** 2)


def test_pyriemann_agrees(rng):
    pytest.importorskip("pyriemann")
    from pyriemann.geometry import distance, geodesic, mean, tangentspace

    M, X = BW(6), covariances(20, 6, rng)
    assert M.dist(X[0], X[1]) == pytest.approx(distance.distance_wasserstein(X[0], X[1]))
    assert_allclose(
        M.geodesic(X[0], X[1], 0.3), geodesic.geodesic_wasserstein(X[0], X[1], 0.3), atol=1e-10
    )
    assert_allclose(M.log(X[0], X), tangentspace.log_map_wasserstein(X, X[0]), atol=1e-9)
    assert_allclose(rp.mean(M, X).x, mean.mean_wasserstein(X, tol=1e-12, maxiter=500), atol=1e-7)


@pytest.mark.parametrize("n", [1, 3, 22, 60])
@pytest.mark.parametrize("condition", [10, 1e4, 1e9])
@pytest.mark.parametrize("unit", [1e-26, 1, 1e12])
@pytest.mark.parametrize("center", [rp.mean, rp.median])
def test_centers_are_stationary(n, condition, unit, center, rng):
    X, weights = covariances(19, n, rng, condition), rng.uniform(0.1, 1, 19)
    result = center(BW(n), unit * X, weights=weights)
    assert result.success
    moves = factor_moves(result.x / unit, X)
    distances = np.linalg.norm(moves, axis=(1, 2))
    if center is rp.mean:
        assert result.is_global
        assert result.fun / unit == pytest.approx(
            weights @ distances**2 / weights.sum() / 2, rel=1e-7
        )
        assert np.linalg.norm(np.tensordot(weights, moves, 1)) < 1e-7 * weights.sum()
    else:
        apart = np.any(result.x != unit * X, axis=(1, 2))
        pull = np.tensordot(weights[apart] / distances[apart], moves[apart], 1)
        assert np.linalg.norm(pull) < weights[~apart].sum() + 1e-6 * weights.sum()


@pytest.mark.parametrize("start", [1e-12, 1e12])
def test_a_mean_from_far_away(start, rng):
    X = covariances(12, 5, rng)
    result = rp.mean(BW(5), X, x0=np.diag(np.geomspace(start, 1, 5)))
    assert result.success
    assert BW(5).dist(result.x, rp.mean(BW(5), X).x) < 1e-6


def test_a_singular_start_is_no_proof():
    X = [np.diag([1.0, 4.0]), np.diag([9.0, 16.0])]
    for start in (np.diag([4.0, 0.0]), np.diag([4.0, 1e-30]), np.zeros((2, 2))):
        assert_allclose(rp.mean(BW(2), X, x0=start).x, np.diag([4.0, 9.0]), atol=1e-7)


def rank_deficient(kind, rng):
    if kind == "few samples":
        return covariances(30, 8, rng, rank=3)
    if kind == "very few samples":
        return covariances(3, 8, rng, rank=2)
    signals = rp.datasets.make_eeg(30, 8, rng=rng)[0]
    if kind == "flat channel":
        signals[:, 2] = 0
    else:
        signals -= signals.mean(axis=1, keepdims=True)
    X = signals @ signals.swapaxes(1, 2) / signals.shape[-1]
    return X.astype(np.float32) if kind == "float32" else X


@pytest.mark.parametrize(
    "kind", ["few samples", "very few samples", "average reference", "flat channel", "float32"]
)
def test_the_remedy_for_singular_matrices_works(kind, rng):
    X = rank_deficient(kind, rng)
    with pytest.raises(ValueError, match="depends on the units") as refusal:
        rp.mean(rp.SPD(8), X)
    M = BW(int(re.search(r"BuresWasserstein\((\d+)\)", str(refusal.value))[1]))
    result, size = rp.mean(M, X), np.sqrt(np.trace(X[0]))
    assert result.success
    assert rp.median(M, X).success
    # With few samples the mean has a lower rank than the data span, where there is no proof.
    assert result.is_global == ("few samples" not in kind)
    # The mean is the average of the factors that are nearest to its own.
    moves = factor_moves(result.x, X.astype(float))
    assert np.linalg.norm(moves.mean(axis=0)) < (1e-3 if kind == "float32" else 1e-6) * size
    features = rp.tangent_features(M, X, result.x)
    assert np.linalg.norm(features.mean(axis=0)) < 1e-6 * size


def test_the_estimators():
    from rprox.sklearn import KMeans, NearestCentroid, TangentSpace

    epochs, labels = rp.datasets.make_eeg(60, 6, rng=0)
    X, M = rp.covariances(epochs - epochs.mean(axis=1, keepdims=True)), BW(6)
    centers = rp.mean(M, X, groups=labels).x
    nearest = M.pairwise_dist(X, centers).argmin(axis=1)
    assert_array_equal(NearestCentroid(M).fit(X, labels).predict(X), np.unique(labels)[nearest])
    space = TangentSpace(M).fit(X)
    assert (
        M.dist(space.inverse_transform(space.transform(X)), X).max() < 1e-6 * np.trace(X[0]) ** 0.5
    )
    clusters = KMeans(n_clusters=2, manifold=M, random_state=0).fit(X)
    assert_array_equal(
        clusters.labels_, M.pairwise_dist(X, clusters.cluster_centers_).argmin(axis=1)
    )


def test_a_step_out_of_the_cone_is_an_error():
    M, A = BW(2), np.diag([1.0, 4.0])
    assert_allclose(M.exp(A, np.diag([-2.0, 0])), np.diag([0, 4.0]), atol=1e-14)
    for call in (
        lambda: M.exp(A, np.diag([-2.1, 0])),
        lambda: M.geodesic(4 * A, A, 2.1),
        lambda: rp.Power(M, 1).exp([A], [np.diag([-3.0, 0])]),
        lambda: rp.from_tangent_features(M, [[-2.0, 0, 0]], A),
    ):
        with pytest.raises(ValueError, match="may leave the cone"):
            call()
    with pytest.raises(ValueError, match="higher rank, but geodesic does"):
        M.log(np.diag([1.0, 0]), A)
    assert_allclose(M.geodesic(np.diag([1.0, 0]), A, 0.5), np.eye(2))
    with pytest.raises(ValueError, match="different rank"):
        M.transport(A, np.diag([1.0, 0]), A)


@pytest.mark.parametrize(
    "method", [None, "newton", "gradient_descent", "quasi_newton", "trust_regions"]
)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_solvers_shorten_such_steps(method, unit):
    target = unit * np.array([[0.01, 0.004], [0.004, 0.02]])
    f = rp.Function.from_numpy(lambda A: np.sum((A - target) ** 2) * 50 / unit**2)
    result = rp.minimize(BW(2), f, unit * np.diag([1.0, 3.0]), method=method)
    assert result.success
    assert_allclose(result.x, target, rtol=1e-3)


def test_an_enclosing_ball_and_a_constrained_mean(rng):
    M, X = BW(3), covariances(9, 3, rng)
    ball = rp.enclosing_ball(M, X)
    assert ball.success
    assert M.dist(ball.x, X).max() == pytest.approx(ball.fun)
    assert ball.fun < M.dist(rp.mean(M, X).x, X).max()
    result = rp.mean(M, X, penalty=rp.Ball(X[0], 0.05))
    assert result.success
    assert M.dist(result.x, X[0]) == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("x", "inside"),
    [
        ([[0, 0], [0, 0]], True),
        ([[1, 0], [0, 0]], True),
        ([[1, 0], [0, 1e-200]], True),
        ([[1, 1], [1, 1]], True),
        ([[1, 0.1], [0.1, 0]], False),
        ([[0, 1], [1, 0]], False),
        ([[1, 0], [0, -1e-3]], False),
        ([[1, 0.5], [0, 1]], False),
        ([[1, 0], [0, np.nan]], False),
    ],
)
def test_what_is_a_point(x, inside):
    assert BW(2).contains(x) == inside
    if np.isfinite(x).all():
        assert BW(2).contains(BW(2).project(x))


@pytest.mark.parametrize("copies", [2, 9])
def test_a_power_in_small_units(copies, rng):
    M, X = rp.Power(BW(3), copies), covariances(5 * copies, 3, rng).reshape(5, copies, 3, 3)
    expected = rp.mean(M, X)
    assert expected.is_global
    assert_allclose(rp.mean(M, 1e-20 * X, x0=1e-20 * X[0]).x * 1e20, expected.x, atol=1e-7)
