"""Geometry in plain NumPy, independent of rprox. Tests and benchmarks check results with it."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]


def adjoint(a: Array) -> Array:
    return a.swapaxes(-1, -2).conj()


def matrix_function(a: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(a)
    return (vectors * function(values)[..., None, :]) @ adjoint(vectors)


class SPD:
    """Also for Hermitian matrices."""

    @staticmethod
    def whiten(p: Array, v: Array) -> Array:
        inverse = np.linalg.inv(np.linalg.cholesky(p))
        return inverse @ v @ adjoint(inverse)

    @staticmethod
    def _through(p: Array, v: Array, function: Callable[[Array], Array]) -> Array:
        factor = np.linalg.cholesky(p)
        inverse = np.linalg.inv(factor)
        return factor @ matrix_function(inverse @ v @ adjoint(inverse), function) @ adjoint(factor)

    def exp(self, p: Array, v: Array) -> Array:
        return self._through(p, v, np.exp)

    def log(self, p: Array, q: Array) -> Array:
        return self._through(p, q, np.log)

    def inner(self, p: Array, u: Array, v: Array) -> Array:
        return (self.whiten(p, u).conj() * self.whiten(p, v)).real.sum(axis=(-2, -1))

    def dist(self, p: Array, q: Array) -> Array:
        return np.linalg.norm(np.log(np.linalg.eigvalsh(self.whiten(p, q))), axis=-1)

    def transport(self, p: Array, q: Array, v: Array) -> Array:
        carrier = self._through(p, q, np.sqrt) @ np.linalg.inv(p)
        return carrier @ v @ adjoint(carrier)


class Hyperboloid:
    """Curvature -1, time last."""

    def inner(self, p: Array, u: Array, v: Array) -> Array:
        return (u[..., :-1] * v[..., :-1]).sum(axis=-1) - u[..., -1] * v[..., -1]

    def exp(self, p: Array, v: Array) -> Array:
        length = np.sqrt(np.maximum(self.inner(p, v, v), 1e-300))[..., None]
        q = np.cosh(length) * p + np.sinh(length) / length * v
        q[..., -1] = np.sqrt(1 + (q[..., :-1] ** 2).sum(axis=-1))
        return q

    def dist(self, p: Array, q: Array) -> Array:
        return 2 * np.arcsinh(np.sqrt(np.maximum(self.inner(p, q - p, q - p), 0)) / 2)

    def log(self, p: Array, q: Array) -> Array:
        d = np.maximum(self.dist(p, q), 1e-300)[..., None]
        return d / np.sinh(d) * (q - p - 2 * np.sinh(d / 2) ** 2 * p)

    def transport(self, p: Array, q: Array, v: Array) -> Array:
        return v + (self.inner(p, q, v) / (1 - self.inner(p, p, q)))[..., None] * (p + q)


class Sphere:
    def inner(self, p: Array, u: Array, v: Array) -> Array:
        return (u * v).sum(axis=-1)

    def exp(self, p: Array, v: Array) -> Array:
        angle = np.linalg.norm(v, axis=-1, keepdims=True)
        return np.cos(angle) * p + np.sinc(angle / np.pi) * v

    def dist(self, p: Array, q: Array) -> Array:
        return 2 * np.arctan2(np.linalg.norm(p - q, axis=-1), np.linalg.norm(p + q, axis=-1))

    def log(self, p: Array, q: Array) -> Array:
        tangent = q - p - self.inner(p, p, q - p)[..., None] * p
        return tangent / np.sinc(self.dist(p, q) / np.pi)[..., None]

    def transport(self, p: Array, q: Array, v: Array) -> Array:
        return v - (self.inner(p, q, v) / (1 + self.inner(p, p, q)))[..., None] * (p + q)


class Euclidean:
    def inner(self, p: Array, u: Array, v: Array) -> Array:
        return (u * v).sum(axis=-1)

    def exp(self, p: Array, v: Array) -> Array:
        return p + v

    def dist(self, p: Array, q: Array) -> Array:
        return np.linalg.norm(q - p, axis=-1)

    def log(self, p: Array, q: Array) -> Array:
        return q - p

    def transport(self, p: Array, q: Array, v: Array) -> Array:
        return v


class Circle:
    def inner(self, p: Array, u: Array, v: Array) -> Array:
        return u * v

    def log(self, p: Array, q: Array) -> Array:
        return np.angle(np.exp(1j * (q - p)))

    def dist(self, p: Array, q: Array) -> Array:
        return np.abs(self.log(p, q))


Geometry: TypeAlias = SPD | Hyperboloid | Sphere | Euclidean | Circle


def norm(geometry: Geometry, p: Array, v: Array) -> Array:
    return np.sqrt(np.maximum(geometry.inner(p, v, v), 0))


def mean_gradient(
    geometry: Geometry, x: Array, points: Array, weights: Array | None = None
) -> Array:
    return -np.average(geometry.log(x, points), axis=0, weights=weights)


def mean_residual(
    geometry: Geometry, x: Array, points: Array, weights: Array | None = None
) -> float:
    return float(norm(geometry, x, mean_gradient(geometry, x, points, weights)))


def median_residual(
    geometry: Geometry, x: Array, points: Array, weights: Array | None = None
) -> float:
    """The norm of the shortest subgradient."""
    shares = np.full(len(points), 1 / len(points)) if weights is None else weights / weights.sum()
    distances = geometry.dist(x, points)
    apart = distances > 1e-12
    pull = np.tensordot(shares[apart] / distances[apart], geometry.log(x, points[apart]), 1)
    return max(float(norm(geometry, x, pull) - shares[~apart].sum()), 0.0)


def l1_violation(x: Array, gradient: Array, weight: float) -> float:
    """How far a point of the hyperboloid is from stationary for g + weight * |x|_1.

    In the spatial coordinates s, the cost is g + weight * (|s|_1 + sqrt(1 + |s|^2)).
    """
    s, time = x[:-1], x[-1]
    slopes = gradient[:-1] + (weight - gradient[-1]) * s / time
    return float(
        np.where(s == 0, np.abs(slopes) - weight, np.abs(slopes + weight * np.sign(s))).max()
    )


def tv_cost(geometry: Geometry, x: Array, data: Array, alpha: float, axes: int) -> float:
    cost = 0.5 * (geometry.dist(x, data) ** 2).sum()
    for axis in range(axes):
        line = np.moveaxis(x, axis, 0)
        cost += alpha * geometry.dist(line[:-1], line[1:]).sum()
    return float(cost)


def minkowski_table(P: Array, Q: Array) -> Array:
    """The hyperbolic cosines of all distances, by one matrix product."""
    return (P * np.append(-np.ones(P.shape[1] - 1), 1)) @ Q.T


def ball_to_hyperboloid(ball: Array) -> Array:
    squares = (ball**2).sum(axis=-1, keepdims=True)
    return np.concatenate([2 * ball, 1 + squares], axis=-1) / (1 - squares)
