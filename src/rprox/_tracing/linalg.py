"""Products and factorisations of traced arrays. Each works on the last two axes."""

import string
from typing import Any

import numpy as np

from rprox._tracing.arrays import FUNCTIONS, TraceError, apply, nodes_of, recording, traced, wrap
from rprox._tracing.functions import largest, least, total


def matmul(a: Any, b: Any) -> Any:
    a, b = traced(a), traced(b)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[-2 if b.ndim > 1 else 0]:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not match")
    if b.ndim == 1:
        return total(a * b, -1)
    return (
        total(a[:, None] * b, -2) if a.ndim == 1 else total(a[..., None] * b[..., None, :, :], -2)
    )


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = nodes_of(a), nodes_of(b)
    left, right = (range(-axes, 0), range(axes)) if np.ndim(axes) == 0 else map(np.atleast_1d, axes)
    count = len(left)
    a, b = np.moveaxis(a, list(left), range(-count, 0)), np.moveaxis(b, list(right), range(count))
    if a.shape[a.ndim - count :] != b.shape[:count]:
        raise ValueError(
            f"the summed axes {a.shape[a.ndim - count :]} and {b.shape[:count]} differ"
        )
    length = int(np.prod(b.shape[:count]))
    product = matmul(wrap(a.reshape(-1, length)), wrap(b.reshape(length, -1)))
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])


def _dot(a: Any, b: Any) -> Any:
    a, b = traced(a), traced(b)
    return _tensordot(a, b, (-1, max(b.ndim - 2, 0))) if a.ndim and b.ndim else a * b


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise TraceError("einsum is traced only with its subscripts as a string")
    arrays = [nodes_of(operand) for operand in operands]
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)
    inputs, most = [], 0
    for letters, array in zip(given.split(","), arrays, strict=True):
        count = array.ndim - len(letters.replace("...", "")) if "..." in letters else 0
        inputs.append(letters.replace("...", spare[len(spare) - count :]))
        most = max(most, count)
    if not arrow:
        wanted = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    wanted = wanted.replace("...", spare[len(spare) - most :])
    order = "".join(dict.fromkeys(wanted + "".join(inputs)))
    product: Any = 1
    for k, (letters, array) in enumerate(zip(inputs, arrays, strict=True)):
        own = "".join(c for c in order if c in letters)
        missing = [axis for axis, c in enumerate(order) if c not in letters]
        product = product * wrap(np.expand_dims(np.einsum(f"{letters}->{own}", array), missing))
        later = wanted + "".join(inputs[k + 1 :])
        product = total(product, [j for j, c in enumerate(order) if c not in later], keepdims=True)
    return product.reshape(product.shape[: len(wanted)])


def cross(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (np.moveaxis(traced(x), axis, -1) for x in (a, b))
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise TraceError("cross is traced for vectors of three entries only; pad them with zeros")
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return np.moveaxis(a[..., ahead] * b[..., behind] - a[..., behind] * b[..., ahead], -1, axis)


def _kron(a: Any, b: Any) -> Any:
    a, b = nodes_of(a), nodes_of(b)
    return wrap(np.kron(a, np.ones_like(b))) * wrap(np.kron(np.ones_like(a), b))


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = traced(x)
    of_matrices = x.ndim == 2 if axis is None else np.size(axis) == 2
    if ord is None or ord == ("fro" if of_matrices else 2):
        return apply("norm", total(x * x, axis, keepdims=keepdims))
    if of_matrices or isinstance(ord, str) or ord == 0:
        raise TraceError(f"norm is not traced with ord={ord!r} here; for matrices use the default")
    if np.isinf(ord):
        return (largest if ord > 0 else least)(abs(x), axis, keepdims=keepdims)
    return total(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _square(a: Any) -> Any:
    a = traced(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError("the last two axes must be square")
    return a


def _eliminate(a: Any, right: Any) -> tuple[Any, Any]:
    """Make [a, right] upper triangular by Gauss's method. Returns it, and the sign of its swaps.

    Which row is the pivot is known only when the trace runs, so the swaps are selections.
    """
    n, sign = a.shape[-1], traced(np.ones(a.shape[:-2]))
    batch = np.broadcast_shapes(a.shape[:-2], right.shape[:-2])
    rows: Any = np.concatenate([np.broadcast_to(x, batch + x.shape[-2:]) for x in (a, right)], -1)
    is_triangular = not (
        np.triu(a.nodes, 1).any() and np.tril(a.nodes, -1).any()
    )  # 0 is the zero node
    needs_pivots = not is_triangular and a.nodes.tobytes() not in recording().definite
    for k in range(n - 1):
        for i in range(k + 1, n) if needs_pivots else ():
            top, other = rows[..., k, k:].copy(), rows[..., i, k:].copy()
            swaps = abs(other[..., :1]) > abs(top[..., :1])
            rows[..., k, k:] = np.where(swaps, other, top)
            rows[..., i, k:] = np.where(swaps, top, other)
            sign = np.where(swaps[..., 0], -sign, sign)
        # A column of zeros has nothing to eliminate.
        factors = apply("masked", rows[..., k + 1 :, k, None], 1 / rows[..., k, None, k, None])
        rows[..., k + 1 :, k + 1 :] -= factors * rows[..., k, None, k + 1 :]
    return rows, sign


def solve(a: Any, b: Any) -> Any:
    a, b = _square(a), traced(b)
    n, right = a.shape[-1], b[:, None] if b.ndim == 1 else b
    if right.shape[-2] != n:
        raise ValueError(f"solve: the shapes {a.shape} and {b.shape} do not match")
    rows = _eliminate(a, right)[0]
    x = rows[..., n:]
    for k in reversed(range(n)):
        x[..., k, :] *= 1 / rows[..., k, k, None]
        x[..., :k, :] -= rows[..., :k, k, None] * x[..., k, None, :]
    return x[..., 0] if b.ndim == 1 else x


def inverse(a: Any) -> Any:
    return solve(a, np.eye(_square(a).shape[-1]))


def _pivots(a: Any) -> tuple[Any, Any]:
    a = _square(a)
    rows, sign = _eliminate(a, a[..., :0])
    return np.diagonal(rows, 0, -2, -1), sign


def _det(a: Any) -> Any:
    a = _square(a)
    if a.shape[-1] == 3:  # a polynomial, whose derivatives hold at singular matrices too
        return total(a[..., 0, :] * cross(a[..., 1, :], a[..., 2, :]), -1)
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    pivots, sign = _pivots(a)
    return sign * np.prod(pivots, -1)


def _slogdet(a: Any) -> Any:
    pivots, sign = _pivots(a)
    pair: Any = type(np.linalg.slogdet(np.eye(1)))
    return pair(sign * np.prod(np.sign(pivots), -1), total(np.log(abs(pivots)), -1))


def cholesky(a: Any) -> Any:
    lower = np.tril(_square(a))
    for k in range(lower.shape[-1]):
        column = lower[..., k:, k] - total(lower[..., k:, :k] * lower[..., k, None, :k], -1)
        lower[..., k:, k] = column * (1 / np.sqrt(column[..., :1]))
    return lower


def _matrix_power(a: Any, n: int) -> Any:
    a, found = _square(a) if n >= 0 else inverse(a), np.eye(np.shape(a)[-1])
    for _ in range(abs(n)):
        found = matmul(found, a)
    return found


FUNCTIONS.update(
    {
        "matmul": matmul,
        "dot": _dot,
        "tensordot": _tensordot,
        "einsum": _einsum,
        "inner": lambda a, b: _tensordot(a, b, (-1, -1)),
        "vdot": lambda a, b: matmul(traced(a).ravel(), traced(b).ravel()),
        "vecdot": lambda a, b, axis=-1: total(traced(a) * b, axis),
        "outer": lambda a, b: traced(a).reshape(-1, 1) * traced(b).ravel(),
        "multiply.outer": lambda a, b: _tensordot(a, b, 0),
        "cross": cross,
        "kron": _kron,
        "trace": lambda a, offset=0, axis1=0, axis2=1: total(
            np.diagonal(a, offset, axis1, axis2), -1
        ),
        "linalg.norm": norm,
        "linalg.solve": solve,
        "linalg.inv": inverse,
        "linalg.det": _det,
        "linalg.slogdet": _slogdet,
        "linalg.cholesky": cholesky,
        "linalg.matrix_power": _matrix_power,
    }
)
