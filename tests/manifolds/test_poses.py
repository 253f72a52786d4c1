"""Rigid motions, against the product of rotations and positions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

from cases import cluster


@pytest.fixture(params=[2, 3, 4])
def both(request):
    n = request.param
    M, P = rp.Poses(n, scale=0.3), rp.Product(rp.Rotations(n), rp.Euclidean(n), scales=[0.3, 1])
    return M, P, lambda x: P.join(x[..., :n, :n], x[..., :n, n])


@pytest.mark.core
def test_it_is_the_product(both, rng):
    M, P, packed = both
    p, q, G = M.random_point((3, 20), rng=rng)
    assert_allclose(M.dist(p, q), P.dist(packed(p), packed(q)))
    assert_allclose(M.dist(G @ p, G @ q), M.dist(p, q))
    assert_allclose(packed(M.log(p, q)), P.log(packed(p), packed(q)))


@pytest.mark.parametrize("center", [rp.mean, rp.median, rp.enclosing_ball])
def test_centres(both, center, rng):
    M, P, packed = both
    points = cluster(M, 30, rng, 0.2)
    points[:, :-1, -1] = 1e4 + 30 * (points[:, :-1, -1] - points[0, :-1, -1])
    ours, theirs = center(M, points), center(P, packed(points))
    assert P.dist(packed(ours.x), theirs.x) < 1e-5
    assert ours.is_global == theirs.is_global


def test_the_mean_of_scattered_poses_is_as_good_as_the_products(rng):
    M, R = rp.Poses(), rp.Rotations()
    points = M.random_point((30, 12), rng=rng)
    ours, theirs = rp.mean(M, points).x, rp.mean(R, points[..., :3, :3])
    costs = (R.dist(ours[:, None, :3, :3], points[..., :3, :3]) ** 2).mean(axis=1) / 2
    assert (costs <= theirs.fun + 1e-9).all()


def test_total_variation(both, rng):
    M, P, packed = both
    track, beta = cluster(M, 40, rng, 0.2), 0.05 * (M.n < 4)
    ours, theirs = (
        rp.denoise_tv(*pair, 0.05, beta=beta) for pair in ((M, track), (P, packed(track)))
    )
    assert_allclose(ours.fun, theirs.fun, rtol=1e-6)


def test_estimators(rng):
    pytest.importorskip("sklearn")
    M = rp.Poses()
    X, y = (
        np.concatenate([cluster(M, 20, rng, 0.1), cluster(M, 20, rng, 0.1)]),
        np.repeat([0, 1], 20),
    )
    assert rp.sklearn.NearestCentroid(manifold=M).fit(X, y).score(X, y) == 1
    features = rp.sklearn.TangentSpace(manifold=M).fit(X)
    assert_allclose(features.inverse_transform(features.transform(X)), X, atol=1e-9)
    with pytest.raises(ValueError, match=r"manifold=rprox.Poses\(3\)"):
        rp.sklearn.NearestCentroid().fit(X, y)


def test_errors_name_poses(rng):
    X = rp.Poses().random_point(5, rng=rng)
    for M, points, message in [
        (rp.Rotations(), X, r"Poses\(3\)"),
        (rp.Rotations(4), X, r"Poses\(3\)"),
        (rp.Poses(), X.swapaxes(1, 2), "transposed"),
        (rp.Poses(), X[:, :3], r"append the row \[0, 0, 0, 1\]"),
        (rp.Poses(), X * [-1, 1, 1, 1], "reflection"),
    ]:
        with pytest.raises(ValueError, match=message):
            rp.mean(M, points)
