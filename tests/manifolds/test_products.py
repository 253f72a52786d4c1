"""Products of manifolds, and rotations of any size."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.optimize import minimize

import rprox as rp

from benchmarks.papers.nonconvex_others import row_sparse_recovery
from cases import cluster

pytestmark = pytest.mark.core
POSES = rp.Product(rp.Rotations(), rp.Euclidean(3), scales=[1, 3])


class Plane(rp.Manifold):
    shape = (2,)

    def exp(self, p, v):
        return p + v

    def log(self, p, q):
        return q - p


def test_parts_join_and_split(rng):
    M = rp.Product(rp.HPD(2), rp.Circle(), POSES, scales=[2, 1, 0.5])
    parts = [factor.random_point((4, 2), rng=rng) for factor in M.factors]
    x = M.join(*parts)
    assert x.shape == (4, 2, 8 + 1 + 12)
    for found, part in zip(M.split(x), parts, strict=True):
        assert_array_equal(found, part)
    own = [s * F.dist(p[:, 0], p[:, 1]) for s, F, p in zip(M.scales, M.factors, parts, strict=True)]
    assert_allclose(M.dist(x[:, 0], x[:, 1]), np.linalg.norm(own, axis=0))
    assert pickle.loads(pickle.dumps(M)) == M


def test_errors_name_the_factor():
    with pytest.raises(ValueError, match=r"in factor 0.*reflection"):
        rp.mean(POSES, POSES.join([-np.eye(3)], np.zeros(3)))
    with pytest.raises(ValueError, match=r"M\.join"):
        rp.mean(POSES, np.eye(4)[None])
    with pytest.raises(ValueError, match="part 1"):
        POSES.join(np.eye(3), np.zeros(4))
    with pytest.raises(ValueError, match="factor 2"):
        rp.OnFactor(2, rp.L1()).value(POSES, POSES.random_point(rng=0))


@pytest.mark.parametrize(
    "M", [POSES, rp.Product(Plane(), rp.SPD(2), scales=[5, 1])], ids=["poses", "own"]
)
def test_centres(M, rng):
    center = M.join(*(np.eye(F.shape[0]) if F.shape[1:] else np.ones(F.shape) for F in M.factors))
    points = M.exp(center, 0.2 * M.random_tangent(center, 15, rng=rng))
    for F, part, found in zip(
        M.factors, M.split(points), M.split(rp.mean(M, points).x), strict=True
    ):
        assert F.dist(rp.mean(F, part).x, found) < 1e-7
    x = rp.median(M, points).x
    assert M.norm(x, np.mean(M.log(x, points) / M.dist(x, points)[:, None], axis=0)) <= 1e-8
    ball = rp.enclosing_ball(M, points)
    nearby = M.exp(ball.x, 1e-3 * M.random_tangent(ball.x, (40, 1), rng=rng))
    assert M.dist(nearby, points).max(axis=1).min() > ball.fun
    assert rp.denoise_tv(M, points, 0.1).success


def test_a_denoised_track_against_scipy(rng):
    """Turns about one axis and shifts along another lie in a flat plane."""
    track = 0.3 * rng.standard_normal((6, 2))
    turns = [expm(angle * np.cross(np.eye(3), [0, 0, 1])) for angle in track[:, 0]]
    result = rp.denoise_tv(POSES, POSES.join(turns, track[:, 1:] * [1 / 3, 0, 0]), 0.05)

    def cost(flat):
        x = flat.reshape(6, 2)
        return (
            np.sum((x - track) ** 2) / 2 + 0.05 * np.linalg.norm(np.diff(x, axis=0), axis=1).sum()
        )

    assert result.fun == pytest.approx(minimize(cost, track.ravel()).fun, rel=1e-7)


@pytest.mark.parametrize("M", [POSES, rp.Rotations(4)], ids=repr)
def test_estimators(M, rng):
    pytest.importorskip("sklearn")
    X, y = np.concatenate([cluster(M, 15, rng, 0.1) for _ in range(2)]), np.repeat([0, 1], 15)
    assert rp.sklearn.NearestCentroid(M).fit(X, y).score(X, y) == 1
    assert (
        len(
            set(
                zip(rp.sklearn.KMeans(2, manifold=M, random_state=0).fit_predict(X), y, strict=True)
            )
        )
        == 2
    )
    space = rp.sklearn.TangentSpace(M).fit(X[:15])
    assert space.transform(X).shape == (30, M.dim)
    assert_allclose(space.inverse_transform(space.transform(X[:15])), X[:15], atol=1e-10)


@pytest.mark.parametrize("method", [None, "augmented_lagrangian", "proximal_gradient"])
def test_terms_on_factors(method, rng):
    M = rp.Product(rp.Euclidean(5), rp.Sphere(4), rp.Stiefel(4, 2), scales=[3, 0.5, 1])
    a, b, C = (
        rng.standard_normal(5),
        rp.Sphere(4).random_point(rng=rng),
        rng.standard_normal((4, 2)),
    )
    f = rp.OnFactor(0, rp.SquaredDistances([a]) + rp.L1(0.5))
    f += rp.OnFactor(1, rp.SquaredDistances([b]) + rp.L1(0.2))
    f += rp.OnFactor(2, rp.Function(lambda x: -np.vdot(C, x), egrad=lambda x: -C))
    x0 = M.join(np.zeros(5), b, np.eye(4, 2))
    x, y, Q = M.split(rp.minimize(M, f, x0, method=method).x)
    assert_allclose(x, np.sign(a) * np.maximum(np.abs(a) - 0.5, 0), atol=1e-6)
    assert_allclose(y, rp.L1(0.2).prox(rp.Sphere(4), b, 1.0), atol=1e-6)
    assert_allclose(Q, rp.Stiefel(4, 2).project(C), atol=1e-6)


@pytest.mark.parametrize("n", [2, 4, 5, 12, 40, 70])
@pytest.mark.parametrize("angle", [1e-9, 1.0, np.pi - 1e-4, np.pi - 1e-9, np.pi])
def test_rotations_by_given_angles(n, angle, rng):
    M, W = rp.Rotations(n), np.zeros((n, n))
    angles = angle * np.append([1, 1], rng.random(n))[: n // 2]
    W[np.arange(1, n, 2), np.arange(0, n - 1, 2)] = angles
    P, Q = M.random_point(2, rng=rng)
    W = Q @ (W - W.T) @ Q.T
    R = P @ expm(W)
    assert_allclose(M.exp(P, P @ W), R, atol=1e-12)
    assert M.dist(P, R) == pytest.approx(np.linalg.norm(angles), abs=1e-11)
    assert_allclose(M.exp(P, M.log(P, R)), R, atol=1e-11)
    if angle < 3:
        assert_allclose(M.log(P, R), P @ W, atol=1e-12)


@pytest.mark.parametrize("n", [2, 5, 32, 33, 64, 101])
def test_rotations_have_a_positive_determinant(n, rng):
    orthogonal = np.linalg.qr(rng.standard_normal((12, n, n))).Q * rng.choice([-1, 1], (12, 1, n))
    shuffled = np.eye(n)[[rng.permutation(n) for _ in range(12)]]
    for X in (orthogonal, shuffled):
        assert_array_equal(rp.Rotations(n).contains(X), np.linalg.det(X) > 0)


@pytest.mark.slow
def test_row_sparse_recovery(rng):
    problem = row_sparse_recovery(1, 300, rng)
    result = rp.minimize(problem.M, problem.f, problem.x0, tol=1e-7)
    X = problem.estimate(result)
    assert_array_equal(X.any(axis=1), problem.truth.any(axis=1))
    assert np.linalg.norm(X - problem.truth) < 1e-3
    assert result.nit < 1049


@pytest.mark.parametrize("base", [rp.SPD(3), rp.SPD(5), rp.Sphere(3), rp.Circle()], ids=repr)
def test_a_mean_on_a_power_is_those_of_its_copies(base, rng):
    points = np.stack([cluster(base, 9, rng, spread) for spread in rng.uniform(0.1, 0.8, 7)], 1)
    weights = rng.uniform(0, 1, 9) * (np.arange(9) != 2)
    batch = rp.mean(base, points.swapaxes(0, 1), weights=weights, tol=1e-8 / np.sqrt(7))
    M = rp.Power(base, 7)
    result, watched = (rp.mean(M, points, weights=weights, history=h) for h in (False, True))
    assert result.success
    assert result.nfev == batch.nfev.max()
    assert result.is_global == batch.is_global.all()
    assert M.dist(result.x, batch.x) < 1e-12
    assert M.dist(result.x, watched.x) < 1e-7
    assert result.fun == pytest.approx(weights @ M.dist(result.x, points) ** 2 / 2 / weights.sum())


def test_the_residual_of_a_mean_by_factors_is_that_of_the_whole(rng):
    M = rp.Product(rp.SPD(4), rp.Hyperbolic(3), scales=[30, 0.01])
    points = M.join(cluster(rp.SPD(4), 9, rng, 2), cluster(rp.Hyperbolic(3), 9, rng, 2))
    result = rp.mean(M, points, tol=1e-4)
    true = M.norm(result.x, M.log(result.x, points).mean(axis=0))
    assert true <= 1e-4
    assert result.residual == pytest.approx(true, rel=1e-2, abs=1e-8)
    with pytest.warns(rp.ConvergenceWarning, match="limit of 1"):
        assert rp.mean(M, points, max_iter=1).nit == 1


def test_parts_of_two_precisions(rng):
    M = rp.Product(rp.Rotations(), rp.Euclidean(3))
    turns, places = rp.Rotations().random_point(5, rng=rng), 1e9 + rng.random((5, 3))
    poses = M.join(turns.astype(np.float32), places)
    assert_allclose(M.dist(poses, M.join(turns, places)), 0, atol=1e-6)
    assert (M.split(poses)[1] == places).all()
    assert not M.contains(M.join(2 * turns.astype(np.float32), places)).any()
