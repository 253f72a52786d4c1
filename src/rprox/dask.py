"""Means and medians of Dask arrays. Needs the ``dask`` extra."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox import _centers
from rprox._extras import require
from rprox._input import as_array, refuse_shape
from rprox._run import Callback, Stop, solve
from rprox._shards import Shards
from rprox._types import Array
from rprox.manifold import Manifold, _check_manifold
from rprox.result import Result
from rprox.terms import Term, _compile

_arrays = require("dask.array", "dask")

__all__ = ["mean", "median"]

_FIELDS = {
    "fun": float,
    "nit": np.int64,
    "nfev": np.int64,
    "success": bool,
    "status": np.int8,
    "residual": float,
}


def mean(
    M: Manifold,
    points: Any,
    *,
    weights: Any = None,
    penalty: Term | None = None,
    x0: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Compute `rprox.mean` of a Dask array.

    With batch axes, chunks of problems are solved independently and lazily: the result's fields
    are Dask arrays, with `Status` values as integers, and ``dask.compute(result)`` fills them.

    Without batch axes the chunks are shards of one problem, which is solved at once. The shards
    are persisted, and each evaluation sends a point out and a value and a gradient back.

    Parameters
    ----------
    M : Manifold
    points : dask.array.Array, shape (*batch, N, *M.shape)
    weights : array_like or dask.array.Array, shape (*batch, N), optional
    penalty : Term, optional
        The same for every problem.
    x0 : array_like, shape (*batch, *M.shape), optional
    tol, max_iter, stop, threads
        As in `rprox.mean`. In a batch, `threads` is per chunk and 1 by default.
    callback, history, progress
        As in `rprox.mean`, for one problem only.

    Returns
    -------
    Result

    Examples
    --------
    >>> import dask.array as da
    >>> points = da.from_array(rp.datasets.load_emg().covariances, chunks=(1000, 8, 8))
    >>> round(rp.dask.mean(rp.SPD(8), points).fun, 8)
    6.3407031
    """
    points, weights = _align(M, points, weights, penalty)
    if points.ndim > len(M.shape) + 1:
        options = _batch_options(tol, max_iter, stop, callback, history, threads, progress)
        return _solve_batch(True, M, points, weights, penalty, x0, options)
    shards = Shards(True, M, points, weights)
    return solve(
        M,
        shards.problem(penalty),
        shards.start(x0),
        tol,
        max_iter,
        stop,
        callback,
        history,
        threads,
        progress,
    )


def median(
    M: Manifold,
    points: Any,
    *,
    weights: Any = None,
    penalty: Term | None = None,
    x0: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Compute `rprox.median` of a Dask array, with the arguments of `mean`.

    Shards also send back their point nearest to the iterate, which may be the median.

    Examples
    --------
    >>> import dask.array as da
    >>> points = da.from_array(np.arange(12.0).reshape(4, 3, 1), chunks=(2, 3, 1))
    >>> rp.dask.median(rp.Euclidean(1), points).x.compute().ravel()
    array([ 1.,  4.,  7., 10.])
    """
    points, weights = _align(M, points, weights, penalty)
    if points.ndim > len(M.shape) + 1:
        options = _batch_options(tol, max_iter, stop, callback, history, threads, progress)
        return _solve_batch(False, M, points, weights, penalty, x0, options)
    shards = Shards(False, M, points, weights)
    return solve(
        M,
        shards.problem(penalty),
        shards.start(x0),
        tol,
        max_iter,
        stop,
        callback,
        history,
        threads,
        progress,
    )


def _as_dask(value: Any, name: str) -> Any:
    return value if isinstance(value, _arrays.Array) else _arrays.from_array(as_array(value, name))


def _align(M: Manifold, points: Any, weights: Any, penalty: Term | None) -> tuple[Any, Any]:
    """Return points that no chunk cuts through, and weights chunked like them."""
    _check_manifold(M)
    points = _as_dask(points, "points")
    leading = points.ndim - len(M.shape)
    if leading < 1 or points.shape[leading:] != tuple(M.shape):
        refuse_shape("points", points, (-1, *M.shape), M)
    if np.isnan(points.shape).any():
        raise ValueError("points has chunks of unknown size; call compute_chunk_sizes() first")
    if points.shape[leading - 1] == 0:
        raise ValueError("points is empty: at least one point is needed")
    if penalty is not None:
        _compile(penalty, M, "prox", "penalty")
    points = points.rechunk(dict.fromkeys(range(leading, points.ndim), -1))
    if weights is not None:
        weights = _as_dask(weights, "weights")
        if weights.shape[-1:] != points.shape[leading - 1 : leading]:
            refuse_shape("weights", weights, points.shape[leading - 1 : leading])
        weights = _arrays.broadcast_to(weights, points.shape[:leading]).rechunk(
            points.chunks[:leading]
        )
    return points, weights


def _batch_options(
    tol: float,
    max_iter: int,
    stop: Stop,
    callback: Callback,
    history: bool,
    threads: int | None,
    progress: bool,
) -> dict[str, Any]:
    if callback is not None or history or progress:
        raise ValueError("callback, history and progress need one problem, not a lazy batch")
    return {"tol": tol, "max_iter": max_iter, "stop": stop, "threads": threads or 1}


def _solve_chunk(
    points: Array,
    weights: Array | None,
    x0: Array | None,
    *,
    squared: bool,
    M: Manifold,
    penalty: Term | None,
    options: dict[str, Any],
    record: np.dtype[Any],
) -> Array:
    center = _centers.mean if squared else _centers.median
    result = center(M, points, weights=weights, x0=x0, penalty=penalty, **options)
    table = np.empty(points.shape[: points.ndim - len(M.shape) - 1], record)
    if result.fun.shape != table.shape or _has_batch_axes(M, penalty, result.x):
        raise ValueError("penalty must be the same for every problem of a Dask batch")
    for name in ("x", *_FIELDS):
        table[name] = getattr(result, name)
    return table


def _has_batch_axes(M: Manifold, penalty: Term | None, solutions: Array) -> bool:
    if penalty is None or solutions.size == 0:
        return False
    return bool(np.ndim(penalty.value(M, solutions.reshape(-1, *M.shape)[0])))


def _solve_batch(
    squared: bool,
    M: Manifold,
    points: Any,
    weights: Any,
    penalty: Term | None,
    x0: ArrayLike | None,
    options: dict[str, Any],
) -> Result:
    batch_ndim = points.ndim - len(M.shape) - 1
    batch, axes = points.shape[:batch_ndim], tuple(range(points.ndim))
    start = None
    if x0 is not None:
        start = _arrays.broadcast_to(_as_dask(x0, "x0"), batch + tuple(M.shape))
        start = start.rechunk(points.chunks[:batch_ndim] + points.chunks[batch_ndim + 1 :])
    record = np.dtype([("x", complex if M._is_complex else float, M.shape), *_FIELDS.items()])
    # Axes missing from the output are joined, so each task sees whole problems.
    table = _arrays.blockwise(
        _solve_chunk, axes[:batch_ndim],
        points, axes,
        weights, None if weights is None else axes[: batch_ndim + 1],
        start, None if start is None else axes[:batch_ndim] + axes[batch_ndim + 1 :],
        concatenate=True, meta=np.empty((0,) * batch_ndim, record),
        squared=squared, M=M, penalty=penalty, options=options, record=record,
    )  # fmt: skip
    fields = {name: table[name] for name in ("x", *_FIELDS)}
    return Result(**fields, message="a batch of Dask chunks; success and status tell each outcome")
