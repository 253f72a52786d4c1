"""Opposite points on a sphere are ordinary data."""

import numpy as np
import pytest
from hypothesis import example, given
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp
from rprox.stop import MaxIter

from benchmarks import reference
from cases import seeds

pytestmark = pytest.mark.core
CIRCLE, E = rp.Sphere(2), np.array([0.6, 0.0, 0.8])


def directions(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def assert_local_minimum(x, points, power):
    def cost(y):
        return (reference.Sphere().dist(y, points) ** power).mean()

    for y in directions(np.arctan2(x[1], x[0]) + np.array([-1e-4, 1e-4])):
        assert cost(x) <= cost(y) + 1e-12


def test_a_majority_is_the_median():
    assert_array_equal(rp.median(rp.Sphere(3), [E, E, E, -E]).x, E)


@pytest.mark.parametrize("x0", [None, E, -E])
def test_the_mean_of_two_antipodes_lies_on_their_equator(x0):
    assert rp.mean(rp.Sphere(3), [E, -E], x0=x0).x @ E == pytest.approx(0, abs=1e-8)


def test_a_start_opposite_a_point():
    # Unwrapped, the angles are 0, 2.5 and 2 pi - 2.5.
    x = rp.mean(CIRCLE, directions(np.array([0, 2.5, -2.5]))).x
    assert abs(np.arctan2(x[1], x[0])) == pytest.approx(2 * np.pi / 3)


@given(seeds)
@example(1289180)  # the median faces a point, and on one side the others cancel
def test_directions_rounded_to_45_degrees(seed):
    rng = np.random.default_rng(seed)
    points = directions(np.pi / 4 * rng.integers(8, size=rng.integers(2, 30)))
    assert_local_minimum(rp.median(CIRCLE, points).x, points, 1)
    assert_local_minimum(rp.mean(CIRCLE, points).x, points, 2)


@pytest.mark.parametrize("M", [CIRCLE, rp.Grassmann(2, 1)], ids=repr)
@pytest.mark.parametrize("sectors", [4, 6, 8])
def test_medians_of_rounded_directions_converge(M, sectors, rng):
    points = directions(2 * np.pi / sectors * rng.integers(sectors, size=(500, 5)))
    result = rp.median(M, points.reshape(500, 5, *M.shape))
    assert result.success.all()
    for x, own in zip(result.x.reshape(500, 2), points, strict=True):
        # A line is a direction of twice its angle.
        turns = 1 if M == CIRCLE else 2
        x, own = (directions(turns * np.arctan2(y[..., 1], y[..., 0])) for y in (x, own))
        assert_local_minimum(x, own, 1)


@pytest.mark.parametrize("M", [rp.Sphere(3), rp.Oblique(3, 1), rp.Power(rp.Sphere(3), 1)], ids=repr)
def test_every_solver_goes_on(M):
    points = np.reshape([E, E, E, -E], (4, *M.shape))
    for method in ("newton", "gradient_descent", "subgradient", "cppa"):
        result = rp.mean(M, points, x0=points[3], method=method, stop=MaxIter(2000))
        assert M.dist(result.x, points[0]) == pytest.approx(np.pi / 4, abs=2e-3)
    # Each side of the jump moves by alpha over its number of samples.
    x = rp.denoise_tv(M, points, 0.3, tol=1e-9).x
    assert_allclose(M.dist(x, points), [0.1, 0.1, 0.1, 0.3], atol=1e-7)
