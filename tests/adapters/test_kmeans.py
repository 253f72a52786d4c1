import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

from sklearn import cluster as sklearn_cluster
from sklearn.metrics import adjusted_rand_score

import rprox as rp
from rprox.sklearn import KMeans

from cases import cluster, every_manifold


def test_from_the_same_centres_as_pyriemann():
    X = rp.datasets.load_emg().covariances[::12]
    peer = pytest.importorskip("pyriemann.classification").MDM()
    peer.fit(X[::61], np.arange(5))
    labels, previous = peer.predict(X), None
    while not np.array_equal(labels, previous):
        labels, previous = peer.fit(X, labels).predict(X), labels
    ours = KMeans(5, init=X[::61]).fit(X)
    assert_array_equal(ours.labels_, labels)
    assert rp.SPD(8).dist(ours.cluster_centers_, peer.covmeans_).max() < 1e-7


def test_flat_clusters_are_those_of_scikit_learn(rng):
    X, weights = rng.standard_normal((400, 3)), rng.random(400)
    ours = KMeans(6, init=X[:6]).fit(X, sample_weight=weights)
    peer = sklearn_cluster.KMeans(6, init=X[:6], tol=0).fit(X, sample_weight=weights)
    assert_array_equal(ours.labels_, peer.labels_)
    assert ours.inertia_ == pytest.approx(peer.inertia_) == -ours.score(X, sample_weight=weights)


@every_manifold
@pytest.mark.parametrize("centroid", ["mean", "median"])
def test_finds_clusters_on_any_manifold(M, centroid, rng):
    points = np.concatenate([cluster(M, 9, rng, 1e-4) for _ in range(3)])
    model = KMeans(3, M, centroid=centroid, random_state=0).fit(points)
    assert adjusted_rand_score(model.labels_, np.repeat([0, 1, 2], 9)) == 1
    assert_array_equal(model.predict(points), model.transform(points).argmin(axis=1))


def test_sparse_centres():
    X = [[5, 0.1], [7, 0.3], [0.2, -4], [-0.1, -6]]
    assert_allclose(
        KMeans(2, penalty=rp.L1(0.5), init=X[1:3]).fit(X).cluster_centers_, [[5.5, 0], [0, -4.5]]
    )


def test_empty_clusters_take_the_farthest_points():
    model = KMeans(3, init=[[0.0], [90.0], [99.0]]).fit([[0], [0.1], [5], [9]])
    assert_allclose(model.cluster_centers_.ravel(), [0.05, 9, 5])
    with pytest.warns(rp.ConvergenceWarning, match="only 2 clusters"):
        assert KMeans(3, random_state=0).fit([[0], [0], [0], [1]]).inertia_ == 0


def test_points_of_weight_zero_may_be_nan():
    X = [[0], [np.nan], [0.5], [7]]
    assert_array_equal(
        KMeans(2, init=[[0], [7]]).fit(X, sample_weight=[1, 0, 0, 1]).labels_, [0, -1, 0, 1]
    )
    with pytest.raises(ValueError, match=r"X\[1\].*non-finite"):
        KMeans(2).fit(X, sample_weight=[1, 1, 0, 1])


def test_an_unsettled_run_warns(rng):
    with pytest.warns(rp.ConvergenceWarning, match="max_iter=1"):
        KMeans(5, max_iter=1, random_state=0).fit(rng.standard_normal((300, 2)))
