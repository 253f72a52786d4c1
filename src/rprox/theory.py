"""Curvature constants and the papers' convergence bounds.

CRPG is Bergmann, Jasa, John and Pfeffer (2025); FLP is Ferreira, Louzeiro and Prudente (2019).
"""

import math

from numpy.typing import ArrayLike

from rprox._input.arrays import as_array
from rprox._input.parameters import integer, number
from rprox.manifolds._interface import Manifold

__all__ = [
    "convex_iterations",
    "gradient_gap",
    "gradient_iterations",
    "lambda_delta",
    "mean_smoothness",
    "strongly_convex_iterations",
    "strongly_convex_rate",
    "zeta1",
    "zeta2",
    "zeta_delta",
]


def _at_least_zero(value: float, name: str) -> float:
    return number(value, name, 0, ends="[)")


def zeta1(curvature: float, distance: float) -> float:
    """Return ``s coth(s)`` for ``s = sqrt(-curvature) * distance``, or 1 if curvature >= 0.

    It bounds the Hessian of half a squared distance from above.

    Examples
    --------
    >>> round(rp.theory.zeta1(-1, 2), 4)
    2.0746
    """
    s = math.sqrt(max(-number(curvature, "curvature"), 0)) * _at_least_zero(distance, "distance")
    return s / math.tanh(s) if s > 0 else 1.0


def zeta2(curvature: float, distance: float) -> float:
    """Return ``s cot(s)`` for ``s = sqrt(curvature) * distance < pi``, or 1 if curvature <= 0.

    It bounds the Hessian of half a squared distance from below.

    Examples
    --------
    >>> round(rp.theory.zeta2(1, 1), 4)
    0.6421
    """
    s = math.sqrt(max(number(curvature, "curvature"), 0)) * _at_least_zero(distance, "distance")
    if s >= math.pi:
        raise ValueError("distance must be below pi / sqrt(curvature)")
    return s / math.tan(s) if s > 0 else 1.0


def zeta_delta(curvature: float, delta: float) -> float:
    """Return `zeta2` at the distance ``pi / (sqrt(curvature) * (2 + delta))``.

    Examples
    --------
    >>> round(rp.theory.zeta_delta(1, 1), 4)
    0.6046
    """
    angle = math.pi / (2 + number(delta, "delta", 0))
    return zeta2(1, angle) if number(curvature, "curvature", ends="[]") > 0 else 1.0


def lambda_delta(curvature: float, delta: float, h_range: float, gradient_bound: float) -> float:
    """Return the step size below which the nonconvex method stays where `zeta_delta` holds.

    Parameters
    ----------
    curvature : float
        The upper bound. If it is not positive, any step will do.
    delta : float
    h_range : float
        The greatest less the least value of ``h`` on the starting level set.
    gradient_bound : float
        The greatest norm of ``grad g`` there.

    Examples
    --------
    >>> round(rp.theory.lambda_delta(1, 1, 0, 1), 4)
    0.5236
    """
    delta, twice_range = number(delta, "delta", 0), 2 * _at_least_zero(h_range, "h_range")
    gradient_bound = number(gradient_bound, "gradient_bound", 0)
    if number(curvature, "curvature") <= 0:
        return math.inf
    reach = math.pi / (math.sqrt(curvature) * (2 + delta))
    return reach**2 / (2 * (math.hypot(twice_range, reach * gradient_bound) + twice_range))


def mean_smoothness(M: Manifold, points: ArrayLike, x0: ArrayLike) -> float:
    """Return a Lipschitz constant of the gradient of `SquaredDistances`.

    It is ``zeta1(least curvature, D)`` with ``D = 2.05 * max(dist(x0, points))``, and holds in
    the ball around `x0` that contains the points.

    Parameters
    ----------
    M : Manifold
    points : array_like, shape (N, *M.shape)
    x0 : array_like, shape M.shape

    Examples
    --------
    >>> rp.theory.mean_smoothness(rp.Euclidean(1), [[0.0], [5.0]], [1.0])
    1.0
    """
    radius = M.pairwise_dist(as_array(x0, "x0")[None], points).max()
    return zeta1(M.curvature_bounds[0], 2.05 * radius)


def _effective_smoothness(
    smoothness: float,
    curvature: float,
    diameter: float,
    smooth_distance: float,
    initial: float | None,
    shrink: float,
) -> float:
    """Return ``L zeta1(R_alpha) / beta`` from CRPG's Lemmas 2 and 3."""
    smoothness, alpha, beta = number(smoothness, "smoothness", 0), 1.0, 1.0
    if initial is not None:
        alpha = number(initial, "initial", 0, 2 / smoothness) * smoothness
        beta = min(alpha, number(shrink, "shrink", 0, 1))
    reach = _at_least_zero(smooth_distance, "smooth_distance") + number(diameter, "diameter", 0)
    return smoothness * zeta1(curvature, math.sqrt(alpha / (2 - alpha)) * reach) / beta


def convex_iterations(
    tol: float,
    *,
    gap: float,
    smoothness: float,
    curvature: float,
    diameter: float,
    smooth_distance: float,
    initial: float | None = None,
    shrink: float = 0.9,
) -> int:
    """Return the proximal gradient iterations that guarantee ``f - f* <= tol`` (CRPG, 4.4).

    Parameters
    ----------
    tol : float
    gap : float
        ``f(x0) - f*``.
    smoothness : float
        The Lipschitz constant ``L`` of ``grad g``.
    curvature : float
        The lower bound.
    diameter : float
        Of the level set of ``f(x0)``.
    smooth_distance : float
        From ``x0`` to a minimiser of ``g``.
    initial, shrink : float, optional
        Those of `Backtracking`, with ``initial < 2 / L``. By default the step is ``1 / L``.

    Examples
    --------
    >>> constants = dict(smoothness=1, curvature=0, diameter=1, smooth_distance=1)
    >>> rp.theory.convex_iterations(0.25, gap=1, **constants)
    6
    """
    effective = _effective_smoothness(
        smoothness, curvature, diameter, smooth_distance, initial, shrink
    )
    if _at_least_zero(gap, "gap") <= number(tol, "tol", 0):
        return 0
    delta = min(1 / (2 * effective * diameter**2), 1 / gap)
    return math.ceil(max(math.log2(gap / tol), (gap - tol) / (delta * tol * gap)))


def strongly_convex_rate(
    *,
    convexity: float,
    smoothness: float,
    curvature: float,
    diameter: float,
    smooth_distance: float,
    initial: float | None = None,
    shrink: float = 0.9,
) -> float:
    """Return the factor by which each iteration at least shrinks ``f - f*`` (CRPG, 4.7).

    `convexity` is the strong convexity of ``f``; the rest is as in `convex_iterations`.

    Examples
    --------
    >>> constants = dict(smoothness=1, curvature=0, diameter=1, smooth_distance=1)
    >>> rp.theory.strongly_convex_rate(convexity=1, **constants)
    0.75
    """
    effective = _effective_smoothness(
        smoothness, curvature, diameter, smooth_distance, initial, shrink
    )
    return 1 - min(number(convexity, "convexity", 0) / (4 * effective), 0.5)


def strongly_convex_iterations(tol: float, *, gap: float, rate: float) -> int:
    """Return the iterations that guarantee ``f - f* <= tol`` at a `strongly_convex_rate`.

    Examples
    --------
    >>> rp.theory.strongly_convex_iterations(1e-6, gap=1, rate=0.75)
    56
    """
    ratio = _at_least_zero(gap, "gap") / number(tol, "tol", 0)
    return math.ceil(math.log(max(ratio, 1)) / (1 - number(rate, "rate", 0, 1)))


def gradient_gap(
    iterations: int, *, gap: float, smoothness: float, curvature: float, distance: float
) -> float:
    """Bound ``f - f*`` after gradient steps of size ``1 / smoothness`` (FLP, Theorem 3.13).

    Parameters
    ----------
    iterations : int
    gap : float
        ``f(x0) - f*``.
    smoothness : float
    curvature : float
        The lower bound.
    distance : float
        From ``x0`` to a minimiser.

    Examples
    --------
    >>> rp.theory.gradient_gap(10, gap=1, smoothness=2, curvature=0, distance=1)
    0.1
    """
    gap, smoothness = _at_least_zero(gap, "gap"), number(smoothness, "smoothness", 0)
    kappa = math.sqrt(max(-number(curvature, "curvature"), 0))
    start, path = (
        kappa * _at_least_zero(distance, "distance"),
        kappa * math.sqrt(2 * gap / smoothness),
    )
    if path > 300:
        return math.inf
    # arcosh(exp(u)) with u = log(cosh(start)) + path sinh(path) / 2, without overflow.
    u = start + math.log1p(math.expm1(-2 * start) / 2) + path * math.sinh(path) / 2
    farthest = u + math.log1p(math.sqrt(-math.expm1(-2 * max(u, 0))))
    constant = (math.sinh(path) / path if path > 0 else 1) * (1 + farthest)
    return (smoothness * distance**2 + 2 * (constant - 1) * gap) / (
        2 * integer(iterations, "iterations")
    )


def gradient_iterations(
    tol: float, *, gap: float, smoothness: float, curvature: float, distance: float
) -> float:
    """Return the iterations, a whole number or infinity, after which `gradient_gap` is `tol`.

    Examples
    --------
    >>> rp.theory.gradient_iterations(0.1, gap=1, smoothness=2, curvature=0, distance=1)
    10
    """
    bound = gradient_gap(
        1, gap=gap, smoothness=smoothness, curvature=curvature, distance=distance
    ) / number(tol, "tol", 0)
    return math.ceil(bound) if bound < math.inf else bound
