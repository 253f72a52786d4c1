"""Centres on manifolds where a stationary point need not be the least, and `is_global`."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import HADAMARD, SYMMETRIC, cluster, quantised, seeds

CENTERS = [rp.mean, rp.median, rp.enclosing_ball]
every_center = pytest.mark.parametrize("center", CENTERS)


def costs(center, distances, weights=None):
    if center is rp.enclosing_ball:
        return distances.max(axis=-1)
    return np.average(distances**2 / 2 if center is rp.mean else distances, -1, weights)


def arcs(a, b, period=2 * np.pi):
    return np.abs((a - b + period / 2) % period - period / 2)


@every_center
@pytest.mark.parametrize("angles", [[0, 0, 0, 90, 270], [0, 270, 90], [0, 90], [90, 180, 180]])
@pytest.mark.parametrize("turn", [0, 0.7])
def test_perpendicular_lines(center, angles, turn):
    angles = np.radians(angles) + turn
    lines = np.stack([np.cos(angles), np.sin(angles)], 1).round(15)[..., None]
    candidates = turn + np.linspace(0, np.pi, 1801)[:, None]
    expected = costs(center, arcs(candidates, angles, np.pi)).min()
    assert_allclose(center(rp.Grassmann(2, 1), lines).fun, expected, rtol=1e-7)


def test_a_median_on_a_torus():
    points = np.pi / 2 * np.array([[3, 0], [1, 2], [2, 1]])
    assert_allclose(rp.median(rp.Power(rp.Circle(), 2), points).fun, np.pi * np.sqrt(2) / 3)


@pytest.mark.parametrize("n", [3, 30])
@pytest.mark.parametrize("count", [12, 1200])
def test_points_on_an_equator(n, count):
    angles = 2 * np.pi * np.arange(count) / count
    points = np.pad(np.stack([np.cos(angles), np.sin(angles)], 1), ((0, 0), (0, n - 2)))
    assert_allclose(rp.mean(rp.Sphere(n), points).fun, np.pi**2 / 8)
    assert_allclose(rp.enclosing_ball(rp.Sphere(n), points).fun, np.pi / 2)


def test_the_smallest_arc_leaves_out_the_widest_gap(rng):
    result = rp.enclosing_ball(rp.Circle(), np.radians([299, 359, 350, 217, 126]))
    assert_allclose(np.degrees(result.fun), 116.5)
    angles = np.sort(rng.uniform(-np.pi, np.pi, (200, 7)))
    gaps = np.diff(angles, append=angles[:, :1] + 2 * np.pi)
    result = rp.enclosing_ball(rp.Circle(), rng.permuted(angles, axis=1))
    assert_allclose(result.fun, np.pi - gaps.max(axis=1) / 2)
    assert result.is_global.all()


@pytest.mark.parametrize("name", ["mean", "median"])
def test_shards_of_angles(name, rng):
    da = pytest.importorskip("dask.array")
    candidates = np.linspace(-np.pi, np.pi, 20001)[:, None]
    for angles in (np.array([0, 2.5, -2, -3]), *rng.uniform(-np.pi, np.pi, (5, 9))):
        result = getattr(rp.dask, name)(rp.Circle(), da.from_array(angles, chunks=2))
        assert result.fun <= costs(getattr(rp, name), arcs(candidates, angles)).min() + 1e-12
        assert result.is_global


@every_center
@pytest.mark.parametrize("M", HADAMARD, ids=repr)
def test_convex_problems_are_global(center, M, rng):
    points = cluster(M, 9, rng, 2.0)
    result = center(M, points)
    assert result.is_global is True
    assert "local" not in result.message
    with pytest.warns(rp.ConvergenceWarning):
        assert center(M, points, x0=cluster(M, 1, rng)[0], max_iter=0).is_global is False


@pytest.mark.parametrize(
    ("M", "mean_radius", "median_radius"),
    [(rp.Sphere(3), 90, 45), (rp.Rotations(), 90, 90), (rp.Grassmann(5, 2), 45, 45 / np.sqrt(2))],
    ids=repr,
)
@every_center
def test_the_proof_holds_within_afsaris_radius(M, mean_radius, median_radius, center, rng):
    middle = M.random_point(rng=rng)
    directions = M.random_tangent(middle, 3, rng=rng)
    directions /= M.norm(middle, directions).reshape(-1, *[1] * len(M.shape))
    radius = np.radians(median_radius if center is rp.median else mean_radius)
    tangents = np.multiply.outer([0.99 * radius, 1.01 * radius], [*directions, *-directions])
    result = center(M, M.exp(middle, tangents), x0=middle)
    assert_array_equal(result.is_global, [True, False])
    assert "1 may be only local" in result.message
    assert "may be only a local" in center(M, M.exp(middle, tangents[1]), x0=middle).message


def test_what_else_is_proven(rng):
    M, points = rp.Hyperbolic(2), rp.Hyperbolic(2).random_point(9, rng=rng)
    assert rp.mean(M, points, penalty=rp.L1(0.1)).is_global
    assert rp.median(M, points, penalty=rp.Ball(points[0], 0.1)).is_global
    assert rp.quasi_newton(M, rp.SquaredDistances(points), points[0]).is_global
    mask = np.arange(9) != [[2], [5]]
    assert rp.denoise_tv(M, [points, points], 0.1, mask=mask, batch_ndim=1).is_global.all()

    assert not rp.mean(M, points, x0=points[0], stop=rp.stop.StepLength(10.0)).is_global
    assert not rp.denoise_tv(rp.Circle(), [0.0, 2.0, 4.0], 0.1).is_global
    assert not rp.mean(rp.Circle(), [0, 2.5, -2, -3], x0=2.5).is_global
    well = rp.Function(lambda x: (x**2 - 1) ** 2 + x / 2, grad=lambda x: 4 * x**3 - 4 * x + 0.5)
    assert not rp.quasi_newton(rp.Euclidean(), well, 1.0).is_global


def flipped_rotations(problems, rng):
    M = rp.Rotations()
    points = np.array([cluster(M, 20, rng, 0.2) for _ in range(problems)])
    axes = rp.Sphere(3).random_point((problems, 7), rng=rng)
    points[:, :7] @= 2 * axes[..., None] * axes[..., None, :] - np.eye(3)
    return points


@pytest.mark.parametrize("center", [rp.mean, rp.median])
def test_restarts_rarely_beat_a_centre_of_flipped_rotations(center, rng):
    M, points = rp.Rotations(), flipped_rotations(1000, rng)
    restarts = center(M, points[:, None], x0=points).fun.min(axis=1)
    assert np.mean(restarts < center(M, points).fun - 1e-9) <= 0.01


def test_nothing_at_hand_beats_a_centre_of_quantised_data():
    successes = []

    @settings(max_examples=400)
    @given(seeds, st.sampled_from(SYMMETRIC), st.sampled_from(CENTERS), st.sampled_from([0, 40]))
    def check(seed, M, center, orders):
        successes.append(check_centre_of_quantised_data(seed, M, center, orders))

    check()
    assert np.mean(successes) >= 0.99


def check_centre_of_quantised_data(seed, M, center, orders):
    """Return whether the run succeeded."""
    rng = np.random.default_rng(seed)
    points = quantised(M, int(rng.integers(2, 8)), rng)
    weights = 10 ** (orders * rng.random(len(points)))
    options = {} if center is rp.enclosing_ball else {"weights": weights}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.ConvergenceWarning)
        result = center(M, points, **options)
    if not result.success:
        return False
    steps = M.random_tangent(result.x, 100, rng=rng)
    near = [M.exp(result.x, size * steps) for size in (1e-6, 1e-4)]
    far = M.random_point(200 if result.is_global else 0, rng=rng)
    rivals = np.array([result.x, *itertools.chain(points, far, *near)])
    own, *others = costs(center, M.dist(rivals[:, None], points), weights)
    assert_allclose(result.fun, own, atol=1e-12)
    assert own <= min(others) + 1e-9
    return True
