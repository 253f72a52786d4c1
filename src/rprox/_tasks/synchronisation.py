"""Rotations and poses from relative measurements."""

import dataclasses
import warnings

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._compiled.threads import MOST_THREADS
from rprox._input.arrays import as_array
from rprox._input.parameters import integer, require_callable
from rprox._solvers.run import Callback, Keywords, Stop, finish, run_core
from rprox._tasks.graph_starts import find_start
from rprox._tasks.pose_graph import PoseGraph, as_matrices, from_matrices, read_graph
from rprox._types import Array
from rprox.manifolds._interface import Manifold
from rprox.result import ConvergenceWarning, Result, State
from rprox.terms import L1, L21, Cauchy, GemanMcClure, Huber, Squares, Term

__all__ = ["synchronize"]

_Loss = Squares | L21 | Huber | Cauchy | GemanMcClure


def synchronize(
    M: Manifold,
    edges: ArrayLike,
    relative: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    loss: Term | None = None,
    trusted: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 500,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Find rotations or poses from measurements between pairs of them.

    For ``edges[k] = (i, j)``, it brings ``x[j]`` near ``x[i] @ relative[k]``.
    This is rotation averaging, and the optimisation of a pose graph. It minimises the sum of
    ``loss(e)`` over the edges. With the weights kappa and tau, an edge's error e has the square
    ``kappa * |Rj - Ri Rij|**2 / 2 + tau * |tj - ti - Ri tij|**2``. So for small errors, e counts
    the standard deviations ``1 / sqrt(kappa)`` of an angle and ``1 / sqrt(tau)`` of a position.

    Parameters
    ----------
    M : Circle, Rotations or Poses
        In two or three dimensions. On `Circle`, ``x[j]`` is near ``x[i] + relative[k]``, and errors
        are in radians. The `scale` of `Poses` plays no part in the cost.
    edges : array_like of int, shape (m, 2)
        They must connect the nodes, which count from 0. An edge may repeat, or be a loop.
    relative : array_like, shape (*batch, m, *M.shape)
    weights : array_like, shape (*batch, m), or (*batch, m, 2) for poses, optional
        Both kappa and tau, or each of them. By default 1.
    loss : Term, optional
        `Squares` by default, or `L1`, `Huber`, `Cauchy` or `GemanMcClure`, whose scale is in units
        of e.
    trusted : array_like of bool, shape (m,), optional
        These edges keep the loss ``e**2 / 2``. If they connect the nodes, the start follows them.
    x0 : array_like, shape (*batch, nodes, *M.shape), optional
        To refine this point in place of the method's own start.
    tol, max_iter, stop, callback, history, threads, progress
        As in `newton`, for the run that follows the start.

    Returns
    -------
    Result
        ``x`` has shape ``(*batch, nodes, *M.shape)``, with the first node at the identity. For
        squares, ``is_global`` tells whether a certificate proves that no point costs less by more
        than a share of 1e-5.

    Examples
    --------
    >>> result = rp.synchronize(rp.Circle(360), [[0, 1], [1, 2], [2, 0]], [100, 130, 133])
    >>> result.x.round(6), result.is_global
    (array([   0.,   99., -132.]), True)
    """
    h = _of_edges(Squares() if loss is None else loss)
    start = None if x0 is None else as_matrices(M, x0, "x0")
    batches = {
        "x0": () if start is None else start.shape[:-3],
        "loss": np.shape(getattr(h, "scale", 0) * getattr(h, "weight", 0)),
    }
    graph = read_graph(M, edges, relative, weights, batches)
    is_trusted = _read_trusted(trusted, len(graph.edges))
    count = 0 if threads is None else min(integer(threads, "threads"), MOST_THREADS)
    if start is not None and start.shape[-3] != graph.nodes:
        raise ValueError(f"the edges join {graph.nodes} nodes, but x0 has {start.shape[-3]}")
    if callback is not None:
        require_callable(callback, "callback")

    def watch(state: State) -> object:
        return callback and callback(
            dataclasses.replace(state, x=from_matrices(M, _from_first(graph, state.x)))
        )

    keywords = Keywords(
        tol, max_iter, stop, watch if callback else None, history, threads, progress
    )
    try:
        start = (
            find_start(graph, h, is_trusted, count) if start is None else _from_first(graph, start)
        )
        plan = graph.plan(h, is_trusted, start)
        run = run_core(graph.space, plan, start, keywords)
        x = _from_first(graph, run.x)
        is_global = np.equal(run.code, 0) & _are_squares(h, is_trusted)
        if is_global.any():
            is_global &= graph.certify(x, count)
    except core.TooLarge:
        raise ValueError("the graph's Cholesky factor does not fit in memory") from None
    run = run._replace(
        x=from_matrices(M, x), is_global=is_global if graph.batch else bool(is_global)
    )
    result, complains = finish(graph.space, plan, run, stop)
    if _are_squares(h, is_trusted) and np.any(result.success & ~is_global):
        result.message += "; the certificate fails, so this may be only a local minimum"
    if complains:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _of_edges(loss: Term) -> _Loss:
    """Return the loss of the norms of rows."""
    if not isinstance(loss, (L1, L21, Squares, Huber, Cauchy, GemanMcClure)):
        raise TypeError(
            "loss must be Squares(), L1(), or Huber, Cauchy or GemanMcClure with a scale, "
            f"not {loss!r:.60}"
        )
    if any(getattr(loss, name, None) is not None for name in ("per_entry", "per_row")):
        raise ValueError("loss takes no per_entry or per_row here; pass weights")
    if isinstance(loss, (L1, L21)):
        return L21(loss.weight)
    return loss if isinstance(loss, Squares) else type(loss)(loss.scale, rows=True)


def _read_trusted(trusted: ArrayLike | None, count: int) -> Array:
    mask = np.zeros(count, bool) if trusted is None else as_array(trusted, "trusted")
    if mask.dtype != bool or mask.shape != (count,):
        raise ValueError(
            f"trusted must hold a bool for each of the {count} edges, but has shape {mask.shape} "
            f"and dtype {mask.dtype}"
        )
    return mask


def _are_squares(h: _Loss, is_trusted: Array) -> bool:
    """Whether the cost is a positive multiple of the one that the certificate knows."""
    if not isinstance(h, Squares):
        return bool(is_trusted.all())
    return bool(np.all(np.equal(h.weight, 1) if is_trusted.any() else np.greater(h.weight, 0)))


def _from_first(graph: PoseGraph, x: Array) -> Array:
    """Move all nodes together, so that the first is the identity."""
    moved = np.linalg.inv(x[..., :1, :, :]) @ x
    moved[..., 0, :, :] = np.eye(x.shape[-1])
    moved[..., graph.manifold.n :, :] = np.eye(x.shape[-1])[graph.manifold.n :]
    return np.asarray(moved)
