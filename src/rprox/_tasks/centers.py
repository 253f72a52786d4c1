"""Means, medians and minimax centres."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import read_labels
from rprox._input.weights import checked_entries, read_sparse, require_positive_sums
from rprox._solvers.bundle import bundle
from rprox._solvers.plan import Plan
from rprox._solvers.proximal import descent
from rprox._solvers.run import Callback, Stop, solve
from rprox._solvers.subgradient import scheduled
from rprox._tasks.methods import choose
from rprox._types import Array, Parts, Settings
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.result import Result
from rprox.steps import Step
from rprox.terms._distances import distances_part, point_weights
from rprox.terms._interface import Term, describe_term

__all__ = ["enclosing_ball", "mean", "median"]

# The centre of N points is off by 1/sqrt(N) of their spread, and centring removes 1/N of the
# differences between the classes. On motor imagery, scores fall below this many.
SMALLEST_GROUP = 6


def mean(
    M: Manifold,
    points: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    signed: bool = False,
    groups: ArrayLike | None = None,
    penalty: Term | None = None,
    x0: ArrayLike | None = None,
    method: str | None = None,
    step: Step | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``sum(w * dist(x, points)**2) / 2 + penalty(x)``, with weights that sum to 1.

    Without a penalty the residual is the gradient norm, which bounds the distance to the mean
    unless curvature is positive. There, points that lie far apart can have several local minima.
    ``is_global`` says whether the result is proven to be the least. If it is not and `x0` is not
    given, further starts were tried. For gradients through it, see `rprox.torch.mean`.

    Parameters
    ----------
    M : Manifold
    points : array_like, shape (*batch, N, *M.shape)
    weights : array_like, shape (*batch, N), optional
        A point of weight 0 is never read, and may be NaN. Each row of a SciPy sparse matrix
        ``(problems, N)`` is a problem over the same points, on a last batch axis as with `groups`.
    signed : bool
        Allow negative weights, as in regression and interpolation. Their sum must be positive.
        With them, ``is_global`` is true only in flat space.
    groups : array_like, shape (N,), optional
        Labels. The result gets a last batch axis with one entry per label, in ``np.unique``
        order, and `x0` and the penalty broadcast against that axis too.
    penalty : Term, optional
        A term with a prox, such as `L1` or `Ball`. Its parameters may have batch axes.
    x0 : array_like, shape (*batch, *M.shape), optional
    method : str, optional
        ``"newton"`` (the default without a penalty), ``"proximal_gradient"`` (the default with
        a penalty or a `step`), ``"gradient_descent"``, ``"bundle"``, ``"subgradient"`` or
        ``"cppa"``.
    step : rprox.steps.Step, optional
        The step rule of that method.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result
        ``x`` has shape ``(*batch, *M.shape)``.

    Examples
    --------
    >>> emg = rp.datasets.load_emg()
    >>> rp.mean(rp.SPD(8), emg.covariances, groups=emg.gesture).x.shape
    (5, 8, 8)
    >>> rp.mean(rp.SPD(1), [[[1.0]], [[2.0]]], weights=[-1, 2], signed=True).x.round(8)
    array([[4.]])
    """
    distances = distance_sum("mean", points, weights, groups, bool(signed))
    plan = center_plan(M, distances, penalty, method, step)
    if signed and _has_negative_weights(distances[0]):
        if method in ("bundle", "cppa"):
            raise ValueError(f"method={method!r} cannot take negative weights; leave method out")
        plan = plan._replace(takes_second_look=True)
    return solve(M, plan, x0, tol, max_iter, stop, callback, history, threads, progress)


def median(
    M: Manifold,
    points: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    penalty: Term | None = None,
    x0: ArrayLike | None = None,
    method: str | None = None,
    step: Step | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``sum(w * dist(x, points)) + penalty(x)``, with weights that sum to 1.

    The residual is the norm of the shortest subgradient. A median that is a data point is
    returned exactly. Local minima are handled as in `mean`.

    Parameters
    ----------
    M : Manifold
    points : array_like, shape (*batch, N, *M.shape)
    weights, groups, penalty, x0, method, step
        As in `mean`.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result
        ``x`` has shape ``(*batch, *M.shape)``.

    Examples
    --------
    >>> rp.median(rp.Euclidean(2), [[0.0, 0.0], [0.0, 0.0], [9.0, 9.0]]).x
    array([0., 0.])
    """
    plan = center_plan(M, distance_sum("median", points, weights, groups), penalty, method, step)
    return solve(M, plan, x0, tol, max_iter, stop, callback, history, threads, progress)


def enclosing_ball(
    M: Manifold,
    points: ArrayLike,
    *,
    groups: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Find the smallest ball that holds the points: ``x`` is its centre, and ``fun`` its radius.

    The residual is the larger of a weighted mean of the logs of the farthest points, and of how
    far those fall short of the radius. Local minima are handled as in `mean`.

    Parameters
    ----------
    M : Manifold
    points : array_like, shape (*batch, N, *M.shape)
    groups, x0
        As in `mean`.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result
        ``nfev`` counts the passes over the points, which skip those that cannot be farthest.

    Examples
    --------
    >>> round(rp.enclosing_ball(rp.Euclidean(2), [[0, 0], [6, 8], [3, 3]]).fun, 10)
    5.0
    """
    require_manifold(M)
    plan = Plan(
        "enclosing_ball", {"kind": "enclosing_ball"}, distance_sum("ball", points, None, groups)
    )
    return solve(M, plan, x0, tol, max_iter, stop, callback, history, threads, progress)


def distance_sum(
    center: str,
    points: ArrayLike,
    weights: Any,
    groups: ArrayLike | None,
    signed: bool | None = None,
) -> Parts:
    """Describe the distances to points, whose `center` is "mean", "median" or "ball"."""
    if (rows := read_sparse(weights)) is not None:
        if groups is not None:
            raise ValueError("sparse weights take no groups; give each group a row of its own")
        entries = checked_entries(rows.entries, signed, rows)
        require_positive_sums(entries, rows.bounds, "in that row")
        layout = {"order": rows.columns, "bounds": rows.bounds, "entries": entries}
        return (distances_part(center, points, rows.used()) | layout,)
    checked = point_weights(weights, signed)
    part = distances_part(center, points, checked)
    if groups is not None:
        order, bounds = grouping(groups)
        if checked is not None and checked.shape[-1] == len(order) > 0:
            require_positive_sums(checked[..., order], bounds, "in that group")
        part |= {"order": order, "bounds": bounds, "entries": None}
    return (part,)


def _has_negative_weights(part: Settings) -> bool:
    return any(
        part.get(name) is not None and (part[name] < 0).any() for name in ("weights", "entries")
    )


def group_rows(groups: ArrayLike) -> list[Array]:
    """Return the indices of each group's points, in the sorted order of the labels."""
    order, bounds = grouping(groups)
    return np.split(order, bounds[1:-1])


def grouping(groups: ArrayLike) -> tuple[Array, Array]:
    """Return `order` and `bounds`: group k is the points ``order[bounds[k] : bounds[k + 1]]``."""
    labels = read_labels(groups, "groups")
    if labels.ndim != 1:
        raise ValueError(f"groups must have shape (N,), but has shape {labels.shape}")
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    changes = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    return order, np.concatenate(([0], changes, [labels.size])).astype(np.intp)


def center_plan(
    M: Manifold, distances: Parts, penalty: Term | None, method: str | None, step: Step | None
) -> Plan:
    """Pair a sum of distances and a penalty with the method that minimises them."""
    require_manifold(M)
    default = "newton" if penalty is None and step is None else "proximal_gradient"
    name = choose(
        method, default, "proximal_gradient", "gradient_descent", "bundle", "subgradient", "cppa"
    )
    if name == "newton":
        return Plan("newton", {"kind": "mean_or_median"}, distances, has_gradient=True)
    if name == "proximal_gradient":
        return descent(M, distances, penalty, step, h_name="penalty")
    f = distances
    if penalty is not None:
        f += describe_term(penalty, M, "split" if name == "cppa" else "gradient", "penalty")
    if name == "gradient_descent":
        return descent(M, f, None, step, name)
    if name == "bundle":
        if step is not None:
            raise ValueError("the bundle method takes no step")
        return bundle(M, f)
    return scheduled("cyclic_proximal_point" if name == "cppa" else "subgradient_descent", f, step)
