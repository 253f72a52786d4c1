"""Calling a user's function once, on traced arrays."""

import contextlib
import math
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import rprox._tracing.linalg  # noqa: F401  (it adds its functions to the table)
from rprox._compiled import core
from rprox._tracing.arrays import (
    MOST_OPERATIONS,
    RECORDING,
    Recording,
    Traced,
    TraceError,
    recording,
    traced,
    wrap,
)
from rprox._types import Array
from rprox.manifolds import SPD, BuresWasserstein, LogEuclidean, Power, Product
from rprox.manifolds._interface import Manifold

_LIBRARIES = tuple(str(Path(file).parent) for file in (np.__file__, str(Path(__file__).parent)))
_TOO_LARGE = (
    f"the trace has more than {MOST_OPERATIONS:,} operations; give large matrices to Map.linear, "
    "or use from_torch, from_jax or a gradient of your own"
)
_LEFT_NUMPY = (
    "this call cannot take a traced value ({}); build arrays of traced values with np.stack, use "
    "the functions that from_numpy lists, or differentiate it with from_torch or from_jax"
)


@contextlib.contextmanager
def new_trace() -> Iterator[Any]:
    token = RECORDING.set(Recording())
    try:
        with np.errstate(all="ignore"):
            yield recording().trace
    except core.TooLarge:
        raise ValueError(f"from_numpy: {_TOO_LARGE}") from None
    finally:
        RECORDING.reset(token)


def _share_mirrored_entries(M: Manifold, nodes: Array) -> None:
    """The two halves of a symmetric matrix are equal, so a function needs only one."""
    if isinstance(M, Power):
        _share_mirrored_entries(M.manifold, nodes)
    elif isinstance(M, Product):
        for factor, part in zip(M.factors, M.split(nodes), strict=True):
            _share_mirrored_entries(factor, part)
    elif isinstance(M, (SPD, LogEuclidean, BuresWasserstein)):
        nodes[...] = np.maximum(nodes, nodes.swapaxes(-1, -2))
        if isinstance(M, BuresWasserstein):
            return
        recording().definite.update(
            each.tobytes() for each in (nodes, *nodes.reshape(-1, *M.shape))
        )


def _is_complex(M: Manifold) -> bool:
    parts = M.factors if isinstance(M, Product) else (M.manifold,) if isinstance(M, Power) else ()
    return M._is_complex or any(map(_is_complex, parts))


def record(
    function: Callable[..., Any], M: Manifold, data: Sequence[Array | tuple[int, ...]]
) -> tuple[Traced, list[Any]]:
    """Return the function's result and its data. Data given by their shape are traced too."""
    if _is_complex(M):
        raise ValueError(f"from_numpy needs real coordinates, which {M!r} lacks; use from_torch")
    trace = recording().trace
    point = trace.inputs(False, 0, math.prod(M.shape)).reshape(M.shape)
    _share_mirrored_entries(M, point)
    arguments, first = [], 0
    for each in data:
        size = math.prod(each) if isinstance(each, tuple) else 0
        arguments.append(
            wrap(trace.inputs(True, first, size).reshape(each)) if isinstance(each, tuple) else each
        )
        first += size
    try:
        result = function(wrap(point), *(each.copy() for each in arguments))
    except (TypeError, ValueError, AttributeError, core.TooLarge) as error:
        raise _explained(error) from None
    if result is None:
        raise TypeError("the function that from_numpy traces returns None")
    return traced(result), arguments


def _explained(error: Exception) -> Exception:
    """Name the user's line and the remedy, if the error comes from tracing."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, (TraceError, core.TooLarge)):
        cause = cause.__cause__ or cause.__context__
    text = str(error)
    if cause is None and not any(
        word in text for word in ("Traced", "dtype('O')", "bject", "dtype O")
    ):
        return error
    is_large = isinstance(cause, core.TooLarge)
    reason = _TOO_LARGE if is_large else cause or _LEFT_NUMPY.format(text)
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        f
        for f in frames
        if not f.filename.startswith(_LIBRARIES) and "site-packages" not in f.filename
    ]
    line = (own or frames)[-1]
    place = f'"{line.filename}", line {line.lineno}' + (f", `{line.line}`" if line.line else "")
    return (ValueError if is_large else TypeError)(f"from_numpy cannot trace {place}: {reason}")
