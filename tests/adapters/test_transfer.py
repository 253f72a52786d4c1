"""Recentring and turning the covariances of other days and other people."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import recordings, reference
from cases import cluster, extra_data, seeds

sklearn = pytest.importorskip("sklearn")
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score, cross_validate  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402

from rprox.sklearn import Align, NearestCentroid, Recenter  # noqa: E402


@given(seeds, st.integers(2, 12), st.integers(1, 5), st.sampled_from([1e-20, 1, 1e9]))
def test_an_exact_turn_is_recovered(seed, n, count, unit):
    rng = np.random.default_rng(seed)
    A, Q = unit * rp.SPD(n).random_point(count, rng=rng), rp.Stiefel(n, n).random_point(rng=rng)
    result = rp.procrustes(A, Q @ A @ Q.T)
    assert result.success
    assert_allclose(result.x @ A @ result.x.T / unit, Q @ A @ Q.T / unit, atol=1e-7)


def test_a_turn_is_stationary_and_beats_random_starts(rng):
    A, weights = rp.SPD(6).random_point((5, 3), rng=rng), np.array([1.0, 2, 5])
    Q = rp.Stiefel(6, 6).random_point(rng=rng)
    B = rp.SPD(6).geodesic(Q @ A @ Q.T, rp.SPD(6).random_point((5, 3), rng=rng), 0.2)
    batch = rp.procrustes(A, B, weights=weights)
    starts = rp.Stiefel(6, 6).random_point((20, 1), rng=rng)
    assert (batch.fun <= rp.procrustes(A, B, weights=weights, x0=starts).fun + 1e-12).all()
    for a, b, x, fun in zip(A, B, batch.x, batch.fun, strict=True):
        assert_array_equal(rp.procrustes(a, b, weights=weights).x, x)
        P = x @ a @ x.T
        assert fun == pytest.approx(weights @ reference.SPD().dist(P, b) ** 2 / 16)
        pull = np.tensordot(weights / 8, np.linalg.solve(P, reference.SPD().log(P, b)), 1)
        assert np.linalg.norm(pull - pull.T) <= 1e-8


@pytest.mark.parametrize(("n", "count"), [(2, 1), (2, 5), (3, 2), (4, 3), (9, 5), (5, 30)])
def test_a_turn_in_a_batch_is_the_turn_alone(n, count, rng):
    A, B = rp.SPD(n).random_point((2, 5, count), rng=rng)
    weights = rng.random((5, count))
    for k, x in enumerate(rp.procrustes(A, B, weights=weights).x):
        assert_array_equal(rp.procrustes(A[k], B[k], weights=weights[k]).x, x)


def test_the_turn_of_many_matrices(rng):
    A, Q = rp.SPD(4).random_point(1000, rng=rng), rp.Stiefel(4, 4).random_point(rng=rng)
    assert_allclose(abs(rp.procrustes(A, Q @ A @ Q.T).x.T @ Q), np.eye(4), atol=1e-7)


def test_procrustes_refuses_bad_input():
    A = rp.SPD(3).random_point(2, rng=0)
    for call, message in [
        (lambda: rp.procrustes(A[0], A[0]), r"A\[None\]"),
        (lambda: rp.procrustes(A, A[:1]), "as many matrices"),
        (lambda: rp.procrustes(A, [A[0], -A[1]]), r"B\[1\] is not on SPD"),
        (lambda: rp.procrustes(A + 0j, A), "complex"),
        (lambda: rp.procrustes(A, A, weights=[0, 0]), "all zero"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    with pytest.warns(rp.ConvergenceWarning, match="iteration limit"):
        assert not rp.procrustes(A, A[::-1], max_iter=1).success


@pytest.mark.parametrize(
    "M", [rp.SPD(4), rp.HPD(3), rp.Power(rp.SPD(3), 2), rp.Power(rp.HPD(2), 3)], ids=repr
)
@pytest.mark.parametrize("centroid", ["mean", "median"])
def test_recentring(M, centroid, rng):
    X, groups = np.concatenate([cluster(M, 9, rng) for _ in range(3)]), np.repeat(list("bac"), 9)
    model = pickle.loads(pickle.dumps(Recenter(centroid).fit(X[:18], groups=groups[:18])))
    centred = model.transform(X, groups)
    for rows in np.split(np.arange(27), 3):
        root = reference.matrix_function(getattr(rp, centroid)(M, X[rows]).x, lambda v: v**-0.5)
        assert_allclose(centred[rows], root @ X[rows] @ root, atol=1e-12)
    assert_allclose(model.transform(X[:1], ["b"]), centred[:1], atol=1e-14)
    assert_allclose(model.transform(X[9:18]), centred[9:18], atol=1e-12)


def test_recentring_in_mixed_units(rng):
    M, units = rp.SPD(6), np.array([1e-13, 1e-13, 1e-11, 1e-11, 1e-5, 1e-5])
    X = cluster(M, 12, rng)
    centred = Recenter().fit_transform(X * np.outer(units, units))
    assert_allclose(rp.mean(M, centred).x, np.eye(6), atol=1e-7)
    assert_allclose(M.pairwise_dist(centred), M.pairwise_dist(X), atol=1e-7)


@pytest.mark.parametrize("centroid", ["mean", "median"])
@pytest.mark.parametrize("groups", [None, "live"])
def test_a_live_recording(centroid, groups, rng):
    M, model = rp.SPD(5), Recenter(centroid)
    X = cluster(M, 400, rng, 1.0)
    with pytest.raises(ValueError, match=r"single matrix.*partial_fit"):
        model.fit(X).transform(X[:1], groups)
    sizes = set()
    for trial in X:
        model.partial_fit(trial[None], groups=groups).transform(trial[None], groups)
        sizes.add(len(pickle.dumps(model)))
    assert len(sizes) == 1
    assert M.dist(getattr(rp, centroid)(M, model.transform(X, groups)).x, np.eye(5)) < 0.04


def test_groups_are_routed_and_no_labels_leak():
    X, y, person = rp.datasets.make_people(3, 40, 5, rng=0)
    model, options = (
        make_pipeline(Recenter(), NearestCentroid()),
        {"cv": LeaveOneGroupOut(), "params": {"groups": person}},
    )
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(model, X, y, **options)
        first, second = (
            cross_validate(model, X, labels, return_estimator=True, **options)["estimator"][0]
            for labels in (y, np.where(person == 0, 1 - y, y))
        )
        assert_array_equal(
            first.predict_proba(X, groups=person), second.predict_proba(X, groups=person)
        )
    assert list(first[0].centers_) == [1, 2]
    centred = np.concatenate([Recenter().fit_transform(X[person == k]) for k in range(3)])
    plain = cross_val_score(NearestCentroid(), centred, y, cv=LeaveOneGroupOut(), groups=person)
    assert_allclose(scores, plain)


def test_alignment_carries_a_classifier():
    X, y, person = rp.datasets.make_people(3, 100, 6, rng=0)
    known = np.arange(300) < 240
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(Align(2), NearestCentroid()).fit(
            X[known], y[known], groups=person[known]
        )
    aligned = model[0].transform(X[known], person[known])
    centres = rp.mean(rp.SPD(6), aligned, groups=2 * person[known] + y[known]).x.reshape(3, 2, 6, 6)
    assert rp.SPD(6).dist(centres[:2], centres[2]).max() < 0.6 * rp.SPD(6).dist(*centres[2])
    assert model.score(X[~known], y[~known]) > 0.75


def test_classes_that_a_side_lacks(rng):
    X, y = rp.SPD(4).random_point((12, 2), rng=rng), np.arange(12) % 3
    Q, both = rp.Stiefel(4, 4).random_point(rng=rng), np.repeat(["old", "new"], 12)
    data = np.concatenate([X, 7 * Q @ X @ Q.T])
    aligned = Align("new").fit_transform(data, np.r_[y, np.where(y == 2, 3, y)], both)
    assert_allclose(aligned[:12], aligned[12:], atol=1e-6)
    for call, message in [
        (lambda: Align("new").fit(data, np.r_[y, y + 5], both), "no class in common"),
        (lambda: Align("other").fit(data, np.r_[y, y], both), "target is 'other'"),
        (lambda: Align("new").fit(data, np.r_[y, y]), "enable_metadata_routing"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_real_motor_imagery():
    X, y = extra_data("motor_imagery", "subjects"), extra_data("motor_imagery", "subject_labels")
    assert_allclose(recordings.transfer_scores(X, y, 0, 2, 40), [0.50, 0.61, 0.73, 0.69], atol=0.02)
    pairs = [recordings.transfer_scores(X, y, a, b) for a in range(3) for b in range(3) if a != b]
    assert_allclose(np.mean(pairs, axis=0), [0.50, 0.50, 0.67, 0.65], atol=0.02)
