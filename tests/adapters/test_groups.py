"""Groups that travel with their samples, and the warnings where they are missing."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import reference
from cases import cluster, extra_data

sklearn = pytest.importorskip("sklearn")
from sklearn import model_selection  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402

from rprox.sklearn import (  # noqa: E402
    Align,
    CommonSubspace,
    Covariances,
    EvokedCovariances,
    NearestCentroid,
    Recenter,
    with_groups,
)

X, Y, PERSON = rp.datasets.make_people(4, 60, rng=0)
FOLDS = model_selection.StratifiedKFold(shuffle=True, random_state=0)
every_step = pytest.mark.parametrize("step", [Recenter(), Align(2)], ids=repr)


def predicted_by_hand(step):
    predicted = np.empty_like(Y)
    for train, test in FOLDS.split(X, Y):
        fitted = sklearn.clone(step).fit(X[train], Y[train], PERSON[train])
        model = NearestCentroid().fit(fitted.transform(X[train], PERSON[train]), Y[train])
        predicted[test] = model.predict(fitted.transform(X[test], PERSON[test]))
    return predicted


@every_step
def test_groups_pass_through_scorers_and_searches(step):
    model, grouped = make_pipeline(step, NearestCentroid()), with_groups(X, PERSON)
    expected = predicted_by_hand(step)
    assert_array_equal(model_selection.cross_val_predict(model, grouped, Y, cv=FOLDS), expected)
    scores = model_selection.cross_val_score(model, grouped, Y, cv=FOLDS, scoring="accuracy")
    assert scores.mean() == pytest.approx(np.mean(expected == Y))
    grid = {model.steps[0][0]: [step, "passthrough"]}
    search = model_selection.GridSearchCV(model, grid, scoring="accuracy", cv=FOLDS)
    scores = search.fit(pickle.loads(pickle.dumps(grouped)), Y).cv_results_["mean_test_score"]
    assert scores[0] == pytest.approx(np.mean(expected == Y))


@every_step
def test_groups_that_a_scorer_drops(step):
    model = make_pipeline(step, NearestCentroid())
    options = {"cv": FOLDS, "scoring": "accuracy", "params": {"groups": PERSON}}
    with sklearn.config_context(enable_metadata_routing=True):
        with pytest.warns(UserWarning, match="fitted groups.*with_groups"):
            model_selection.cross_val_score(model, X, Y, **options)
        scores = model_selection.cross_val_score(model, with_groups(X, PERSON), Y, **options)
    assert scores.mean() == pytest.approx(np.mean(predicted_by_hand(step) == Y))


def test_data_of_the_assumed_group_get_no_warning():
    known = PERSON < 3
    for fitted, own in [(Recenter(), 3), (Recenter(), 0), (Align(2), 2)]:
        fitted.fit(X[known], Y[known], PERSON[known])
        centred = fitted.transform(X[own == PERSON])
        assert_allclose(rp.mean(fitted.manifold_, centred).x, np.eye(X.shape[1]), atol=1e-7)


def test_groups_pass_through_the_steps_before():
    epochs, labels = rp.datasets.make_evoked(40, 5, rng=0)
    days = np.repeat(np.array(["first", "second"], object), 20)
    ragged = [each[:, k:] for k, each in enumerate(epochs)]
    for step, data in [(Covariances(), ragged), (EvokedCovariances(1), epochs)]:
        before = make_pipeline(step, CommonSubspace())
        expected = Recenter().fit_transform(before.fit_transform(data, labels), groups=days)
        found = make_pipeline(before, Recenter()).fit_transform(with_groups(data, days), labels)
        assert_allclose(found, expected, atol=1e-12)


def test_groups_that_do_not_fit():
    with pytest.raises(ValueError, match=r"groups must have shape \(240,\)"):
        with_groups(X, PERSON[1:])
    with pytest.raises(ValueError, match="groups differs"):
        Recenter().fit(with_groups(X, PERSON), groups=PERSON[::-1])


def test_a_group_that_is_too_small():
    trials, y, day = (extra_data("motor_imagery", k) for k in ("covariances", "label", "session"))
    model = make_pipeline(Recenter(), NearestCentroid()).fit(trials[day == 0], y[day == 0])
    later, labels = trials[day == 1], y[day == 1]
    with pytest.warns(UserWarning, match="2 matrices is too small.*at least 6"):
        assert model.score(with_groups(later, np.arange(288) // 2), labels) < 0.65
    assert model.score(with_groups(later, np.arange(288) // 6), labels) > 0.73


@pytest.mark.parametrize("M", [rp.SPD(4), rp.HPD(4), rp.SPD(13)], ids=repr)
@pytest.mark.parametrize("weak", [1e-6, 1e-12, 1e-40])
def test_recentring_interleaved_units(M, weak, rng):
    units = np.resize([1, weak], M.shape[0])
    plain = cluster(M, 12, rng)
    centred = Recenter().fit_transform(plain * np.outer(units, units))
    assert_allclose(reference.matrix_function(centred, np.log).mean(axis=0), 0, atol=1e-8)
    assert_allclose(M.pairwise_dist(centred), M.pairwise_dist(plain), atol=1e-9)
