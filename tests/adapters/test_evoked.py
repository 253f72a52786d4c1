"""Covariances of evoked responses, against NumPy and pyRiemann."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

from benchmarks import recordings
from cases import extra_data

pytest.importorskip("sklearn")
X, Y = rp.datasets.make_evoked(300, 6, 200, rng=0)


@pytest.mark.parametrize("classes", [None, [1], [1, 0]])
def test_against_numpy(classes):
    above = np.vstack([X[k == Y].mean(axis=0) for k in sorted(classes or [0, 1])])
    expected = [np.cov(np.vstack([above, epoch]), bias=True) for epoch in X]
    found = rp.sklearn.EvokedCovariances(classes=classes).fit_transform(X, Y)
    assert_allclose(found, expected, atol=1e-22)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e6])
def test_filters_against_pyriemann(unit):
    estimation = pytest.importorskip("pyriemann.estimation")
    expected = estimation.XdawnCovariances(2, estimator="oas").fit_transform(X, Y)
    found = rp.sklearn.EvokedCovariances(2, shrinkage="oas").fit_transform(unit * X, Y)
    assert_allclose(np.abs(found) / unit**2, np.abs(expected), atol=1e-18)  # up to signs


def test_filters_after_an_average_reference():
    referenced = X - X.mean(axis=1, keepdims=True)
    model = recordings.evoked_models()["the same after two xDAWN filters"]
    assert recordings.area_under_curve(model, referenced, Y) > 0.9
    with pytest.raises(ValueError, match="spans only 5"):
        rp.sklearn.EvokedCovariances(6).fit(referenced, Y)


def test_bad_input():
    model, broken = rp.sklearn.EvokedCovariances().fit(X, Y), X.copy()
    broken[250, 2, 7] = np.nan
    for call, message in [
        (lambda: model.transform(X[:, :, 1:]), "was fitted"),
        (lambda: model.transform(X[0]), r"X\[None\]"),
        (lambda: model.transform(broken), r"X\[250, 2\] has non-finite"),
        (lambda: model.fit(broken, Y), r"X\[250, 2\] has non-finite"),
        (lambda: model.set_params(classes=[5]).fit(X, Y), "among those of y"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_real_p300():
    epochs, target = extra_data("p300", "epochs"), extra_data("p300", "target")
    scores = [
        recordings.area_under_curve(m, epochs, target) for m in recordings.evoked_models().values()
    ]
    assert_allclose(scores, [0.782, 0.777, 0.772], atol=0.005)
