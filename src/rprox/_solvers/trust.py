"""The trust-region method."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from rprox._input.parameters import require_callable
from rprox._solvers.plan import Plan
from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox._types import Array, Parts
from rprox.manifolds._interface import Manifold
from rprox.result import Result
from rprox.terms._interface import Term, describe_term

__all__ = ["trust_regions"]


def trust_regions(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    preconditioner: Callable[[Array, Array], ArrayLike] | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a smooth `f` by Newton steps in a trust region, with truncated conjugate gradients.

    It converges quadratically. Hessian products come from ``ehess``, from PyTorch or JAX, for
    distances from the derivatives of `log`, or else from differences of the gradient. Before
    it succeeds without a proof of convexity, it looks briefly for negative curvature and follows
    it.

    Parameters
    ----------
    M : Manifold
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    preconditioner : callable, optional
        ``preconditioner(x, v)`` returns about the inverse Hessian at ``x`` times the tangent vector
        ``v``, as in pymanopt. It must be symmetric and positive definite.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`. The residual is the gradient norm.

    Returns
    -------
    Result
        ``nfev`` counts the Hessian products too, and ``history.step`` is the radius.

    Examples
    --------
    >>> A = np.diag([1.0, 2.0, 3.0])
    >>> f = rp.Function(lambda x: x @ A @ x / 2, egrad=lambda x: A @ x, ehess=lambda x, v: A @ v)
    >>> round(rp.trust_regions(rp.Sphere(3), f, np.ones(3) / np.sqrt(3)).fun, 10)
    0.5
    """
    if preconditioner is not None:
        require_callable(preconditioner, "preconditioner")
    plan = trust_plan(describe_term(f, M, "gradient", "f", x0), preconditioner)
    return solve(
        M, plan, require_start(x0), tol, max_iter, stop, callback, history, threads, progress
    )


def trust_plan(f: Parts, preconditioner: object = None) -> Plan:
    settings = {"kind": "trust_regions", "preconditioner": preconditioner}
    return Plan("trust_regions", settings, f, has_gradient=True, takes_second_look=True)
