import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import rprox as rp
from rprox.sklearn import NearestCentroid, SparsePCA

from cases import cluster, every_manifold

X, Y, _ = rp.datasets.load_emg()


def test_predicts_as_pyriemanns_mdm():
    peer = pytest.importorskip("pyriemann.classification").MDM().fit(X[::2], Y[::2])
    ours = NearestCentroid().fit(X[::2], Y[::2])
    assert_array_equal(ours.predict(X[1::2]), peer.predict(X[1::2]))
    assert_allclose(ours.predict_proba(X[1::2]), peer.predict_proba(X[1::2]), atol=1e-6)


@every_manifold
@pytest.mark.parametrize("centroid", ["mean", "median"])
def test_separates_clusters_on_any_manifold(M, centroid, rng):
    points, labels = (
        np.concatenate([cluster(M, 9, rng, 1e-3) for _ in range(3)]),
        np.repeat([5, 1, 3], 9),
    )
    assert NearestCentroid(M, centroid=centroid).fit(points, labels).score(points, labels) == 1


def test_penalty_and_sample_weights():
    model = NearestCentroid(penalty=rp.L1(0.5)).fit(
        [[0.1, 2], [0.3, 6], [9, 9]], [0, 0, 1], [3, 1, 1]
    )
    assert_allclose(model.centroids_, [[0, 2.5], [8.5, 8.5]])


def test_in_a_pipeline_a_search_and_a_pickle():
    pipeline = make_pipeline(FunctionTransformer(rp.shrink), NearestCentroid(rp.SPD(8)))
    search = GridSearchCV(
        clone(pipeline), {"nearestcentroid__centroid": ["mean", "median"]}, cv=2
    ).fit(X[::5], Y[::5])
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))
    assert search.score(X, Y) > 0.4  # twice the chance level


def test_sparse_pca_in_a_search(rng):
    data = rng.standard_normal((60, 8)) / 8
    data[:, 2] *= 5
    search = GridSearchCV(
        make_pipeline(SparsePCA(1), LogisticRegression()), {"sparsepca__l1": [1.0, 5.0]}, cv=2
    )
    search.fit(data + 3, data[:, 2] > 0)
    assert search.best_score_ > 0.8
    assert_allclose(
        SparsePCA(1, l1=5.0).fit(data + 3).components_,
        rp.sparse_pca(data - data.mean(axis=0), 1, 5.0).x.T,
        atol=1e-6,
    )


@pytest.mark.filterwarnings("ignore")
def test_sparse_pca_passes_the_estimator_checks():
    checks = check_estimator(SparsePCA(1, max_iter=200), on_fail=None)
    assert [check["check_name"] for check in checks if check["status"] == "failed"] == []


def test_misuse():
    with pytest.raises(NotFittedError):
        NearestCentroid().predict(X)
    with pytest.raises(ValueError, match="X must be N points"):
        NearestCentroid().fit(X, Y).predict(X[0])
    with pytest.raises(ValueError, match="centroid"):
        NearestCentroid(centroid="mode").fit(X, Y)
