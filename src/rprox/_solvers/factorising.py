"""Newton's method."""

import contextlib
import functools
import math
import os

from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._solvers.plan import Plan
from rprox._solvers.run import Callback, Keywords, Stop, require_start, run_core, solve
from rprox._solvers.summands import Summands, box_of, check_maps, sort_summands
from rprox._types import Settings
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._interface import Manifold
from rprox.result import Result
from rprox.terms._interface import Term, near
from rprox.terms._penalties import _leaves

__all__ = ["newton"]

_MOST_CALLS = 5000  # for one step, of functions that give no matrices
_BYTES_PER_ENTRY = 32  # of the factor: the matrix, its factor, their indices, and room for the rest


def newton(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise smooth terms, losses, penalties and constraints by factorising a Newton system.

    It is an interior-point method, and for sums of squares that of Gauss and Newton. It takes a few
    dozen steps however badly the problem is conditioned. The start need not meet the constraints,
    and no function is evaluated outside `Bounds` on the point's own coordinates.

    Matrices come from `Map.linear`, `Map.from_jacobian` and ``Function(hessian=...)``, and may be
    large and sparse. Other functions take one product or difference for each unknown at every
    step, which suits a few hundred unknowns.

    The residual is the largest of three errors, each on its own scale: of the gradient of the
    smooth terms plus ``sum(multiplier * F(x))``, of the rows that should sit at a kink or a bound,
    and of the cost.

    Parameters
    ----------
    M : Manifold
        Any built-in one.
    f : Term
        Smooth terms plus any number of `Squares`, `Huber`, `Cauchy`, `GemanMcClure`, `L1`, `L21`,
        `Max` and `Bounds`, alone or in `Composed`, and `Ball`. On Euclidean space, also
        `TotalVariation`.
    x0 : array_like, shape (*batch, *M.shape)
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result
        With ``multipliers`` and ``fun`` as in `augmented_lagrangian`. ``nfev`` counts the products
        and differences too.

    Raises
    ------
    ValueError
        If the factor would not fit in memory.

    Examples
    --------
    >>> rises = rp.Composed(rp.Bounds(0), rp.Map.linear(np.diff(np.eye(4), axis=0)))
    >>> f = rp.SquaredDistances([[1.0, 3.0, 2.0, 4.0]]) + rises  # isotonic regression
    >>> rp.newton(rp.Euclidean(4), f, np.zeros(4)).x.round(6)
    array([1. , 2.5, 2.5, 4. ])
    """
    plan = newton_plan(M, near_within_bounds(M, f, x0))
    try:
        return solve(M, plan, x0, tol, max_iter, stop, callback, history, threads, progress)
    except core.TooLarge:
        raise ValueError(TOO_LARGE) from None


TOO_LARGE = (
    "the problem is too large for newton: its factor does not fit in memory, or it has thousands "
    "of unknowns and a function without a sparse Jacobian or Hessian; augmented_lagrangian needs "
    "no matrices, and minimize chooses it by itself"
)


def has_tangent_basis(M: Manifold) -> bool:
    return all(isinstance(leaf, BuiltinManifold) for leaf in _leaves(M))


@functools.cache
def _settings() -> Settings:
    memory = 2**34
    with contextlib.suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = {"most_work": math.inf, "most_work_per_entry": 0.0, "most_calls": _MOST_CALLS}
    return {"kind": "newton", "most_entries": min(memory / _BYTES_PER_ENTRY, 2e9), **limits}


def plan_of(summands: Summands) -> Plan:
    smooth, splits, _ = summands
    shapes = tuple(split.shape for split in splits if not split.is_smooth)
    rows = tuple(split.settings for split in splits) or None
    return Plan("newton", _settings(), smooth, rows, multipliers=shapes)


def newton_plan(M: Manifold, f: Term) -> Plan:
    if not has_tangent_basis(M):
        raise ValueError(
            f"newton needs the tangent bases of a built-in manifold, which {M!r} lacks; "
            "minimize chooses another solver"
        )
    summands = sort_summands(M, f, by_rows=True)
    if summands.obstacle is not None:
        raise ValueError(
            f"newton cannot take this {type(summands.obstacle).__name__} on {M!r}; "
            "let minimize choose the solver"
        )
    check_maps(summands.splits, box_of(M, f))
    return plan_of(summands)


def near_within_bounds(M: Manifold, f: Term, x0: ArrayLike) -> Term:
    """As `near`, for the point at which Newton's method will start."""
    point, f = require_start(x0), near(f, M, None, "f")
    if f._needs_point() and has_tangent_basis(M):
        plan = plan_of(sort_summands(M, box_of(M, f).bounds))
        with contextlib.suppress(core.TooLarge):
            if plan.h:
                no_steps = Keywords(0.0, 0, None, None, False, 1, False)
                point = run_core(M, plan, x0, no_steps).x
    return near(f, M, point, "f")
