"""A batch of means or medians as a Dask graph, with one task for each chunk of problems."""

import sys
import warnings
from typing import Any

import numpy as np

from rprox._compiled.threads import bounded
from rprox._extras import require
from rprox._solvers.run import Keywords, solve
from rprox._tasks.centers import center_plan, distance_sum
from rprox._types import Array
from rprox.manifolds._interface import Manifold
from rprox.result import ConvergenceWarning, Result
from rprox.terms._interface import Term

_FIELDS = {
    "fun": float,
    "nit": np.int64,
    "nfev": np.int64,
    "success": bool,
    "status": np.int8,
    "residual": float,
    "is_global": bool,
}


def chunk_like(array: Any, name: str, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """Broadcast a Dask array to the shape that `chunks` cover, and cut it into them."""
    shape = tuple(map(sum, chunks))
    try:
        return require("dask.array", "dask").broadcast_to(array, shape).rechunk(chunks)
    except ValueError:
        raise ValueError(
            f"{name} must broadcast to shape {shape}, but has shape {array.shape}; "
            "in rprox.dask only the points set the batch axes"
        ) from None


def solve_lazily(
    center: str,
    M: Manifold,
    points: Any,
    weights: Any,
    penalty: Term | None,
    x0: Any,
    keywords: Keywords,
) -> Result:
    """Return a `Result` of Dask arrays. No chunk of `points` may cut through a point."""
    if keywords.callback is not None or keywords.history or keywords.progress:
        raise ValueError("callback, history and progress need one problem, not a lazy batch")
    # An empty batch checks the settings now, and not when the graph runs.
    nothing = distance_sum(center, np.empty((0, 1, *M.shape)), None, None)
    solve(M, center_plan(M, nothing, None, None, None), None, *keywords)

    arrays = require("dask.array", "dask")
    count, axes = points.ndim - len(M.shape) - 1, tuple(range(points.ndim))
    if x0 is not None:
        x0 = chunk_like(x0, "x0", points.chunks[:count] + points.chunks[count + 1 :])
    places = [
        argument
        for axis in range(count)
        for argument in (arrays.arange(points.shape[axis], chunks=(points.chunks[axis],)), (axis,))
    ]
    record = np.dtype([("x", complex if M._is_complex else float, M.shape), *_FIELDS.items()])
    # Axes missing from the output are joined, so each task sees whole problems.
    table = arrays.blockwise(
        _solve_chunk, axes[:count],
        points, axes,
        weights, None if weights is None else axes[: count + 1],
        x0, None if x0 is None else axes[:count] + axes[count + 1 :],
        *places,
        concatenate=True, meta=np.empty((0,) * count, record),
        center=center, M=M, penalty=penalty, keywords=keywords, record=record,
    )  # fmt: skip
    fields = {name: table[name] for name in ("x", *_FIELDS)}
    message = "a batch of Dask chunks; success and status tell each outcome"
    solver = center_plan(M, nothing, penalty, None, None).solver
    return Result(**fields, message=message, solvers=(solver,))


def _solve_chunk(
    points: Array,
    weights: Array | None,
    x0: Array | None,
    *places: Array,
    center: str,
    M: Manifold,
    penalty: Term | None,
    keywords: Keywords,
    record: np.dtype[Any],
) -> Array:
    """`places` holds the chunk's indices along each batch axis."""
    table = np.empty([len(indices) for indices in places], record)
    if table.size == 0:
        return table
    where = f"in the chunk that starts at problem {[int(indices[0]) for indices in places]}"
    try:
        plan = center_plan(M, distance_sum(center, points, weights, None), penalty, None, None)
        result = solve(M, plan, x0, *keywords, lambda text: _warn(f"{where}: {text}"))
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    with bounded(keywords.threads):
        if penalty is not None and np.ndim(penalty.value(M, result.x.reshape(-1, *M.shape)[0])):
            raise ValueError("penalty must be the same for every problem of a Dask batch")
    for name in ("x", *_FIELDS):
        table[name] = getattr(result, name)
    return table


def _warn(message: str) -> None:
    # On a cluster's worker, this also passes the warning on to the clients.
    distributed = sys.modules.get("distributed")
    (distributed.warn if distributed else warnings.warn)(message, ConvergenceWarning)
