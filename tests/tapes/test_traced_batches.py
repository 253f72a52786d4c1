"""Traced objectives in the solvers, and data for each problem."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import traced

E = rp.Euclidean


def fit(h, A, b):
    return rp.Composed(h, rp.Map.linear(A, b))


def test_an_l1_cost_is_solved_exactly_as_its_composite(rng):
    B, signals = traced.tensor_signals(rng, 50)
    F = rp.Map.from_numpy(lambda D, y: np.exp(-B @ D.ravel()) - y, data=signals)
    ours, composed = (
        traced.fit_tensors(B, signals, "l1"),
        rp.minimize(rp.SPD(3), rp.Composed(rp.L1(), F), np.eye(3)),
    )
    assert_array_equal(ours.x, composed.x)
    model, (y,) = np.exp(-ours.x.reshape(50, 9) @ B.T), ours.multipliers
    assert abs((y * model) @ B).max() < 1e-7
    assert_allclose(
        np.sum(y * (model - signals), axis=1), abs(model - signals).sum(axis=1), rtol=1e-7
    )


def test_sums_of_kinks_and_squares_are_recognised(rng):
    A, b, w = rng.normal(size=(12, 4)), rng.normal(size=(3, 12)), rng.random((3, 12))
    both, hinge = (np.r_[A, -A], np.c_[b, -b]), fit(rp.L1(0.5), A, b)
    linear = rp.Function(
        lambda x, b: (A @ x - b).sum() / 2, egrad=lambda x, b: A.sum(0) / 2, data=b
    )
    for cost, same in [
        (lambda x, b, w: w @ abs(A @ x - b), fit(rp.L1(per_entry=w), A, b)),
        (lambda x, b, w: abs(A @ x - b).max(), fit(rp.Max(), *both)),
        (lambda x, b, w: -np.minimum(A @ x - b, b - A @ x).min() * 2, fit(rp.Max(2.0), *both)),
        (lambda x, b, w: np.maximum(A @ x - b, 0).sum() + x @ x, hinge + linear + rp.Squares(2.0)),
        (
            lambda x, b, w: np.average((A @ x - b) ** 2, weights=w) + np.linalg.norm(x, 1) / 5,
            fit(rp.Squares(2 / w.sum(1), per_entry=w), A, b) + rp.L1(0.2),
        ),
        (
            lambda x, b, w: np.sqrt(((A @ x - b).reshape(6, 2) ** 2).sum(1)).sum(),
            rp.Composed(
                rp.L21(),
                rp.Map(
                    lambda x, b: (A @ x - b).reshape(6, 2), lambda x, y, b: y.ravel() @ A, data=b
                ),
            ),
        ),
    ]:
        result = rp.minimize(E(4), rp.Function.from_numpy(cost, data=(b, w)), np.zeros(4))
        assert result.solvers == ("newton",)
        assert result.is_global.all()
        assert_allclose(result.fun, rp.minimize(E(4), same, np.zeros(4)).fun, rtol=1e-7)


def test_a_negative_weight_makes_no_convex_kink():
    f = rp.Function.from_numpy(lambda x, w: w * abs(x) + x**2, data=[-2.0])
    assert_allclose(rp.minimize(E(), f, 0.3).x, [1], atol=1e-7)


@pytest.mark.parametrize(
    "solve",
    [rp.gradient_descent, rp.quasi_newton, rp.trust_regions, rp.augmented_lagrangian, rp.newton],
)
def test_every_solver_takes_a_traced_function(solve, rng):
    M, A = rp.Product(rp.Sphere(4), rp.SPD(2), E(2)), np.diag([1.0, 2, 3, 4])

    def cost(x, shift):
        u, S, t = M.split(x)
        return u @ A @ u + np.trace(S) - np.linalg.slogdet(S)[1] + np.sum((t - shift) ** 2)

    shifts, x0 = rng.normal(size=(3, 2)), M.random_point(rng=rng)
    result = solve(M, rp.Function.from_numpy(cost, data=shifts), x0)
    assert_allclose(result.fun, 3, atol=1e-10)
    assert_allclose(M.split(result.x)[2], shifts, atol=1e-6)


def test_traced_terms_beside_others(rng):
    M, q = rp.Product(E(3), rp.Sphere(3)), np.array([2.0, -0.2, 1])
    g = rp.Function.from_numpy(lambda x: np.sum((x - q) ** 2) / 2)
    assert_allclose(rp.proximal_gradient(E(3), g, rp.L1(0.5), q).x, [1.5, 0, 0.5])
    kinked = rp.Function.from_numpy(lambda x: abs(x).sum())
    top = rp.Function.from_numpy(lambda u: -u[2])
    x = rp.minimize(
        M, rp.OnFactor(0, g + 0.5 * kinked) + rp.OnFactor(1, top), M.random_point(rng=rng)
    ).x
    assert_allclose(x, [1.5, 0, 0.5, 0, 0, 1], atol=1e-7)
    disc = rp.Composed(rp.Bounds(upper=1), rp.Map.from_numpy(lambda x: x @ x))
    for solve in rp.newton, rp.augmented_lagrangian:
        assert_allclose(solve(E(3), g + disc, np.zeros(3)).x, q / np.linalg.norm(q), atol=1e-6)


def test_a_large_traced_function_has_a_sparse_hessian():
    f = rp.Function.from_numpy(
        lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2) + np.sum((x - 1) ** 2)
    )
    result = rp.minimize(E(20_000), f, np.full(20_000, 0.7))
    assert result.solvers == ("newton",)
    assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.core
@pytest.mark.threads
@pytest.mark.parametrize("loss", ["squares", "l1", "huber"])
def test_a_bad_problem_spoils_no_other(loss, rng):
    B, signals = traced.tensor_signals(rng, 43)
    signals[::5] += rng.normal(0, 0.6, (9, 64))  # some of these end on the edge
    signals[7, 3], signals[20] = np.nan, np.inf
    with pytest.warns(rp.ConvergenceWarning, match="2 of 43"):
        batch = traced.fit_tensors(B, signals, loss)
    assert batch.status[7] is batch.status[20] is rp.Status.NON_FINITE
    for k in np.flatnonzero(batch.success):
        with rp.limit_threads(1):
            alone = traced.fit_tensors(B, signals[k : k + 1], loss)
        assert_array_equal(batch.x[k], alone.x[0])
        assert (batch.nit[k], batch.nfev[k]) == (alone.nit[0], alone.nfev[0])


def test_every_real_voxel_converges():
    scan = rp.datasets.load_dwi()
    result = traced.fit_scan(scan, scan.signals.reshape(1000, 65))
    assert result.success.all()
    assert result.fun.sum() <= 28_886_372  # DIPY's nonlinear fit has 28,932,131
    assert "have their infimum on the edge" in result.message


def test_tyler_estimators(rng):
    samples = traced.heavy_tailed(rng, 20)
    ours, theirs = traced.fit_tyler(samples).x, traced.tyler_fixed_point(samples)
    shapes = [S / np.trace(S, 0, 1, 2)[:, None, None] for S in (ours, theirs)]
    assert rp.SPD(8).dist(*shapes).max() < 1e-5


@pytest.mark.memory
def test_memory_follows_the_results():
    from benchmarks.harness import extra_memory

    setup = "from benchmarks.traced import *\n"
    setup += "B, data = tensor_signals(np.random.default_rng(0), 60_000)"
    assert extra_memory(setup, "fit_tensors(B, data, 'squares')") < 0.6


@pytest.mark.parametrize("kind", ["plain", "joined", "hessian", "map", "torch", "jax", "torch map"])
def test_python_functions_get_their_data(kind, rng):
    q, w = rng.normal(size=(2, 3, 4)), rng.uniform(1, 2, (1, 3))
    given = {"data": (q, w), "batch_ndim": 2}

    def cost(x, q, w):
        return w * ((x - q) ** 2).sum() + (x**2).sum()

    def egrad(x, q, w):
        return 2 * w * (x - q) + 2 * x

    if kind in ("torch", "jax", "torch map"):
        pytest.importorskip(kind.split()[0])
    maps = {
        "map": lambda: rp.Map(
            lambda x, q, w: w**0.5 * (x - q), lambda x, y, q, w: w**0.5 * y, **given
        ),
        "torch map": lambda: rp.Map.from_torch(lambda x, q, w: w**0.5 * (x - q), **given),
    }
    f = {
        "plain": lambda: rp.Function(cost, egrad=egrad, **given),
        "joined": lambda: rp.Function(lambda *a: (cost(*a), egrad(*a)), egrad=True, **given),
        "hessian": lambda: rp.Function(
            cost, egrad=egrad, hessian=lambda x, q, w: (2 * w + 2) * np.eye(4), **given
        ),
        "torch": lambda: rp.Function.from_torch(cost, **given),
        "jax": lambda: rp.Function.from_jax(cost, jit=True, **given),
    }.get(kind, lambda: rp.Composed(rp.Squares(), maps[kind]()) + rp.Squares())()
    for solve in rp.minimize, rp.trust_regions:
        assert_allclose(solve(E(4), f, np.zeros(4)).x, q * (w / (1 + w))[..., None], atol=1e-7)
