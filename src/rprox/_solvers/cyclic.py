"""The cyclic proximal point method."""

from numpy.typing import ArrayLike

from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox._solvers.subgradient import scheduled
from rprox.manifolds._interface import Manifold
from rprox.result import Result
from rprox.steps import Step
from rprox.terms._interface import Term, describe_term

__all__ = ["cyclic_proximal_point"]


def cyclic_proximal_point(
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
    """Apply the prox of each summand of `f` in turn, and return the best point.

    `SquaredDistances` and `Distances` split into their points, and `TotalVariation` into the even
    and odd edges of each axis. Put a constraint last. The residual is the larger of a cycle's
    net move over the step size and its widest excursion. It falls only like the step size, so
    give `stop` a limit, a `Target` or a `CostChange`.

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
    >>> f = rp.SquaredDistances([[1.0], [3.0]]) + rp.L1(0.5)
    >>> rp.cyclic_proximal_point(rp.Euclidean(1), f, [0.0], stop=rp.stop.MaxIter(5000)).x.round(2)
    array([1.5])
    """
    plan = scheduled("cyclic_proximal_point", describe_term(f, M, "split", "f"), step)
    return solve(
        M, plan, require_start(x0), tol, max_iter, stop, callback, history, threads, progress
    )
