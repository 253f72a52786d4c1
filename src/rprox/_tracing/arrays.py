"""Arrays whose entries are nodes of a trace.

NumPy indexes, reshapes and broadcasts the arrays of node numbers, and the core records the
arithmetic.
"""

import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from rprox._compiled import core
from rprox._types import Array

MOST_OPERATIONS = 2_000_000
_IN_PYTHON = "or differentiate it with from_torch or from_jax"

# The implementations of NumPy's ufuncs and functions, and of the methods of its arrays, by name.
FUNCTIONS: dict[str, Callable[..., Any]] = {}


class TraceError(TypeError):
    """Says what cannot be traced, and the remedy."""


class Recording:
    """A trace while it is being made."""

    def __init__(self) -> None:
        self.trace = core.Trace(MOST_OPERATIONS)
        self.definite: set[bytes] = set()  # the nodes of matrices that are positive definite


RECORDING: contextvars.ContextVar[Recording | None] = contextvars.ContextVar("trace", default=None)


def recording() -> Recording:
    current = RECORDING.get()
    if current is None:
        raise TraceError("a traced value has outlived the function that from_numpy traced")
    return current


def require_room(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > 4 * MOST_OPERATIONS:  # many entries may fold away
        raise core.TooLarge


class Traced(NDArrayOperatorsMixin):
    """One traced number. It has no length, so that NumPy can put it in an array of objects."""

    __hash__ = None  # type: ignore[assignment]
    dtype = np.dtype(float)

    def __init__(self, nodes: Array, is_boolean: bool = False) -> None:
        self.nodes, self.is_boolean, self.owner = nodes, is_boolean, recording()

    shape = property(lambda self: self.nodes.shape)
    ndim = property(lambda self: self.nodes.ndim)
    size = property(lambda self: self.nodes.size)
    T = property(lambda self: wrap(self.nodes.T))
    mT = property(lambda self: wrap(self.nodes.swapaxes(-1, -2)))
    real = property(lambda self: self)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        (out,) = options.pop("out", (None,))
        if out is not None and not isinstance(out, Traced) and out.dtype != object:
            raise TraceError(
                "a traced value cannot be stored in an array of floats; write a = a + b for a += b"
            )
        result = call(name, *inputs, **options)
        if not isinstance(out, TracedArray):
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        prefix = "linalg." * function.__module__.startswith("numpy.linalg")
        return call(prefix + function.__name__, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("reshape", "transpose"):
            return lambda *sizes, **options: wrap(getattr(self.nodes, name)(*sizes, **options))
        return lambda *arguments, **options: call(name, self, *arguments, **options)

    def __getitem__(self, index: Any) -> "Traced":
        return wrap(self.nodes[_plain_index(index)], self.is_boolean)

    def __iter__(self) -> Iterator["Traced"]:
        raise TypeError("a single number has no entries")

    def __bool__(self) -> NoReturn:
        raise TraceError(
            "a Python if, while, and, or, max or min cannot look at a traced value; use np.where, "
            "np.maximum or np.minimum, and build arrays of traced values with np.stack"
        )

    def __float__(self) -> NoReturn:
        raise TraceError(
            "a traced value cannot become a Python number, or an entry of an array of floats; use "
            "NumPy's functions for those of math, and build arrays with np.stack or "
            "np.zeros_like(x)"
        )

    __int__ = __complex__ = __round__ = __float__

    def __index__(self) -> NoReturn:
        raise TraceError("a traced value cannot be an index; select with np.where")


class TracedArray(Traced):
    """A traced array with at least one axis."""

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[Traced]:
        return (self[k] for k in range(len(self)))

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, Traced) and index.is_boolean and np.ndim(value) == 0:
            index, value = ..., apply("where", index, value, self)
        self.nodes[_plain_index(index)] = nodes_of(value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if dtype is not None and np.dtype(dtype) != object:
            self.__float__()
        entries = np.empty(self.size, object)
        entries[:] = [wrap(node) for node in self.nodes.flat]
        return entries.reshape(self.shape)


def _plain_index(index: Any) -> Any:
    for part in index if isinstance(index, tuple) else (index,):
        if isinstance(part, Traced):
            part.__index__()
    return index


def wrap(nodes: Any, is_boolean: bool = False) -> Traced:
    nodes = np.asarray(nodes, np.int32)
    return (TracedArray if nodes.ndim else Traced)(nodes, is_boolean)


def holds_traced(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_traced, value.flat))
    if isinstance(value, (list, tuple)):
        return any(map(holds_traced, value))
    return isinstance(value, Traced)


def is_traced(value: Any) -> bool:
    """As `holds_traced`, but quick while nothing is being traced."""
    return RECORDING.get() is not None and holds_traced(value)


def nodes_of(value: Any) -> Array:
    """Return the nodes of a traced array, of numbers, or of a nesting of both."""
    if isinstance(value, Traced):
        if value.owner is not recording():
            raise TraceError("a traced value of an earlier trace was kept; compute it anew")
        return value.nodes
    if holds_traced(value):
        if isinstance(value, np.ndarray):
            return np.array([nodes_of(item) for item in value.flat]).reshape(value.shape)
        return np.stack([nodes_of(item) for item in value])
    array = np.asarray(value)
    if array.dtype.kind not in "fiubO" or np.ma.is_masked(value):
        kind = "masked entries" if array.dtype.kind in "fiub" else f"dtype {array.dtype}"
        raise TraceError(f"only real numbers can be traced, not {kind}; {_IN_PYTHON[3:]}")
    require_room(array.shape)
    return recording().trace.constants(np.asarray(array, float, order="C"))


def traced(value: Any) -> Any:
    return value if isinstance(value, Traced) else wrap(nodes_of(value))


def apply(operation: str, *operands: Any) -> Any:
    nodes = [nodes_of(operand) for operand in operands]
    shape = np.broadcast_shapes(*(each.shape for each in nodes))
    require_room(shape)
    whole = (np.asarray(np.broadcast_to(each, shape), order="C") for each in nodes)
    is_boolean = operation in ("less", "less_equal", "equal")
    return wrap(recording().trace.apply(operation, *whole), is_boolean)


def call(name: str, *arguments: Any, **options: Any) -> Any:
    if name not in FUNCTIONS:
        raise TraceError(f"{name} is not traced; write it with other functions, {_IN_PYTHON}")
    if options.get("dtype", object) in (None, float, np.float64):
        del options["dtype"]
    try:
        return FUNCTIONS[name](*arguments, **options)
    except TypeError as error:
        if "keyword argument" not in str(error) or isinstance(error, TraceError):
            raise
        keyword = str(error).split()[-1]
        raise TraceError(f"{name} is traced without {keyword}; leave that out") from None
