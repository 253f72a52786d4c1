"""The projected gradient method."""

from numpy.typing import ArrayLike

from rprox._solvers.proximal import descent
from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox.manifolds._interface import Manifold
from rprox.result import Result
from rprox.steps import Step
from rprox.terms._interface import Term, describe_term, near

__all__ = ["projected_gradient"]


def projected_gradient(
    M: Manifold,
    f: Term,
    constraint: Term,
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
    """Minimise a smooth `f` over a convex set by the projected gradient method.

    Each iteration projects ``exp_p(-t grad f)`` on the set, giving ``q``, and backtracks by
    Armijo's rule along the geodesic from ``p`` to ``q``. The residual is ``dist(p, q) / t``.

    Parameters
    ----------
    M : Manifold
    f : Term
    constraint : Term
        A `Ball`, or a `Function` whose prox is a projection.
    x0 : array_like, shape (*batch, *M.shape)
    step : rprox.steps.Step, optional
        Gives ``t``: `Spectral` (the default) or `Constant`. `Armijo` means ``t = 1`` with its
        ``beta`` in the search, which otherwise uses 1e-4.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> M, f = rp.Euclidean(2), rp.SquaredDistances([[3.0, 4.0]])
    >>> rp.projected_gradient(M, f, rp.Ball([0.0, 0.0], 1.0), [0.0, 0.0]).x
    array([0.6, 0.8])
    """
    smooth = describe_term(f, M, "gradient", "f", x0)
    constraint = near(constraint, M, None, "constraint")
    plan = descent(M, smooth, constraint, step, "projected_gradient", "constraint")
    return solve(
        M, plan, require_start(x0), tol, max_iter, stop, callback, history, threads, progress
    )
