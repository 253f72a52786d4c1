"""NumPy's entrywise functions, reductions and rearrangements, for traced arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rprox._tracing.arrays import (
    FUNCTIONS,
    Traced,
    TraceError,
    apply,
    nodes_of,
    recording,
    traced,
    wrap,
)
from rprox._types import Array

_RECORDED = (
    "negative absolute sign floor sqrt exp expm1 log log1p sin cos tan arcsin arccos arctan sinh "
    "cosh tanh arcsinh arccosh arctanh add subtract multiply divide power arctan2 maximum minimum "
    "less less_equal equal"
)
# These only move entries, or fill in zeros, which are node 0.
_REARRANGING = (
    "reshape ravel transpose swapaxes moveaxis squeeze expand_dims broadcast_to flip fliplr flipud "
    "roll take repeat tile diag diagonal triu tril delete atleast_1d atleast_2d copy "
    "matrix_transpose linalg.matrix_transpose linalg.diagonal take_along_axis zeros_like"
)
_JOINING = "stack concatenate concat hstack vstack dstack column_stack"


def _numpy(name: str) -> Any:
    return functools.reduce(getattr, name.split("."), np)


def _rearranging(name: str) -> Callable[..., Any]:
    return lambda a, *rest, **options: wrap(_numpy(name)(nodes_of(a), *rest, **options))


def _joining(name: str) -> Callable[..., Any]:
    return lambda parts, *rest, **options: wrap(
        _numpy(name)([nodes_of(part) for part in parts], *rest, **options)
    )


def _block_nodes(blocks: Any) -> Any:
    return [_block_nodes(b) for b in blocks] if isinstance(blocks, list) else nodes_of(blocks)


def _pad(a: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise TraceError(f"pad is not traced with mode={mode!r}; use np.concatenate")
    filling = {"constant_values": nodes_of(constant_values)} if mode == "constant" else {}
    return wrap(_numpy("pad")(nodes_of(a), pad_width, mode, **filling))


def _along_last(a: Any, axis: Any) -> tuple[Array, tuple[int, ...]]:
    """Return the nodes with these axes merged into the last, and the shape that keeps them."""
    nodes = nodes_of(a)
    axes = tuple(range(nodes.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    moved = np.moveaxis(nodes, axes, range(-len(axes), 0))
    rest = nodes.ndim - len(axes)
    kept = np.array(nodes.shape, int)
    kept[list(axes)] = 1
    return moved.reshape(*moved.shape[:rest], math.prod(moved.shape[rest:])), tuple(kept)


def _reduction(operation: str, empty: float | None = None) -> Callable[..., Any]:
    def reduce(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        nodes, kept = _along_last(a, axis)
        if operation == "add":
            nodes = recording().trace.sum(np.asarray(nodes, order="C"))[..., None]
        elif nodes.shape[-1] == 0:
            if empty is None:
                raise ValueError(f"an empty array has no {operation}")
            nodes = nodes_of(np.full((*nodes.shape[:-1], 1), empty))
        while (half := nodes.shape[-1] // 2) > 0:
            joined = apply(operation, wrap(nodes[..., :half]), wrap(nodes[..., half : 2 * half]))
            nodes = np.concatenate([joined.nodes, nodes[..., 2 * half :]], -1)
        return wrap(nodes.reshape(kept) if keepdims else nodes[..., 0])

    return reduce


total, largest, least = _reduction("add"), _reduction("maximum"), _reduction("minimum")


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return total(a, axis, keepdims=keepdims) / _along_last(a, axis)[0].shape[-1]


def _variance(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = (a - _mean(a, axis, keepdims=True)) ** 2
    return total(squares, axis, keepdims=keepdims) / (_along_last(a, axis)[0].shape[-1] - ddof)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    a, weights = traced(a), traced(np.ones(np.shape(a)) if weights is None else weights)
    if weights.shape != a.shape:
        weights = np.moveaxis(weights.reshape((-1,) + (1,) * (a.ndim - 1)), 0, axis)
    return total(a * weights, axis) / total(np.broadcast_to(weights, a.shape), axis)


def _accumulation(operation: str) -> Callable[..., Any]:
    def accumulate(a: Any, axis: int | None = None) -> Any:
        nodes = np.array(nodes_of(a).ravel() if axis is None else nodes_of(a))
        steps = np.moveaxis(nodes, axis or 0, 0)
        for k in range(1, len(steps)):
            steps[k] = apply(operation, wrap(steps[k - 1]), wrap(steps[k])).nodes
        return wrap(nodes)

    return accumulate


def _diff(a: Any, n: int = 1, axis: int = -1) -> Any:
    for _ in range(n):
        a = np.delete(a, 0, axis) - np.delete(a, -1, axis)
    return a


def _where(condition: Any, x: Any = None, y: Any = None) -> Any:
    if x is None or y is None:
        raise TraceError(
            "the places where a traced condition holds are unknown; use np.where(c, a, b)"
        )
    return apply("where", condition, x, y)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for operation, bound in (
        ("maximum", a_min),
        ("maximum", min),
        ("minimum", a_max),
        ("minimum", max),
    ):
        a = a if bound is None else apply(operation, a, bound)
    return a


def _logaddexp(a: Any, b: Any) -> Any:
    is_less = apply("less", a, b)
    high, low = _where(is_less, b, a), _where(is_less, a, b)
    return high + np.log1p(np.exp(low - high))


def _astype(a: Traced, dtype: Any, copy: bool = True) -> Any:
    if np.dtype(dtype).kind != "f" and not a.is_boolean:
        raise TraceError(
            f"a traced value cannot become {np.dtype(dtype)}; use np.floor or np.where"
        )
    return wrap(a.nodes.copy())


def _is_false(a: Any) -> Any:
    return apply("equal", a, 0)


def _is_true(a: Any) -> Any:
    return _is_false(_is_false(a))


def _add(a: Any, b: Any) -> Any:
    """As in NumPy, the sum of two truth values is their `or`."""
    are_boolean = all(
        x.is_boolean if isinstance(x, Traced) else getattr(x, "dtype", None) == np.bool_
        for x in (a, b)
    )
    return _is_true(apply("add", a, b)) if are_boolean else apply("add", a, b)


FUNCTIONS.update({name: functools.partial(apply, name) for name in _RECORDED.split()})
FUNCTIONS.update({name: _rearranging(name) for name in _REARRANGING.split()})
FUNCTIONS.update({name: _joining(name) for name in _JOINING.split()})
FUNCTIONS.update(
    {
        "add": _add,
        "fabs": FUNCTIONS["absolute"],
        "float_power": FUNCTIONS["power"],
        "positive": traced,
        "real": traced,
        "conj": traced,
        "conjugate": traced,
        "square": lambda a: a * a,
        "reciprocal": lambda a: 1 / a,
        "cbrt": lambda a: np.sign(a) * abs(a) ** (1 / 3),
        "hypot": lambda a, b: apply("norm", traced(a) ** 2 + traced(b) ** 2),
        "exp2": lambda a: np.exp(a * math.log(2)),
        "log2": lambda a: np.log(a) / math.log(2),
        "log10": lambda a: np.log(a) / math.log(10),
        "logaddexp": _logaddexp,
        "expit": lambda a: np.exp(-_logaddexp(0, -a)),
        "deg2rad": lambda a: a * (math.pi / 180),
        "radians": lambda a: a * (math.pi / 180),
        "rad2deg": lambda a: a * (180 / math.pi),
        "degrees": lambda a: a * (180 / math.pi),
        "ceil": lambda a: -np.floor(-a),
        "remainder": lambda a, b: a - b * np.floor(traced(a) / b),
        "greater": lambda a, b: apply("less", b, a),
        "greater_equal": lambda a, b: apply("less_equal", b, a),
        "not_equal": lambda a, b: _is_false(apply("equal", a, b)),
        "isnan": lambda a: _is_false(apply("equal", a, a)),
        "isfinite": lambda a: apply("less", abs(a), math.inf),
        "logical_not": _is_false,
        "invert": _is_false,
        **dict.fromkeys(["logical_and", "bitwise_and"], lambda a, b: _is_true(_where(a, b, 0))),
        **dict.fromkeys(["logical_or", "bitwise_or"], lambda a, b: _is_true(_where(a, 1, b))),
        "where": _where,
        "clip": _clip,
        "sum": total,
        "prod": _reduction("multiply", 1),
        **dict.fromkeys(["max", "amax"], largest),
        **dict.fromkeys(["min", "amin"], least),
        "any": lambda a, axis=None: _is_true(total(_is_true(a), axis)),
        "all": lambda a, axis=None: _is_false(total(_is_false(a), axis)),
        "add.reduce": lambda a, axis=0, **options: total(a, axis, **options),
        "maximum.reduce": lambda a, axis=0, **options: largest(a, axis, **options),
        "minimum.reduce": lambda a, axis=0, **options: least(a, axis, **options),
        "mean": _mean,
        "average": _average,
        "var": _variance,
        "std": lambda a, axis=None, **options: apply("norm", _variance(a, axis, **options)),
        "cumsum": _accumulation("add"),
        "cumprod": _accumulation("multiply"),
        "diff": _diff,
        "pad": _pad,
        "block": lambda blocks: wrap(np.block(_block_nodes(blocks))),
        "append": lambda a, values, axis=None: wrap(np.append(nodes_of(a), nodes_of(values), axis)),
        "split": lambda a, *rest, **k: [wrap(p) for p in np.split(a.nodes, *rest, **k)],
        "flatten": lambda a: wrap(a.nodes.flatten()),
        "astype": _astype,
        "item": lambda a: a.__float__(),
        "tolist": lambda a: np.asarray(a).tolist(),
        "empty_like": FUNCTIONS["zeros_like"],
        "ones_like": lambda a, **options: np.zeros_like(a, **options) + 1,
        "full_like": lambda a, value, **options: np.zeros_like(a, **options) + value,
        "shape": lambda a: a.shape,
        "ndim": lambda a: a.ndim,
        "size": lambda a, axis=None: np.size(a.nodes, axis),
    }
)
