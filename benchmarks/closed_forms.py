"""The other manifolds in batched NumPy, as a user would write them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import reference
from benchmarks.reference import Array, adjoint, matrix_function


def dots(a: Array, b: Array, axis: int = -1) -> Array:
    return np.sum(a * b, axis=axis, keepdims=True)


class Embedded:
    """A geometry whose distance is the length of the log."""

    axes: tuple[int, ...] = (-2, -1)
    log: Callable[[Array, Array], Array]

    def inner(self, p: Array, u: Array, v: Array) -> Array:
        return np.sum(u * v, axis=self.axes)

    def dist(self, p: Array, q: Array) -> Array:
        v = self.log(p, q)
        return np.sqrt(self.inner(p, v, v))


class Circle(reference.Circle):
    def exp(self, p: Array, v: Array) -> Array:
        return self.log(np.zeros(()), p + v)

    def transport(self, p: Array, q: Array, v: Array) -> Array:
        return v.copy()


class PositiveOrthant(Embedded):
    def inner(self, p: Array, u: Array, v: Array) -> Array:
        return np.sum(u * v / p**2, axis=-1)

    def exp(self, p: Array, v: Array) -> Array:
        return p * np.exp(v / p)

    def log(self, p: Array, q: Array) -> Array:
        return p * np.log(q / p)

    def dist(self, p: Array, q: Array) -> Array:
        return np.linalg.norm(np.log(q / p), axis=-1)

    def transport(self, p: Array, q: Array, v: Array) -> Array:
        return v * q / p


class PoincareBall(Embedded):
    @staticmethod
    def _add(a: Array, b: Array) -> Array:
        ab, aa, bb = dots(a, b), dots(a, a), dots(b, b)
        return ((1 + 2 * ab + bb) * a + (1 - aa) * b) / (1 + 2 * ab + aa * bb)

    def inner(self, p: Array, u: Array, v: Array) -> Array:
        return (4 * dots(u, v) / (1 - dots(p, p)) ** 2)[..., 0]

    def exp(self, p: Array, v: Array) -> Array:
        length = np.sqrt(dots(v, v)) + 1e-300
        return self._add(p, np.tanh(length / (1 - dots(p, p))) * v / length)

    def log(self, p: Array, q: Array) -> Array:
        w = self._add(-p, q)
        length = np.sqrt(dots(w, w)) + 1e-300
        return (1 - dots(p, p)) * np.arctanh(length) * w / length

    def dist(self, p: Array, q: Array) -> Array:
        return np.arccosh(1 + 2 * dots(p - q, p - q) / (1 - dots(p, p)) / (1 - dots(q, q)))[..., 0]


class LogEuclidean:
    @staticmethod
    def _log_and_slope(p: Array) -> tuple[Array, Callable[[Array, int], Array]]:
        """Return logm(p), and a function that applies a power of its derivative."""
        values, vectors = np.linalg.eigh(p)
        logs = np.log(values)
        gaps = values[..., :, None] - values[..., None, :]
        slopes = np.where(
            gaps == 0, 1 / values[..., None], (logs[..., :, None] - logs[..., None, :]) / gaps
        )

        def apply(v: Array, power: int) -> Array:
            return vectors @ (slopes**power * (adjoint(vectors) @ v @ vectors)) @ adjoint(vectors)

        return (vectors * logs[..., None, :]) @ adjoint(vectors), apply

    def exp(self, p: Array, v: Array) -> Array:
        log, slope = self._log_and_slope(p)
        return matrix_function(log + slope(v, 1), np.exp)

    def log(self, p: Array, q: Array) -> Array:
        log, slope = self._log_and_slope(p)
        return slope(matrix_function(q, np.log) - log, -1)

    def dist(self, p: Array, q: Array) -> Array:
        difference = matrix_function(p, np.log) - matrix_function(q, np.log)
        return np.linalg.norm(difference, axis=(-2, -1))

    def transport(self, p: Array, q: Array, v: Array) -> Array:
        return self._log_and_slope(q)[1](self._log_and_slope(p)[1](v, 1), -1)

    def mean(self, points: Array) -> Array:
        return matrix_function(matrix_function(points, np.log).mean(axis=0), np.exp)


class Spheres(Embedded):
    """Unit vectors along one axis of a matrix."""

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def exp(self, p: Array, v: Array) -> Array:
        angle = np.sqrt(dots(v, v, self.axis))
        return np.cos(angle) * p + np.sinc(angle / np.pi) * v

    def log(self, p: Array, q: Array) -> Array:
        cosine = np.minimum(dots(p, q, self.axis), 1)
        return (q - cosine * p) / np.sinc(np.arccos(cosine) / np.pi)

    def dist(self, p: Array, q: Array) -> Array:
        return np.linalg.norm(np.arccos(dots(p, q, self.axis)), axis=(-2, -1))

    def transport(self, p: Array, q: Array, v: Array) -> Array:
        return v - dots(q, v, self.axis) / (1 + dots(p, q, self.axis)) * (p + q)


class Rotations(Embedded):
    """Through `eigh` of symmetric parts, which holds short of half turns."""

    def inner(self, p: Array, u: Array, v: Array) -> Array:
        return super().inner(p, u, v) / 2

    def exp(self, p: Array, v: Array) -> Array:
        skew = adjoint(p) @ v
        if p.shape[-1] == 3:
            return p @ Rotation.from_rotvec(skew[..., [2, 0, 1], [1, 2, 0]]).as_matrix()
        squares, axes = np.linalg.eigh(adjoint(skew) @ skew)
        angles = np.sqrt(np.abs(squares))[..., None, :]
        return (p @ axes * np.cos(angles) + v @ axes * np.sinc(angles / np.pi)) @ adjoint(axes)

    def log(self, p: Array, q: Array) -> Array:
        turn = adjoint(p) @ q
        even = (turn + adjoint(turn)) / 2

        def ratio(cosine: Array) -> Array:
            return 1 / np.sinc(np.arccos(np.minimum(cosine, 1)) / np.pi)

        if p.shape[-1] == 3:
            return p @ (turn - even) * ratio(np.einsum("...ii", turn)[..., None, None] / 2 - 0.5)
        return p @ (turn - even) @ matrix_function(even, ratio)


class Grassmann(Embedded):
    """Through `eigh` of the small products, which holds short of right angles."""

    def exp(self, p: Array, v: Array) -> Array:
        squares, axes = np.linalg.eigh(adjoint(v) @ v)
        angles, back = np.sqrt(np.abs(squares))[..., None, :], adjoint(axes)
        return p @ (axes * np.cos(angles) @ back) + v @ (axes * np.sinc(angles / np.pi) @ back)

    def log(self, p: Array, q: Array) -> Array:
        overlap = adjoint(p) @ q

        def ratio(square: Array) -> Array:
            cosine = np.sqrt(np.minimum(square, 1))
            return 1 / (cosine * np.sinc(np.arccos(cosine) / np.pi))

        turn = matrix_function(adjoint(overlap) @ overlap, ratio) @ adjoint(overlap)
        return (q - p @ overlap) @ turn

    def dist(self, p: Array, q: Array) -> Array:
        overlap = adjoint(p) @ q
        squares = np.minimum(np.linalg.eigvalsh(adjoint(overlap) @ overlap), 1)
        return np.linalg.norm(np.arccos(np.sqrt(squares)), axis=-1)


class Stiefel:
    def retract(self, p: Array, v: Array) -> Array:
        y = p + v
        return y @ matrix_function(adjoint(y) @ y, lambda square: square**-0.5)

    def to_tangent(self, p: Array, v: Array) -> Array:
        overlap = adjoint(p) @ v
        return v - p @ (overlap + adjoint(overlap)) / 2


class Pair(Embedded):
    """The product of two geometries of vectors, each in one half of the entries."""

    axes = (-1,)

    def __init__(self, first: Any, second: Any) -> None:
        self.factors = first, second

    def _each(self, name: str, *arrays: Array) -> Array:
        halves = zip(*(np.split(array, 2, axis=-1) for array in arrays), strict=True)
        pairs = zip(self.factors, halves, strict=True)
        return np.concatenate([getattr(factor, name)(*own) for factor, own in pairs], axis=-1)

    def exp(self, p: Array, v: Array) -> Array:
        return self._each("exp", p, v)

    def log(self, p: Array, q: Array) -> Array:
        return self._each("log", p, q)

    def transport(self, p: Array, q: Array, v: Array) -> Array:
        return self._each("transport", p, q, v)
