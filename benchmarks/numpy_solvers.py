"""rprox's methods in vectorised NumPy: the baselines of the speed table."""

import math
from collections.abc import Callable

import numpy as np

from benchmarks.reference import Array, Hyperboloid, Sphere, adjoint, matrix_function


def hyperbolic_l1_prox(x: Array, mu: float) -> Array:
    """The paper's fixed-point iteration, with its limit of 20 rounds."""
    t, sign, size = mu, np.sign(x), np.abs(x)
    for _ in range(20):
        p = sign * np.maximum(size - t, 0)
        p[-1] = x[-1] + t
        p /= math.sqrt(p[-1] ** 2 - p[:-1] @ p[:-1])
        d = math.acosh(max(p[-1] * x[-1] - p[:-1] @ x[:-1], 1 + 1e-15))
        t, previous = mu * math.sinh(d) / d, t
        if abs(t - previous) < 1e-10:
            break
    return p


def sparse_mean(
    points: Array, mu: float, x: Array, step: float, tol: float = 1e-7, *, fused: bool = False
) -> tuple[Array, int]:
    """Constant-step CRPG. The gradient is the mean of the logs or, if `fused`, two BLAS calls."""
    geometry, signature = Hyperboloid(), np.append(np.full(len(x) - 1, -1.0), 1.0)
    for iteration in range(5000):
        cosh = np.maximum(points @ (signature * x), 1 + 1e-15)
        ratio = np.arccosh(cosh) / np.sqrt(cosh**2 - 1)
        if fused:
            pull = (ratio @ points - (ratio @ cosh) * x) / len(points)
        else:
            pull = (ratio[:, None] * (points - cosh[:, None] * x)).mean(axis=0)
        following = hyperbolic_l1_prox(geometry.exp(x, step * pull), step * mu)
        if geometry.dist(x, following) <= tol * step:
            return x, iteration
        x = following
    return x, 5000


def threshold_rows(rows: Array, t: Array) -> Array:
    """Soft-threshold and normalise each row. One that would vanish keeps its largest entry."""
    kept = np.sign(rows) * np.maximum(np.abs(rows) - t, 0)
    norms = np.linalg.norm(kept, axis=1, keepdims=True)
    for i in np.flatnonzero(norms == 0):
        j = np.abs(rows[i]).argmax()
        kept[i, j], norms[i] = np.sign(rows[i, j]), 1
    return kept / norms


def sphere_l1_prox(rows: Array, mu: float) -> Array:
    t = np.full((len(rows), 1), mu)
    for _ in range(20):
        p = threshold_rows(rows, t)
        angle = np.arccos(np.minimum((p * rows).sum(axis=1, keepdims=True), 1))
        t, previous = mu * np.sinc(angle / np.pi), t
        if np.abs(t - previous).max() < 1e-10:
            break
    return p


class SparsePCA:
    """The objective, on the transpose of X so that each row is a unit vector."""

    def __init__(self, A: Array, components: int, mu: float) -> None:
        self.A, self.mu = A, mu
        values = np.append(np.linalg.svd(A, compute_uv=False), np.zeros(components))
        self.target = np.diag(values[:components] ** 2)
        self.step = 1 / (2 * (A**2).sum())

    def cost(self, rows: Array) -> float:
        scores = rows @ self.A.T
        return float(
            0.5 * ((scores @ scores.T - self.target) ** 2).sum() + self.mu * np.abs(rows).sum()
        )

    def gradient(self, rows: Array) -> Array:
        scores = rows @ self.A.T
        euclidean = 2 * (scores @ scores.T - self.target) @ scores @ self.A
        return euclidean - (euclidean * rows).sum(axis=1, keepdims=True) * rows

    def proximal_gradient_step(self, rows: Array) -> Array:
        return sphere_l1_prox(
            Sphere().exp(rows, -self.step * self.gradient(rows)), self.step * self.mu
        )

    def residual(self, rows: Array, following: Array) -> float:
        return float(np.linalg.norm(Sphere().dist(rows, following)) / self.step)

    def solve(
        self, x0: Array, advance: Callable[[Array], Array] | None = None, tol: float = 1e-7
    ) -> tuple[Array, int]:
        """Iterate `advance`, by default constant-step NCRPG, to a move of tol * step."""
        rows, advance = x0.T.copy(), advance or self.proximal_gradient_step
        for iteration in range(100_000):
            following = advance(rows)
            if self.residual(rows, following) <= tol:
                return rows.T, iteration
            rows = following
        return rows.T, 100_000


def denoise_tensors(data: Array, alpha: float, taus: Array) -> Array:
    """rprox's primal-dual iteration on SPD matrices with the given primal steps.

    Vectors are kept whitened, and one eigendecomposition serves an edge's log and its transport.
    """
    axes = data.ndim - 2
    x, factor = data.copy(), np.linalg.cholesky(data)
    fluxes, previous_net = np.zeros((axes, *data.shape)), np.zeros(data.shape)
    for tau in taus:
        inverse, net = np.linalg.inv(factor), np.zeros(data.shape)
        for axis in range(axes):
            tail = (slice(None),) * axis + (slice(None, -1),)
            head = (slice(None),) * axis + (slice(1, None),)
            relative = inverse[tail] @ factor[head]
            values, vectors = np.linalg.eigh(relative @ adjoint(relative))
            log = (vectors * np.log(values)[..., None, :]) @ adjoint(vectors)
            flux = fluxes[axis][tail] + 0.245 / (axes * tau) * log
            flux *= alpha / np.maximum(np.linalg.norm(flux, axis=(-2, -1), keepdims=True), alpha)
            rotation = (
                adjoint(relative) @ (vectors / np.sqrt(values)[..., None, :]) @ adjoint(vectors)
            )
            fluxes[axis][tail] = flux
            net[tail] += flux
            net[head] -= rotation @ flux @ adjoint(rotation)
        pull = matrix_function(inverse @ data @ adjoint(inverse), np.log)
        move = tau / (1 + tau) * (pull + 2 * net - previous_net)
        # Stepping the factor makes transport along the step the identity.
        factor, previous_net = factor @ matrix_function(move / 2, np.exp), net
        x = factor @ adjoint(factor)
    return x
