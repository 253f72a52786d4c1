"""Real recordings that could pass for others, and the remedies that the messages name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import cluster, extra_data

sklearn = pytest.importorskip("sklearn")
from sklearn.base import clone  # noqa: E402
from sklearn.datasets import make_blobs  # noqa: E402
from sklearn.linear_model import LogisticRegression  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402

from rprox.sklearn import (  # noqa: E402
    Align,
    CommonSubspace,
    Covariances,
    EvokedCovariances,
    KMeans,
    NearestCentroid,
    Recenter,
    SparsePCA,
    TangentSpace,
)

EEG, LABELS = rp.datasets.make_eeg(200, 22, 300, rng=0)


def interpolated(signals, channel, neighbours):
    signals = signals.copy()
    others = (
        np.delete(np.arange(22), channel) if neighbours is None else channel + np.array(neighbours)
    )
    signals[:, channel] = signals[:, others].mean(axis=1)
    return signals


@pytest.mark.parametrize("neighbours", [None, (-1, 1)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("reference", [0, 1])
@pytest.mark.filterwarnings("ignore:.*rounding noise")
def test_other_channels_are_interpolated_on_another_day(neighbours, dtype, reference):
    days = (
        interpolated(EEG[:100].astype(dtype), 1, neighbours),
        interpolated(EEG[100:].astype(dtype), 20, neighbours),
    )
    first, second = (day - reference * day.mean(axis=1, keepdims=True) for day in days)
    model = make_pipeline(Covariances(), CommonSubspace(), NearestCentroid()).fit(
        first, LABELS[:100]
    )
    for new in second, second[:1], np.concatenate([first, second]):
        with pytest.raises(ValueError, match=r"differs from the fitted.*drop=\[1, 20\]"):
            model.predict(new)
    pooled = rp.covariances(np.concatenate([first, second]))
    for rank in None, 21 - reference:
        with pytest.raises(ValueError, match=r"drop=\[1, 20\]"):
            rp.common_subspace(pooled, rank=rank)
    if dtype is np.float64:
        with pytest.raises(ValueError, match=r"drop=\[1, 20\]"):
            rp.mean(rp.SPD(22), pooled)
    if reference:
        days = (np.delete(day, [1, 20], axis=1) for day in (first, second))
        first, second = (day - day.mean(axis=1, keepdims=True) for day in days)
    else:
        model.set_params(commonsubspace__drop=[1, 20])
        assert rp.common_subspace(pooled, drop=[1, 20]).shape == (22, 20)
    assert model.fit(first, LABELS[:100]).score(second, LABELS[100:]) > 0.75


def test_only_one_day_is_interpolated():
    sound, mended = rp.covariances(EEG[:50]), rp.covariances(interpolated(EEG[50:100], 4, (-1, 1)))
    with pytest.warns(UserWarning, match=r"lacks the fitted null space.*\[4\]"):
        CommonSubspace().fit(mended).transform(sound)
    with pytest.raises(ValueError, match=r"drop=\[4\]"):
        CommonSubspace(10).fit(sound).transform(mended)
    assert CommonSubspace(drop=[4]).fit(sound).transform(mended).shape == (50, 21, 21)


def test_bands_that_come_last():
    bands = rp.covariances(EEG[:, :5].reshape(200, 5, 3, 100).swapaxes(1, 2))
    for model in NearestCentroid(), TangentSpace(), KMeans(2), Recenter(), TangentSpace(rp.SPD(5)):
        with pytest.raises(ValueError, match=r"np\.moveaxis\(X, -1, 1\)"):
            model.fit(X := np.moveaxis(bands, 1, -1), LABELS)
    assert NearestCentroid().fit(np.moveaxis(X, -1, 1), LABELS).manifold_ == rp.Power(rp.SPD(5), 3)


@pytest.mark.parametrize(
    ("true", "used"), [("mrtrix", "dipy"), ("mrtrix", "fsl"), ("fsl", "dipy"), ("dipy", "mrtrix")]
)
def test_tensors_in_another_order(true, used):
    tensors = rp.datasets.load_dti().reshape(-1, 3, 3)
    packed = rp.pack_tensors(tensors, true)
    with pytest.raises(ValueError, match=rf'unpack_tensors\(X, "{true}"\)'):
        rp.mean(rp.SPD(3), packed)
    X = rp.unpack_tensors(packed, used)
    with pytest.raises(ValueError, match="in the order") as caught:
        rp.mean(rp.SPD(3), X)
    assert "floor" not in str(caught.value)
    remedy = str(caught.value).split(": ")[-1].split(" makes")[0]
    assert_array_equal(eval(remedy, {"rprox": rp, "X": X}), tensors)
    with pytest.warns(UserWarning, match=true):
        rp.floor_eigenvalues(X)
    assert_array_equal(rp.unpack_tensors(packed, true), tensors)
    assert_array_equal(rp.pack_tensors([[1, 4, 5], [4, 2, 6], [5, 6, 3]], "mrtrix"), range(1, 7))


def test_flooring_is_not_advised_for_most_of_the_data(rng):
    noise, sound = rng.standard_normal((30, 4, 4)), cluster(rp.SPD(4), 5, rng)
    for bad in noise + noise.swapaxes(1, 2), 0 * noise:
        X = np.concatenate([bad, sound])
        with pytest.raises(ValueError, match="mask from contains") as caught:
            rp.mean(rp.SPD(4), X)
        assert "floor" not in str(caught.value)
        assert rp.mean(rp.SPD(4), X[rp.SPD(4).contains(X)]).success


@pytest.mark.parametrize("real", [False, True])
def test_a_direction_of_rounding_noise(real):
    epochs = (
        extra_data("recordings", "eeg").reshape(25, 15, 500).swapaxes(0, 1) if real else EEG[:20]
    )
    distances = []
    for unit in np.float32(1), np.float32(1e6):
        signals = unit * (epochs + 30 * epochs.std(axis=(0, 2))[:, None]).astype(np.float32)
        signals -= signals.mean(axis=1, keepdims=True)
        with pytest.warns(UserWarning, match="only rounding noise.*Drop channels") as caught:
            rp.covariances(signals)
        assert caught[0].filename == __file__
        channel = int(str(caught[0].message).split("[")[1].split("]")[0])
        X = rp.covariances(np.delete(signals, channel, axis=1))
        distances.append(rp.SPD(X.shape[1]).dist(X[0], X))
    assert_allclose(*distances, atol=1e-2)


@pytest.mark.parametrize(("offset", "unit"), [(30, 1), (30, 1e-6), (3000, 1), (3000, 1e-6)])
def test_rounding_noise_that_was_cast_to_double(offset, unit, rng):
    signals = (EEG[:20] + offset * EEG.std() * rng.standard_normal((22, 1))).astype(np.float32)
    signals = unit * (signals - signals.mean(axis=1, keepdims=True)).astype(float)
    with pytest.warns(UserWarning, match="only rounding noise.*common_subspace"):
        X = rp.covariances(signals)
    assert rp.common_subspace(X).shape == (22, 21)


def test_a_filter_bank_with_the_bands_last():
    bank = np.stack([EEG[:5], EEG[5:10], EEG[10:15]], axis=-1)
    with pytest.warns(UserWarning, match="MOABB") as caught:
        Covariances().fit_transform(X := bank[:, :3, :100])
    mended = Covariances().fit_transform(
        eval(str(caught[0].message).split(": ")[1], {"np": np, "X": X})
    )
    assert_allclose(mended[2, 1], np.cov(EEG[7, :3, :100], bias=True))


def test_an_epoch_with_nan():
    signals, X = EEG[:9].copy(), rp.covariances(EEG[:9])
    signals[4, 2, 0] = X[4, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"signals\[4, 2\].*keep the other epochs") as caught:
        rp.covariances(signals)
    assert len(rp.covariances(eval(str(caught.value).split("epochs, ")[1]))) == 8
    with pytest.raises(ValueError, match=r"X\[4\].*mask from contains"):
        TangentSpace().fit(X)
    assert len(TangentSpace().fit_transform(X[rp.SPD(22).contains(X)])) == 8


def test_series_that_were_not_transposed():
    few = rp.datasets.make_fmri(4, 15, 200, rng=0).signals
    smooth = rp.datasets.make_fmri(4, 116, 180, rng=0).signals.cumsum(axis=2)
    for series in few, smooth:
        with pytest.warns(UserWarning, match="must be transposed"):
            Covariances("ledoit_wolf").fit_transform(list(series.swapaxes(1, 2)))
        Covariances("ledoit_wolf").fit_transform(series)
    rp.covariances(rp.datasets.make_fmri(2, 400, 200, rng=0).signals, shrinkage="ledoit_wolf")


def test_one_item_in_place_of_a_stack():
    X = rp.covariances(EEG[:10])
    for call, single in [
        (Covariances().fit_transform, EEG[0]),
        (TangentSpace().fit(X).transform, X[0]),
        (NearestCentroid().fit(X, LABELS[:10]).predict, X[0]),
        (lambda points: rp.mean(rp.SPD(22), points), X[0]),
        (lambda points: rp.tangent_features(rp.SPD(22), points, X[1]), X[0]),
    ]:
        with pytest.raises(ValueError, match=r"\[None\]"):
            call(single)
        call(single[None])
    with pytest.warns(UserWarning, match=r"X\[None\]"):
        TangentSpace().fit(X[0])


def test_masked_and_complex_images(rng):
    data = np.ma.masked_greater(rng.standard_normal((6, 6)), 1)
    with pytest.raises(ValueError, match=r"mask=~data\.mask"):
        rp.denoise_tv(rp.Euclidean(), data, 0.1)
    assert rp.denoise_tv(rp.Euclidean(), data.data, 0.1, mask=~data.mask).success
    waves = np.exp(1j * data.data)
    for call in lambda x: rp.denoise_tv(rp.Circle(), x, 0.1), lambda x: rp.mean(rp.Circle(), x[0]):
        with pytest.raises(TypeError, match=r"np\.angle"):
            call(waves)
        assert call(np.angle(waves)).success


def test_rotations_by_default(rng):
    X = rp.Rotations().random_point(20, rng=rng)
    with pytest.raises(ValueError, match=r"manifold=rprox\.Rotations\(3\)"):
        KMeans(2).fit(X)
    assert len(KMeans(2, rp.Rotations(3), random_state=0).fit_predict(X)) == 20


def test_kmeans_finds_many_blobs():
    for seed in range(20):
        X, y = make_blobs(600, 10, centers=20, random_state=seed)
        assert len(set(zip(KMeans(20, random_state=seed).fit_predict(X), y, strict=True))) == 20


def test_no_random_state_follows_numpy():
    def labels(seed):
        np.random.seed(seed)  # noqa: NPY002
        return KMeans(5, n_init=1).fit_predict(EEG[:, 0, :2])

    assert_array_equal(labels(1), labels(1))
    assert (labels(1) != labels(2)).any()


@pytest.mark.parametrize(
    "steps",
    [
        [Covariances()],
        [Covariances(), CommonSubspace(4), Recenter()],
        [EvokedCovariances(2, shrinkage="oas")],
    ],
)
def test_tables_as_output(steps):
    pandas = pytest.importorskip("pandas")
    X, y = EEG[:40, :6], LABELS[:40]
    for last in [NearestCentroid()], [TangentSpace(), LogisticRegression()]:
        model = clone(make_pipeline(*steps, *last))
        expected = model.fit(X, y).predict_proba(X)
        with sklearn.config_context(transform_output="pandas"):
            assert_allclose(clone(model).fit(X, y).predict_proba(X), expected)
        assert_allclose(model.set_output(transform="pandas").fit(X, y).predict_proba(X), expected)
        assert_array_equal(model.predict(X), expected.argmax(axis=1))
        front = model[: len(steps) + 1]
        assert isinstance(front.transform(X), pandas.DataFrame)
        assert_array_equal(front.get_feature_names_out(), front.transform(X).columns)


@pytest.mark.parametrize(
    "model", [Covariances(), EvokedCovariances(), CommonSubspace(), Recenter(), Align(0)], ids=repr
)
def test_conventions_of_the_steps_that_take_stacks(model):
    from sklearn.exceptions import NotFittedError

    X = EEG[:20, :5] if "Covariances" in repr(model) else rp.covariances(EEG[:20, :5])
    X.flags.writeable = False
    groups = {"groups": np.arange(20) // 10} if isinstance(model, (Recenter, Align)) else {}
    model, parameters = clone(model), model.get_params()
    if not isinstance(model, Covariances):
        with pytest.raises(NotFittedError):
            model.transform(X)
    assert model.fit(X, LABELS[:20], **groups) is model
    assert model.get_params() == parameters
    assert model.n_features_in_ == 5
    result = model.transform(X, **groups)
    assert len(model.get_feature_names_out()) == result.shape[1]
    assert_array_equal(clone(model).fit_transform(X.tolist(), LABELS[:20], **groups), result)
    reverse = {name: value[::-1] for name, value in groups.items()}
    assert_allclose(model.transform(X[::-1], **reverse), result[::-1], rtol=1e-12)
    with pytest.raises(ValueError, match=r"fitted|size"):
        model.transform(X[:, :4, :4], **groups)


def test_explained_variance(rng):
    A = rng.standard_normal((50, 8)) @ rng.standard_normal((8, 8))
    plain, model = SparsePCA(3, l1=0).fit(A), SparsePCA(3, l1=0.3).fit(A)
    values = np.linalg.eigvalsh(np.cov(A.T))[::-1]
    assert_allclose(plain.explained_variance_ratio_, values[:3] / values.sum())
    factor = np.linalg.cholesky(np.cov(model.transform(A).T))
    assert_allclose(model.explained_variance_, np.diag(factor) ** 2)


def test_the_metric_in_mean_shift(rng):
    clustering = pytest.importorskip("pyriemann.clustering")
    X = np.concatenate([cluster(rp.SPD(3), 8, rng, 0.1) for _ in range(2)])
    ours, theirs = (clustering.MeanShift(metric=m).fit(X) for m in (rp.pyriemann.METRIC, "riemann"))
    assert_allclose(ours.modes_, theirs.modes_)


def test_interpolated_channels_in_real_recordings():
    X, y, session = (
        extra_data("motor_imagery", key) for key in ("covariances", "label", "session")
    )
    days = []
    for day, channel in enumerate([1, 20]):
        mixing = np.eye(22)
        mixing[channel] = (1 - mixing[channel]) / 21
        days.append(mixing @ X[session == day] @ mixing.T)
    model = make_pipeline(CommonSubspace(), NearestCentroid()).fit(days[0], y[session == 0])
    with pytest.raises(ValueError, match=r"drop=\[1, 20\]"):
        model.predict(days[1])
    model.set_params(commonsubspace__drop=[1, 20]).fit(days[0], y[session == 0])
    assert model.score(days[1], y[session == 1]) > 0.7
