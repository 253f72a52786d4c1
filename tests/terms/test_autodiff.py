"""Objectives and maps that PyTorch and JAX differentiate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

A = np.random.default_rng(0).standard_normal((6, 3))
E3 = rp.Euclidean(3)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_split_and_join_stay_differentiable(library, rng):
    pytest.importorskip(library)
    M = rp.Product(rp.Sphere(3), rp.HPD(2), rp.Euclidean())
    other = rp.Product(rp.HPD(2), rp.Euclidean(), rp.Euclidean(2))

    def cost(x):
        u, H, t = M.split(x)
        return u[0] * t + (other.join(H @ H, t, [1.0, 2.0]) ** 2).sum()

    f, x = getattr(rp.Function, f"from_{library}")(cost), M.random_point(rng=rng)
    v = M.random_tangent(x, rng=rng)
    slope = (cost(M.exp(x, 1e-6 * v)) - cost(M.exp(x, -1e-6 * v))) / 2e-6
    assert f.value(M, x) == pytest.approx(cost(x))
    assert M.inner(x, f.grad(M, x), v) == pytest.approx(slope, rel=1e-6)


def test_calls_that_would_detach(torch, rng):
    M = rp.Sphere(3)
    x, q = M.random_point(2, rng=rng)
    for call in [
        lambda x: M.dist(x, q),
        lambda x: M.log(q, 1 * x)[0],
        lambda x: M.geodesic(q, q, x[0])[0],
        lambda x: rp.mean(M, [x, x]).fun,
        lambda x: rp.L1().value(M, x),
    ]:
        with pytest.raises(TypeError, match=r"rprox\.torch"):
            rp.minimize(M, rp.Function.from_torch(lambda x, call=call: x[0] + call(x)), x)
    learnt = torch.tensor(q, requires_grad=True)
    f = rp.Function.from_torch(lambda x: rp.torch.dist(M, x, M.project(learnt)) ** 2)
    assert_allclose(rp.trust_regions(M, f, x).x, q, atol=1e-7)


def test_a_call_on_a_jax_tracer(jax):
    f = rp.Function.from_jax(lambda x: x[0] + E3.dist(x, np.ones(3)))
    with pytest.raises(TypeError, match=r"jax\.numpy.*rprox\.torch"):
        f.grad(E3, np.zeros(3))


def without_second_derivative(kind):
    """Return the library and the map x -> x^3."""
    if kind == "custom_vjp":
        jax = pytest.importorskip("jax")
        cube = jax.custom_vjp(lambda x: x**3)
        cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
        return "jax", cube
    torch = pytest.importorskip("torch")

    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**3

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, g):
            return 3 * ctx.saved_tensors[0] ** 2 * g

    origin = torch.zeros(1, 1, dtype=torch.float64)
    return "torch", {
        "once": Cube.apply,
        "cdist": lambda x: x * torch.cdist(x[:, None], origin)[:, 0] ** 2,
        "rprox": lambda x: x * rp.torch.dist(rp.Euclidean(), x, 0.0) ** 2,
    }[kind]


@pytest.mark.parametrize("kind", ["once", "cdist", "rprox", "custom_vjp"])
def test_differences_stand_in_for_second_derivatives(kind):
    library, cube = without_second_derivative(kind)
    f = getattr(rp.Function, f"from_{library}")(lambda x: ((cube(x) - 8) ** 2).sum())
    F, x0 = getattr(rp.Map, f"from_{library}")(cube), np.array([1.0, 1.5, 3.0])
    assert_allclose(rp.trust_regions(E3, f, x0).x, 2)
    assert_allclose(rp.minimize(E3, f + rp.Bounds(upper=[1.8, 9, 9]), x0).x, [1.8, 2, 2], 1e-6)
    pull = rp.SquaredDistances([[5.0, 5, 0.5]])
    found = rp.minimize(E3, pull + rp.Composed(rp.Bounds(upper=1), F), x0)
    assert_allclose(found.x, [1, 1, 0.5], 1e-6)


def test_maps_of_numbers_and_of_conjugates(torch):
    square = rp.Composed(rp.Bounds(upper=4), rp.Map.from_torch(lambda x: x**2))
    found = rp.minimize(rp.Euclidean(), rp.SquaredDistances([5.0]) + square, 1.0)
    assert found.x == pytest.approx(2)
    M = rp.HPD(2)
    F = rp.Map.from_torch(lambda X: X.conj().imag.flatten()[1:2])
    target = np.array([[2, 1j], [-1j, 2]])
    found = rp.minimize(M, rp.SquaredDistances([target]) + rp.Composed(rp.Bounds(0), F), np.eye(2))
    assert_allclose(found.x, np.sqrt(3) * np.eye(2), atol=1e-6)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("seen_before", [False, True])
def test_numpy_constants_keep_their_precision_in_jax(jax, jit, seen_before):
    B = A.copy()

    def cost(x):
        return ((B @ x - 1) ** 2).sum() + jax.numpy.dot(B, x)[0] ** 2

    own = jax.jit(cost)
    if seen_before:
        own(np.ones(3, np.float32))
    f = rp.Function.from_jax(cost, jit=jit)
    best = np.linalg.solve(A.T @ A + np.outer(A[0], A[0]), A.sum(axis=0))
    assert_allclose(rp.trust_regions(E3, f, np.ones(3), tol=1e-12).x, best, 1e-11)
    value = own(best.astype(np.float32))
    assert value.dtype == np.float32
    assert value == pytest.approx(f.value(E3, best), rel=1e-5)


@pytest.mark.parametrize("solver", [rp.quasi_newton, rp.gradient_descent, rp.minimize])
def test_an_objective_in_single_precision(solver):
    def in_precision(dtype):
        B = A.astype(dtype)
        return rp.Function(
            lambda x: float(np.sum((B @ x.astype(dtype) - 1) ** 2)),
            egrad=lambda x: 2 * B.T @ (B @ x.astype(dtype) - 1),
        )

    with pytest.warns(rp.ConvergenceWarning, match="float32, so compute it in float64"):
        solver(E3, in_precision(np.float32) / 3, np.ones(3), tol=1e-10)
    found = solver(E3, in_precision(np.float64) / 3, np.ones(3), tol=1e-10)
    assert_allclose(found.x, np.linalg.lstsq(A, np.ones(6), rcond=None)[0], atol=1e-8)
