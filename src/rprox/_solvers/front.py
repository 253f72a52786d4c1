"""The choice of a solver from what the terms offer."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from rprox._solvers.bfgs import bfgs_plan
from rprox._solvers.bundle import bundle
from rprox._solvers.lagrangian import TOLERANCE, lagrangian, sort_summands, with_handover
from rprox._solvers.plan import Plan
from rprox._solvers.proximal import descent, has_proximal_step
from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox._solvers.subgradient import scheduled
from rprox._solvers.trust import trust_plan
from rprox._types import Parts
from rprox.manifolds._interface import Manifold
from rprox.result import ConvergenceWarning, Result, Status
from rprox.terms._interface import Term, _Sum, describe_term, near

__all__ = ["minimize"]

_MOST_PROXIMAL_STEPS = 1000
_LARGEST_FULL_BFGS = 1000


def minimize(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    method: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise any sum of terms, with a solver that suits them. `message` starts with its name.

    Smooth terms get `quasi_newton`. One more term with a prox gets `proximal_gradient`, which
    hands over to `augmented_lagrangian` if it is slow. Composite terms, constraints and other
    penalties get the latter at once. If a smooth run does not converge, and no limit was given,
    ``quasi_newton(smooth=False)`` and `trust_regions` each try from the start.

    Parameters
    ----------
    M : Manifold
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    method : str, optional
        The name of a solver, to use that one with its default steps.
    tol : float, optional
        By default that of the solver: 1e-7 for `augmented_lagrangian`, and otherwise 1e-8.
    max_iter : int, optional
        By default 5,000 for each solver that is tried.
    stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> Y = np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 0], [1, -1, 0], [1, 2, 3]])
    >>> fit = rp.Composed(rp.L1(), rp.Map.linear(Y))  # the plane through most of the rows
    >>> result = rp.minimize(rp.Sphere(3), fit, [0.0, -0.28, 0.96])
    >>> round(result.fun, 6), result.message.split(":")[0]
    (3.0, 'augmented_lagrangian')
    """
    f = near(f, M, require_start(x0), "f")
    if method is not None and method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}")
    best: tuple[Result, list[str]] | None = None
    tried: tuple[str, ...] = ()
    for plan in _candidates(M, f) if method is None else [_METHODS[method](M, f)]:
        complaints: list[str] = []
        own = 1e-8 if plan.multipliers is None else TOLERANCE
        limits = own if tol is None else tol, 5000 if max_iter is None else max_iter, stop
        result = solve(
            M, plan, x0, *limits, callback, history, threads, progress, complaints.append
        )
        result.message = f"{', then '.join(result.solvers)}: {result.message}"
        tried += result.solvers
        if best is None or _rank(result) > _rank(best[0]):
            best = result, complaints
        unfinished = np.isin(
            np.asarray(result.status, int), [Status.STALLED, Status.ITERATION_LIMIT]
        )
        if not unfinished.any() or stop is not None or max_iter is not None:
            break
    assert best is not None
    best[0].solvers = tried
    if best[1]:
        warnings.warn(best[0].message, ConvergenceWarning, stacklevel=2)
    return best[0]


def _rank(result: Result) -> tuple[int, float]:
    return int(np.sum(result.success)), -float(np.sum(result.fun))


def _subgradients(M: Manifold, f: Term) -> Parts:
    return describe_term(f, M, "gradient", "f")


def _apart(f: Term) -> tuple[Term, Term]:
    """Return the sum of the smooth terms, and that of the others."""
    summands = f._summands()
    smooth = tuple(summand for summand in summands if summand[1]._is_smooth())
    return _Sum(smooth), _Sum(tuple(summand for summand in summands if not summand[1]._is_smooth()))


def _proximal(M: Manifold, f: Term, name: str = "proximal_gradient") -> Plan:
    g, h = _apart(f)
    nonsmooth = h if h._summands() else None
    return descent(M, describe_term(g, M, "gradient", "f"), nonsmooth, None, name, "f")


_METHODS: dict[str, Callable[[Manifold, Term], Plan]] = {
    "augmented_lagrangian": lagrangian,
    "cyclic_proximal_point": lambda M, f: scheduled(
        "cyclic_proximal_point", describe_term(f, M, "split", "f"), None
    ),
    "gradient_descent": lambda M, f: descent(
        M, _subgradients(M, f), None, None, "gradient_descent"
    ),
    "projected_gradient": lambda M, f: _proximal(M, f, "projected_gradient"),
    "proximal_bundle": lambda M, f: bundle(M, _subgradients(M, f)),
    "proximal_gradient": _proximal,
    "quasi_newton": lambda M, f: bfgs_plan(_subgradients(M, f)),
    "subgradient_descent": lambda M, f: scheduled("subgradient_descent", _subgradients(M, f), None),
    "trust_regions": lambda M, f: trust_plan(_subgradients(M, f)),
}


def _candidates(M: Manifold, f: Term) -> Iterator[Plan]:
    """Yield the solvers that may finish, the most promising first."""
    h = _apart(f)[1]
    has_subgradient = not f._lacks(M, "gradient")
    is_small = getattr(M, "dim", math.prod(M.shape)) <= _LARGEST_FULL_BFGS
    if not h._summands():
        # The gradient method tries the data points at which distances have their kinks.
        yield _METHODS["gradient_descent" if f._has_kinks() else "quasi_newton"](M, f)
        if is_small:
            yield bfgs_plan(_subgradients(M, f), smooth=False)
        yield _METHODS["trust_regions"](M, f)
        return
    _, splits, obstacle = sort_summands(M, f)
    is_split = obstacle is None and len(splits) == len(h._summands())
    if has_proximal_step(M, h):
        plan = _proximal(M, f)
        yield with_handover(plan, splits, _MOST_PROXIMAL_STEPS) if is_split else plan
    elif obstacle is None:
        yield lagrangian(M, f)
    elif not has_subgradient:
        yield _METHODS["cyclic_proximal_point"](M, f)
    if has_subgradient and (is_small or obstacle is not None):
        yield bfgs_plan(_subgradients(M, f), smooth=False)
