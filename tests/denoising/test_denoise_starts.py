"""Given starts, and those that denoising chooses on circles and spheres."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import cluster, extra_data, seeds

pytestmark = pytest.mark.core
E, C, S2 = rp.Euclidean(), rp.Circle(), rp.Sphere(3)
MODELS = [{}, {"method": "primal_dual"}, {"beta": 0.1}, {"fidelity": "distance"}]


@pytest.mark.parametrize(("alpha", "beta", "most"), [(0.5, 0, 82_100), (0.25, 0.75, 108_000)])
def test_vesuvius(alpha, beta, most):
    result = rp.denoise_tv(C, extra_data("vesuvius", "phase"), alpha, beta=beta)
    assert result.success
    assert result.fun < most


@settings(max_examples=25)
@given(seed=seeds, M=st.sampled_from([C, S2, rp.Rotations(), rp.Product(C, E)]))
def test_no_result_costs_more_than_that_from_the_data(seed, M):
    data = cluster(M, 48, np.random.default_rng(seed), 1.5).reshape(8, 6, *M.shape)
    result, from_data = (rp.denoise_tv(M, data, 0.4, x0=x0) for x0 in (None, data))
    assert result.success
    assert result.fun <= from_data.fun * (1 + 1e-8)


@pytest.mark.parametrize("options", [{}, {"beta": 0.7}], ids=str)
@pytest.mark.parametrize("M", [C, rp.Circle(period=24), rp.Power(C, 2)], ids=repr)
def test_noisy_fringes_reach_a_better_minimum_than_from_the_data(M, options, rng):
    unit = getattr(M, "period", 2 * np.pi) / (2 * np.pi)
    ramp = np.multiply.outer(0.2 * np.indices((40, 40)).sum(0), np.ones(M.shape))
    data = unit * (ramp + 1.2 * rng.standard_normal(ramp.shape))
    options = {name: unit * value for name, value in options.items()}
    result, from_data = (rp.denoise_tv(M, data, 0.7 * unit, x0=x, **options) for x in (None, data))
    assert result.success
    assert result.fun < 0.995 * from_data.fun


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_a_start_changes_no_convex_answer(options, rng):
    M = rp.Euclidean(2)
    data, mask = rng.standard_normal((9, 8, 2)), rng.random((9, 8)) > 0.1
    x0 = np.where(mask[..., None], 5 * rng.standard_normal(data.shape), np.nan)
    cold, warm = (rp.denoise_tv(M, data, 0.3, mask=mask, x0=x, **options) for x in (None, x0))
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun, rel=1e-6)
    assert_array_equal(warm.x[~mask], data[~mask])


@pytest.mark.parametrize("options", [*MODELS, {"method": "cppa"}], ids=str)
def test_a_run_begins_at_its_start(options, rng):
    data, x0 = cluster(S2, 40, rng).reshape(2, 5, 4, 3)
    result = rp.denoise_tv(S2, data, 0.1, x0=x0, stop=rp.stop.MaxIter(0), **options)
    assert_allclose(result.x, x0, atol=1e-15)


@pytest.mark.parametrize("options", [{}, {"beta": 0.1}], ids=str)
def test_the_result_for_a_neighbouring_alpha_saves_iterations(options):
    M, data = rp.SPD(3), rp.datasets.load_dti()
    x0 = rp.denoise_tv(M, data, 0.27, **options).x
    cold, warm = (rp.denoise_tv(M, data, 0.3, x0=x, **options) for x in (None, x0))
    assert warm.success
    assert warm.nit < cold.nit


@pytest.mark.parametrize("masks", [0, 1, 2])
def test_starts_broadcast_with_the_batch(masks, rng):
    data, x0 = rng.uniform(-3, 3, (2, 6, 5)), rng.uniform(-3, 3, (3, 1, 6, 5))
    mask = rng.random((masks, 6, 5)) > 0.1 if masks else None
    batch = rp.denoise_tv(C, data, 0.5, x0=x0, mask=mask, batch_ndim=1)
    for i, j in np.ndindex(3, 2):
        own = mask[j % masks] if masks else None
        assert_array_equal(batch.x[i, j], rp.denoise_tv(C, data[j], 0.5, x0=x0[i, 0], mask=own).x)


@pytest.mark.parametrize("mask", [None, [False, True, True, True]])
def test_bad_starts_are_named(mask):
    data = S2.random_point(4, rng=0)
    with pytest.raises(ValueError, match=r"x0\[2\] is not on Sphere"):
        rp.denoise_tv(S2, data, 0.1, mask=mask, x0=data * [[1], [1], [2], [1]])
    with pytest.raises(ValueError, match=r"x0 must have shape \(\.\.\., 4, 3\)"):
        rp.denoise_tv(S2, data, 0.1, mask=mask, x0=data[:3])
    with pytest.raises(TypeError, match="pass its x"):
        rp.denoise_tv(S2, data, 0.1, mask=mask, x0=rp.denoise_tv(S2, data, 0.1))


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_a_start_does_not_stand_in_for_missing_samples(options):
    keywords = {"weights": [1, 1, 0], "mask": [1, 0, 1], "x0": np.zeros(3)}
    with pytest.raises(ValueError, match="nothing determines them"):
        rp.denoise_tv(E, np.ones(3), 0.1, **keywords, **options)
