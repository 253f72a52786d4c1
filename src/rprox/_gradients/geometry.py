"""Pull-backs through the operations of a manifold.

Each takes the arguments, the result and the Euclidean gradient there, and returns those of the
arguments, with the broadcast batch shape.
"""

import math
from typing import Any

import numpy as np

from rprox._compiled import core
from rprox._input.errors import OffManifoldError
from rprox._types import Array
from rprox.manifolds._interface import Manifold, per_point
from rprox.terms._distances import SquaredDistances

_NUMBERS_AT_ONCE = 2**20


def _any_log(M: Manifold, p: Array, q: Array) -> Array:
    try:
        return M.log(p, q)
    except OffManifoldError:
        raise
    except ValueError:  # between antipodes, a term picks one of the shortest geodesics
        return -SquaredDistances(_beside_items(M, q)).grad(M, p)


def dist(M: Manifold, p: Array, q: Array, d: Array, G: Array) -> tuple[Array, Array]:
    factor = per_point(M, -G / np.where(d > 0, d, np.inf))
    of_p, of_q = (core.euclidean_gradient(M, a, _any_log(M, a, b)) for a, b in ((p, q), (q, p)))
    return M._through_projection(p, factor * of_p), M._through_projection(q, factor * of_q)


def _through_log(M: Manifold, p: Array, q: Array, G: Array) -> tuple[Array, Array]:
    return core.pull_log_to_base(M, p, q, G), M._through_projection(
        q, core.pull_log_to_end(M, p, q, G)
    )


def _through_exp(M: Manifold, p: Array, v: Array, G: Array) -> tuple[Array, Array]:
    return core.pull_exp_to_base(M, p, v, G), core.pull_exp_to_vector(M, p, v, G)


def log(M: Manifold, p: Array, q: Array, v: Array, G: Array) -> tuple[Array, Array]:
    of_p, of_q = _through_log(M, p, q, G)
    return M._through_projection(p, of_p + M._drift(p, v, G)), of_q


def exp(M: Manifold, p: Array, v: Array, x: Array, G: Array) -> tuple[Array, Array]:
    of_p, of_v = _through_exp(M, p, v, G)
    of_v = M._through_projection(p, of_v)
    return M._through_projection(p, of_p - M._drift(p, M.to_tangent(p, v), of_v)), of_v


def geodesic(
    M: Manifold, p: Array, q: Array, t: Array, x: Array, G: Array
) -> tuple[Array, Array, Array]:
    v, share = M.log(p, q), per_point(M, t)
    direct, of_step = _through_exp(M, p, share * v, G)
    of_p, of_q = _through_log(M, p, q, share * of_step)
    of_t = np.sum(of_step.conj() * v, axis=tuple(range(-len(M.shape), 0))).real
    return M._through_projection(p, direct + of_p), of_q, of_t


def _beside_items(M: Manifold, reference: Array) -> Array:
    return np.expand_dims(reference, -1 - len(M.shape))


def _of_reference(M: Manifold, reference: Array, parallel: Array, turning: Array) -> Array:
    axis = -1 - len(M.shape)
    total = parallel.sum(axis) + core.euclidean_gradient(M, reference, turning.sum(axis))
    return M._through_projection(reference, total)


def tangent_features(
    M: Manifold, points: Array, reference: Array, features: Array, G: Array
) -> tuple[Array, Array]:
    p = _beside_items(M, reference)
    v, a = (core.change_basis(M, each, reference, M.dim, False) for each in (features, G))
    of_p, of_points = _through_log(M, p, points, core.euclidean_gradient(M, p, a))
    return of_points, _of_reference(M, reference, of_p, M._turn(p, a, v))


def from_tangent_features(
    M: Manifold, features: Array, reference: Array, points: Array, G: Array
) -> tuple[Array, Array]:
    p, v = _beside_items(M, reference), core.change_basis(M, features, reference, M.dim, False)
    of_p, of_v = _through_exp(M, p, v, G)
    a = M.riemannian_gradient(p, of_v)
    of_features = core.change_basis(M, a, reference, M.dim, True)
    return of_features, _of_reference(M, reference, of_p, M._turn(p, v, a))


def center(
    M: Manifold, points: Array, weights: Array, x: Array, G: Array, squared: bool, accuracy: float
) -> tuple[Array, Array]:
    """Differentiate the condition that the gradient vanishes at a mean or median x."""
    if not weights.all():  # such points may be NaN
        inside = per_point(M, (weights > 0) | M.contains(points))
        points = np.where(inside, points, _beside_items(M, x))
    of_points, of_shares = core.pull_back_center(M, points, weights, x, G, squared, accuracy)
    if not (squared and M._pulls_back_tangent):
        of_points = M._through_projection(points, of_points)
    return of_points, of_shares / weights.sum(axis=-1, keepdims=True)


def centers_of_rows(
    M: Manifold,
    points: Array,
    entries: Array,
    columns: Array,
    bounds: Array,
    x: Array,
    G: Array,
    squared: bool,
    accuracy: float,
) -> tuple[Array, Array]:
    """Do as `center` for the rows of a sparse matrix. Rows of one length go in batches."""
    own: Any = (slice(None),) * len(M.shape)
    batch, lengths = x.shape[: x.ndim - len(own) - 1], np.diff(bounds)
    of_points = np.zeros((*batch, *points.shape[-1 - len(own) :]), np.result_type(x, float))
    of_entries = np.empty((*batch, len(columns)))
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        step = max(_NUMBERS_AT_ONCE // (length * math.prod(batch + M.shape) + 1), 1)
        for rows in np.split(alike, range(step, len(alike), step)):
            places = bounds[rows, None] + np.arange(length)
            items: Any = (..., columns[places], *own)
            chosen: Any = (..., rows, *own)
            found, of_entries[..., places] = center(
                M, points[items], entries[..., places], x[chosen], G[chosen], squared, accuracy
            )
            np.add.at(of_points, items, found)
    return of_points, of_entries
