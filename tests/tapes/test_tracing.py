"""Traced functions, against NumPy and against differences."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import rprox as rp

from cases import MANIFOLDS, cluster, seeds

E = rp.Euclidean(3, 3)
C = np.array([[2.0, -1, 0.5], [0.3, 1.5, -2], [1, 0.2, 0.7]])


def filled(X):
    Y = np.zeros_like(X)
    Y[0] = X[1]
    Y[1:, ::2] += X[:2, 1:] ** 2
    Y[X > 0.5] = 0.25
    return Y


# Each takes a 3 x 3 matrix of moderate entries to another.
STEPS = [
    lambda X: 2 - X / 3 + X**3 / 9,
    lambda X: (1 + X**2) ** -1.5 + 2.0**X / 4 + (1 + X * X) ** np.tanh(X.T),
    lambda X: np.exp(X / 2) - np.expm1(-X / 3) + np.exp2(X / 4),
    lambda X: np.log(1 + X**2) + np.log1p(X**2) - np.log10(2 + X * X) + np.log2(3 + X**4),
    lambda X: np.sin(X) * np.cos(X.T) + np.tan(np.tanh(X)) + np.sqrt(1 + np.square(X)),
    lambda X: np.arcsin(np.tanh(X) / 2) + np.arccos(np.sin(X) / 2) + np.arctan2(X, 2 + X.T**2),
    lambda X: np.sinh(X / 3) + np.cosh(X / 4) + np.arcsinh(X) + np.arctan(X),
    lambda X: np.arccosh(2 + X**2) + np.arctanh(np.sin(X) / 2) + np.hypot(X, 1),
    lambda X: np.logaddexp(X, C) - special.expit(X),
    lambda X: abs(X - 0.1) + np.maximum(X, C) - np.minimum(X, 0.3) + np.clip(X, -0.4, 0.6),
    lambda X: np.where((X > 0.1) & ~(X > 2), np.sqrt(X), X**2),
    lambda X: X - X.mean(axis=0) + X.sum(1, keepdims=True) / 3 + X.max() - np.min(X, axis=1),
    lambda X: np.cumsum(X, axis=1) / 2 + np.prod(np.tanh(X), 0) + X.var(axis=0) + np.trace(X) / 3,
    lambda X: X @ C / 3 + np.dot(C, X[0]) / 3 + X[1] @ X / 3,
    lambda X: np.einsum("ij,kj,k->ik", X, X, C[0]) / 4 + np.einsum("...i,ii", X, C) / 3,
    lambda X: np.outer(X[0], X[:, 1]) + np.cross(X, C[::-1]) / 3,
    lambda X: np.stack([X[2], X[:, 0], np.diag(X)]).T[[0, 2, 1]].reshape(9)[::-1].reshape(3, -1),
    lambda X: np.concatenate([np.diff(X, axis=0), X[None, 0]]) + np.roll(np.triu(X), 1),
    lambda X: np.array([[X[0, 0], 1, X[1, 2] * 2], list(X[1]), np.cos(X[2])]) @ C + X,
    lambda X: (
        X / np.linalg.norm(X + C) + np.linalg.norm(X - C, axis=0) / np.linalg.norm(C[0] + X[0], 3)
    ),
    lambda X: np.linalg.solve(np.tanh(X) / 2 + 3 * C[[1, 2, 0]], X),
    lambda X: np.linalg.inv(np.tanh(X) / 2 + 3 * C[::-1]) + np.linalg.det(np.tanh(X)),
    lambda X: X + np.linalg.det(np.pad(np.sin(X), (0, 1), constant_values=0.5)),
    lambda X: X * np.prod(np.linalg.slogdet(np.tanh(X) / 2 + 3 * C[::-1])) / 4,
    lambda X: np.linalg.cholesky(X @ X.T + np.eye(3)),
    filled,
]


def chain(steps):
    def function(X):
        for k in steps:
            X = 2 * np.tanh(STEPS[k](X) / 2)
        return X

    return function


def differences(function, x, h=1e-6):
    axes = np.eye(x.size).reshape(-1, *x.shape)
    return np.array([(function(x + h * e) - function(x - h * e)) / (2 * h) for e in axes])


def check_derivatives(function, x, weights):
    def cost(X):
        return np.sum(weights * function(X))

    f = rp.Function.from_numpy(cost)
    value, gradient = f.value_and_grad(E, x)
    assert value == pytest.approx(cost(x), abs=1e-12)
    assert_allclose(gradient.ravel(), differences(cost, x), atol=1e-6)
    # Under a stiff spring, one step of each Newton method shows the Hessian that it used.
    H = differences(lambda X: f.grad(E, X).ravel(), x)
    stiffness = 30 * (1 + np.linalg.norm(H))
    g = rp.Function.from_numpy(
        lambda X: cost(X) + stiffness * (X.ravel() @ np.eye(9) / 2) @ (X - 2 * x).ravel()
    )
    exact = -np.linalg.solve(H + stiffness * np.eye(9), gradient.ravel())
    step = rp.newton(E, g, x, stop=rp.stop.MaxIter(1)).x - x
    return step.ravel(), exact


@pytest.mark.core
@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("k", range(len(STEPS)))
def test_each_function(k, rng):
    step, exact = check_derivatives(chain([k]), rng.normal(size=(3, 3)), rng.normal(size=(3, 3)))
    assert_allclose(step, exact, atol=1e-6 * np.linalg.norm(exact))


@pytest.mark.core
@pytest.mark.filterwarnings("ignore:invalid value")
@given(seeds, st.lists(st.integers(0, len(STEPS) - 1), min_size=2, max_size=5))
def test_random_expressions(seed, steps):
    rng = np.random.default_rng(seed)
    step, exact = check_derivatives(chain(steps), rng.normal(size=(3, 3)), rng.normal(size=(3, 3)))
    assert_allclose(step, exact, atol=1e-6 * np.linalg.norm(exact) + 1e-13)


def is_traced(M):
    parts = getattr(M, "factors", None) or [getattr(M, "manifold", None)]
    if parts[0] is not None:
        return all(map(is_traced, parts))
    return not isinstance(M, (rp.HPD, rp.Grassmann)) and rp.Rotations(5) != M


@pytest.mark.parametrize("M", list(filter(is_traced, MANIFOLDS)), ids=repr)
@pytest.mark.parametrize("spread", [1e-4, 0.5])
def test_geometry(M, spread, rng):
    p, q, r = cluster(M, 3, rng, spread)
    weights = rng.normal(size=M.shape)
    v = M.log(r, q)
    costs = [
        lambda x: M.dist(x, np.stack([q, r])).sum(),
        lambda x: np.sum(weights * M.log(x, q)) + np.sum(weights * M.log(r, x)),
        lambda x: (
            np.sum(weights * M.exp(r, v + M.log(r, x))) + M.dist(M.exp(x, M.log(x, q) / 2), r)
        ),
        lambda x: np.sum(weights * M.geodesic(x, q, 0.3)),
    ]
    u = M.random_tangent(p, rng=rng)
    for cost in costs:
        value, gradient = rp.Function.from_numpy(cost).value_and_grad(M, p)
        assert value == pytest.approx(cost(p), abs=1e-9)
        h = 1e-4 * spread
        slope = (cost(M.exp(p, h * u)) - cost(M.exp(p, -h * u))) / (2 * h)
        assert M.inner(p, gradient, u) == pytest.approx(slope, rel=1e-4, abs=1e-4)
    square = rp.Function.from_numpy(lambda x: M.dist(x, p) ** 2)
    assert M.norm(p, square.grad(M, p)) < 1e-12


@pytest.mark.parametrize("M", [rp.Sphere(3), rp.Hyperbolic(2), rp.SPD(3), rp.Rotations()], ids=repr)
def test_traced_centres(M, rng):
    points = np.stack([cluster(M, 7, rng) for _ in range(5)])
    for power, center in (2, rp.mean), (1, rp.median):
        f = rp.Function.from_numpy(lambda x, q, n=power: np.sum(M.dist(x, q) ** n), data=points)
        result = rp.minimize(M, f, points[:, 0])
        assert M.dist(result.x, center(M, points).x).max() < 1e-6
        assert result.nit.max() <= (8 if power == 2 else 40)


def test_a_repeated_eigenvalue_has_its_derivatives():
    M, q = rp.SPD(3), np.diag([2.0, 2, 5])
    f = rp.Function.from_numpy(lambda X: M.dist(X, q) ** 2 / 2)
    assert_allclose(f.grad(M, np.eye(3)), -np.diag(np.log([2, 2, 5])), atol=1e-14)
    assert rp.trust_regions(M, f, np.eye(3)).nit <= 2


def branches(x):
    return x[0] if x[1] > 0 else x[1]


def stores(x):
    y = np.zeros(2)
    y[0] = x[0]
    return y.sum()


def accumulates(x):
    y = np.zeros(2)
    y += x
    return y.sum()


@pytest.mark.parametrize(
    ("function", "line", "message"),
    [
        (branches, "if x[1] > 0", "Python if.*np.where"),
        (lambda x: max(x[0], 0), "max(x[0], 0)", "np.maximum"),
        (lambda x: math.exp(x[0]), "math.exp", "cannot become a Python number"),
        (lambda x: np.asarray(x, float).sum(), "asarray", "cannot become a Python number"),
        (stores, "y[0] = x[0]", "np.stack or np.zeros_like"),
        (accumulates, "y += x", r"a = a \+ b"),
        (lambda x: np.sort(x)[0], "np.sort", "sort is not traced.*from_torch"),
        (lambda x: np.linalg.eigvalsh(np.outer(x, x))[0], "eigvalsh", "eigvalsh is not traced"),
        (lambda x: special.erf(x).sum(), "special.erf", "erf is not traced"),
        (lambda x: x[x > 0].sum(), "x[x > 0]", "cannot be an index"),
        (lambda x: np.sum(x, where=[True, False]), "where=", "without 'where'"),
        (lambda x: abs(1j * x).sum(), "1j", "only real numbers"),
        (lambda x: rp.Sphere(2).inner([1, 0], x, x), "inner", "cannot take a traced value"),
        (lambda x: np.linalg.det(np.array([[x[0], 1], [1, x[1]]])), "det", "np.stack"),
        (
            lambda x: np.exp(np.outer(np.arange(3e3), np.arange(3e3) + x[0])).sum(),
            "outer",
            "2,000,000",
        ),
    ],
)
def test_errors_name_the_line_and_the_remedy(function, line, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        rp.minimize(rp.Euclidean(2), rp.Function.from_numpy(function), [1.0, 2.0])
    assert "test_tracing.py" in str(caught.value)
    assert line in str(caught.value)


def test_other_mistakes():
    M, kept = rp.Euclidean(2), []
    with pytest.raises(ValueError, match="must return one number"):
        rp.Function.from_numpy(np.exp).value(M, [1.0, 2.0])
    with pytest.raises(ValueError, match="needs real coordinates"):
        rp.Function.from_numpy(np.sum).value(rp.HPD(1), [[1.0]])
    with pytest.raises(ValueError, match="batch_ndim=0"):
        rp.Function.from_numpy(np.dot, data=(np.ones((3, 2)), np.ones((4, 2))))
    with pytest.raises(IndexError):
        rp.Function.from_numpy(lambda x: x[5]).value(M, [1.0, 2.0])
    rp.Function.from_numpy(lambda x: kept.append(x) or x[0]).value(M, [1.0, 2.0])
    with pytest.raises(TypeError, match="earlier trace"):
        rp.Function.from_numpy(lambda x: x @ kept[0]).value(M, [1.0, 2.0])


def test_a_traced_function_pickles_after_use():
    f = rp.Function.from_numpy(np.dot, data=[[1.0, 2.0], [3.0, 4.0]])
    values = f.value(rp.Euclidean(2), [1.0, 1.0])
    assert values.tolist() == [3, 7]
    assert pickle.loads(pickle.dumps(f)).value(rp.Euclidean(2), [1.0, 1.0]).tolist() == [3, 7]
