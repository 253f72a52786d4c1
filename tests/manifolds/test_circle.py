import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import reference
from cases import extra_data, seeds

pytestmark = pytest.mark.core
M, GEOMETRY = rp.Circle(), reference.Circle()


def test_any_angle_is_accepted_and_results_are_wrapped(rng):
    p = np.append(
        rng.uniform(-50, 50, 200), [np.pi, -np.pi, 3 * np.pi, 1e15, np.nextafter(-np.pi, -4)]
    )
    q = rng.uniform(-50, 50, 205)
    for result in (M.project(p), M.exp(p, q), M.geodesic(p, q, 0.3)):
        assert ((result >= -np.pi) & (result < np.pi)).all()
    assert_allclose(np.exp(1j * M.project(p)), np.exp(1j * p), atol=1e-15)
    assert_allclose(M.log(p[:200], q[:200]), GEOMETRY.log(p[:200], q[:200]), atol=1e-13)
    assert M.log(0, np.pi) == -M.log(np.pi, 0)


@given(seeds, st.integers(1, 30), st.booleans(), st.booleans())
def test_means_and_medians_are_global(seed, count, weighted, quantised):
    rng = np.random.default_rng(seed)
    angles = np.pi / 4 * rng.integers(-9, 9, count) if quantised else rng.uniform(-9, 9, count)
    weights = rng.random(count) ** 3 if weighted else np.ones(count)
    distances = GEOMETRY.dist(np.append(np.linspace(-np.pi, np.pi, 5000), angles)[:, None], angles)
    for center, costs in (rp.mean, distances**2 / 2), (rp.median, distances):
        result = center(M, angles, weights=weights)
        assert result.fun <= np.average(costs, axis=1, weights=weights).min() + 1e-13
        assert -np.pi <= result.x < np.pi


@pytest.mark.parametrize(
    "method", ["proximal_gradient", "gradient_descent", "bundle", "subgradient", "cppa"]
)
def test_every_solver_crosses_the_cut(method):
    result = rp.mean(M, [3.0, -3.0, -2.9], x0=2.0, method=method, stop=rp.stop.MaxIter(3000))
    assert result.x == pytest.approx(
        (3 - 2 * np.pi - 5.9) / 3, abs=0.06 if method == "cppa" else 1e-6
    )


@pytest.mark.parametrize("method", [None, "primal_dual"])
@pytest.mark.parametrize("as_vectors", [False, True])
def test_quantised_phase_with_opposite_neighbours(method, as_vectors, rng):
    phase = np.pi / 2 * rng.integers(0, 4, (12, 12))
    if as_vectors:
        vectors = np.stack([np.cos(phase), np.sin(phase)], axis=-1).round()
        result = rp.denoise_tv(rp.Sphere(2), vectors, 0.3, method=method, tol=1e-9)
        x = np.arctan2(result.x[..., 1], result.x[..., 0])
    else:
        result = rp.denoise_tv(M, phase, 0.3, method=method, tol=1e-9)
        x = result.x
    assert result.fun == pytest.approx(reference.tv_cost(GEOMETRY, x, phase, 0.3, 2))
    for step in 1e-3 * np.eye(144).reshape(-1, 12, 12):
        assert (
            min(reference.tv_cost(GEOMETRY, x + s, phase, 0.3, 2) for s in (step, -step))
            > result.fun
        )


def test_smooth_phase_is_denoised_like_the_unwrapped_signal(rng):
    unwrapped = np.add.outer(
        np.linspace(0, 9, 20), np.linspace(0, 7, 25)
    ) + 0.1 * rng.standard_normal((20, 25))
    expected = rp.denoise_tv(rp.Euclidean(), unwrapped, 0.2, tol=1e-9).x
    assert M.dist(rp.denoise_tv(M, M.project(unwrapped), 0.2, tol=1e-9).x, expected).max() < 1e-7
    assert_array_equal(rp.denoise_tv(M, unwrapped, 0).x, M.project(unwrapped))


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "reached"), [(0.25, 50268.8), (0.5, 83189.2)])
def test_vesuvius(alpha, reached):
    phase = extra_data("vesuvius", "phase")
    x = rp.denoise_tv(M, phase, alpha).x
    assert reference.tv_cost(GEOMETRY, x, phase, alpha, 2) <= 1.001 * reached


@pytest.mark.parametrize("period", [1e-12, 1, np.pi, 24, 360, 86400, 1e15])
def test_any_period_is_a_change_of_unit(period, rng):
    M, C, unit = rp.Circle(period), rp.Circle(), period / (2 * np.pi)
    angles = 3 + 0.4 * rng.standard_normal((8, 9)) + 2 * np.pi * rng.integers(-9, 9, (8, 9))
    for call in (
        lambda M, x, unit: rp.mean(M, x),
        lambda M, x, unit: rp.mean(M, x, x0=x[:, 0]),
        lambda M, x, unit: rp.median(M, x, x0=x[:, 0]),
        lambda M, x, unit: rp.enclosing_ball(M, x, x0=x[:, 0]),
        lambda M, x, unit: rp.mean(rp.Power(M, 9), x),
        lambda M, x, unit: rp.median(rp.Power(M, 9), x),
        lambda M, x, unit: rp.denoise_tv(M, x, 0.1 * unit),
        lambda M, x, unit: rp.denoise_tv(M, x[0], 0.1 * unit),
    ):
        found = call(M, unit * angles, unit).x
        assert np.max(C.dist(found / unit, call(C, angles, 1).x)) < 1e-5
        assert np.all((-period / 2 <= found) & (found < period / 2))
