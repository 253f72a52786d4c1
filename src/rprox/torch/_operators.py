"""The two custom operators that carry every operation: its values, and its pull-back."""

import ast
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from rprox import manifolds
from rprox._compiled import core
from rprox._input import spectra
from rprox._input.errors import refuse_shape
from rprox._input.tensors import from_tensors
from rprox._types import Array
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.torch._operations import (
    OPERATIONS,
    Shape,
    core_ndim,
    definite_in_single,
    with_tidy_points,
)
from rprox.torch._threads import on_torch_threads

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _constant(function: _Function) -> _Function:
    """Let the compiler take its result as a constant."""

    # PyTorch 2.5 stores that result as a global of the function's name, so that name must be free.
    def rprox_constant(argument: Any) -> Any:
        return function(argument)

    mark: Any = torch.compiler.assume_constant_result
    return cast(_Function, mark(rprox_constant))


def describe(M: Manifold) -> str:
    """Operators take no objects, so a manifold travels as text."""
    require_manifold(M)
    # The compiler can trace _literal, even for a manifold that the compiled function makes.
    text = _literal(M)
    return text if _has_derivatives(text) else _refuse(M)


def _literal(value: Any) -> str:
    """Write a manifold as a dictionary of its fields, in Python's syntax."""
    if isinstance(value, tuple):
        return "(" + "".join([_literal(item) + "," for item in value]) + ")"
    if isinstance(value, BuiltinManifold):
        kind, names = _kind_and_fields(type(value))
        fields = [f"'{name}':{_literal(getattr(value, name))}," for name in names]
        return "{" + f"'':'{kind}'," + "".join(fields) + "}"
    if isinstance(value, Manifold):
        _refuse(value)
    if isinstance(value, int):
        value = operator.index(value)  # the compiler then fixes a symbolic size
    return f"'{value}'" if isinstance(value, str) else f"{value}"


@_constant
def _kind_and_fields(cls: type) -> tuple[str, tuple[str, ...]]:
    kind: Any = next(base for base in cls.__mro__ if base.__module__.startswith("rprox."))
    return kind.__name__, tuple(field.name for field in dataclasses.fields(kind))


@_constant
def _has_derivatives(text: str) -> bool:
    return bool(core.has_derivatives(_manifold(text)))


@_constant
def origin_of(text: str) -> tuple[float, ...]:
    return tuple(np.ravel(_manifold(text)._center_and_spread()[0]).tolist())


def _refuse(M: Manifold) -> str:
    raise NotImplementedError(
        f"{M!r} has no derivatives of log and exp. SPD, HPD, LogEuclidean, the hyperbolic models, "
        "Sphere, Oblique, Rotations and Poses up to three dimensions, the flat manifolds, and "
        "their powers and products do"
    )


@functools.lru_cache(maxsize=256)
def _manifold(text: str) -> Any:
    def restore(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(map(restore, value)) if isinstance(value, tuple) else value
        M = object.__new__(getattr(manifolds, value.pop("")))
        M.__setstate__({name: restore(field) for name, field in value.items()})
        return M

    return restore(ast.literal_eval(text)) if text else None


def _arrays(M: Any, letters: str, tensors: Sequence[Tensor]) -> list[Array]:
    """Half precision, as from autocast, leaves points visibly off the manifold. It is mended."""
    arrays = [from_tensors(tensor.detach().cpu()) for tensor in tensors]
    for k, tensor in enumerate(tensors):
        if tensor.dtype in (torch.float16, torch.bfloat16):
            arrays[k] = arrays[k].astype(np.float32)
            letter = letters[k] if k < len(letters) else ""
            if letter == "m":
                arrays[k] = spectra.symmetrized(arrays[k])
            elif letter in ("p", "P"):
                arrays[k] = M.project(arrays[k]).astype(np.float32)
    return arrays


def _tensor(array: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.from_numpy(np.asarray(array, order="C")).to(device, dtype)


def _result_types(
    name: str, M: Any, tensors: Sequence[Tensor]
) -> list[tuple[torch.dtype, torch.device]]:
    """Results follow the points. A decomposition stays in double precision on the CPU."""
    operation = OPERATIONS[name]
    pairs = zip(operation.arguments[:2], tensors, strict=False)
    real = functools.reduce(
        torch.promote_types, (t.dtype.to_real() for k, t in pairs if k not in "sn")
    )
    is_complex = M is not None and M._is_complex and operation.results[0] in "pvPG"
    first = real.to_complex() if is_complex else real, tensors[0].device
    return [first, *[(torch.float64, torch.device("cpu"))] * (len(operation.results) - 1)]


def evaluate_directly(name: str, manifold: str, tol: float, tensors: list[Tensor]) -> list[Tensor]:
    operation, M = OPERATIONS[name], _manifold(manifold)
    forward, kinds = functools.partial(operation.forward, M, tol), _result_types(name, M, tensors)
    with on_torch_threads():
        arrays = _arrays(M, operation.arguments, tensors)
        first, *others = with_tidy_points(M, operation.arguments, arrays, forward)
        is_definite = name == "matrix_clip" or (
            isinstance(M, manifolds.SPD) and operation.results[0] in "pPG"
        )
        if is_definite and kinds[0][0] == torch.float32:
            first = definite_in_single(first)
    return [_tensor(result, *kind) for result, kind in zip([first, *others], kinds, strict=True)]


def pull_back_directly(name: str, manifold: str, tol: float, tensors: list[Tensor]) -> list[Tensor]:
    """Take the arguments, the results and the first one's gradient. Batch axes stay broadcast."""
    operation, M = OPERATIONS[name], _manifold(manifold)
    backward = functools.partial(operation.backward, M, tol)
    with on_torch_threads():
        *arrays, G = _arrays(M, operation.arguments, tensors)
        # A gradient that is not finite is passed on, as NaN, for GradScaler to see.
        own_axes = tuple(range(-core_ndim(M, operation.results[0]), 0))
        lost = None if np.isfinite(G).all() else ~np.isfinite(G).all(axis=own_axes)
        arrays.append(G if lost is None else np.where(np.isfinite(G), G, 0))
        gradients = with_tidy_points(M, operation.arguments, arrays, backward)
    if lost is not None:
        gradients = [np.where(lost.T, np.nan, np.transpose(g)).T for g in gradients]
    return [
        _tensor(g if t.is_complex() else g.real, t.dtype, t.device)
        for g, t in zip(gradients, tensors, strict=False)
    ]


# PyTorch before 2.7 cannot infer this from annotations with list.
_SCHEMA = "(str name, str manifold, float tol, Tensor[] tensors) -> Tensor[]"
evaluate, pull_back = (
    torch.library.custom_op(f"rprox::{name}", function, mutates_args=(), schema=_SCHEMA)
    for name, function in (("evaluate", evaluate_directly), ("pull_back", pull_back_directly))
)


def _split(M: Any, letter: str, tensor: Tensor) -> tuple[Shape, Shape]:
    """Return the batch axes and the others."""
    cut = tensor.ndim - core_ndim(M, letter)
    if cut < 0:
        refuse_shape("an argument", np.empty(tuple(tensor.shape)), (-1,) * core_ndim(M, letter))
    return tuple(tensor.shape[:cut]), tuple(tensor.shape[cut:])


@evaluate.register_fake
def _(name: str, manifold: str, tol: float, tensors: list[Tensor]) -> list[Tensor]:
    operation, M = OPERATIONS[name], _manifold(manifold)
    batches, cores = zip(
        *(_split(M, *each) for each in zip(operation.arguments, tensors, strict=True)), strict=True
    )
    letter, own = operation.results[0], cores[0]
    if M is not None:
        items = own[:1] if letter in "PF" else ()
        if letter == "G":
            items = (torch.library.get_ctx().new_dynamic_size(),)
        own = (*items, *((M.dim,) if letter == "F" else () if letter == "s" else M.shape))
    batch = torch.broadcast_shapes(*batches)  # type: ignore[no-untyped-call]
    shapes = (*batch, *own), tensors[0].shape[:-1], tensors[0].shape
    kinds = _result_types(name, M, tensors)
    return [
        torch.empty(shape, dtype=dtype, device=device)
        for shape, (dtype, device) in zip(shapes, kinds, strict=False)
    ]


@pull_back.register_fake
def _(name: str, manifold: str, tol: float, tensors: list[Tensor]) -> list[Tensor]:
    operation, M = OPERATIONS[name], _manifold(manifold)
    batch = _split(M, operation.results[0], tensors[-1])[0]
    letters = operation.arguments[: 3 if name == "geodesic" else 2]
    return [
        t.new_empty((*batch, *_split(M, k, t)[1])) for k, t in zip(letters, tensors, strict=False)
    ]


def _mapped(
    op: Any, info: Any, dims: Any, name: str, manifold: str, tol: float, tensors: list[Tensor]
) -> Any:
    """The mapped axis becomes the first batch axis of every argument."""
    operation, M = OPERATIONS[name], _manifold(manifold)
    letters = (operation.arguments + operation.results + operation.results[0])[: len(tensors)]
    given = list(zip(letters, tensors, dims[3], strict=True))
    if any(letter == "g" and dim is not None for letter, _, dim in given):
        raise ValueError("vmap cannot map over groups, which must be the same for the whole batch")
    ranks = [t.ndim - core_ndim(M, letter) - (dim is not None) for letter, t, dim in given]
    moved = []
    for (letter, t, dim), rank in zip(given, ranks, strict=True):
        if letter != "g":
            t = t.expand(info.batch_size, *t.shape) if dim is None else t.movedim(dim, 0)
            t = t[(slice(None), *[None] * (max(ranks) - rank))]
        moved.append(t)
    results = op(name, manifold, tol, moved)
    if op is evaluate:  # a decomposition has the batch axes of its matrices alone
        results[1:] = [t[(slice(None), *[0] * (max(ranks) - ranks[0]))] for t in results[1:]]
    return results, [0] * len(results)


evaluate.register_vmap(functools.partial(_mapped, evaluate))
pull_back.register_vmap(functools.partial(_mapped, pull_back))
