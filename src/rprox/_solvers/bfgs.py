"""The quasi-Newton method."""

from numpy.typing import ArrayLike

from rprox._input.parameters import integer
from rprox._solvers.plan import Plan
from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox._types import Parts
from rprox.manifolds._interface import Manifold
from rprox.result import Result
from rprox.terms._interface import Term, describe_term

__all__ = ["quasi_newton"]


def quasi_newton(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    smooth: bool = True,
    memory: int | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise `f` by BFGS with a Wolfe line search. It needs only a retraction and a transport.

    Parameters
    ----------
    M : Manifold
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    smooth : bool
        If true, the residual is the gradient norm. If false, `f` may have kinks, where any
        subgradient will do. The residual is then the norm of the shortest convex combination of
        recent subgradients that were taken within `tol` of the point.
    memory : int, optional
        The number of steps that are remembered: 20 for a smooth `f`, and 5 on spheres and
        matrices with orthonormal columns that have more than 4,096 coordinates. With kinks, the
        default is all of them up to 1,000 coordinates, and 100 beyond. With limited memory, a run
        at a kink is slow, and usually stalls short of `tol`.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> f = rp.Function(lambda x: np.abs(x - [1, 2]).sum(), egrad=lambda x: np.sign(x - [1, 2]))
    >>> rp.quasi_newton(rp.Euclidean(2), f, [0.3, 0.0], smooth=False).x.round(6)
    array([1., 2.])
    """
    pairs = 0 if memory is None else min(integer(memory, "memory"), 10**9)
    plan = bfgs_plan(describe_term(f, M, "gradient", "f", x0), bool(smooth), pairs)
    return solve(
        M, plan, require_start(x0), tol, max_iter, stop, callback, history, threads, progress
    )


def bfgs_plan(f: Parts, smooth: bool = True, memory: int = 0) -> Plan:
    """A `memory` of 0 is the default."""
    name = "quasi_newton" if smooth else "quasi_newton(smooth=False)"
    settings = {"kind": "quasi_newton", "smooth": smooth, "memory": memory}
    return Plan(name, settings, f, has_gradient=True)
