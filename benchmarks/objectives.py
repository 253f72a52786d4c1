"""Objectives written in Python, for the quasi-Newton benchmarks and tests."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import rprox as rp

from benchmarks.reference import Array


class Problem(NamedTuple):
    name: str
    M: rp.Manifold
    cost: Callable[[Array], float]
    egrad: Callable[[Array], Array]
    x0: Array

    @property
    def f(self) -> rp.Function:
        return rp.Function(self.cost, egrad=self.egrad)

    @property
    def joined(self) -> rp.Function:
        """For a quadratic form, whose gradient gives its value."""

        def both(x: Array) -> tuple[float, Array]:
            gradient = self.egrad(x)
            return np.einsum("i,i", x.ravel(), gradient.ravel()) / 2, gradient

        return rp.Function(both, egrad=True)


def _symmetric(values: Array, rng: np.random.Generator) -> Array:
    vectors = np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]
    return (vectors * values) @ vectors.T


def smooth_problems(seed: int) -> Iterator[Problem]:
    rng = np.random.default_rng(seed)

    def problem(
        name: str, M: rp.Manifold, cost: Callable[..., float], egrad: Callable[..., Array]
    ) -> Problem:
        return Problem(name, M, cost, egrad, M.random_point(rng=rng))

    def trace(name: str, M: rp.Manifold, values: Array, weights: Array | float = 1.0) -> Problem:
        A = _symmetric(values, rng)
        return problem(
            name, M, lambda x: np.vdot(x, A @ x * weights), lambda x: 2 * A @ x * weights
        )

    yield trace("least eigenvector", rp.Sphere(100), np.linspace(0, 1, 100))
    yield trace("the same, condition 1e4", rp.Sphere(100), np.geomspace(1e-3, 10, 100))
    yield trace("invariant subspace", rp.Grassmann(60, 4), np.linspace(0, 1, 60))
    yield trace("Brockett cost", rp.Stiefel(40, 4), np.linspace(0, 1, 40), np.arange(1.0, 5))

    B, C = _symmetric(np.geomspace(0.1, 3, 30), rng), rng.standard_normal((30, 3))
    yield problem(
        "weighted Procrustes",
        rp.Stiefel(30, 3),
        lambda x: np.sum((B @ x - C) ** 2) / 2,
        lambda x: B @ (B @ x - C),
    )

    W = np.triu(rng.random((50, 50)) < 0.2, 1) * 1.0
    W += W.T
    yield problem(
        "maximum cut", rp.Oblique(6, 50), lambda x: np.vdot(x, x @ W) / 2, lambda x: x @ W
    )

    samples = rng.standard_t(3, (200, 8)) @ _symmetric(np.geomspace(0.1, 3, 8), rng)

    def scatter_cost(x: Array) -> float:
        squares = np.sum(samples @ np.linalg.inv(x) * samples, axis=1)
        return np.linalg.slogdet(x)[1] + 11 * np.log1p(squares / 3).mean()

    def scatter_gradient(x: Array) -> Array:
        inverse = np.linalg.inv(x)
        white = samples @ inverse
        return inverse - 11 / 200 * (white.T / (3 + np.sum(white * samples, axis=1))) @ white

    yield problem("Student scatter matrix", rp.SPD(8), scatter_cost, scatter_gradient)

    T = _symmetric(np.geomspace(0.2, 4, 6), rng)
    yield problem(
        "nearest SPD matrix, ill-conditioned",
        rp.SPD(6),
        lambda x: np.sum((x - T) ** 2) / 2,
        lambda x: x - T,
    )

    def rosenbrock_gradient(x: Array) -> Array:
        bend = 200 * (x[1:] - x[:-1] ** 2)
        return np.append(2 * (x[:-1] - 1) - 2 * x[:-1] * bend, 0) + np.append(0, bend)

    yield problem(
        "Rosenbrock",
        rp.Euclidean(10),
        lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2),
        rosenbrock_gradient,
    )

    Z = (
        rng.choice([-1, 1], (300, 1))
        * (rng.standard_normal((300, 30)) + 0.3)
        * np.geomspace(0.1, 5, 30)
    )
    yield problem(
        "logistic regression, ill-conditioned",
        rp.Euclidean(30),
        lambda x: np.logaddexp(0, -Z @ x).mean(),
        lambda x: -Z.T @ (1 - np.tanh(Z @ x / 2)) / 600,
    )


def largest_distance(M: rp.Manifold, points: Array) -> rp.Function:
    def subgradient(x: Array) -> Array:
        distances = M.dist(x, points)
        return -M.log(x, points[distances.argmax()]) / distances.max()

    return rp.Function(lambda x: M.dist(x, points).max(), grad=subgradient)


def graph_problems(seed: int) -> Iterator[Problem]:
    """-<X, L X> / 10, for the Laplacian L of a random graph of mean degree 4."""
    from scipy import sparse

    rng = np.random.default_rng(seed)

    def problem(M: rp.Manifold, nodes: int) -> Problem:
        ends = tuple(rng.integers(nodes, size=(2, 2 * nodes)))
        W = sparse.csr_array((np.ones(2 * nodes), ends), shape=(nodes, nodes))
        L = sparse.csr_array(sparse.csgraph.laplacian(W + W.T)) / -10
        times = (lambda x: (L @ x.T).T) if isinstance(M, rp.Oblique) else (lambda x: L @ x)
        axes = list(range(len(M.shape)))
        return Problem(
            f"`{type(M).__name__}({', '.join(map(str, M.shape))})`",
            M,
            lambda x: np.einsum(x, axes, times(x), axes, []),  # no BLAS, so no threads to choose
            lambda x: 2 * times(x),
            M.random_point(rng=rng),
        )

    yield problem(rp.Sphere(50000), 50000)
    yield problem(rp.Grassmann(5000, 10), 5000)
    yield problem(rp.Stiefel(1000, 20), 1000)
    yield problem(rp.Oblique(20, 5000), 5000)
