"""From signals to covariances to tangent features."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import reference
from benchmarks.harness import extra_memory
from cases import cluster, every_manifold, seeds

pytestmark = pytest.mark.core


def plain_covariances(signals, center=True):
    wide = signals.astype(np.result_type(signals, float))
    wide = wide - center * wide.mean(axis=-1, keepdims=True)
    return wide @ reference.adjoint(wide) / wide.shape[-1]


@given(
    seeds,
    st.integers(1, 14),
    st.sampled_from([1, 2, 7, 255, 256, 700, 9000]),
    st.sampled_from(["f4", "f8", "c8", "c16", "i2", ">f8"]),
    st.booleans(),
)
def test_covariances_of_any_dtype_and_layout(seed, channels, times, dtype, center):
    parts = 50 * np.random.default_rng(seed).standard_normal((2, 2, 3, channels, times))
    signals = (parts[0] + 1j * parts[1] if "c" in dtype else parts[0]).astype(dtype)
    for view in (signals, np.asfortranarray(signals), signals[::-1, :, ::-1, ::-2]):
        result = rp.covariances(view, center=center)
        assert_allclose(result, plain_covariances(view, center), atol=1e-10)
        assert_array_equal(result, reference.adjoint(result))


@pytest.mark.parametrize("rule", ["oas", "ledoit_wolf"])
@pytest.mark.parametrize("shape", [(1, 9), (5, 300), (30, 12)])
@pytest.mark.parametrize("center", [True, False])
def test_shrinkage_has_the_values_of_scikit_learn(rule, shape, center, rng):
    estimate = getattr(pytest.importorskip("sklearn.covariance"), rule)
    signals = rng.standard_normal(shape[:1] * 2) @ rng.laplace(size=shape) + 1
    expected = estimate(signals.T, assume_centered=not center)[0]
    for unit in (1, 1e-100):
        assert_allclose(
            rp.covariances(unit * signals, shrinkage=rule, center=center),
            unit**2 * expected,
            rtol=1e-10,
        )
    deviations = np.sqrt(np.diag(plain_covariances(signals, center)))[:, None]
    correlations = estimate((signals / deviations).T, assume_centered=not center)[0]
    units = np.geomspace(1e-13, 1, shape[0])[:, None]
    result = rp.covariances(units * signals, shrinkage=rule, target="diagonal", center=center)
    assert_allclose(
        result / (units * deviations) / (units * deviations).T, correlations, atol=1e-12
    )


def test_complex_and_fixed_shrinkage(rng):
    peer = pytest.importorskip("pyriemann.estimation").Covariances
    signals = rng.standard_normal((4, 4, 2)).view(complex)[..., 0] @ rng.standard_normal(
        (3, 4, 80)
    ).view(complex)
    for ours, theirs in ("oas", "oas"), ("ledoit_wolf", "lwf"):
        assert_allclose(
            rp.covariances(signals, shrinkage=ours), peer(theirs).transform(signals), atol=1e-12
        )
    assert_allclose(
        rp.covariances(signals, shrinkage=0.2), rp.shrink(plain_covariances(signals), 0.2)
    )


def test_an_offset_costs_no_digits(rng):
    signals = rng.integers(-999, 999, (6, 3000)).astype(float)
    assert_allclose(
        rp.covariances(signals + 1e14 * np.arange(6)[:, None]),
        plain_covariances(signals),
        rtol=1e-12,
    )


@pytest.mark.threads
def test_covariances_depend_on_neither_threads_nor_batches(rng):
    signals = rng.standard_normal((2, 6, 40_000))
    with rp.limit_threads(1):
        alone = rp.covariances(signals[1], shrinkage="ledoit_wolf")
    assert_array_equal(rp.covariances(signals[1], shrinkage="ledoit_wolf"), alone)
    assert_array_equal(rp.covariances(signals, shrinkage="ledoit_wolf")[1], alone)


def test_sliding_windows_and_bad_signals(rng):
    windows = sliding_window_view(rng.standard_normal((4, 500)), 100, axis=1).swapaxes(0, 1)[::7]
    assert_allclose(rp.covariances(windows), plain_covariances(windows), atol=1e-14)
    signals = np.ones((3, 2, 5))
    signals[2, 1, 3] = np.nan
    with pytest.raises(ValueError, match=r"signals\[2, 1\] has non-finite"):
        rp.covariances(signals, shrinkage="oas")
    with pytest.raises(ValueError, match="overflows"):
        rp.covariances([[0, 1e200]])
    with pytest.raises(ValueError, match="shrinkage"):
        rp.covariances(windows, shrinkage="lwf")


@pytest.mark.memory
def test_float32_windows_are_not_copied():
    setup = (
        "long = np.random.default_rng(0).random((8, 100_000), np.float32)\n"
        "data = np.lib.stride_tricks.sliding_window_view(long, 4000, axis=1).swapaxes(0, 1)[::100]"
    )
    assert extra_memory(setup, "rp.covariances(data, shrinkage='oas')") < 0.05


@every_manifold
def test_features_are_orthonormal_coordinates_of_the_logs(M, rng):
    points = cluster(M, (2, 12), rng)
    base, points = points[:, 0], points[:, 1:]
    features, logs = rp.tangent_features(M, points, base), M.log(base[0], points[0])
    assert features.shape == (2, 11, M.dim)
    assert_allclose(features[0] @ features[0].T, M.inner(base[0], logs[:, None], logs), atol=1e-11)
    assert M.dist(rp.from_tangent_features(M, features, base), points).max() < 1e-11


@pytest.mark.parametrize("n", [2, 3, 9, 40])
@pytest.mark.parametrize(
    ("family", "metric"), [(rp.SPD, "riemann"), (rp.LogEuclidean, "logeuclid")]
)
def test_against_pyriemann(family, metric, n):
    geometry = pytest.importorskip("pyriemann.geometry")
    M, X = family(n), rp.covariances(rp.datasets.make_eeg(11, n, 300, rng=n).signals)
    center = rp.mean(M, X).x
    assert M.dist(center, geometry.mean.gmean(X, metric=metric)) < 1e-7
    expected = geometry.distance.pairwise_distance(X, metric=metric)
    assert_allclose(M.pairwise_dist(X), expected, atol=1e-8)
    if family is rp.SPD:
        assert_allclose(
            rp.tangent_features(M, X, center),
            geometry.tangentspace.tangent_space(X, center),
            atol=1e-9,
        )
    else:
        logs = reference.matrix_function(X, np.log) - reference.matrix_function(center, np.log)
        assert_allclose(
            rp.tangent_features(M, X, center), geometry.tangentspace.upper(logs), atol=1e-9
        )


def test_features_in_mixed_units_keep_their_geometry(rng):
    M, units = rp.SPD(6), np.geomspace(1e-14, 1, 6)
    points = cluster(M, 9, rng)
    plain, mixed = (
        rp.tangent_features(M, X[1:], X[0]) for X in (points, points * np.outer(units, units))
    )
    assert_allclose(mixed @ mixed.T, plain @ plain.T, atol=1e-12)


def test_features_are_refused_where_they_are_undefined():
    with pytest.raises(ValueError, match="antipodal"):
        rp.tangent_features(rp.Sphere(2), [[-1, 0]], [1, 0])
    with pytest.raises(ValueError, match=r"features\[1\] has non-finite"):
        rp.from_tangent_features(rp.SPD(1), [[0], [np.nan]], [[1]])
    with pytest.raises(ValueError, match=r"from_tangent_features at index \[0\]"):
        rp.from_tangent_features(rp.SPD(1), [[900]], [[1]])


def test_the_pipeline_from_signals_to_a_score():
    pipeline, selection, linear = (
        pytest.importorskip(f"sklearn.{name}")
        for name in ("pipeline", "model_selection", "linear_model")
    )
    signals, labels = rp.datasets.make_eeg(80, 8, 200, rng=0)
    signals = [
        each[:, : 120 + k] for k, each in enumerate(signals - signals.mean(axis=1, keepdims=True))
    ]
    steps = rp.sklearn.Covariances(), rp.sklearn.CommonSubspace(), rp.sklearn.TangentSpace()
    model = pipeline.make_pipeline(*steps, linear.LogisticRegression())
    assert selection.cross_val_score(model, signals, labels).mean() > 0.7
    features = model.fit(signals, labels)[:-1].transform(signals)
    assert_allclose(
        model[1:-1].inverse_transform(features), model[0].transform(signals), atol=1e-19
    )


@pytest.mark.parametrize(
    ("module", "name", "options"),
    [
        ("classification", "MDM", {}),
        ("classification", "FgMDM", {}),
        ("clustering", "Kmeans", {"n_init": 1, "random_state": 0}),
        ("artifact_detection", "Potato", {}),
        ("tangentspace", "TangentSpace", {}),
    ],
)
def test_the_metric_inside_pyriemann(module, name, options, monkeypatch):
    estimator = getattr(pytest.importorskip(f"pyriemann.{module}"), name)
    # pyRiemann 0.12 cannot draw its first centres with scikit-learn 1.10, whatever the metric.
    monkeypatch.setattr("pyriemann.clustering._init_centroids", lambda X, k, *_, **__: X[::40][:k])
    X, y, _ = (array[::30] for array in rp.datasets.load_emg())
    given = (X,) if name == "Potato" else (X, y)
    ours = estimator(metric=rp.pyriemann.METRIC, **options).fit(*given).transform(X)
    assert_allclose(ours, estimator(**options).fit(*given).transform(X), atol=1e-6)


class Shapes(rp.Manifold):
    """Kendall's space of plane figures with five corners."""

    shape = (5, 2)

    def project(self, x):
        centred = x - x.mean(axis=0)
        return centred / np.linalg.norm(centred)

    def to_tangent(self, p, v):
        turned = p[:, ::-1] * [-1, 1]
        return v - v.mean(axis=0) - np.vdot(p, v) * p - np.vdot(turned, v) * turned

    def exp(self, p, v):
        angle = np.linalg.norm(v)
        return np.cos(angle) * p + np.sinc(angle / np.pi) * v

    def log(self, p, q):
        z = q @ [1, 1j]
        overlap = np.vdot(z, p @ [1, 1j])
        z *= overlap / abs(overlap)
        way = np.c_[z.real, z.imag] - abs(overlap) * p
        return way / np.sinc(np.arctan2(np.linalg.norm(way), abs(overlap)) / np.pi)


class Stretched(rp.Manifold):
    shape, metric = (3,), np.array([[1e6, 1, 0], [1, 2, 0], [0, 0, 1e-6]])

    def exp(self, p, v):
        return p + v

    def log(self, p, q):
        return q - p

    def inner(self, p, u, v):
        return u @ self.metric @ v


@pytest.mark.parametrize(
    ("M", "dim"), [(Shapes(), 6), (Stretched(), 3), (rp.Power(Shapes(), 2), 12)]
)
def test_a_manifold_of_a_user(M, dim, rng):
    points, references = M.random_point(7, rng=rng), M.random_point(2, rng=rng)
    features = rp.tangent_features(M, points, references)
    assert features.shape == (2, 7, dim)
    for own, p in zip(features, references, strict=True):
        logs = [M.log(p, q) for q in points]
        assert_allclose(own @ own.T, [[M.inner(p, u, v) for u in logs] for v in logs], atol=1e-8)
        for back, q in zip(rp.from_tangent_features(M, own, p), points, strict=True):
            assert M.dist(back, q) < 1e-8


def test_principal_components_of_shapes(rng):
    from sklearn.decomposition import PCA
    from sklearn.pipeline import make_pipeline

    M, amounts = Shapes(), rng.uniform(-0.2, 0.2, 30)
    center = M.random_point(rng=rng)
    change = M.random_tangent(center, rng=rng)
    turns = rp.Rotations(2).random_point(30, rng=rng)
    shapes = [M.exp(center, t * change) @ turn for t, turn in zip(amounts, turns, strict=True)]
    model = make_pipeline(rp.sklearn.TangentSpace(M), PCA(2))
    scores = model.fit_transform(np.array(shapes))
    assert abs(np.corrcoef(scores[:, 0], amounts)[0, 1]) > 1 - 1e-9
    assert len(model[0].get_feature_names_out()) == 6
