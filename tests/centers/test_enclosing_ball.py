import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import rprox as rp

from benchmarks import reference
from cases import WITH_REFERENCE, cluster, every_hadamard_manifold, seeds

pytestmark = pytest.mark.core
EMG = rp.datasets.load_emg().covariances


@pytest.mark.parametrize(
    ("points", "radius"),
    [
        (EMG, 8.0270420),
        (EMG[:200], 6.7187156),
        (rp.datasets.load_dti().reshape(-1, 3, 3), 13.1818432),
    ],
)
def test_the_known_radii(points, radius):
    result = rp.enclosing_ball(rp.SPD(points.shape[-1]), points)
    assert result.nfev <= 20
    assert result.fun == pytest.approx(radius, abs=5e-8)


@given(st.sampled_from(WITH_REFERENCE[:-1]), seeds, st.integers(2, 80), st.floats(0.01, 3))
def test_zero_is_in_the_hull_of_the_farthest_logs(case, seed, count, spread):
    M, geometry = case
    points = cluster(M, count, np.random.default_rng(seed), spread)
    result = rp.enclosing_ball(M, points)
    distances = geometry.dist(result.x, points)
    assert result.fun == pytest.approx(distances.max(), rel=1e-9)
    logs = geometry.log(result.x, points[distances > result.fun - 1e-5])
    columns = np.ascontiguousarray(logs).reshape(len(logs), -1).view(float).T
    weights = nnls(np.vstack([columns, np.ones(len(logs))]), np.eye(len(columns) + 1)[-1])[0]
    assert reference.norm(geometry, result.x, np.tensordot(weights, logs, 1)) < 1e-6


@every_hadamard_manifold
def test_one_point_two_points_and_duplicates(M, rng):
    points = cluster(M, 2, rng, 2.0)
    assert rp.enclosing_ball(M, points[[0, 0, 0]]).fun < 1e-13
    for chosen in ([0, 1], [0, 1, 1, 1, 0]):
        result = rp.enclosing_ball(M, points[chosen])
        assert M.dist(result.x, M.geodesic(*points, 0.5)) < 1e-7
        assert result.fun == pytest.approx(M.dist(*points) / 2)


@pytest.mark.parametrize("M", [rp.Euclidean(2), rp.Hyperbolic(3), rp.SPD(2)], ids=repr)
def test_more_farthest_points_than_dimensions(M, rng):
    center, directions = M.random_point(rng=rng), rp.Sphere(M.dim).random_point(300, rng=rng)
    result = rp.enclosing_ball(M, rp.from_tangent_features(M, 2 * directions, center))
    assert M.dist(result.x, center) < 1e-7
    assert result.fun == pytest.approx(2, abs=1e-8)


@pytest.mark.parametrize(("unit", "offset"), [(1e-13, 0), (1e11, 0), (1, 1e9)])
def test_any_units(unit, offset, rng):
    M, points = rp.Euclidean(3), rng.standard_normal((50, 3))
    assert_allclose(
        (rp.enclosing_ball(M, unit * points + offset).x - offset) / unit,
        rp.enclosing_ball(M, points).x,
        atol=1e-6,
    )


@pytest.mark.threads
def test_groups_and_batches():
    M, labels = rp.SPD(8), np.arange(900) % 3
    result = rp.enclosing_ball(M, EMG[:1800].reshape(2, 900, 8, 8), groups=labels)
    assert_array_equal(result.x[1, 2], rp.enclosing_ball(M, EMG[902:1800:3], threads=1).x)


def test_more_points_than_logs_are_kept(rng):
    M, points = rp.Euclidean(2000), rng.standard_normal((1500, 2000))
    points[:2] = 80 * np.eye(1, 2000) * [[1], [-1]]
    result = rp.enclosing_ball(M, points)
    assert result.fun == pytest.approx(80)


def test_a_cap_on_the_sphere(rng):
    M, center = rp.Sphere(3), np.array([0.6, 0, 0.8])
    points = rp.from_tangent_features(M, 0.9 * rp.Sphere(2).random_point(20, rng=rng), center)
    assert_allclose(rp.enclosing_ball(M, points).x, center, atol=1e-7)
