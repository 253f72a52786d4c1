"""`TotalVariation` as a term: its value, its prox, and smooth terms beside it."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import MANIFOLDS, cluster, seeds
from tv_reference import Model

pytestmark = pytest.mark.core
E, S2, TENSORS = rp.Euclidean(), rp.Sphere(3), rp.SPD(3)
each_model = pytest.mark.parametrize(
    "options",
    [{}, {"beta": 0.4}, {"isotropic": True}, {"beta": 0.4, "isotropic": True}],
    ids="+".join,
)


def scaled(options, factor):
    return options | {"beta": factor * options.get("beta", 0)}


def blur(side):
    line = np.exp(-(np.subtract.outer(np.arange(side), np.arange(side)) ** 2) / 3)
    line /= line.sum(axis=1, keepdims=True)
    return np.kron(line, line)


def disc(side):
    y, x = np.indices((side, side)) / side
    return (np.hypot(x - 0.4, y - 0.5) < 0.3) + 0.3 * x


def squares(A, b, shape):
    """|A x - b|^2 / 2 as a function that the solver cannot look into."""

    def value_and_gradient(x):
        misfit = A @ x.reshape(A.shape[1], -1) - b.reshape(len(A), -1)
        return np.sum(misfit**2) / 2, (A.T @ misfit).reshape(shape)

    return rp.Function(value_and_gradient, egrad=True)


def noisy_image(M, grid, rng):
    return cluster(M, int(np.prod(grid)), rng).reshape(*grid, *M.shape)


@each_model
@pytest.mark.parametrize("M", [E, rp.Euclidean(2), rp.Circle(), S2, rp.SPD(2)], ids=repr)
def test_the_value_and_the_prox_are_those_of_denoising(M, options, rng):
    data, power = noisy_image(M, (5, 6), rng), rp.Power(M, 5, 6)
    term = rp.TotalVariation(0.3, **options)
    assert term.value(power, data) == pytest.approx(Model(M, data, 0.3, **options).cost(data))
    expected = rp.denoise_tv(M, data, 0.03, x0=data, tol=1e-9, **scaled(options, 0.1))
    assert power.dist(term.prox(power, data, 0.1), expected.x) < 1e-4


@pytest.mark.parametrize("M", [M for M in MANIFOLDS if M.dim <= 12], ids=repr)
def test_squared_distances_as_the_data_term_give_denoising(M, rng):
    data, power = noisy_image(M, (4, 5), rng), rp.Power(M, 4, 5)
    result = rp.proximal_gradient(
        power, rp.SquaredDistances(data[None]), rp.TotalVariation(0.1), data
    )
    assert result.success
    assert result.fun == pytest.approx(rp.denoise_tv(M, data, 0.1, x0=data).fun, rel=1e-7)


def test_a_manifold_of_a_user_has_the_prox(rng):
    class Plane(rp.Manifold):
        shape = (2,)

        def exp(self, p, v):
            return p + v

        def log(self, p, q):
            return q - p

    data, power = rng.standard_normal((4, 5, 2)), rp.Power(Plane(), 4, 5)
    expected = rp.denoise_tv(rp.Euclidean(2), data, 0.3)
    assert_allclose(rp.TotalVariation(0.3).prox(power, data, 1.0), expected.x, atol=1e-5)
    result = rp.minimize(
        power, squares(np.eye(20), data, data.shape) + rp.TotalVariation(0.3), 0 * data
    )
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-7)


@each_model
@pytest.mark.parametrize("operator", ["blur", "few rays"])
@pytest.mark.parametrize("method", ["proximal_gradient", "newton"])
def test_numbers_agree_with_a_conic_solver(options, operator, method, rng):
    cp = pytest.importorskip("cvxpy")
    A = blur(9) if operator == "blur" else (rng.random((30, 81)) < 0.15) / 4
    b = A @ disc(9).ravel() + rng.normal(0, 0.02, len(A))
    options = scaled(options, 0.01)
    f = rp.Composed(rp.Squares(), rp.Map.linear(A, b)) + rp.TotalVariation(0.01, **options)
    result = rp.minimize(rp.Power(E, 9, 9), f, np.zeros((9, 9)), method=method)
    least = Model(E, result.x, 0.01, **options).optimum(
        lambda x: cp.sum_squares(A @ x[:, 0] - b) / 2
    )
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-7)


@settings(max_examples=10)
@given(seeds, st.integers(-30, 30), st.integers(-30, 30))
def test_units_change_only_the_units(seed, length, weight):
    rng = np.random.default_rng(seed)
    A, M, unit, factor = blur(8), rp.Power(E, 8, 8), 10.0**length, 10.0**weight
    b = A @ disc(8).ravel() + rng.normal(0, 0.02, 64)

    def solve(unit, factor):
        g, h = factor * squares(A, unit * b, (8, 8)), rp.TotalVariation(0.01 * unit * factor)
        result = rp.proximal_gradient(M, g, h, np.zeros((8, 8)))
        assert result.success
        return result.fun / unit**2 / factor

    assert solve(unit, factor) == pytest.approx(solve(1, 1), rel=1e-7)


def assert_stationary(M, grid, g, alpha, x):
    """x is a fixed point of a gradient step followed by denoising."""
    power = rp.Power(M, *grid)
    step = 0.1 * alpha / np.abs(g.grad(power, x)).max()
    stepped = power.exp(x, -step * g.grad(power, x))
    again = rp.denoise_tv(M, stepped, step * alpha, x0=x, tol=1e-9).x
    assert power.dist(again, x) < 1e-3 * power.dist(stepped, x)


def test_a_blurred_image_of_directions(rng):
    angle, A = disc(16), blur(16)
    truth = S2.project(np.stack([np.cos(angle), np.sin(angle), angle.T - 0.5], axis=-1))
    seen = (A @ truth.reshape(-1, 3)).reshape(truth.shape) + rng.normal(0, 0.02, truth.shape)
    g, start = squares(A, seen, truth.shape), S2.project(seen)
    result = rp.minimize(rp.Power(S2, 16, 16), g + rp.TotalVariation(0.005), start)
    assert result.success
    assert_stationary(S2, (16, 16), g, 0.005, result.x)
    assert S2.dist(result.x, truth).mean() < 0.5 * S2.dist(start, truth).mean()


@pytest.mark.parametrize("start", [1.0, 1e-3, 5.0])
def test_tensors_from_the_signals_of_a_real_scan(start):
    scan = rp.datasets.load_dwi()
    directions, signals = scan.directions[1:], scan.signals[..., 1:] / scan.signals[..., :1]
    B = np.einsum("k,ki,kj->kij", scan.b[1:] / 1000, directions, directions).reshape(-1, 9)
    g = rp.Function.from_numpy(
        lambda D, signal: np.sum((np.exp(-B @ D.ravel()) - signal) ** 2) / 2,
        data=signals.reshape(1000, -1),
        on=np.arange(1000)[:, None],
    )
    M = rp.Power(TENSORS, 10, 10, 10)
    result = rp.minimize(
        M, g + rp.TotalVariation(0.02), np.broadcast_to(start * np.eye(3), M.shape)
    )
    assert result.success
    assert result.message.startswith("proximal_gradient")
    assert_stationary(TENSORS, M.grid, g, 0.02, result.x)


def test_a_batch_is_its_problems_one_by_one(rng):
    A, M = blur(8), rp.Power(E, 8, 8)
    g = rp.Composed(rp.Squares(), rp.Map.linear(A, A @ disc(8).ravel()))
    alphas, start = [0.001, 0.01, 10], rng.standard_normal((8, 8))
    together = rp.proximal_gradient(M, g, 2 * rp.TotalVariation(alphas, beta=0.001), start)
    assert together.success.all()
    for alpha, x in zip(alphas, together.x, strict=True):
        assert_array_equal(
            rp.proximal_gradient(M, g, rp.TotalVariation(2 * alpha, beta=0.002), start).x, x
        )


def test_a_step_rule_gets_whole_proxes(rng):
    data, M = rng.standard_normal((6, 7)), rp.Power(E, 6, 7)
    g, h = squares(np.eye(42), data, data.shape), rp.TotalVariation(0.3)
    result = rp.proximal_gradient(M, g, h, 0 * data, step=rp.steps.Constant(0.7))
    assert_allclose(result.x, rp.denoise_tv(E, data, 0.3).x, atol=1e-5)


def test_a_data_term_with_kinks_brings_no_false_success(rng):
    data, M = rng.standard_normal((6, 7)), rp.Power(E, 6, 7)
    g = rp.Function(lambda x: np.abs(x - data).sum(), egrad=lambda x: np.sign(x - data))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.ConvergenceWarning)
        result = rp.proximal_gradient(M, g, rp.TotalVariation(0.2), 0 * data)
    least = rp.denoise_tv(E, data, 0.2, fidelity="distance").fun
    assert result.fun == pytest.approx(least, rel=1e-5 if result.success else 0.1)


def test_options_need_the_derivatives_of_the_log():
    M = rp.Power(rp.Grassmann(4, 2), 3)
    with pytest.raises(ValueError, match="no derivatives of its log"):
        rp.TotalVariation(beta=1).value(M, M.random_point(rng=0))
