"""The three-cut proximal bundle method."""

import math
from typing import Literal

from numpy.typing import ArrayLike

from rprox._input.parameters import number
from rprox._solvers.plan import Plan
from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox._types import Parts
from rprox.manifolds._interface import Manifold
from rprox.result import Result
from rprox.terms._interface import Term, describe_term

__all__ = ["proximal_bundle"]


def proximal_bundle(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    rho: float = 1.0,
    beta: float = 0.1,
    retraction: Literal["exp", "first_order"] = "exp",
    transport: Literal["parallel", "projection"] = "parallel",
    retraction_error: float | None = None,
    transport_error: float | None = None,
    optimum: float | None = None,
    growth: float | None = None,
    power: float = 1.0,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a geodesically convex `f` from values and subgradients, keeping three cuts.

    An iteration is a descent step, which moves the centre, or a null step, which improves the
    model. The residual is the larger of the aggregate cut's slope and its error at the centre.

    Parameters
    ----------
    M : Manifold
        Without positive curvature.
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    rho : float
        The first proximal parameter. It doubles whenever curvature would spoil a cut.
    beta : float
        The share of the predicted decrease that a descent step must achieve.
    retraction : {"exp", "first_order"}
    transport : {"parallel", "projection"}
    retraction_error, transport_error : float, optional
        The error constants of those maps: by default 0 for the exact ones and 1 otherwise.
    optimum, growth, power : float, optional
        If ``f - optimum >= growth * dist**power`` is known, each new centre resets `rho` to the
        Euclidean schedule ``growth**(2 / power) * (f - optimum)**(1 - 2 / power)``, from where
        it doubles as curvature requires.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> f = rp.Distances([[0.0], [1.0], [5.0]])
    >>> rp.proximal_bundle(rp.Euclidean(1), f, [3.0]).x.round(6)
    array([1.])
    """
    plan = bundle(
        M,
        describe_term(f, M, "gradient", "f", x0),
        rho,
        beta,
        retraction,
        transport,
        retraction_error,
        transport_error,
        optimum,
        growth,
        power,
    )
    return solve(
        M, plan, require_start(x0), tol, max_iter, stop, callback, history, threads, progress
    )


def _is_exact(value: str, name: str, exact: str, cheap: str) -> bool:
    if value not in (exact, cheap):
        raise ValueError(f'{name} must be "{exact}" or "{cheap}", not {value!r}')
    return value == exact


def _error_constant(value: float | None, name: str, exact: bool) -> float:
    return float(not exact) if value is None else number(value, name, 0, ends="[)")


def bundle(
    M: Manifold,
    f: Parts,
    rho: float | None = None,
    beta: float = 0.1,
    retraction: str = "exp",
    transport: str = "parallel",
    retraction_error: float | None = None,
    transport_error: float | None = None,
    optimum: float | None = None,
    growth: float | None = None,
    power: float = 1.0,
) -> Plan:
    least, greatest = M.curvature_bounds
    if not (greatest <= 0 and least > -math.inf):
        raise ValueError(
            "the proximal bundle method needs curvature that is bounded below and nowhere "
            f"positive, but {M!r} has curvature_bounds {M.curvature_bounds}; use "
            "subgradient_descent"
        )
    if (optimum is None) != (growth is None):
        raise ValueError("the known-optimum schedule needs both optimum and growth")
    exact_retraction = _is_exact(retraction, "retraction", "exp", "first_order")
    exact_transport = _is_exact(transport, "transport", "parallel", "projection")
    settings = {
        "kind": "proximal_bundle",
        "rho": 0.0 if rho is None else number(rho, "rho", 0),
        "beta": number(beta, "beta", 0, 1),
        "exact_retraction": exact_retraction,
        "exact_transport": exact_transport,
        "retraction_error": _error_constant(retraction_error, "retraction_error", exact_retraction),
        "transport_error": _error_constant(transport_error, "transport_error", exact_transport),
        "optimum": math.nan if optimum is None else number(optimum, "optimum"),
        "growth": math.nan if growth is None else number(growth, "growth", 0),
        "power": number(power, "power", 1, ends="[)"),
    }
    return Plan("proximal_bundle", settings, f, has_gradient=True, has_null_steps=True)
