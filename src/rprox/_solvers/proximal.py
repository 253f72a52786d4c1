"""The proximal gradient method."""

from numpy.typing import ArrayLike

from rprox import steps
from rprox._solvers.plan import Plan
from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox._types import Parts, Settings
from rprox.manifolds._interface import Manifold
from rprox.manifolds._orthonormal import Stiefel
from rprox.result import Result
from rprox.steps import Step
from rprox.terms._interface import Term, describe_term, near
from rprox.terms._penalties import L1, L21

__all__ = ["proximal_gradient"]

_SPECTRAL = steps.Spectral()._search(Manifold())  # the same on every manifold


def proximal_gradient(
    M: Manifold,
    g: Term,
    h: Term | None,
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
    """Minimise ``g + h`` by the intrinsic proximal gradient method.

    The iteration is ``p <- T(p) = prox_(t h)(exp_p(-t grad g(p)))`` and the residual is
    ``dist(p, T(p)) / t``. With geodesically convex terms and no positive curvature, the result
    is a global minimum. Otherwise only a stationary point is guaranteed, not a minimum, and the
    default step keeps each gradient step within ``1 / sqrt(curvature)``.

    With `TotalVariation` as `h` and no `step`, the iteration is accelerated, and each prox is
    solved only as exactly as its step needs. The residual is then the duality gap over the cost.

    Parameters
    ----------
    M : Manifold
    g : Term
        Smooth, with a gradient.
    h : Term or None
        With a prox.
    x0 : array_like, shape (*batch, *M.shape)
        The start. Its batch axes broadcast against those of the terms. A start outside a
        constraint is projected first.
    step : rprox.steps.Step, optional
        The default is `Spectral`.
    tol : float
        The residual at which the run has converged. With the default step, it is relative to the
        objective's gradients where those are small.
    max_iter : int
    stop : rprox.stop.Criterion, optional
        Replaces `tol` and `max_iter`.
    callback : callable, optional
        Gets a `State` after each iteration, and stops the run by returning True.
    history : bool
        Whether to record a `History`.
    threads : int, optional
        By default, the cores that this process may use and that its other calls leave free.
        ``OMP_NUM_THREADS`` and threadpoolctl lower that default, and `limit_threads` any count.
    progress : bool
        Whether to show a progress bar. Needs the ``progress`` extra.

    Returns
    -------
    Result

    Examples
    --------
    >>> M, g = rp.Euclidean(2), rp.SquaredDistances([[2.0, 0.2]])
    >>> rp.proximal_gradient(M, g, rp.L1(0.5), [1.0, 1.0]).x
    array([1.5, 0. ])
    """
    smooth = describe_term(g, M, "gradient", "g", x0)
    plan = descent(M, smooth, h, step)
    return solve(
        M, plan, require_start(x0), tol, max_iter, stop, callback, history, threads, progress
    )


def descent(
    M: Manifold,
    g: Parts,
    h: Term | None,
    step: steps.Step | None,
    name: str = "proximal_gradient",
    h_name: str = "h",
) -> Plan:
    """Plan the gradient method, or the proximal or projected one. Errors call h by `h_name`."""
    rule = _SPECTRAL if step is None else steps._checked(step)._search(M)
    kind = "proximal_gradient" if name == "gradient_descent" else name
    if h is None:
        return Plan(name, rule | {"kind": kind}, g, has_gradient=True)
    h = near(h, M, None, h_name)
    if step is None and kind == "proximal_gradient" and (own := own_solver(M, h)):
        return Plan(name, own, g, h._parts(M))
    penalty = _stiefel_penalty(M, h)
    if penalty is None:
        return Plan(name, rule | {"kind": kind}, g, describe_term(h, M, "prox", h_name))
    columns = M.shape[1]
    by_rows = isinstance(penalty, L21) and columns > 1
    own = {"kind": "stiefel_proximal_gradient", "columns": columns, "by_rows": by_rows}
    return Plan(name, rule | own, g, h._parts(M))


def own_solver(M: Manifold, h: Term) -> Settings | None:
    """Return the solver that h brings along, if it is a single term with one."""
    summands = h._summands()
    return summands[0][1]._proximal_solver(M, summands[0][0]) if len(summands) == 1 else None


def has_proximal_step(M: Manifold, h: Term) -> bool:
    """Whether `descent` takes h."""
    return _stiefel_penalty(M, h) is not None or not h._lacks(M, "prox")


def _stiefel_penalty(M: Manifold, h: Term) -> Term | None:
    """Return the penalty that h is a multiple of, if the solver for Stiefel takes it."""
    if not isinstance(M, Stiefel):
        return None
    terms = [term for _, term in h._summands()]
    if len(terms) != 1 or not isinstance(terms[0], (L1, L21)):
        return None
    return terms[0] if terms[0]._parts(M)[0].get("factors") is None else None
