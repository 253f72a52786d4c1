"""Conversion of array arguments."""

import math
import numbers
import sys
from typing import Any

import numpy as np

from rprox._input.tensors import explain_jax_tracer, from_tensors
from rprox._types import Array

_EPSILON = float(np.finfo(np.float64).eps)


def _has_masked_entries(value: Any, depth: int = 0) -> bool:
    if isinstance(value, (list, tuple)):
        return depth < 64 and any(
            _has_masked_entries(item, depth + 1)
            for item in value
            if not isinstance(item, (float, int))
        )
    return bool(np.ma.is_masked(value)) if isinstance(value, np.ma.MaskedArray) else False


def refuse_masks(
    value: Any, name: str, remedy: str = "drop those entries, or fill them and give them weight 0"
) -> None:
    if "numpy.ma" in sys.modules and _has_masked_entries(value):
        raise ValueError(
            f"{name} has masked entries, and masked arrays are not supported: {remedy}"
        )


def as_array(value: Any, name: str) -> Array:
    """Return a numeric array that keeps the dtype and, where possible, the memory of `value`."""
    if type(value) is np.ndarray and value.dtype.kind in "fciub":
        return value
    refuse_masks(value, name)
    try:
        array = np.asarray(from_tensors(value))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    except TypeError as error:
        explain_jax_tracer(error, name)
        raise
    if array.dtype.kind == "V" and array.dtype.name == "bfloat16":  # from JAX; name is slow
        return array.astype(np.float32)
    if array.dtype.kind == "O" and all(isinstance(item, numbers.Real) for item in array.flat):
        return array.astype(np.float64)
    if array.dtype.kind == "O" and all(isinstance(item, (np.ndarray, list)) for item in array.flat):
        stacked = as_array(list(array.flat), name)  # a column of a table that holds arrays
        return stacked.reshape(array.shape + stacked.shape[1:])
    if array.dtype.kind not in "fciub":
        found = type(value).__name__ if array.dtype.kind == "O" else f"dtype {array.dtype}"
        raise TypeError(f"{name} must hold numbers only, but got {found}")
    return array


def clean(value: Any, name: str, is_complex: bool = False) -> tuple[Array, float]:
    """Return a C-contiguous double-precision array, and the epsilon of the dtype given."""
    array = as_array(value, name)
    if array.dtype.kind == "c" and not is_complex:
        is_square = array.ndim > 1 and array.shape[-1] == array.shape[-2]
        first = array[(0,) * (array.ndim - 2)] if is_square and array.size else None
        remedy = f"for phases on a Circle, pass np.angle({name})"
        if first is not None and np.abs(first - first.conj().T).max() <= 1e-5 * np.abs(first).max():
            remedy = "for Hermitian positive definite matrices use the manifold HPD(n)"
        raise TypeError(f"{name} is complex, but real numbers are needed here; {remedy}")
    epsilon = float(np.finfo(array.dtype).eps) if array.dtype.kind in "fc" else 0.0
    converted = np.asarray(array, dtype=np.complex128 if is_complex else np.float64, order="C")
    return converted if converted.flags.aligned else converted.copy(), max(epsilon, _EPSILON)


# Where each entry of a 3 x 3 tensor lies among its six numbers.
PACKINGS = {
    "dipy": np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]]),
    "fsl": np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]),
    "mrtrix": np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]]),
}


def packing_places(order: str) -> Array:
    if not isinstance(order, str) or order not in PACKINGS:
        raise ValueError(f'order must be "dipy", "fsl" or "mrtrix", not {order!r}')
    return PACKINGS[order]


def packed(tensors: Array, order: str) -> Array:
    rows, columns = np.divmod(np.unique(packing_places(order), return_index=True)[1], 3)
    return np.ascontiguousarray(tensors[..., rows, columns])


def read_labels(value: Any, name: str) -> Array:
    """Return labels as an array, unless some are missing."""
    labels = np.asarray(from_tensors(value))
    # NumPy turns a NaN among strings into a string.
    items = (
        np.asarray(value, object)
        if labels.dtype.kind == "U" and isinstance(value, list)
        else labels
    )
    if items.dtype.kind == "O":
        missing = any(
            item is None or type(item).__name__ == "NAType" or item != item for item in items.flat
        )
    else:
        missing = bool((items != items).any())
    if missing or np.ma.is_masked(value):
        raise ValueError(f"{name} has missing labels (NaN, None, NA or masked); drop those points")
    return labels


def broadcast_entries(value: Array, shape: tuple[int, ...], name: str) -> Array:
    """Return ``(*batch, size)`` from a value that broadcasts to ``(*batch, *shape)``."""
    batch = np.shape(value)[: max(np.ndim(value) - len(shape), 0)]
    try:
        return np.broadcast_to(value, batch + shape).reshape(*batch, math.prod(shape))
    except ValueError:
        raise ValueError(
            f"{name} must broadcast to shape {shape}, but has shape {np.shape(value)}"
        ) from None
