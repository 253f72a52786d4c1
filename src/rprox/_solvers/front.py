"""The choice of a solver from what the terms offer."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.parameters import integer
from rprox._solvers.bfgs import bfgs_plan
from rprox._solvers.bundle import bundle
from rprox._solvers.factorising import (
    TOO_LARGE,
    has_tangent_basis,
    near_within_bounds,
    newton_plan,
)
from rprox._solvers.fallbacks import Attempts
from rprox._solvers.lagrangian import TOLERANCE, lagrangian, with_handover
from rprox._solvers.plan import Plan
from rprox._solvers.proximal import descent, has_proximal_step, own_solver
from rprox._solvers.run import Callback, Keywords, Run, Stop, finish, run_core
from rprox._solvers.subgradient import scheduled
from rprox._solvers.summands import sort_summands
from rprox._solvers.trust import trust_plan
from rprox._types import Array, Parts, Settings
from rprox.manifolds._interface import Manifold
from rprox.result import ConvergenceWarning, Result
from rprox.terms._interface import Term, _Sum, describe_term

__all__ = ["minimize"]

_MOST_STEPS = 5000
_MOST_PROXIMAL_STEPS = 1000
# Of a Newton step, beyond which first-order methods are quicker: multiplications in all or for each
# entry of the given matrices, and calls of functions that give none.
_CHEAP = {"most_work": 2e6, "most_work_per_entry": 25.0, "most_calls": 150}
# A smooth problem takes far fewer Newton steps.
_SMOOTH_FITS = {"most_work": 2e7, "most_work_per_entry": 250.0, "most_calls": 150}
# The same where those methods have failed.
_AFFORDABLE = {"most_work": 2e10, "most_work_per_entry": 2000.0, "most_calls": 1500}
_LARGEST_FULL_BFGS = 1000
_LARGEST_TRACED_HESSIAN = 20  # dimensions; it takes as long as so many gradients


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

    Composite terms, losses and constraints get `newton` where its system is cheap to factorise, and
    otherwise `augmented_lagrangian`. Smooth terms without matrices get `quasi_newton`, and with one
    more term that has a prox `proximal_gradient`. A problem that one solver does not finish goes to
    the next, from the start, and keeps the better point. Each problem of a batch gets the answer
    that it would get alone.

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
        By default 5,000 for each solver that is tried. A lower limit ends the call when it is met.
    stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result
        With ``multipliers``, as in `augmented_lagrangian`, if each nonsmooth term is a composite.
        ``nfev`` counts the runs of all solvers.

    Examples
    --------
    >>> Y = np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 0], [1, -1, 0], [0.1, 0.2, 0.3]])
    >>> fit = rp.Composed(rp.L1(), rp.Map.linear(Y))  # the plane through most of the rows
    >>> result = rp.minimize(rp.Sphere(3), fit, [0.0, -0.28, 0.96])
    >>> round(result.fun, 6), result.message.split(":")[0]
    (0.3, 'newton')
    """
    if method is not None and method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}")
    f = near_within_bounds(M, f, x0)
    limit = _MOST_STEPS if max_iter is None else integer(max_iter, "max_iter", 0)
    # Each solver has its default steps first, so that a larger limit loses no success.
    limits = sorted({min(limit, _MOST_STEPS), limit}) if method is None else [limit]
    tried: list[Plan] = []

    def plans() -> Iterator[tuple[Plan, Keywords]]:
        for steps in limits:
            for plan in _candidates(M, f) if method is None else [_METHODS[method](M, f)]:
                tried.append(plan)
                own = TOLERANCE if plan.solver == "augmented_lagrangian" else 1e-8
                rule = own if tol is None else tol, steps, stop
                keywords = Keywords(*rule, callback, history, threads, progress)
                yield plan._replace(takes_second_look=True), keywords

    attempts = Attempts(M, x0)
    attempts.run(plans(), may_repeat=limit >= _MOST_STEPS)
    if attempts.best is None:
        raise ValueError(TOO_LARGE)
    plan, run = _with_multipliers(
        M, f, tried[0], attempts.best, attempts.lacks_multipliers, threads
    )
    result, complains = finish(M, plan, run, stop)
    result.message = f"{', then '.join(dict.fromkeys(attempts.authors))}: {result.message}"
    if complains:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _with_multipliers(
    M: Manifold, f: Term, plan: Plan, run: Run, lacking: Array, threads: int | None
) -> tuple[Plan, Run]:
    """Fit the multipliers that the solvers have not given, if the problem has any."""
    if plan.multipliers and not lacking.any():
        return plan, run
    if f._is_smooth():
        return plan._replace(multipliers=None if lacking.any() else ()), run
    smooth, splits, obstacle = sort_summands(M, f)
    if obstacle is not None or len(splits) != len(_apart(f)[1]._summands()):
        return plan._replace(multipliers=None), run
    shapes, parts = tuple(s.shape for s in splits), tuple(s.settings for s in splits)
    fit = Plan("", {"kind": "multipliers"}, smooth, parts, multipliers=shapes)
    if lacking.any():
        keywords = Keywords(0.0, 0, None, None, False, threads, False)
        only = np.flatnonzero(lacking) if np.ndim(run.code) else None
        rows = run_core(M, fit, run.x, keywords, only).multipliers
        if not lacking.all():
            rows[~lacking] = run.multipliers[~lacking]
        run = run._replace(multipliers=rows)
    return plan._replace(multipliers=shapes), run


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
    "newton": newton_plan,
    "projected_gradient": lambda M, f: _proximal(M, f, "projected_gradient"),
    "proximal_bundle": lambda M, f: bundle(M, _subgradients(M, f)),
    "proximal_gradient": _proximal,
    "quasi_newton": lambda M, f: bfgs_plan(_subgradients(M, f)),
    "quasi_newton(smooth=False)": lambda M, f: bfgs_plan(_subgradients(M, f), smooth=False),
    "subgradient_descent": lambda M, f: scheduled("subgradient_descent", _subgradients(M, f), None),
    "trust_regions": lambda M, f: trust_plan(_subgradients(M, f)),
}


def _proximal_first(M: Manifold, f: Term) -> Plan:
    """Hand over to the augmented Lagrangian method, if that takes the terms."""
    plan, (_, splits, obstacle) = _proximal(M, f), sort_summands(M, f)
    is_split = obstacle is None and 0 < len(splits) == len(_apart(f)[1]._summands())
    hands_over = is_split and not own_solver(M, _apart(f)[1])
    return with_handover(plan, splits, _MOST_PROXIMAL_STEPS) if hands_over else plan


_METHODS["proximal_gradient, then augmented_lagrangian"] = _proximal_first


def _newton(M: Manifold, f: Term, limits: Settings) -> Iterator[Plan]:
    if has_tangent_basis(M) and not f._has_kinks() and not sort_summands(M, f, True).obstacle:
        plan = newton_plan(M, f)
        yield plan._replace(settings=plan.settings | limits)


def _suits_newton(M: Manifold, f: Term) -> bool:
    """Whether a smooth objective is a fit, has a given Hessian, or is traced in small parts."""
    splits = [split.settings for split in sort_summands(M, f, by_rows=True).splits]
    if getattr(M, "dim", math.inf) <= _LARGEST_TRACED_HESSIAN:
        return bool(splits)
    is_whole = [s["kind"] == "composed_traced" and s["sites"] is None for s in splits]
    return any(
        not w or s["h"][0].get("loss") != "total" for w, s in zip(is_whole, splits, strict=True)
    )


def _candidates(M: Manifold, f: Term) -> Iterator[Plan]:
    """Yield the solvers that may finish, the most promising first."""
    h = _apart(f)[1]
    has_subgradient = not f._lacks(M, "gradient")
    is_small = getattr(M, "dim", math.prod(M.shape)) <= _LARGEST_FULL_BFGS
    if not h._summands():
        if _suits_newton(M, f):
            yield from _newton(M, f, _SMOOTH_FITS)
        # The gradient method tries the data points at which distances have their kinks.
        yield _METHODS["gradient_descent" if f._has_kinks() else "quasi_newton"](M, f)
        yield from _newton(M, f, _AFFORDABLE)
        if is_small:
            yield _METHODS["quasi_newton(smooth=False)"](M, f)
        yield _METHODS["trust_regions"](M, f)
        return
    obstacle = sort_summands(M, f).obstacle
    has_prox = has_proximal_step(M, h)
    if not has_prox or own_solver(M, h) or sort_summands(M, _apart(f)[0], by_rows=True).splits:
        yield from _newton(M, f, _CHEAP)
    if has_prox:
        yield _proximal_first(M, f)
    elif obstacle is None:
        yield lagrangian(M, f)
    elif not has_subgradient:
        yield _METHODS["cyclic_proximal_point"](M, f)
    yield from _newton(M, f, _AFFORDABLE)
    if has_prox and obstacle is None:
        yield lagrangian(M, f)
    if has_subgradient and (is_small or obstacle is not None):
        yield _METHODS["quasi_newton(smooth=False)"](M, f)
