"""Means and medians of Dask arrays."""

import functools
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled.threads import within_limit
from rprox._extras import require
from rprox._input.arrays import as_array
from rprox._input.errors import refuse_shape
from rprox._input.parameters import integer
from rprox._solvers.run import Callback, Keywords, Stop, solve
from rprox.dask._lazy_batch import chunk_like, solve_lazily
from rprox.dask._shards import Shards
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.result import ConvergenceWarning, Result
from rprox.terms._interface import Term, describe_term

__all__ = ["mean", "median"]

_arrays = require("dask.array", "dask")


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
        As in `rprox.mean`. `threads` is per chunk, and 1 by default.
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
    keywords = Keywords(tol, max_iter, stop, callback, history, threads, progress)
    return _center("mean", M, points, weights, penalty, x0, keywords)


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
    keywords = Keywords(tol, max_iter, stop, callback, history, threads, progress)
    return _center("median", M, points, weights, penalty, x0, keywords)


def _center(
    center: str,
    M: Manifold,
    points: Any,
    weights: Any,
    penalty: Term | None,
    x0: ArrayLike | None,
    keywords: Keywords,
) -> Result:
    points, weights = _align(M, points, weights, penalty)
    # Dask spreads the chunks over the cores, and its workers do not see this thread's limit.
    threads = 1 if keywords.threads is None else within_limit(integer(keywords.threads, "threads"))
    keywords = keywords._replace(threads=threads)
    if points.ndim > len(M.shape) + 1:
        start = None if x0 is None else _as_dask(x0, "x0")
        return solve_lazily(center, M, points, weights, penalty, start, keywords)
    shards = Shards(center, M, points, weights, threads)
    warn = functools.partial(warnings.warn, category=ConvergenceWarning, stacklevel=4)
    return solve(M, shards.plan(penalty), x0, *keywords, warn)


def _as_dask(value: Any, name: str) -> Any:
    return value if isinstance(value, _arrays.Array) else _arrays.from_array(as_array(value, name))


def _align(M: Manifold, points: Any, weights: Any, penalty: Term | None) -> tuple[Any, Any]:
    """Return points that no chunk cuts through, and weights chunked like them."""
    require_manifold(M)
    points = _as_dask(points, "points")
    leading = points.ndim - len(M.shape)
    if leading < 1 or points.shape[leading:] != tuple(M.shape):
        refuse_shape("points", points, (-1, *M.shape), M)
    if np.isnan(points.shape).any():
        raise ValueError("points has chunks of unknown size; call compute_chunk_sizes() first")
    if points.shape[leading - 1] == 0:
        raise ValueError("points is empty: at least one point is needed")
    if penalty is not None:
        describe_term(penalty, M, "prox", "penalty")
    points = points.rechunk(dict.fromkeys(range(leading, points.ndim), -1))
    if weights is not None:
        weights = _as_dask(weights, "weights")
        if weights.shape[-1:] != points.shape[leading - 1 : leading]:
            refuse_shape("weights", weights, points.shape[leading - 1 : leading])
        weights = chunk_like(weights, "weights", points.chunks[:leading])
    return points, weights
