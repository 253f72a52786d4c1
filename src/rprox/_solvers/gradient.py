"""The gradient method."""

from numpy.typing import ArrayLike

from rprox._solvers.proximal import descent
from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox.manifolds._interface import Manifold
from rprox.result import Result
from rprox.steps import Step
from rprox.terms._interface import Term, describe_term

__all__ = ["gradient_descent"]


def gradient_descent(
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
    """Minimise a smooth `f` by ``p <- exp_p(-t grad f(p))``. The residual is the gradient norm.

    Parameters
    ----------
    M : Manifold
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    step : rprox.steps.Step, optional
        `Spectral` (the default), `Constant`, `Armijo`, `Adaptive` or a backtracking rule.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> result = rp.gradient_descent(rp.SPD(3), rp.problems.Problem3(), np.eye(3))
    >>> round(result.fun, 10)
    -0.25
    """
    plan = descent(M, describe_term(f, M, "gradient", "f", x0), None, step, "gradient_descent")
    return solve(
        M, plan, require_start(x0), tol, max_iter, stop, callback, history, threads, progress
    )
