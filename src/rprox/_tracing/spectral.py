"""The logarithm and the exponential of traced symmetric matrices.

Jacobi's rotations find the eigenvectors, which are then frozen. In their basis the matrix is its
eigenvalues plus a part E that is zero but carries the derivatives. The function is expanded to
second order in E (Daleckii and Krein), which holds at repeated eigenvalues too.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from rprox._tracing.arrays import apply, traced

_CLOSE = 1e-5  # nearer eigenvalues take the second derivative in place of a divided difference


def symmetric(a: Any) -> Any:
    """Mirror the lower half, so that the upper one is never computed."""
    return np.tril(a) + np.tril(a, -1).mT


def _eigenvectors(matrix: Any) -> Any:
    a, n = apply("frozen", matrix), matrix.shape[-1]
    vectors = traced(np.broadcast_to(np.eye(n), a.shape))
    sweeps = 1 if n < 3 else 3 + n.bit_length() + n // 4  # each about squares the error
    for _, (p, q) in itertools.product(range(sweeps), itertools.combinations(range(n), 2)):
        off, half_gap = a[..., q, p, None], (a[..., q, q, None] - a[..., p, p, None]) / 2
        radius = np.sqrt(half_gap * half_gap + off * off)
        tangent = apply("masked", off, 1 / (half_gap + np.where(half_gap < 0, -radius, radius)))
        tangent = np.where(radius > 0, tangent, 0)
        cosine = 1 / np.sqrt(1 + tangent * tangent)
        sine, shift = tangent * cosine, tangent * off
        ends = a[..., p, p] - shift[..., 0], a[..., q, q] + shift[..., 0]
        for each in a, vectors:
            first, second = each[..., p], each[..., q]
            each[..., p], each[..., q] = (
                cosine * first - sine * second,
                sine * first + cosine * second,
            )
        a[..., p, :], a[..., q, :] = a[..., p].copy(), a[..., q].copy()
        a[..., p, p], a[..., q, q], a[..., p, q], a[..., q, p] = *ends, 0, 0
    return vectors


def _expand(
    matrix: Any,
    along: Any,
    function: Callable[..., Any],
    slope: Callable[..., Any],
    bend: Callable[..., Any],
) -> Any:
    """Return the function or, unless `along` is None, its derivative along that matrix.

    slope(low, high) is a divided difference, and bend(x) the second derivative and its scale.
    """
    n, vectors = matrix.shape[-1], _eigenvectors(symmetric(matrix))
    turned = symmetric(vectors.mT @ symmetric(matrix) @ vectors)
    values = apply("frozen", np.diagonal(turned, 0, -2, -1))
    E = turned - values[..., None] * np.eye(n)
    a, b = values[..., :, None], values[..., None, :]
    slopes = slope(np.minimum(a, b), np.maximum(a, b))

    a, b, c = (values[..., k] for k in np.sort(np.indices((n, n, n)), axis=0))
    low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    middle = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    second, scale = bend((low + middle + high) / 3)
    divided = (slope(middle, high) - slope(low, middle)) / (high - low)
    weights = np.where(high - low > _CLOSE * scale, divided, second / 2)
    V = E if along is None else vectors.mT @ along @ vectors
    bent = (weights * E[..., :, None, :] * V[..., None, :, :]).sum(-1)
    found = (
        slopes * V + bent + (function(values)[..., None] * np.eye(n) if along is None else bent.mT)
    )
    return symmetric(vectors @ symmetric(found) @ vectors.mT)


def logm(matrix: Any, along: Any = None) -> Any:
    def slope(low: Any, high: Any) -> Any:
        return np.where(high > low, np.log1p((high - low) / low) / (high - low), 1 / low)

    return _expand(matrix, along, np.log, slope, lambda x: (-1 / (x * x), x))


def expm(matrix: Any, along: Any = None) -> Any:
    def slope(low: Any, high: Any) -> Any:
        return np.exp(high) * np.where(high > low, np.expm1(low - high) / (low - high), 1)

    return _expand(matrix, along, np.exp, slope, lambda x: (np.exp(x), 1))
