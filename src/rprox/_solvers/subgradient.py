"""The subgradient method."""

from numpy.typing import ArrayLike

from rprox import steps
from rprox._solvers.plan import Plan
from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox._types import Parts
from rprox.manifolds._interface import Manifold
from rprox.result import Result
from rprox.steps import Step
from rprox.terms._interface import Term, describe_term

__all__ = ["subgradient_descent"]
_HARMONIC = steps.Diminishing(1.0)


def subgradient_descent(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    step: Step | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Step against a subgradient on a fixed schedule, and return the best point.

    The residual is the subgradient's norm, which need not vanish at a kink: give `stop` a limit
    or a `Target`.

    Parameters
    ----------
    M : Manifold
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    step : rprox.steps.Step, optional
        `Diminishing` (the default, from 1), `Geometric` or `Constant`.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> f, step = rp.Distances([[0.0], [1.0], [5.0]]), rp.steps.Geometric(2.0, 0.9)
    >>> stop = rp.stop.MaxIter(200)
    >>> rp.subgradient_descent(rp.Euclidean(1), f, [3.0], step=step, stop=stop).x.round(6)
    array([1.])
    """
    plan = scheduled("subgradient_descent", describe_term(f, M, "gradient", "f", x0), step)
    return solve(
        M, plan, require_start(x0), tol, max_iter, stop, callback, history, threads, progress
    )


def scheduled(name: str, f: Parts, step: steps.Step | None) -> Plan:
    settings = {"kind": name, **steps._checked(_HARMONIC if step is None else step)._schedule()}
    has_gradient = name == "subgradient_descent"
    if not has_gradient:
        del settings["normalize"]
    return Plan(name, settings, f, has_gradient=has_gradient)
