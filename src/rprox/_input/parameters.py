"""Checks of the numbers that configure manifolds, terms and solvers."""

import math
import numbers
import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import clean, refuse_masks
from rprox._input.errors import format_index
from rprox._input.tensors import from_tensors
from rprox._types import Array, Size


def number(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> float:
    """Return a float from an interval whose brackets are `ends`."""
    if type(value) is not float:
        if not isinstance(value, numbers.Real):
            array = clean(value, name)[0]
            if array.ndim:
                raise TypeError(f"{name} must be one number, not an array of shape {array.shape}")
        value = float(value)
    if (
        low < value < high
        or (value == low and ends[0] == "[")
        or (value == high and ends[1] == "]")
    ):
        return float(value)
    raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, but is {value!r}")


def integer(value: Any, name: str, least: int = 1) -> int:
    """Return an int of at least `least`."""
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if result < least:
        raise ValueError(f"{name} must be at least {least}, but is {result}")
    return result


def nonnegative(value: Any, name: str) -> float | Array:
    """Return a finite number that is at least zero, or an array of them."""
    if isinstance(value, (float, int)):
        return number(value, name, 0, ends="[)")
    array = clean(value, name)[0]
    if array.size and not (array.min() >= 0 and array.max() < math.inf):
        first = int(np.argmin((array >= 0) & np.isfinite(array)))
        where = format_index(first, array.shape)
        raise ValueError(
            f"{name} must be finite and not negative, but {name}{where} is {array.flat[first]}"
        )
    return array if array.ndim else float(array)


def require_callable(value: Any, name: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {value!r:.60}")


def require_some_weight(largest: Array, among: str) -> None:
    """Refuse weights whose largest value, in some problem, is zero."""
    if not largest.all():
        where = format_index(int(np.argmin(largest)), largest.shape)
        raise ValueError(f"weights{where} are all zero {among}: at least one must be positive")


def leading_shape(size: Size) -> tuple[int, ...]:
    """Return the shape that a `size` argument stands for."""
    lengths: Any = () if size is None else size if np.iterable(size) else (size,)
    return tuple(integer(length, "size", 0) for length in lengths)


def set_fields(instance: object, **fields: object) -> None:
    """Store checked fields on a frozen dataclass."""
    instance.__dict__.update(fields)


def index_table(value: ArrayLike, name: str, columns: str) -> Array:
    """Return a copy of a table of integers that has rows."""
    refuse_masks(value, name)
    table = np.asarray(from_tensors(value))
    if table.ndim != 2 or table.size == 0:
        raise ValueError(f"{name} must have shape (rows, {columns}), with rows, not {table.shape}")
    if table.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {table.dtype}")
    return np.array(table, np.intp, order="C")


def require_in_range(table: Array, name: str, count: int, noun: str) -> None:
    if table.min() < 0 or table.max() >= count:
        row = int(np.argmax(((table < 0) | (table >= count)).any(axis=1)))
        raise ValueError(
            f"{name}[{row}] is {table[row].tolist()}, but the {noun} run from 0 to {count - 1}"
        )
