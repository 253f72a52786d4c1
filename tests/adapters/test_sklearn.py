import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

from sklearn import datasets
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import rprox as rp
from rprox.sklearn import (
    CommonSubspace,
    Covariances,
    KMeans,
    NearestCentroid,
    SparsePCA,
    TangentSpace,
)

from benchmarks import numpy_solvers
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
        make_pipeline(SparsePCA(1), LogisticRegression()), {"sparsepca__l1": [0.1, 1.0]}, cv=2
    )
    search.fit(data + 3, data[:, 2] > 0)
    assert search.best_score_ > 0.8
    A = data - data.mean(axis=0)
    assert_allclose(
        SparsePCA(1, l1=5.0).fit(data + 3).components_,
        rp.sparse_pca(A * np.sqrt(10 / np.linalg.norm(A.T @ A)), 1, 5.0).x.T,
        atol=1e-6,
    )


@pytest.mark.parametrize("load", [datasets.load_wine, datasets.load_digits])
def test_sparse_pca_is_stationary_on_data_in_any_unit(load):
    data = load().data
    components = SparsePCA(3).fit(data).components_
    A = data - data.mean(axis=0)
    problem = numpy_solvers.SparsePCA(A * np.sqrt(10 / np.linalg.norm(A.T @ A)), 3, 0.1)
    assert problem.residual(components, problem.proximal_gradient_step(components)) < 1.1e-7
    for same in (1e-100 * data, 1e100 * data, np.tile(data, (3, 1))):
        assert_allclose(SparsePCA(3).fit(same).components_, components, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model",
    [
        NearestCentroid(),
        SparsePCA(1, max_iter=200),
        TangentSpace(),
        KMeans(3),
        Covariances(),
        CommonSubspace(),
    ],
    ids=repr,
)
def test_the_estimator_checks(model):
    checks = check_estimator(model, on_fail=None)
    assert [check["check_name"] for check in checks if check["status"] == "failed"] == []


@pytest.mark.parametrize("model", [NearestCentroid(), SparsePCA(2)], ids=repr)
def test_the_columns_of_a_table_are_checked_and_named(model):
    table = pytest.importorskip("pandas").DataFrame({"a": [0, 1, 5, 6.0], "b": [5, 5, 0, 1.0]})
    model = clone(model).set_output(transform="pandas").fit(table, [0, 0, 1, 1])
    assert list(model.transform(table)) == [f"{type(model).__name__.lower()}{k}" for k in (0, 1)]
    with pytest.raises(ValueError, match="feature names"):
        model.transform(table[["b", "a"]])


def test_float32_points_are_checked_at_their_own_precision(rng):
    M = rp.Hyperbolic(4)
    points, labels = M.random_point(6, rng=rng).astype(np.float32), np.arange(6)
    assert_array_equal(NearestCentroid(M).fit(points, labels).predict(points), labels)


def test_a_class_without_weight_is_absent(rng):
    points = np.where((Y == "rest")[:, None, None], np.nan, X)
    model = NearestCentroid().fit(points, Y, Y != "rest")
    assert_array_equal(model.classes_, np.setdiff1d(Y, "rest"))
    assert_allclose(
        model.centroids_, NearestCentroid().fit(X[Y != "rest"], Y[Y != "rest"]).centroids_
    )
    data, labels = (
        rng.standard_normal((20, 2)) + 9 * (np.arange(20) % 2)[:, None],
        np.arange(20) % 2,
    )
    labels[0] = 2
    assert (
        BaggingClassifier(NearestCentroid(), 30, random_state=0)
        .fit(data, labels)
        .score(data, labels)
        > 0.6
    )


@pytest.mark.parametrize(
    "model", [NearestCentroid(), TangentSpace(), KMeans(2, random_state=0)], ids=repr
)
class TestInputs:
    def test_stacks_of_covariances_mean_their_product(self, model, rng):
        bands = X[:120].reshape(40, 3, 8, 8).copy()
        assert clone(model).fit(bands, np.arange(40) % 2).manifold_ == rp.Power(rp.SPD(8), 3)
        images = rng.standard_normal((40, 3, 8, 8))
        assert clone(model).fit(images, np.arange(40) % 2).manifold_ == rp.Euclidean(3, 8, 8)
        bands[7, 1, 0] = bands[7, 1, :, 0] = 0
        with pytest.raises(ValueError, match=r"X\[7\].*grid index \[1\].*rank-deficient"):
            clone(model).fit(bands, np.arange(40) % 2)

    def test_a_column_of_matrices(self, model):
        table = pytest.importorskip("pandas").DataFrame({"C": list(X[::50]), "y": Y[::50]})
        expected = clone(model).fit(X[::50], Y[::50]).transform(X[::50])
        for column in (table["C"], table[["C"]]):
            assert_array_equal(clone(model).fit(column, table["y"]).transform(column), expected)
        assert_array_equal(rp.mean(rp.SPD(8), table["C"]).x, rp.mean(rp.SPD(8), X[::50]).x)

    def test_a_refusal_names_x(self, model):
        with pytest.raises(ValueError, match=r"^X\[0\] is not on SPD"):
            clone(model).fit(X[::50], Y[::50]).transform(-X[:3])


@pytest.mark.parametrize("missing", [None, np.nan, "NA"])
def test_missing_labels(missing):
    labels = ["a", pytest.importorskip("pandas").NA if missing == "NA" else missing, "b"]
    with pytest.raises(ValueError, match="y has missing labels"):
        NearestCentroid().fit(X[:3], labels)
    with pytest.raises(ValueError, match="groups has missing labels"):
        rp.mean(rp.SPD(8), X[:3], groups=labels)


def test_sparse_pca_restores_what_its_components_span(rng):
    data = rng.standard_normal((30, 6)) + 4
    model = SparsePCA(3).fit(data)
    spanned = rng.standard_normal((5, 3)) @ model.components_ + model.mean_
    assert_allclose(model.inverse_transform(model.transform(spanned)), spanned)


def test_misuse():
    with pytest.raises(NotFittedError):
        NearestCentroid().predict(X)
    with pytest.raises(ValueError, match="X must be N points"):
        NearestCentroid().fit(X, Y).predict(X[0])
    with pytest.raises(ValueError, match="centroid"):
        NearestCentroid(centroid="mode").fit(X, Y)
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        NearestCentroid().fit(X, Y[1:])
    with pytest.raises(ValueError, match="sample_weight must have shape"):
        NearestCentroid().fit(X, Y, np.ones((2, len(Y))))
    with pytest.raises(ValueError, match="penalty"):
        NearestCentroid(penalty=rp.L1([[0.1], [0.2]])).fit(np.eye(2), [0, 1])
    with pytest.raises(ValueError, match="X must be N points"):
        NearestCentroid(rp.SPD(8)).fit(X[:3600].reshape(-1, 2, 8, 8), Y[:1800])
