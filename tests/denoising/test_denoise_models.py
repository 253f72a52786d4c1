"""Second-order differences, isotropic norms and the distance as the fidelity."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import MANIFOLDS, cluster, extra_data, seeds
from tv_reference import Model

pytestmark = pytest.mark.core
E, C, S2 = rp.Euclidean(), rp.Circle(), rp.Sphere(3)
SINGLE = {"beta": 0.3, "isotropic": True, "fidelity": "distance"}
OPTIONS = [dict(o) for k in (1, 2, 3) for o in itertools.combinations(SINGLE.items(), k)]
each_model = pytest.mark.parametrize("options", OPTIONS, ids="+".join)
WITHOUT_DERIVATIVES = [rp.Rotations(5), rp.Grassmann(6, 2)]
SYMMETRIC_SPACES = [M for M in MANIFOLDS if M not in WITHOUT_DERIVATIVES]


@each_model
@pytest.mark.parametrize("shape", [(40,), (7, 6), (4, 3, 4), (1, 9, 5)], ids=str)
@pytest.mark.parametrize("domain", ["plain", "holes", "all"])
def test_against_a_conic_solver(options, shape, domain, rng):
    M = rp.Euclidean(2) if domain == "holes" else E
    data = rng.standard_normal(shape + M.shape).cumsum(0)
    if domain != "plain":
        weights = rng.uniform(0.2, 3, shape) * (rng.random(shape) > 0.2)
        options = options | {"weights": weights}
    if domain == "all":
        mask = np.ones(shape, bool)
        mask.flat[[3, 17, 18]] = False
        weights.flat[[0, 4, 19]] = 1
        options |= {"mask": mask, "spacing": rng.uniform(0.5, 2, len(shape))}
    model = Model(M, data, 0.4, **options)
    data.reshape(-1, *M.shape)[model.weights == 0] = np.nan
    result = rp.denoise_tv(M, data, 0.4, **options)
    assert result.success
    assert result.is_global
    assert result.fun == pytest.approx(model.cost(result.x), rel=1e-12)
    assert result.fun == pytest.approx(model.optimum(), rel=1e-6)


@pytest.mark.parametrize("options", [o for o in OPTIONS if "beta" not in o], ids="+".join)
def test_a_graph_against_a_conic_solver(options, rng):
    hub = [(0, j) for j in range(1, 40)]
    edges = np.concatenate([hub, rng.integers(40, size=(60, 2)), [(3, 4), (3, 4), (5, 5)]])
    options = options | {"edges": edges, "edge_weights": rng.uniform(0.1, 2, len(edges))}
    data = rng.standard_normal((40, 2))
    result = rp.denoise_tv(rp.Euclidean(2), data, 0.3, **options)
    assert result.success
    assert result.fun == pytest.approx(Model(rp.Euclidean(2), data, 0.3, **options).optimum(), 1e-6)


@each_model
@pytest.mark.parametrize("masked", [pytest.param(False, marks=pytest.mark.slow), True])
def test_an_image_that_threads_share_has_the_cost_of_its_transpose(options, masked, rng):
    data = rng.standard_normal((150, 131))
    mask = rng.random(data.shape) > 0.1 * masked
    results = [rp.denoise_tv(E, data, 0.2, mask=mask, threads=t, **options) for t in (1, 3)]
    assert_array_equal(results[0].x, results[1].x)
    assert results[0].fun == pytest.approx(
        rp.denoise_tv(E, data.T, 0.2, mask=mask.T, **options).fun, rel=1e-6
    )


def test_isotropic_is_the_model_of_scikit_image(rng):
    chambolle = pytest.importorskip("skimage.restoration").denoise_tv_chambolle
    data = (np.indices((12, 14)).sum(0) > 11) + 0.1 * rng.standard_normal((12, 14))
    expected = chambolle(data, 0.1, eps=0, max_num_iter=20_000)
    assert_allclose(rp.denoise_tv(E, data, 0.1, isotropic=True, tol=1e-9).x, expected, atol=1e-4)


@pytest.mark.parametrize("M", [M for M in SYMMETRIC_SPACES if M.dim <= 12], ids=repr)
@pytest.mark.parametrize("options", [{"beta": 0.15}, SINGLE], ids="+".join)
def test_no_move_gains_in_a_model_from_differences_of_the_logs(M, options, rng):
    data = cluster(M, 9, rng, 0.7).reshape(3, 3, *M.shape)
    options = options | {"beta": 0.15, "weights": np.arange(9).reshape(3, 3) != 4}
    result, model = rp.denoise_tv(M, data, 0.1, **options), Model(M, data, 0.1, **options)
    assert result.success
    assert result.fun == pytest.approx(model.cost(result.x), rel=1e-8)
    assert model.gain(result.x) < 2e-6 * result.fun


@each_model
@pytest.mark.parametrize("M", SYMMETRIC_SPACES, ids=repr)
def test_data_on_a_geodesic_are_denoised_like_numbers(M, options, rng):
    p, t = M.random_point(rng=rng), rng.uniform(-0.3, 0.3, (6, 5))
    v = M.random_tangent(p, rng=rng)
    data = M.exp(p, np.multiply.outer(t, v / M.norm(p, v)))
    result = rp.denoise_tv(M, data, 0.05, **options)
    assert result.success
    assert M.contains(result.x).all()
    assert result.fun == pytest.approx(rp.denoise_tv(E, t, 0.05, **options).fun, rel=2e-6)


@pytest.mark.parametrize(
    ("key", "alpha", "beta", "cost", "error"),
    [("curve", 0.45, 4.5, 9.134166, 0.026), ("image", 0, 0.15, 401.21995, 0.121)],
)
def test_directions(key, alpha, beta, cost, error):
    clean, noisy = extra_data("directions", key), extra_data("directions", key + "_noisy")
    result = rp.denoise_tv(S2, noisy, alpha, beta=beta)
    assert result.success
    assert not result.is_global
    assert result.fun == pytest.approx(cost, rel=2e-6)
    assert S2.dist(result.x, clean).mean() == pytest.approx(error, abs=5e-4)


@pytest.mark.parametrize(
    ("M", "radius", "slopes"),
    [
        (C, 10, (0, 0.3)),
        (C, 10, (0.3, 0.3)),
        (C, 14, (-0.9, 0.5)),
        (rp.Circle(period=360), 10, (10, -20)),
        (E, 10, (0.3, 0.1)),
    ],
)
@pytest.mark.parametrize("isotropic", [False, True])
def test_a_hole_in_a_ramp_is_filled_with_the_ramp(M, radius, slopes, isotropic):
    places = np.indices((48, 48)) - 24
    ramp, outside = M.project(np.tensordot(slopes, places, 1)), np.hypot(*places) > radius
    data = np.where(outside, ramp, np.nan)
    result = rp.denoise_tv(M, data, 0, beta=0.5, weights=outside, isotropic=isotropic)
    assert result.success
    assert M.dist(result.x, ramp).max() < 1e-4 * np.hypot(*slopes)


def test_a_hole_in_a_noisy_ramp_gets_no_vortex(rng):
    places = np.indices((64, 64)) - 32
    ramp, outside = 0.3 * places.sum(0), np.hypot(*places) > 10
    result = rp.denoise_tv(C, ramp + rng.normal(0, 0.3, ramp.shape), 0, beta=0.5, weights=outside)
    assert result.success
    assert C.dist(result.x, ramp)[~outside].max() < 0.5


def test_the_distance_ignores_outliers(rng):
    M = rp.SPD(3)
    clean, noisy = (rp.datasets.make_brain((64, 64, 1), noise=s, rng=0)[:, :, 0] for s in (0, 0.05))
    mask = M.contains(noisy)
    noisy[rng.random(mask.shape) < 0.1] *= 50

    def error(**options):
        result = rp.denoise_tv(M, noisy, 0.6, mask=mask, **options)
        assert result.success
        return M.dist(result.x[mask], clean[mask]).mean()

    assert error(fidelity="distance") < 0.11
    assert error() > 0.7


@each_model
@settings(max_examples=12)
@given(seed=seeds, length=st.integers(-60, 60), weight=st.integers(-100, 100))
def test_units_change_only_the_units(options, seed, length, weight):
    data, a, w = np.random.default_rng(seed).standard_normal((9, 8)), 10.0**length, 10.0**weight
    pull = w * (1 if "fidelity" in options else a)
    scaled = options | {"beta": options.get("beta", 0) * pull, "weights": w}
    result = rp.denoise_tv(E, a * (data + 100), 0.2 * pull, **scaled)
    assert result.success
    assert result.fun / pull / a == pytest.approx(rp.denoise_tv(E, data, 0.2, **options).fun, 1e-6)


@each_model
def test_a_circle_of_any_period(options, rng):
    data, a = rng.normal(0, 0.4, (9, 8)) + np.arange(8), 1e-7
    pull = 1 if "fidelity" in options else a
    scaled = options | {"beta": options.get("beta", 0) * pull}
    result = rp.denoise_tv(rp.Circle(period=2 * np.pi * a), a * data, 0.2 * pull, **scaled)
    assert result.fun / pull / a == pytest.approx(rp.denoise_tv(C, data, 0.2, **options).fun, 1e-6)


@pytest.mark.parametrize("shape", [(600,), (12, 11)], ids=str)
def test_a_huge_beta_fits_a_plane(shape, rng):
    data = rng.standard_normal(shape)
    design = np.column_stack([np.ones(data.size), *np.indices(shape).reshape(len(shape), -1)])
    plane = design @ np.linalg.lstsq(design, data.ravel(), rcond=None)[0]
    result = rp.denoise_tv(E, data, 0, beta=1e5)
    assert result.success
    assert result.fun == pytest.approx(np.sum((plane - data.ravel()) ** 2) / 2, rel=1e-6)


@each_model
def test_a_tighter_tolerance_gives_more_digits(options, rng):
    data = rng.standard_normal((8, 7))
    result = rp.denoise_tv(E, data, 0.3, tol=1e-11, **options)
    assert result.success
    assert result.fun == pytest.approx(Model(E, data, 0.3, **options).optimum(), rel=1e-8)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ([0, np.pi / 2, 0], {"beta": 1}),
        ([0, np.pi], {"fidelity": "distance", "weights": [1, 0.1]}),
        ([[0, np.pi], [np.pi, 0]], {"isotropic": True}),
    ],
)
def test_no_run_rests_on_a_ridge(data, options, rng):
    data = np.array(data)
    result = rp.denoise_tv(C, data, 0.2, x0=data, **options)
    assert result.success
    model = Model(C, data, 0.2, **options)
    nearby = result.x + 1e-3 * rng.standard_normal((50, *data.shape))
    assert min(map(model.cost, nearby)) > result.fun * (1 - 2e-6)


def test_a_batch_is_its_problems_one_by_one(rng):
    data, alpha, beta = cluster(S2, 60, rng).reshape(2, 6, 5, 3), [0.1, 0.0], [[0.0], [0.2], [1.0]]
    for mask in (None, rng.random((6, 5)) > 0.1, rng.random((2, 6, 5)) > 0.1):
        batch = rp.denoise_tv(S2, data, alpha, beta=beta, mask=mask, batch_ndim=1)
        assert batch.success.all()
        for i, j in np.ndindex(3, 2):
            own = mask if np.ndim(mask) < 3 else mask[j]
            single = rp.denoise_tv(S2, data[j], alpha[j], beta=beta[i][0], mask=own)
            assert_array_equal(batch.x[i, j], single.x)


@each_model
@pytest.mark.parametrize("shape", [(1,), (2,), (1, 1), (2, 2)], ids=str)
def test_the_smallest_grids(options, shape, rng):
    data = rng.standard_normal(shape)
    for alpha in (0, 0.2):
        result = rp.denoise_tv(E, data, alpha, **options)
        assert result.success
        assert result.fun == pytest.approx(Model(E, data, alpha, **options).optimum(), 1e-6, 1e-8)


def test_only_convex_models_are_called_global(rng):
    M = rp.SPD(2)
    data = cluster(M, 12, rng).reshape(4, 3, 2, 2)
    assert rp.denoise_tv(M, data, 0.1, isotropic=True, fidelity="distance").is_global
    assert not rp.denoise_tv(M, data, 0.1, beta=0.1).is_global


def test_limits_callbacks_and_history(rng):
    data, seen = rng.uniform(-3, 3, (20, 20)), []
    with pytest.warns(rp.ConvergenceWarning, match="limit of 2"):
        result = rp.denoise_tv(C, data, 0.2, beta=1, max_iter=2, callback=seen.append, history=True)
    assert not result.success
    assert [state.nit for state in seen] == [1, 2]
    assert result.fun == result.history.fun.min()


@pytest.mark.parametrize(
    ("M", "options", "error", "message"),
    [
        (E, {"beta": 1, "edges": [(0, 1)]}, ValueError, "beta needs the axes of a grid"),
        (E, {"beta": -1}, ValueError, "beta"),
        (E, {"beta": np.nan}, ValueError, "beta"),
        (E, {"fidelity": "l1"}, ValueError, "'squared' or 'distance', not 'l1'"),
        (E, {"isotropic": "yes"}, TypeError, "True or False"),
        (E, {"beta": 1, "method": "cppa"}, ValueError, "method='cppa' cannot take beta"),
        (E, {"fidelity": "distance", "method": "primal_dual"}, ValueError, "cannot take fidelity"),
        (rp.Grassmann(4, 2), {"beta": 1}, ValueError, "no derivatives of its log"),
        (rp.Rotations(5), {"fidelity": "distance"}, ValueError, "no derivatives of its log"),
    ],
)
def test_what_cannot_be_done_is_refused(M, options, error, message):
    with pytest.raises(error, match=message):
        rp.denoise_tv(M, M.random_point(4, rng=0), 0.1, **options)


@pytest.mark.parametrize("M", [rp.Sphere(60), rp.SPD(14)], ids=repr)
def test_a_large_manifold_agrees_with_a_small_one_inside_it(M, rng):
    small = type(M)(3)
    data = cluster(small, 12, rng).reshape(4, 3, *small.shape)
    large = np.zeros((4, 3, *M.shape)) + (np.eye(14) if len(M.shape) == 2 else 0)
    large[(..., *map(slice, small.shape))] = data
    result = rp.denoise_tv(M, large, 0.05, beta=0.1)
    assert result.success
    assert result.fun == pytest.approx(rp.denoise_tv(small, data, 0.05, beta=0.1).fun, rel=2e-6)


@pytest.mark.parametrize("fidelity", ["squared", "distance"])
def test_a_long_stiff_signal_against_a_conic_solver(fidelity, rng):
    cp = pytest.importorskip("cvxpy")
    data = np.sin(np.arange(5000) / 300) + rng.normal(0, 0.2, 5000)
    x = cp.Variable(5000)
    fit = cp.sum_squares(x - data) / 2 if fidelity == "squared" else cp.norm1(x - data)
    optimum = cp.Problem(cp.Minimize(fit + 300 * cp.norm1(cp.diff(x, 2)))).solve("CLARABEL")
    result = rp.denoise_tv(E, data, 0, beta=300, fidelity=fidelity)
    assert result.success
    assert result.nit < 60
    assert result.fun == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
def test_a_stall_between_opposite_neighbours_says_so():
    """Most images of pure noise do, but rounding decides which."""
    data, options = S2.random_point((5, 16, 16), rng=0), {"fidelity": "distance", "batch_ndim": 1}
    with pytest.warns(rp.ConvergenceWarning, match="nearly opposite"):
        result = rp.denoise_tv(S2, data, 0, beta=0.1, x0=data, **options)
    assert all(status == rp.Status.STALLED for status in result.status[~result.success])
    assert S2.contains(result.x).all()


@each_model
@pytest.mark.parametrize("outlier", [1e5, 1e14])
@pytest.mark.parametrize("weight", [1e-3, 1, 1e3])
@pytest.mark.filterwarnings("ignore::rprox.ConvergenceWarning")
def test_a_huge_outlier_brings_no_false_success(options, outlier, weight, rng):
    data, weights = rng.standard_normal((6, 5)), np.ones((6, 5))
    tame = data.copy()
    data[2, 2], weights[2, 2] = outlier, weight
    model = Model(E, data, 0.3, weights=weights, **options)
    for x0 in (None, tame):
        result = rp.denoise_tv(E, data, 0.3, weights=weights, x0=x0, max_iter=300, **options)
        assert result.success or outlier > 1e5
        assert not result.success or result.fun <= min(map(model.cost, (data, tame))) * (1 + 1e-6)
