"""Checks for your own manifolds, gradients, maps and proxes. They raise ``AssertionError``."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import as_array
from rprox._types import Array, Seed
from rprox.manifolds._interface import Manifold
from rprox.terms._interface import Term
from rprox.terms._maps import Map, find_wrong_derivative

__all__ = ["check_gradient", "check_manifold", "check_map", "check_prox"]


def _require(error: float, allowed: float, claim: str) -> None:
    if not error <= allowed:
        raise AssertionError(f"{claim}: the error is {error:.3g}, above {allowed:.3g}")


def _direction(M: Manifold, p: Array, rng: np.random.Generator) -> Array:
    v = M.random_tangent(p, rng=rng)
    return np.asarray(v / M.norm(p, v))


def check_manifold(M: Manifold, *, trials: int = 5, tol: float = 1e-7, rng: Seed = 0) -> None:
    """Check that the methods of a manifold agree with each other, at random points.

    Those that need `exp` and `log` are left out where there is only a retraction.

    Parameters
    ----------
    M : Manifold
        With a `random_point`, or the `project` that its default uses.
    trials : int
    tol : float
        For the identities. Finite differences are held to its square root.
    rng : int or numpy.random.Generator

    Examples
    --------
    >>> rp.testing.check_manifold(rp.SPD(3))
    """
    generator = np.random.default_rng(rng)
    for _ in range(trials):
        p = M.random_point(rng=generator)
        u, v, w = (_direction(M, p, generator) for _ in range(3))
        curvature = max(map(abs, M.curvature_bounds))
        length = 0.5 / math.sqrt(curvature) if 1 < curvature < math.inf else 0.5
        if M._offers("exp") and M._offers("log"):
            _check_geodesics(M, p, length * v, length, tol)
            _check_transport(M, p, M.exp(p, length * v), u, w, tol)
        if core.has_derivatives(M):
            _check_derivatives(M, p, length * v, u, w, 1e-5 * length, tol)
        _check_retraction(M, p, length * v, u, tol)
        _check_first_order(M, p, u, w, 1e-5 * length, tol)


def _check_geodesics(M: Manifold, p: Array, v: Array, length: float, tol: float) -> None:
    q = M.exp(p, v)
    _require(float(not M.contains(q)), 0, "exp gives points")
    _require(M.dist(p, M.exp(p, 0 * v)), tol, "exp(p, 0) is p")
    _require(M.norm(p, M.log(p, q) - v), tol, "log inverts exp")
    _require(abs(M.dist(p, q) - length), tol, "dist(p, exp(p, v)) is the norm of v")
    _require(abs(M.dist(q, p) - length), tol, "dist is symmetric")
    _require(
        abs(M.dist(M.geodesic(p, q, 0.25), q) - 0.75 * length), tol, "geodesics have constant speed"
    )
    _require(abs(M.pairwise_dist(np.stack([p, q]))[0, 1] - length), tol, "pairwise_dist is dist")
    _require(M.dist(q, M.project(q)), tol, "project keeps points")
    _require(M.norm(p, M.to_tangent(p, v) - v), tol, "to_tangent keeps tangent vectors")


def _check_transport(M: Manifold, p: Array, q: Array, u: Array, w: Array, tol: float) -> None:
    moved_u, moved_w = M.transport(p, q, u), M.transport(p, q, w)
    _require(abs(M.inner(p, u, w) - M.inner(p, w, u)), tol, "inner is symmetric")
    _require(
        abs(M.inner(q, moved_u, moved_w) - M.inner(p, u, w)), tol, "transport keeps inner products"
    )
    _require(
        M.norm(p, M.transport(q, p, moved_u) - u), tol, "transport there and back is the identity"
    )
    velocity = M.transport(p, q, M.log(p, q))
    _require(
        M.norm(q, velocity + M.log(q, p)), tol, "transport carries a geodesic's velocity along"
    )


def _check_derivatives(
    M: Manifold, p: Array, v: Array, u: Array, w: Array, h: float, tol: float
) -> None:
    q = M.exp(p, v)

    def at_base(t: float, field: Callable[[Array], Array]) -> Array:
        near = M.exp(p, t * u)
        return M.transport(near, p, field(near))

    def beside_end(point: Array) -> Array:
        return M.transport(q, p, M.log(q, point))

    curves: dict[str, Callable[[float], Array]] = {
        "log_in_end": lambda t: M.log(p, M.exp(q, t * M.transport(p, q, u))),
        "log_in_base": lambda t: -at_base(t, lambda near: M.log(near, q)),
        "exp_in_vector": lambda t: beside_end(M.exp(p, v + t * u)),
        "exp_in_base": lambda t: beside_end(
            M.exp(near := M.exp(p, t * u), M.transport(p, near, v))
        ),
    }
    for name, curve in curves.items():
        of_u, of_w = (getattr(core, name)(M, p, v, each) for each in (u, w))
        difference = M.to_tangent(p, (curve(h) - curve(-h)) / (2 * h))
        _require(M.norm(p, difference - of_u), 100 * tol, f"{name} is that derivative")
        _require(abs(M.inner(p, of_u, w) - M.inner(p, u, of_w)), tol, f"{name} is its own adjoint")


def _move(M: Manifold, p: Array, v: Array) -> Array:
    return M.exp(p, v) if M._offers("exp") else M.retract(p, v)


def _check_retraction(M: Manifold, p: Array, v: Array, u: Array, tol: float) -> None:
    q = _move(M, p, v)
    _require(float(not (M.contains(p) and M.contains(q))), 0, "random_point and steps give points")
    moved = M.transport(p, q, u)
    _require(M.norm(q, M.to_tangent(q, moved) - moved), tol, "transport gives tangent vectors")
    _require(M.norm(p, M.transport(p, p, u) - u), tol, "transport from p to p is the identity")


def _check_first_order(M: Manifold, p: Array, u: Array, egrad: Array, h: float, tol: float) -> None:
    rough = math.sqrt(tol)
    back = M.inverse_retract(p, M.retract(p, h * u))
    _require(M.norm(p, back / h - u), rough, "retract is undone to first order")
    velocity = (_move(M, p, h * u) - _move(M, p, -h * u)) / (2 * h)
    _require(
        float(np.abs(velocity - u).max() / np.abs(u).max()), rough, "a step starts with velocity v"
    )
    error = abs(M.inner(p, M.riemannian_gradient(p, egrad), u) - np.vdot(egrad, u).real)
    size = float(np.linalg.norm(egrad) * np.linalg.norm(u))
    _require(error / size, tol, "riemannian_gradient represents the Euclidean gradient")


def _point(M: Manifold, x: ArrayLike | None, rng: np.random.Generator) -> Array:
    return M.random_point(rng=rng) if x is None else as_array(x, "x")


def check_gradient(
    M: Manifold,
    term: Term,
    x: ArrayLike | None = None,
    *,
    trials: int = 5,
    tol: float = 1e-6,
    rng: Seed = 0,
) -> None:
    """Compare a term's gradient with central differences along random geodesics.

    Parameters
    ----------
    M : Manifold
    term : Term
    x : array_like, shape M.shape, optional
        A point where the term is smooth; by default a random one.
    trials : int
    tol : float
        Relative to the gradient's norm, beyond the rounding of the values.
    rng : int or numpy.random.Generator

    Examples
    --------
    >>> f = rp.Function(lambda x: x[0] ** 2, egrad=lambda x: [2 * x[0], 0, 0])
    >>> rp.testing.check_gradient(rp.Sphere(3), f)
    """
    generator = np.random.default_rng(rng)
    x = _point(M, x, generator)
    value, gradient = term.value_and_grad(M, x)
    for _ in range(trials):
        v = _direction(M, x, generator)
        slope, errors = M.inner(x, gradient, v), []
        for h in (1e-3, 1e-4, 1e-5, 1e-6):
            ahead, behind = (term.value(M, _move(M, x, t * v)) for t in (h, -h))
            rounding = 1e-14 * max(abs(value), abs(ahead), abs(behind)) / h
            errors.append(abs((ahead - behind) / (2 * h) - slope) - rounding)
        _require(
            min(errors), tol * M.norm(x, gradient), "the gradient matches the slope of the value"
        )


def check_map(
    M: Manifold,
    F: Map,
    x: ArrayLike | None = None,
    *,
    trials: int = 5,
    tol: float = 1e-6,
    rng: Seed = 0,
) -> None:
    """Compare the shapes and values of a map's `vjp` and `jvp` with central differences.

    Parameters
    ----------
    M : Manifold
    F : Map
    x : array_like, shape M.shape, optional
        By default a random point.
    trials : int
    tol : float
        Relative to the derivative's norm, beyond the rounding of the values.
    rng : int or numpy.random.Generator

    Examples
    --------
    >>> rp.testing.check_map(rp.Sphere(3), rp.Map(lambda x: x**2, lambda x, y: 2 * x * y))
    """
    generator = np.random.default_rng(rng)
    x = np.array(_point(M, x, generator), complex if M._is_complex else float)
    for _ in range(trials):
        try:
            wrong = find_wrong_derivative(M, F._alone(), x, tol, generator)
        except ValueError as error:
            raise AssertionError(str(error)) from error
        if wrong:
            raise AssertionError(wrong)


def check_prox(
    M: Manifold,
    term: Term,
    x: ArrayLike | None = None,
    step: float = 0.5,
    *,
    trials: int = 50,
    tol: float = 1e-9,
    rng: Seed = 0,
) -> None:
    """Look for a point that beats a term's prox at ``value(y) + dist(x, y)**2 / (2 * step)``.

    Parameters
    ----------
    M : Manifold
    term : Term
    x : array_like, shape M.shape, optional
        By default a random point.
    step : float
    trials : int
        The number of random directions, besides the one along the geodesic from `x`.
    tol : float
        Relative to the size of the two summands.
    rng : int or numpy.random.Generator

    Examples
    --------
    >>> rp.testing.check_prox(rp.Hyperbolic(4), rp.L1(0.3))
    """
    generator = np.random.default_rng(rng)
    start = _point(M, x, generator)
    y = term.prox(M, start, step)

    def cost(point: Array) -> float:
        return float(term.value(M, point) + M.dist(start, point) ** 2 / (2 * step))

    least = cost(y)
    _require(float(not math.isfinite(least)), 0, "the prox has a finite value")
    allowed = tol * (abs(term.value(M, y)) + M.dist(start, y) ** 2 / step)
    _require(least - cost(start), allowed, "the prox is no worse than x")
    back = M.log(y, start)
    for v in [back, -back, *(_direction(M, y, generator) for _ in range(trials))]:
        for length in (1e-1, 1e-2, 1e-4):
            _require(least - cost(M.exp(y, length * v)), allowed, "no neighbour beats the prox")
