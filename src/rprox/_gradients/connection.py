"""How ambient coordinates, and the basis of the features, turn against parallel transport."""

import math

import numpy as np

from rprox._compiled import core
from rprox._input import spectra
from rprox._types import Array
from rprox.manifolds import (
    HPD,
    SPD,
    Hyperbolic,
    LogEuclidean,
    Oblique,
    PoincareBall,
    PositiveOrthant,
    Power,
    Product,
    Rotations,
    Sphere,
)
from rprox.manifolds._interface import Manifold


def _dot(a: Array, b: Array, axis: int = -1) -> Array:
    return np.asarray(np.sum(a * b, axis, keepdims=True))


def _time(M: Hyperbolic) -> Array:
    return np.asarray(np.arange(M.n + 1) == (M.n if M.time == "last" else 0))


def per_point(M: Manifold, numbers: Array) -> Array:
    return np.reshape(numbers, np.shape(numbers) + (1,) * len(M.shape))


def through_projection(M: Manifold, p: Array, gradient: Array) -> Array:
    """Return the gradient of a function that first projects its argument."""
    if isinstance(M, Power):
        return through_projection(M.manifold, p, gradient)
    if isinstance(M, Product):
        return M.join(*map(through_projection, M.factors, M.split(p), M.split(gradient)))
    if isinstance(M, Hyperbolic):  # the spatial coordinates define a point
        time = _time(M)
        return np.where(time, 0, gradient + gradient[..., time] / p[..., time] * p)
    if isinstance(M, (SPD, HPD, LogEuclidean)):
        return spectra.symmetrized(gradient)
    if isinstance(M, (Sphere, Oblique)):
        return np.asarray(gradient - _dot(p, gradient, -len(M.shape)) * p)
    if isinstance(M, Rotations):
        return np.asarray(gradient - p @ spectra.symmetrized(p.swapaxes(-1, -2) @ gradient))
    return gradient


def drift(M: Manifold, p: Array, v: Array, G: Array) -> Array:
    """Return the Euclidean gradient in p of ``sum(G * v)``, where v is kept parallel."""
    if isinstance(M, Power):
        return drift(M.manifold, p, v, G)
    if isinstance(M, Product):
        return M.join(*map(drift, M.factors, *map(M.split, (p, v, G))))
    if isinstance(M, (SPD, HPD)):
        units = np.sqrt(spectra.variances_of(p))[..., None]
        solved = np.linalg.solve(p / units / units.swapaxes(-1, -2), v / units) / units
        return spectra.symmetrized(solved @ spectra.symmetrized(G))
    if isinstance(M, (Sphere, Oblique)):
        return np.asarray(-_dot(G, p, -len(M.shape)) * v)
    if isinstance(M, Hyperbolic):
        return np.asarray(-M.curvature * _dot(G, p) * np.where(_time(M), -v, v))
    if isinstance(M, PoincareBall):
        slope = -2 * M.curvature * p / (1 + M.curvature * _dot(p, p))  # of the log of its factor
        return np.asarray(v * _dot(G, slope) - G * _dot(slope, v) - slope * _dot(G, v))
    if isinstance(M, Rotations):
        return np.asarray(-v @ spectra.symmetrized(p.swapaxes(-1, -2) @ G))
    if isinstance(M, PositiveOrthant):
        return np.asarray(G * v / p)
    if isinstance(M, LogEuclidean):
        return _drift_by_differences(M, p, v, G)
    return np.asarray(0 * v * G)


def _drift_by_differences(M: Manifold, p: Array, v: Array, G: Array) -> Array:
    """It is the Hessian of ``sum(G * p)`` times v. These differences err by about 1e-12."""
    norm = per_point(M, M.norm(p, v))
    step = 0.01 * v / np.where(norm > 0, norm, 1)
    change: Array = np.zeros(())
    for k, weight in (1, 45), (2, -9), (3, 1), (-1, -45), (-2, 9), (-3, -1):
        near = M.exp(p, k * step)
        change = change + weight * M.transport(near, p, M.riemannian_gradient(near, G))
    return core.euclidean_gradient(M, p, change * norm / 0.6)


def turn(M: Manifold, p: Array, c: Array, v: Array) -> Array:
    """Return the Riemannian gradient in p of ``inner(c, v)``.

    c keeps its coordinates in the basis of the features, and v is kept parallel.
    """
    if isinstance(M, Power):
        return turn(M.manifold, p, c, v)
    if isinstance(M, Product):
        return M.join(*map(turn, M.factors, *map(M.split, (p, c, v))))
    if isinstance(M, Oblique):
        return turn(Sphere(M.shape[0]), *(a.swapaxes(-1, -2) for a in (p, c, v))).swapaxes(-1, -2)
    if isinstance(M, Rotations):  # the basis is that of the identity, turned by p
        back = p.swapaxes(-1, -2)
        return np.asarray((c @ back @ v - v @ back @ c) / 2)
    if isinstance(M, (SPD, HPD)):
        return _turn_of_root(p, c, v)
    if not isinstance(M, (Sphere, Hyperbolic, PoincareBall)):
        return np.asarray(0 * c * v)
    # The basis is transported from an origin, so it turns by the curvature over the area swept.
    origin = np.zeros(p.shape)
    if isinstance(M, Sphere):
        origin[..., 0] = np.copysign(1, p[..., 0])
    way = M.log(p, M.project(origin))
    curvature = 1 if isinstance(M, Sphere) else M.curvature
    half = np.maximum(math.sqrt(abs(curvature)) * M.norm(p, way)[..., None] / 2, 1e-100)
    rate = curvature * (np.tan(half) if curvature > 0 else np.tanh(half)) / half / 2
    return np.asarray(
        rate * (M.inner(p, c, way)[..., None] * v - M.inner(p, v, way)[..., None] * c)
    )


def _turn_of_root(p: Array, c: Array, v: Array) -> Array:
    """The basis is that of the symmetric root. Its turn is diagonal in the eigenbasis of p."""
    n = p.shape[-1]
    logs, axes = np.linalg.eigh((HPD if p.dtype.kind == "c" else SPD)(n).log(np.eye(n), p))
    roots = np.exp(logs / 2)[..., None, :]
    own_c, own_v = (spectra.restricted(a, axes / roots) for a in (c, v))
    rates = np.tanh((logs[..., :, None] - logs[..., None, :]) / 4) / 2
    return spectra.restricted(
        rates * (own_c @ own_v - own_v @ own_c), spectra.adjoint(axes * roots)
    )
