"""The operations of the built-in manifolds, in traced arithmetic.

Each geometry gives three things: the log in orthonormal coordinates, the way from those to a
tangent vector, and exp. All are smooth where two points meet, so a squared distance is a sum of
squares.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rprox._tracing.arrays import TraceError, apply, traced
from rprox._tracing.linalg import cholesky, inverse
from rprox._tracing.spectral import expm, logm, symmetric
from rprox.manifolds import (
    SPD,
    Circle,
    Euclidean,
    Hyperbolic,
    LogEuclidean,
    Oblique,
    PoincareBall,
    Poses,
    PositiveOrthant,
    Power,
    Product,
    Rotations,
    Sphere,
)

_SMALL = 1e-3  # below this squared angle, series replace the quotients that cancel


class Geometry(NamedTuple):
    """Each function takes the manifold and a point first."""

    coordinates: Callable[..., Any]  # of the log of another point
    tangent: Callable[..., Any]  # from those coordinates
    exp: Callable[..., Any]


def _dot(a: Any, b: Any) -> Any:
    return (a * b).sum(-1, keepdims=True)


def _even(z: Any, formula: Callable[[Any], Any], *series: float) -> Any:
    """A smooth function of z, given by a formula in its root and by its first coefficients."""
    near = sum(coefficient * z**k for k, coefficient in enumerate(series))
    return np.where(z < _SMALL, near, formula(np.sqrt(z)))


def _sinc(z: Any, sign: int) -> Any:
    """sin(t) / t for z = t^2, or with a sign of 1 sinh(t) / t."""
    sine = np.sinh if sign > 0 else np.sin
    return _even(z, lambda t: sine(t) / t, 1, sign / 6, 1 / 120, sign / 5040)


def _versine(z: Any, sign: int) -> Any:
    """(1 - cos t) / t^2, or (cosh t - 1) / t^2."""
    return _sinc(z / 4, sign) ** 2 / 2


def _arctangent_ratio(sine_square: Any, cosine: Any) -> Any:
    """An angle over its sine, from a multiple of both its sine and its cosine."""
    z = sine_square / (cosine * cosine)
    near = sum((-z) ** k / (2 * k + 1) for k in range(5)) / cosine
    sine = np.sqrt(sine_square)
    return np.where((z < _SMALL) & (cosine > 0), near, np.arctan2(sine, cosine) / sine)


def _arcsinh_ratio(z: Any) -> Any:
    return _even(z, lambda s: np.arcsinh(s) / s, 1, -1 / 6, 3 / 40, -5 / 112, 35 / 1152)


def _wrapped(M: Circle, angle: Any) -> Any:
    return angle - M.period * np.floor(angle / M.period + 0.5)


def _sphere_log(M: Any, p: Any, q: Any) -> Any:
    across = (q - p) - _dot(p, q - p) * p
    return _arctangent_ratio(_dot(across, across), _dot(p, q)) * across


def _sphere_exp(M: Any, p: Any, v: Any) -> Any:
    v = v - _dot(p, v) * p
    z = _dot(v, v)
    return p + _sinc(z, -1) * v - z * _versine(z, -1) * p


# Hyperbolic space of curvature -1, in the spatial coordinates of the hyperboloid.
def _time(x: Any) -> Any:
    return np.sqrt(1 + _dot(x, x))


def _spatial(M: Hyperbolic, x: Any) -> Any:
    return (x[..., :-1] if M.time == "last" else x[..., 1:]) / M._radius


def _with_time(M: Hyperbolic, x: Any, time: Any) -> Any:
    return M._radius * np.concatenate([x, time] if M.time == "last" else [time, x], -1)


def _hyperbolic_log(M: Hyperbolic, p: Any, q: Any) -> Any:
    """q after the boost that takes p to the origin has the length sinh(d)."""
    p, q = _spatial(M, p), _spatial(M, q)
    rise = _dot(q - p, q + p) / (_time(q) + _time(p))
    moved = (q - p) + (_dot(p, q - p) / (1 + _time(p)) - rise) * p
    return M._radius * _arcsinh_ratio(_dot(moved, moved)) * moved


def _hyperbolic_tangent(M: Hyperbolic, p: Any, u: Any) -> Any:
    p, u = _spatial(M, p), u / M._radius
    return _with_time(M, u + _dot(p, u) / (1 + _time(p)) * p, _dot(p, u))


def _hyperbolic_exp(M: Hyperbolic, p: Any, v: Any) -> Any:
    p, v = _spatial(M, p), _spatial(M, v)
    u = v - _dot(p, v) / (_time(p) * (1 + _time(p))) * p
    z = _dot(u, u)
    x = p + _sinc(z, 1) * v + z * _versine(z, 1) * p
    return _with_time(M, x, _time(x))


def _moebius(a: Any, b: Any) -> Any:
    """The sum in the unit ball, written in a + b to keep the digits of close opposites."""
    gap = a + b
    return (_dot(gap, gap) * a + (1 - _dot(a, a)) * gap) / (
        _dot(gap, gap) + (1 - _dot(a, a)) * (1 - _dot(b, b))
    )


def _ball_log(M: PoincareBall, p: Any, q: Any) -> Any:
    moved = _moebius(-p / M._radius, q / M._radius)
    ratio = _even(_dot(moved, moved), lambda s: np.arctanh(s) / s, 1, 1 / 3, 1 / 5, 1 / 7, 1 / 9)
    return 2 * M._radius * ratio * moved


def _ball_exp(M: PoincareBall, p: Any, v: Any) -> Any:
    p = p / M._radius
    half = v / M._radius / (1 - _dot(p, p))
    ratio = _even(
        _dot(half, half), lambda t: np.tanh(t) / t, 1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835
    )
    return M._radius * _moebius(p, ratio * half)


def _skew(w: Any) -> Any:
    rows = np.array([[0, -3, 2], [3, 0, -1], [-2, 1, 0]] if w.shape[-1] == 3 else [[0, -1], [1, 0]])
    return w[..., abs(rows) - 1] * np.sign(rows)


def _rotation_log(M: Rotations, p: Any, q: Any) -> Any:
    """From the largest row of Davenport's matrix, which is a multiple of the quaternion."""
    R = p.mT @ q
    if M.n == 2:
        return np.arctan2(R[..., 1, :1] - R[..., 0, 1:], R[..., 0, :1] + R[..., 1, 1:])
    trace = np.trace(R, 0, -2, -1)[..., None]
    w = (R - R.mT)[..., [2, 0, 1], [1, 2, 0]]
    lower = np.concatenate([w[..., None], R + R.mT + (1 - trace[..., None]) * np.eye(3)], -1)
    best, size = np.concatenate([1 + trace, w], -1), 1 + trace
    for k in range(3):
        is_larger = lower[..., k, k + 1, None] > size
        best = np.where(is_larger, lower[..., k, :], best)
        size = np.where(is_larger, lower[..., k, k + 1, None], size)
    best = np.where(best[..., :1] < 0, -best, best)
    return 2 * _arctangent_ratio(_dot(best[..., 1:], best[..., 1:]), best[..., :1]) * best[..., 1:]


def _rotation_exp(M: Rotations, p: Any, v: Any) -> Any:
    W = (p.mT @ v - v.mT @ p) / 2
    z = (W * W).sum((-2, -1), keepdims=True) / 2
    return p + p @ (_sinc(z, -1) * W + _versine(z, -1) * (W @ W))


def _whitened(p: Any, x: Any) -> Any:
    white = inverse(cholesky(p).mT)
    return white.mT @ x @ white


def _coloured(p: Any, x: Any) -> Any:
    return symmetric(cholesky(p) @ x @ cholesky(p).mT)


def _on_columns(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda M, p, x: function(M, p.mT, x.mT).mT


def _same(M: Any, p: Any, u: Any) -> Any:
    return u


_GEOMETRIES: dict[type, Geometry] = {
    Euclidean: Geometry(lambda M, p, q: q - p, _same, lambda M, p, v: p + v),
    PositiveOrthant: Geometry(
        lambda M, p, q: np.log(q / p), lambda M, p, u: p * u, lambda M, p, v: p * np.exp(v / p)
    ),
    Circle: Geometry(lambda M, p, q: _wrapped(M, q - p), _same, lambda M, p, v: _wrapped(M, p + v)),
    Sphere: Geometry(_sphere_log, _same, _sphere_exp),
    Oblique: Geometry(_on_columns(_sphere_log), _same, _on_columns(_sphere_exp)),
    Hyperbolic: Geometry(_hyperbolic_log, _hyperbolic_tangent, _hyperbolic_exp),
    PoincareBall: Geometry(
        _ball_log, lambda M, p, u: (1 - _dot(p, p) / M._radius**2) / 2 * u, _ball_exp
    ),
    Rotations: Geometry(_rotation_log, lambda M, p, w: p @ _skew(w), _rotation_exp),
    SPD: Geometry(
        lambda M, p, q: logm(_whitened(p, q)),
        lambda M, p, u: _coloured(p, u),
        lambda M, p, v: _coloured(p, expm(_whitened(p, (v + v.mT) / 2))),
    ),
    LogEuclidean: Geometry(
        lambda M, p, q: logm(q) - logm(p),
        lambda M, p, u: expm(logm(p), u),
        lambda M, p, v: expm(logm(p) + logm(p, (v + v.mT) / 2)),
    ),
}


def _geometry(M: Any) -> Geometry:
    found = next((own for kind, own in _GEOMETRIES.items() if isinstance(M, kind)), None)
    if found is None or (isinstance(M, Rotations) and M.n > 3):
        raise TraceError(
            f"the geometry of {M!r} is not traced, since it is complex or has no derivatives; "
            "write the distance that you need in NumPy"
        )
    return found


def _by_leaves(M: Any, leaf: Callable[..., Any], p: Any, x: Any) -> Any:
    """Apply an operation that returns points or tangent vectors."""
    if isinstance(M, Power):
        return _by_leaves(M.manifold, leaf, p, x)
    if isinstance(M, Poses):
        moved = _by_leaves(M._product, leaf, M._packed(p), M._packed(x))
        return M._unpacked(moved, 0.0 if leaf is _log else 1.0)
    if isinstance(M, Product):
        parts = zip(M.factors, M.split(p), M.split(x), strict=True)
        return M.join(*(_by_leaves(factor, leaf, a, b) for factor, a, b in parts))
    return leaf(M, p, x)


def _checked(M: Any, *arrays: Any) -> list[Any]:
    found = [traced(array) for array in arrays]
    for array in found:
        if array.shape[max(array.ndim - len(M.shape), 0) :] != M.shape:
            raise ValueError(f"an array of shape {array.shape} holds no points of {M!r}")
    shape = np.broadcast_shapes(*(array.shape for array in found))
    return [np.broadcast_to(array, shape) for array in found]


def _square(M: Any, p: Any, q: Any) -> Any:
    if isinstance(M, Power):
        return _square(M.manifold, p, q).sum(tuple(range(-len(M.grid), 0)))
    if isinstance(M, Poses):
        return _square(M._product, M._packed(p), M._packed(q))
    if isinstance(M, Product):
        parts = zip(M.scales, M.factors, M.split(p), M.split(q), strict=True)
        return sum(scale**2 * _square(factor, a, b) for scale, factor, a, b in parts)
    u = _geometry(M).coordinates(M, p, q)
    return (u * u).sum(tuple(range(p.ndim - len(M.shape), u.ndim)))


def dist(M: Any, p: Any, q: Any) -> Any:
    return apply("norm", _square(M, *_checked(M, p, q)))


def _log(M: Any, p: Any, q: Any) -> Any:
    return _geometry(M).tangent(M, p, _geometry(M).coordinates(M, p, q))


def log(M: Any, p: Any, q: Any) -> Any:
    return _by_leaves(M, _log, *_checked(M, p, q))


def exp(M: Any, p: Any, v: Any) -> Any:
    return _by_leaves(M, lambda own, a, b: _geometry(own).exp(own, a, b), *_checked(M, p, v))


def geodesic(M: Any, p: Any, q: Any, t: Any) -> Any:
    p, q = _checked(M, p, q)
    t = traced(t).reshape(np.shape(t) + (1,) * len(M.shape))
    return exp(M, p, t * log(M, p, q))
