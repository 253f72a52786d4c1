"""Total variation with weights, alphas and samples of any size, and on ridges."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import SYMMETRIC, quantised, seeds
from tv_reference import Model

E = rp.Euclidean()
every_method = pytest.mark.parametrize("method", ["linearized", "primal_dual"])


def grid_edges(*shape):
    sites = np.arange(np.prod(shape)).reshape(shape)
    pairs = [np.moveaxis(sites, axis, 0) for axis in range(len(shape))]
    return np.concatenate([np.stack([p[:-1].ravel(), p[1:].ravel()], 1) for p in pairs])


def cost(M, x, data, weights, edges, alphas):
    def dist(p, q):
        same = (p == q).reshape(len(p), -1).all(axis=1)
        return np.where(same, 0, M.dist(p, q))

    return weights @ dist(x, data) ** 2 / 2 + alphas @ dist(x[edges[:, 0]], x[edges[:, 1]])


def dual_solution(data, weights, edges, alphas):
    """The minimiser for numbers, from SciPy's bounded least squares on the fluxes."""
    optimize = pytest.importorskip("scipy.optimize")
    D = np.zeros((len(edges), len(data)))
    np.add.at(D, (np.arange(len(edges)), edges[:, 0]), 1)
    np.add.at(D, (np.arange(len(edges)), edges[:, 1]), -1)
    root = np.sqrt(weights)
    bounds = -alphas, alphas
    fluxes = optimize.lsq_linear(D.T / root[:, None], root * data, bounds, "bvls", tol=1e-15).x
    return data - D.T @ fluxes / weights


@every_method
@pytest.mark.parametrize("light", [1e-12, 1e-20, 1e-60])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_light_samples_follow_the_heavy_one(method, light, order):
    data, weights = np.array([[-1, -1.6, -2.9], [light, 1, light]])[:, order]
    result = rp.denoise_tv(E, data, 0.5, weights=weights, method=method)
    assert_allclose(result.x, -1.6, atol=1e-9)


@every_method
@pytest.mark.parametrize("alpha", [1e17, 1e100, 1e300])
@pytest.mark.parametrize("kind", ["plain", "spacing", "weights", "mask", "edges"])
def test_a_huge_alpha_gives_the_mean(method, alpha, kind, rng):
    data, weights = rng.normal(3, 1, 50), np.ones(50)
    if kind in ("weights", "mask"):
        weights = rng.uniform(1, 2, 50) if kind == "weights" else np.arange(50) < 45
    value = {"spacing": [2.0], "edges": grid_edges(50)}.get(kind, weights)
    result = rp.denoise_tv(
        E, data, alpha, method=method, **{kind: value} if kind != "plain" else {}
    )
    mean = np.average(data, weights=weights)
    assert_allclose(result.x[weights > 0], mean, rtol=1e-13)
    assert_allclose(result.fun, weights @ (data - mean) ** 2 / 2, rtol=1e-12)


@every_method
@pytest.mark.parametrize("heavy", [1e8, 1e16, 1e40])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_heavy_edges(method, heavy, unit, rng):
    data, edges = rng.standard_normal(144), grid_edges(12, 12)
    strengths = np.where(np.arange(len(edges)) % 7, 1, heavy)
    result = rp.denoise_tv(
        E, unit * data, 0.3 * unit, edges=edges, edge_weights=strengths, method=method
    )
    capped = 0.3 * np.minimum(strengths, 1e3)
    expected = dual_solution(data, np.ones(144), edges, capped)
    assert_allclose(result.x / unit, expected, atol=1e-5)
    assert_allclose(
        result.fun / unit**2, cost(E, expected, data, np.ones(144), edges, capped), 1e-8
    )


@every_method
@pytest.mark.parametrize("M", [E, rp.Euclidean(3)], ids=repr)
@pytest.mark.parametrize("unit", [1e-14, 1, 1e6])
@pytest.mark.parametrize("outliers", [(5, 7), np.s_[:10]], ids=["one", "half"])
def test_outliers_cost_the_others_no_accuracy(method, M, unit, outliers, rng):
    data, others = rng.standard_normal((20, 20, *M.shape)), np.ones((20, 20), bool)
    others[outliers] = False

    def solve(size, unit, tol):
        data[outliers] = size
        return rp.denoise_tv(M, unit * data, 0.5 * unit, method=method, tol=tol).x[others] / unit

    assert_allclose(solve(1e12, unit, 1e-6), solve(1e7, 1, 1e-9), atol=1e-3)


def test_a_weight_outside_the_mask_is_never_checked():
    data, mask = [0.0, 3.0, np.nan, 7.0], [1, 1, 0, 1]
    for bad in (np.nan, -1, np.inf):
        result = rp.denoise_tv(E, data, 1.0, mask=mask, weights=[1, 1, bad, 1])
        assert_array_equal(result.x, [1, 2, np.nan, 7])
        with pytest.raises(ValueError, match=r"weights\[3\]"):
            rp.denoise_tv(E, data, 1.0, mask=mask, weights=[1, 1, bad, bad])


@every_method
def test_a_ridge_in_one_factor_of_a_torus(method):
    M, data = rp.Power(rp.Circle(), 2), np.pi / 2 * np.array([[3.0, 0], [1, 2], [2, 1]])
    result = rp.denoise_tv(M, data, 0.4, edges=[[0, 1], [1, 2], [2, 0]], method=method)
    # Each choice of whole turns is a convex problem in the plane.
    turns = 2 * np.pi * np.reshape(list(itertools.product([-1, 0, 1], repeat=4)), (-1, 2, 2))
    unwrapped = data + np.pad(turns, ((0, 0), (1, 0), (0, 0)))
    flat = rp.denoise_tv(
        rp.Euclidean(2), unwrapped, 0.4, edges=[[0, 1], [1, 2], [2, 0]], batch_ndim=1
    )
    assert result.fun <= flat.fun.min() + 1e-7


def test_a_winding_loses_to_the_constant_mean():
    M, data = rp.Circle(), np.linspace(-3, 3, 12)
    ring = np.stack([np.arange(12), np.roll(np.arange(12), 1)], 1)
    result = rp.denoise_tv(M, data, 4.0, edges=ring, history=True)
    assert result.fun <= data @ data / 2 + 1e-9 < 4 * 2 * np.pi
    assert len(result.history.fun) == result.nit + 1


TV_MANIFOLDS = [E, rp.Euclidean(2), rp.SPD(2), rp.Hyperbolic(2), rp.Power(rp.SPD(2), 2), *SYMMETRIC]


def random_problem(rng, M, weight_orders, edge_orders, is_quantised):
    shape = [(3,), (9,), (3, 3), (4, 5)][rng.integers(4)]
    count, edges = np.prod(shape), grid_edges(*shape)
    data = quantised(M, count, rng) if is_quantised else M.random_point(count, rng=rng)
    weights = 10 ** (weight_orders * (rng.random(count) - 0.5))
    strengths = 10 ** (edge_orders * (rng.random(len(edges)) - 0.5))
    return data, weights, edges, strengths * 10 ** rng.uniform(-2, 1)


def best_rival(M, x, data, weights, edges, alphas, rng):
    """The least cost among the data, their constant mean and small moves of some sites."""
    rivals = [data, np.broadcast_to(rp.mean(M, data, weights=weights).x, data.shape)]
    for length, share in itertools.product([1e-6, 1e-5], [0.1, 0.5, 1] * 3):
        moved = M.exp(x, length * M.random_tangent(x, rng=rng))
        chosen = (rng.random(len(x)) < share).reshape(-1, *[1] * len(M.shape))
        rivals.append(np.where(chosen, moved, x))
    return min(cost(M, rival, data, weights, edges, alphas) for rival in rivals)


def test_nothing_at_hand_beats_a_success():
    successes = []

    @settings(max_examples=300)
    @given(seeds, st.sampled_from(TV_MANIFOLDS), *[st.sampled_from([0, 4, 40])] * 2, st.booleans())
    def check(seed, M, weight_orders, edge_orders, is_quantised):
        successes.append(check_random_problem(seed, M, weight_orders, edge_orders, is_quantised))

    check()
    assert np.mean(successes) >= 0.9  # some runs with weights over 40 orders of magnitude stall


def check_random_problem(seed, M, weight_orders, edge_orders, is_quantised):
    """Return whether the run succeeded."""
    rng = np.random.default_rng(seed)
    problem = data, weights, edges, alphas = random_problem(
        rng, M, weight_orders, edge_orders, is_quantised
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.ConvergenceWarning)
        result = rp.denoise_tv(
            M, data, 1.0, weights=weights, edges=edges, edge_weights=alphas, max_iter=3000
        )
    assert result.success or M in SYMMETRIC or weight_orders + edge_orders >= 40
    if result.success:
        own = cost(M, result.x, *problem)
        assert_allclose(result.fun, own, rtol=1e-7, atol=1e-28 * weights.max())
        assert own <= best_rival(M, result.x, *problem, rng) * (1 + 1e-7) + 1e-30 * weights.max()
    return result.success


@pytest.mark.parametrize("outlier", [1e3, 1e9, -1e20, 1e100])
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_ramp_passes_under_any_outlier(outlier, unit):
    data = unit * np.array([1, 2, outlier, 4, 5])
    result = rp.denoise_tv(E, data, 0, beta=0.5, fidelity="distance")
    assert result.success
    assert_allclose(result.x / unit, [1, 2, 3, 4, 5], atol=1e-4)


@pytest.mark.parametrize("fill", [1e20, -3e38])
@pytest.mark.parametrize("options", [{}, {"beta": 0.2}, {"isotropic": True}], ids="+".join)
def test_a_fill_value_acts_like_any_outlier(fill, options, rng):
    image = 0.8 * (np.indices((20, 21)).sum(0) > 20) + 0.2 * rng.random((20, 21))
    mild, wild = image.copy(), image.copy()
    mild[7, 5], wild[7, 5] = np.copysign(100, fill), fill
    expected, result = (
        rp.denoise_tv(E, data, 0.6, fidelity="distance", **options) for data in (mild, wild)
    )
    assert result.success
    # The minimum is not unique, so the two are compared by the cost of the mild image.
    excess = Model(E, mild, 0.6, fidelity="distance", **options).cost(result.x) - expected.fun
    assert abs(excess) < 1e-4


@pytest.mark.parametrize("alpha", [1e-6, 1e-8])
@pytest.mark.parametrize("times", [1, 4])
def test_inpainting_with_a_tiny_alpha(alpha, times):
    step = (np.indices((13 * times, 14 * times))[1] >= 7 * times).astype(float)
    weights = np.ones(step.shape)
    weights[3 * times : 10 * times, 2 * times : 11 * times] = 0
    result = rp.denoise_tv(E, np.where(weights, step, np.nan), alpha, weights=weights)
    assert result.success
    assert result.nit < 50
    assert_allclose(result.x, step, atol=1e-4)
