"""Conversion of array arguments, and the wording of the errors that the compiled core finds."""

import numbers
import sys
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from rprox._types import Array

if TYPE_CHECKING:
    from rprox.manifold import Manifold

# As in cpp/manifolds/manifold.hpp.
NON_FINITE, OUTSIDE, ASYMMETRIC, INDEFINITE, SINGULAR, TOO_FAR = range(1, 7)

_EPSILON = float(np.finfo(np.float64).eps)
_Shape = tuple[int, ...]


def _has_masked_entries(value: Any, depth: int = 0) -> bool:
    if isinstance(value, (list, tuple)):
        return depth < 64 and any(
            _has_masked_entries(item, depth + 1)
            for item in value
            if not isinstance(item, (float, int))
        )
    return bool(np.ma.is_masked(value)) if isinstance(value, np.ma.MaskedArray) else False


def refuse_masks(value: Any, name: str) -> None:
    if "numpy.ma" in sys.modules and _has_masked_entries(value):
        raise ValueError(
            f"{name} has masked entries, and masks are not supported: "
            "drop those entries, or fill them and give them weight 0"
        )


def from_tensors(value: Any) -> Any:
    """Replace PyTorch tensors, also in nested lists, by arrays. Anything else stays as it is."""
    torch = sys.modules.get("torch")
    if torch is None:
        return value
    if isinstance(value, torch.Tensor):
        tensor = value.detach().resolve_conj().resolve_neg()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    containers = (torch.Tensor, list, tuple)
    if isinstance(value, (list, tuple)) and any(isinstance(item, containers) for item in value):
        return [from_tensors(item) for item in value]
    return value


def as_array(value: Any, name: str) -> Array:
    """Return a numeric array that keeps the dtype and, where possible, the memory of `value`."""
    if type(value) is np.ndarray and value.dtype.kind in "fciub":
        return value
    refuse_masks(value, name)
    try:
        array = np.asarray(from_tensors(value))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind == "V" and array.dtype.name == "bfloat16":  # from JAX; name is slow
        return array.astype(np.float32)
    if array.dtype.kind == "O" and all(isinstance(item, numbers.Real) for item in array.flat):
        return array.astype(np.float64)
    if array.dtype.kind not in "fciub":
        found = type(value).__name__ if array.dtype.kind == "O" else f"dtype {array.dtype}"
        raise TypeError(f"{name} must hold numbers only, but got {found}")
    return array


def clean(value: Any, name: str, is_complex: bool = False) -> tuple[Array, float]:
    """Return a C-contiguous double-precision array, and the epsilon of the dtype given."""
    array = as_array(value, name)
    if array.dtype.kind == "c" and not is_complex:
        raise TypeError(
            f"{name} is complex, but real numbers are needed here; "
            "for Hermitian positive definite matrices use the manifold HPD(n)"
        )
    epsilon = float(np.finfo(array.dtype).eps) if array.dtype.kind in "fc" else 0.0
    converted = np.asarray(array, dtype=np.complex128 if is_complex else np.float64, order="C")
    return converted if converted.flags.aligned else converted.copy(), max(epsilon, _EPSILON)


def format_index(flat: int, shape: _Shape) -> str:
    """Return ``"[i, j]"`` for a flat index, or nothing if there are no axes."""
    return str([int(i) for i in np.unravel_index(flat, shape)]) if shape else ""


def refuse_shape(
    name: str, array: Array, core: _Shape, manifold: "Manifold | None" = None
) -> NoReturn:
    wanted = ", ".join(["...", *("N" if length < 0 else str(length) for length in core)])
    hint = "" if manifold is None else manifold._explain_shape(array)
    raise ValueError(f"{name} must have shape ({wanted}), but has shape {array.shape}{hint}")


def refuse_result_shape(name: str, array: Array, shape: _Shape) -> NoReturn:
    raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}")


def refuse_batch_shapes(shapes: list[tuple[str, _Shape]], groups: _Shape) -> NoReturn:
    listed = [f"{name} {shape}" for name, shape in shapes if shape]
    listed += [f"groups {groups}"] if groups else []
    raise ValueError(f"the leading (batch) shapes do not broadcast: {', '.join(listed)}")


def refuse_points(
    manifold: "Manifold", name: str, array: Array, first: int, count: int, defect: int
) -> NoReturn:
    leading = array.shape[: array.ndim - len(manifold.shape)]
    point = array.reshape(-1, *manifold.shape)[first]
    total = array.size // point.size
    share = f" ({count} of {total} points fail)" if total > 1 else ""
    cause = manifold._explain(point, defect)
    raise ValueError(f"{name}{format_index(first, leading)} is not on {manifold!r}{share}: {cause}")


def refuse_non_finite(name: str, index: int, shape: _Shape) -> NoReturn:
    raise ValueError(f"{name}{format_index(index, shape)} has non-finite entries (NaN or infinity)")


def refuse_vector(name: str, index: int, shape: _Shape) -> NoReturn:
    raise ValueError(
        f"{name}{format_index(index, shape)} is not tangent at p; to_tangent(p, {name}) projects it"
    )


def refuse_result(name: str, index: int, shape: _Shape) -> NoReturn:
    where = f" at index {format_index(index, shape)}" if shape else ""
    raise ValueError(
        f"the result of {name}{where} is non-finite or off the manifold: "
        "the step or the values are too large to represent, or it is undefined there"
    )
