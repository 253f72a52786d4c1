"""The wording of the errors that the compiled core finds."""

import contextlib
from collections.abc import Iterator
from typing import NoReturn, Protocol

import numpy as np

from rprox._types import Array

_Shape = tuple[int, ...]


class Explainer(Protocol):
    """What a manifold tells about the arrays that it refuses."""

    shape: _Shape

    def _explain(self, x: Array, defect: str, among: Array) -> str: ...

    def _explain_shape(self, array: Array) -> str: ...


def format_index(flat: int, shape: _Shape) -> str:
    """Return ``"[i, j]"`` for a flat index, or nothing if there are no axes."""
    return str([int(i) for i in np.unravel_index(flat, shape)]) if shape else ""


def refuse_shape(
    name: str, array: Array, core: _Shape, manifold: Explainer | None = None
) -> NoReturn:
    wanted = ", ".join(["...", *("N" if length < 0 else str(length) for length in core)])
    hint = "" if manifold is None else manifold._explain_shape(array)
    if not hint and core[:1] == (-1,) and manifold is not None and array.shape == core[1:]:
        hint = f"; that is one point, and a stack of one is {name}[None]"
    raise ValueError(f"{name} must have shape ({wanted}), but has shape {array.shape}{hint}")


def refuse_result_shape(name: str, array: Array, shape: _Shape) -> NoReturn:
    raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}")


def refuse_batch_shapes(shapes: list[tuple[str, _Shape]], groups: _Shape) -> NoReturn:
    listed = [f"{name} {shape}" for name, shape in shapes if shape]
    listed += [f"groups {groups}"] if groups else []
    raise ValueError(f"the leading (batch) shapes do not broadcast: {', '.join(listed)}")


class OffManifoldError(ValueError):
    """Some points are not on the manifold. `defect` is the core's name for the first one's."""

    defect = "none"


@contextlib.contextmanager
def points_named(name: str, inner_name: str) -> Iterator[None]:
    """Let a refusal of the argument `inner_name` speak of the caller's own argument."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(inner_name):
            error.args = (name + str(error).removeprefix(inner_name),)
        raise


def refuse_points(
    manifold: Explainer, name: str, array: Array, first: int, count: int, defect: str
) -> NoReturn:
    raise off_manifold(manifold, name, array, first, count, defect)


def off_manifold(
    manifold: Explainer,
    name: str,
    array: Array,
    first: int,
    count: int,
    defect: str,
    remedy: str = "",
) -> OffManifoldError:
    leading = array.shape[: array.ndim - len(manifold.shape)]
    points = array.reshape(-1, *manifold.shape)
    total = len(points)
    share = f" ({count} of {total} points fail)" if total > 1 else ""
    cause = manifold._explain(points[first], defect, points)
    where = format_index(first, leading)
    error = OffManifoldError(f"{name}{where} is not on {manifold!r}{share}: {cause}{remedy}")
    error.defect = defect
    return error


def refuse_non_finite(name: str, index: int, shape: _Shape) -> NoReturn:
    raise ValueError(f"{name}{format_index(index, shape)} has non-finite entries (NaN or infinity)")


def refuse_vector(name: str, index: int, shape: _Shape) -> NoReturn:
    raise ValueError(
        f"{name}{format_index(index, shape)} is not tangent at p; to_tangent(p, {name}) projects it"
    )


def refuse_result(name: str, index: int, shape: _Shape, limits: str = "") -> NoReturn:
    where = f" at index {format_index(index, shape)}" if shape else ""
    cause = limits or "the step or the values are too large to represent, or it is undefined there"
    raise ValueError(f"the result of {name}{where} is non-finite or off the manifold: {cause}")
