"""Masks, spacing, graphs, and weights and units of any size."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

import rprox as rp

from benchmarks import reference
from benchmarks.harness import extra_memory
from cases import MANIFOLDS, cluster, extra_data, seeds
from tv_reference import Model

pytestmark = pytest.mark.core
E = rp.Euclidean()
both_methods = pytest.mark.parametrize("method", [None, "primal_dual"])


def grid_edges(shape):
    numbers = np.arange(np.prod(shape)).reshape(shape)
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(len(shape))]
    return [np.column_stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines]


def convex_solution(data, weights, edges, alphas):
    """By bounded least squares on the dual."""
    D = np.eye(data.size)[edges[:, 1]] - np.eye(data.size)[edges[:, 0]]
    root = np.sqrt(weights.ravel())
    flux = lsq_linear(
        D.T / root[:, None], root * data.ravel(), (-alphas, alphas), "bvls", tol=1e-15
    ).x
    return (data.ravel() - D.T @ flux / root**2).reshape(data.shape)


@both_methods
@given(seeds, st.integers(2, 25), st.floats(-2, 1))
def test_graphs_against_a_convex_solver(method, seed, count, exponent):
    rng = np.random.default_rng(seed)
    data, weights = rng.standard_normal(count), 10 ** rng.uniform(-1, 1, count)
    edges, factors = rng.integers(0, count, (2 * count, 2)), rng.uniform(0.1, 2, 2 * count)
    result = rp.denoise_tv(
        E,
        data,
        10**exponent,
        weights=weights,
        edges=edges,
        edge_weights=factors,
        method=method,
        tol=1e-9,
    )
    assert_allclose(
        result.x, convex_solution(data, weights, edges, 10**exponent * factors), atol=1e-6
    )


def assert_optimal_signal(x, data, weights, alphas):
    """The flux is at most alpha, reaches it at each jump, and ends at zero."""
    flux, jumps = np.cumsum(weights * (x - data)), np.sign(np.diff(x).round(12))
    rounding = 8 * np.finfo(float).eps * np.sum(weights * (np.abs(data) + np.abs(x)))
    assert abs(flux[-1]) <= rounding
    assert (np.abs(flux[:-1]) <= alphas + rounding).all()
    assert (np.abs(flux[:-1] - alphas * jumps)[jumps != 0] <= rounding).all()


@given(seeds, st.integers(2, 60), st.floats(-3, 3), st.sampled_from([0, 1, 4]))
def test_signals_are_solved_exactly(seed, count, exponent, orders):
    rng = np.random.default_rng(seed)
    data, weights = (
        rng.standard_normal(count).cumsum().round(1),
        10 ** rng.uniform(0, orders, count),
    )
    result = rp.denoise_tv(E, data, 10**exponent, weights=weights if orders else None)
    assert result.nit == 0
    assert_optimal_signal(result.x, data, weights, 10**exponent)
    assert result.fun == pytest.approx(
        weights @ (result.x - data) ** 2 / 2 + 10**exponent * np.abs(np.diff(result.x)).sum()
    )


def holes_and_gap(rng, edge_weights):
    weights = rng.random(40) > 0.4
    weights[[5, 30]] = True
    return {
        "weights": weights,
        "mask": np.arange(40) != 20,
        "edges": grid_edges([40])[0],
        "edge_weights": edge_weights,
    }


@given(seeds)
def test_signals_with_holes_and_gaps(seed):
    rng = np.random.default_rng(seed)
    data, options = rng.standard_normal(40), holes_and_gap(rng, rng.random(39))
    weights, mask = options["weights"], options["mask"]
    exact = rp.denoise_tv(E, np.where(weights, data, np.nan), 0.4, **options)
    assert exact.nit == 0
    x, alphas = np.where(mask, exact.x, data), 0.4 * options["edge_weights"] * mask[1:] * mask[:-1]
    assert_optimal_signal(x, data, weights, alphas)
    assert exact.fun == pytest.approx(
        weights @ (x - data) ** 2 / 2 + alphas @ np.abs(np.diff(x)), rel=1e-8
    )


@given(seeds)
def test_primal_dual_with_holes_and_gaps(seed):
    rng = np.random.default_rng(seed)
    # Between two edges of nearly equal weight, a hole creeps at a rate of their difference.
    data, options = rng.standard_normal(40), holes_and_gap(rng, rng.integers(1, 5, 39) / 4)
    exact, iterated = (
        rp.denoise_tv(E, data, 0.4, **options, method=method) for method in (None, "primal_dual")
    )
    assert iterated.nit > 0
    assert iterated.fun == pytest.approx(exact.fun, rel=1e-8)


def test_primal_dual_creeps_in_a_hole_between_nearly_equal_edges():
    problem = E, [0, np.nan, 1.0], 0.1
    options = {"weights": [1, 0, 1], "edges": [[0, 1], [1, 2]], "edge_weights": [1, 1 + 1e-5]}
    options["x0"] = [0, 0.2, 1]
    with pytest.warns(rp.ConvergenceWarning):
        assert not rp.denoise_tv(*problem, **options, method="primal_dual", max_iter=5000).success
    assert_allclose(rp.denoise_tv(*problem, **options).x, [0.1, 0.9, 0.9], atol=1e-9)


def test_a_long_signal_meets_the_optimality_conditions(rng):
    data = 1e3 + np.sin(np.arange(200_000) / 5e3) + rng.standard_normal(200_000)
    x = rp.denoise_tv(E, data, 30.0).x
    flux, jumps = np.cumsum(x - data), np.diff(x)
    assert np.abs(flux).max() <= 30 + 1e-7
    assert abs(flux[-1]) < 1e-7
    assert_allclose(flux[:-1][jumps != 0], 30 * np.sign(jumps[jumps != 0]), atol=1e-7)


@both_methods
def test_spacing_divides_the_cost_of_an_edge(method, rng):
    data, spacing = rng.standard_normal((4, 1, 3, 5)), [2.0, 9.0, 0.5, 1.0]
    edges = grid_edges(data.shape)
    alphas = np.repeat(0.3 / np.array(spacing), list(map(len, edges)))
    expected = convex_solution(data, np.ones(60), np.vstack(edges), alphas)
    assert_allclose(
        rp.denoise_tv(E, data, 0.3, spacing=spacing, method=method).x, expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("M", "method"),
    [(M, method) for M in MANIFOLDS for method in (None, "primal_dual", "cppa")]
    + [(rp.SPD(3), "bundle")],
    ids=repr,
)
def test_a_mask_gives_the_result_of_the_tissue_alone(M, method, rng):
    tissue = cluster(M, (4, 3), rng)
    data = np.full((7, 6, *M.shape), np.nan, tissue.dtype)
    data[2:6, 1:4], data[0] = tissue, 0
    mask = np.zeros((7, 6), bool)
    mask[2:6, 1:4] = True
    seen, options = [], {"method": method, "spacing": (1, 2), "stop": rp.stop.MaxIter(30)}
    result = rp.denoise_tv(M, data, 0.1, mask=mask, callback=lambda s: seen.append(s.x), **options)
    alone = rp.denoise_tv(M, tissue, 0.1, **options)
    assert M.dist(result.x[2:6, 1:4], alone.x).max() <= (0.02 if method == "cppa" else 0)
    for x in (result.x, seen[-1]):
        assert_array_equal(x[~mask], data[~mask])


def test_each_problem_of_a_batch_has_its_own_mask(rng):
    data, masks, places = rng.standard_normal((2, 6, 5)), rng.random((2, 6, 5)) > 0.3, set()
    for mask in (masks, masks[1]):
        result = rp.denoise_tv(
            E,
            data,
            [[0.1], [0.3], [1.0]],
            mask=mask,
            batch_ndim=1,
            history=True,
            callback=lambda state: places.add((state.index, state.x.shape)),
        )
        assert result.success.shape == result.history.shape == (3, 2)
        assert result.success.all()
        assert_array_equal(result.x[1, 1], rp.denoise_tv(E, data[1], 0.3, mask=masks[1]).x)
    assert ((1, 1), (6, 5)) in places
    with pytest.warns(rp.ConvergenceWarning, match="2 of 2 problems") as caught:
        rp.denoise_tv(E, data, 0.3, mask=masks, batch_ndim=1, max_iter=0)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_refusal_names_both_remedies_and_they_work():
    M, data = rp.SPD(3), rp.datasets.make_brain((8, 8, 3), rng=0)
    valid = M.contains(data)
    with pytest.raises(
        ValueError, match=r"data\[0, 0, 0\].*mask=M.contains\(data\).*fill.*weights="
    ):
        rp.denoise_tv(M, data, 0.2)
    assert_array_equal(rp.denoise_tv(M, data, 0.2, mask=valid).x[~valid], 0)
    assert M.contains(rp.denoise_tv(M, data, 0.2, weights=valid, tol=1e-4).x).all()
    data[4, 3, 1] *= -1
    with pytest.raises(ValueError, match=r"data\[4, 3, 1\].*\(1 of 192.*negative"):
        rp.denoise_tv(M, data, 0.2, mask=valid)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": [[0, 1], [1, 4]]}, r"edges\[1\] is \[1, 4\]"),
        ({"edges": [[0, -1]]}, r"edges\[0\]"),
        ({"edges": [0, 1]}, r"\(E, 2\)"),
        ({"edges": [[0.0, 1.0]]}, "integers"),
        ({"edges": [[0, 1]], "edge_weights": [-1]}, "not negative"),
        ({"edges": [[0, 1]], "edge_weights": [1, 1]}, "edge_weights must have shape"),
        ({"edges": [[0, 1]], "spacing": [1]}, "use edge_weights"),
        ({"edge_weights": [1]}, "needs edges"),
        ({"spacing": [0]}, "positive lengths"),
        ({"spacing": [1, 1]}, "one per grid axis"),
        ({"mask": [0, 0, 0, 0]}, "false everywhere"),
        ({"mask": [0, 0.5, 1, 1]}, "booleans"),
        ({"mask": [True] * 3}, "mask must broadcast"),
        ({"edges": [[0, 1], [2, 3]], "weights": [1, 0, 0, 0]}, "sample 2 .* weight 0.*mask="),
    ],
)
def test_bad_domains_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rp.denoise_tv(E, [0.0, 1.0, 2.0, 3.0], 0.1, **options)


@pytest.mark.parametrize("method", [None, "primal_dual", "cppa"])
def test_loops_and_idle_edges_change_nothing(method):
    options = {"method": method, "stop": rp.stop.MaxIter(300)}
    x = rp.denoise_tv(
        E, [0, 1, 5], 0.25, edges=[[2, 2], [1, 0], [1, 2]], edge_weights=[1, 1, 0], **options
    ).x
    assert_allclose(x, [0.25, 0.75, 5], atol=5e-3)
    assert_array_equal(rp.denoise_tv(E, [0, 1, 5], 1, edges=[], **options).x, [0, 1, 5])


@both_methods
@pytest.mark.parametrize("shape", [(30,), (6, 5)])
class TestScales:
    def test_a_pinned_sample(self, method, shape, rng):
        data, weights = rng.standard_normal(shape), np.ones(shape)
        weights.flat[7] = 1e8
        expected = convex_solution(data, weights, np.vstack(grid_edges(shape)), 0.5)
        assert_allclose(
            rp.denoise_tv(E, data, 0.5, weights=weights, method=method).x, expected, atol=1e-5
        )

    @pytest.mark.parametrize("alpha", [1e-7, 1e-5])
    def test_a_hole_with_a_tiny_alpha(self, method, shape, alpha):
        """The cost is alpha times the least variation, which a monotone filling has."""
        data, weights = np.zeros(shape), np.ones(shape)
        data[3:], weights[2:5] = 1, 0
        weights[3, ...] = np.arange(5) % 2 if shape[1:] else 0
        result = rp.denoise_tv(E, data, alpha, weights=weights, method=method)
        assert method or result.nit < 1000
        assert result.fun / alpha == pytest.approx(shape[1] if shape[1:] else 1, rel=1e-4)

    @pytest.mark.parametrize(("unit", "offset"), [(1e-12, 0), (1e-60, 0), (1e11, 0), (1, 1e7)])
    def test_units_of_the_data(self, method, shape, unit, offset, rng):
        data = rng.standard_normal(shape)
        expected = convex_solution(data, np.ones(30), np.vstack(grid_edges(shape)), 0.5)
        x = rp.denoise_tv(E, unit * data + offset, 0.5 * unit, method=method).x
        assert_allclose((x - offset) / unit, expected, atol=1e-5)

    @pytest.mark.parametrize("factor", [1e-300, 1e307])
    def test_units_of_the_cost(self, method, shape, factor, rng):
        data = 0.3 * rng.standard_normal(shape)
        expected = rp.denoise_tv(E, data, 0.1, method=method)
        result = rp.denoise_tv(E, data, 0.1 * factor, weights=factor, method=method)
        assert_allclose(result.x, expected.x, atol=1e-5)
        assert result.fun / factor == pytest.approx(expected.fun)

    def test_a_cost_that_overflows_is_no_success(self, method, shape, rng):
        data = 9 * rng.standard_normal(shape)
        with pytest.warns(rp.ConvergenceWarning, match="overflows; divide"):
            result = rp.denoise_tv(E, data, 1e307, weights=1e307, method=method)
        assert_allclose(result.x, rp.denoise_tv(E, data, 1.0).x, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "optimum"), [(0.1, 335.351595), (0.5, 930.243329)])
def test_the_brain_slice(alpha, optimum):
    M, data = rp.SPD(3), extra_data("brain_slice", "tensors")
    mask, edges = M.contains(data), np.vstack(grid_edges(data.shape[:2]))
    x = rp.denoise_tv(M, data, alpha, mask=mask).x
    ends = x.reshape(-1, 3, 3)[edges[mask.ravel()[edges].all(axis=1)].T]
    distances = reference.SPD().dist(x[mask], data[mask].astype(float))
    assert distances @ distances / 2 + alpha * reference.SPD().dist(*ends).sum() == pytest.approx(
        optimum, rel=1e-8
    )


@pytest.mark.threads
def test_large_scalar_images_do_not_depend_on_threads(rng):
    data = np.add.outer(np.arange(160) // 140, np.zeros(170)) + 0.05 * rng.standard_normal(
        (160, 170)
    )
    one, three = (rp.denoise_tv(E, data, 0.2, stop=rp.stop.MaxIter(3), threads=n).x for n in (1, 3))
    assert_array_equal(one, three)


@pytest.mark.memory
def test_memory_follows_the_tissue():
    setup = "data = rp.datasets.make_brain((64, 64, 32), rng=0); mask = data[..., 0, 0] > 0"
    assert (
        extra_memory(
            setup, "rp.denoise_tv(rp.SPD(3), data, 0.3, mask=mask, stop=rp.stop.MaxIter(2))"
        )
        < 8
    )


def test_progress_tells_the_digits_that_are_left(capsys, rng):
    with pytest.warns(rp.ConvergenceWarning):
        rp.denoise_tv(E, rng.standard_normal((20, 20)), 1.0, max_iter=1, progress=True)
    assert "digits to 1e-06" in capsys.readouterr().err


@pytest.mark.parametrize(("alpha", "unit"), [(0.1, 1), (0.5, 1), (0.1, 255), (0.1, 1e-9)])
@pytest.mark.slow
def test_a_colour_image_against_a_conic_solver(alpha, unit, rng):
    M, weights = rp.Euclidean(3), rng.uniform(0.5, 2, (12, 10))
    data = (np.indices((12, 10, 3)).sum(0) > 11) + 0.1 * rng.standard_normal((12, 10, 3))
    options = {"weights": weights, "spacing": [1, 2]}
    result = rp.denoise_tv(M, unit * data, unit * alpha, **options)
    assert result.success
    assert result.fun / unit**2 == pytest.approx(Model(M, data, alpha, **options).optimum(), 1e-8)
