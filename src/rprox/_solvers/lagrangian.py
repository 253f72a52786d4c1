"""The augmented Lagrangian method."""

from numpy.typing import ArrayLike

from rprox._solvers.plan import Plan
from rprox._solvers.run import Callback, Stop, require_start, solve
from rprox._solvers.summands import box_of, check_maps, sort_summands
from rprox.manifolds._interface import Manifold
from rprox.result import Result
from rprox.terms._interface import Split, Term, near

__all__ = ["augmented_lagrangian"]

TOLERANCE = 1e-7


def augmented_lagrangian(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    tol: float = TOLERANCE,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a sum of smooth terms, composite terms, penalties and constraints.

    It needs only first derivatives, and uses ``jvp`` and ``ehess`` where they are given. The start
    need not meet the constraints. If they cannot be met near the point that it reaches, the status
    is ``INFEASIBLE``.

    The residual is the larger of two norms: that of the Riemannian gradient of the smooth terms
    plus ``sum(multiplier * F(x))``, and that of the change in ``F(x)`` that would make each
    multiplier a subgradient.

    Parameters
    ----------
    M : Manifold
    f : Term
        Smooth terms plus any number of `Composed`, `Bounds`, `L1`, `L21`, `Max` and `Ball`. On
        Euclidean space, also `TotalVariation` and a `Function` with a prox.
    x0 : array_like, shape (*batch, *M.shape)
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`. An iteration is one step of `trust_regions`.

    Returns
    -------
    Result
        ``multipliers`` has an array for each nonsmooth term, in the order of the sum: a subgradient
        of its h at ``F(x)``, with that shape. For a `Ball`, F is the distance from the centre.
        ``fun`` counts the constraints as 0, and ``nfev`` counts the Hessian products too.

    Examples
    --------
    >>> f = rp.Function(lambda x: x @ [1, -1, -1], egrad=lambda x: [1, -1, -1])
    >>> result = rp.augmented_lagrangian(rp.Sphere(3), f + rp.Bounds(0), [0.6, 0.8, 0.0])
    >>> result.x.round(4), result.multipliers[0].round(4)
    (array([0.    , 0.7071, 0.7071]), array([-1.,  0.,  0.]))
    """
    plan = lagrangian(M, near(f, M, require_start(x0), "f"))
    return solve(M, plan, x0, tol, max_iter, stop, callback, history, threads, progress)


def lagrangian(M: Manifold, f: Term) -> Plan:
    smooth, splits, obstacle = sort_summands(M, f)
    if obstacle is not None:
        raise ValueError(
            f"augmented_lagrangian cannot take {type(obstacle).__name__} on {M!r}: write it as "
            "Composed(h, F), or let minimize choose the solver"
        )
    check_maps(splits, box_of(M, f))
    return Plan(
        "augmented_lagrangian",
        {"kind": "augmented_lagrangian", "in_forces": False},
        smooth,
        tuple(split.settings for split in splits) or None,
        multipliers=tuple(split.shape for split in splits),
        takes_second_look=not splits,
    )


def with_handover(
    proximal: Plan, splits: list[Split], most_steps: int, in_forces: bool = False
) -> Plan:
    """Let the augmented Lagrangian method go on if the proximal gradient method is slow.

    With `in_forces`, its whole residual keeps the units of the gradient.
    """
    settings = proximal.settings | {
        "kind": "handover",
        "first": proximal.settings["kind"],
        "split": tuple(split.settings for split in splits),
        "most_steps": most_steps,
        "in_forces": in_forces,
    }
    return proximal._replace(settings=settings, successor="augmented_lagrangian")
