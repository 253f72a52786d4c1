"""The two custom operators that carry every operation: its values, and its pull-back."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rprox import manifolds
from rprox._compiled import core
from rprox._input.arrays import from_tensors
from rprox._input.errors import refuse_shape
from rprox._types import Array
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.torch._operations import OPERATIONS, Shape, core_ndim, with_tidy_points
from rprox.torch._threads import on_torch_threads


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def describe(M: Manifold) -> str:
    """Operators take no objects, so a manifold travels as text."""
    require_manifold(M)
    return _describe(M) if core.has_derivatives(M) else _refuse(M)


def _refuse(M: Manifold) -> str:
    raise NotImplementedError(
        f"{M!r} has no derivatives of log and exp. SPD, HPD, LogEuclidean, the hyperbolic models, "
        "Sphere, Oblique, Rotations(), the flat manifolds, and their powers and products do"
    )


@functools.lru_cache(maxsize=256)
def _describe(M: Manifold) -> str:
    def fields(factor: Any) -> dict[str, Any]:
        kind = next(base for base in type(factor).__mro__ if base.__module__.startswith("rprox."))
        return {
            "": kind.__name__,
            **{f.name: getattr(factor, f.name) for f in dataclasses.fields(kind)},
        }

    return json.dumps(M, default=fields)


@functools.lru_cache(maxsize=256)
def _manifold(text: str) -> Any:
    def restore(fields: dict[str, Any]) -> Any:
        M = object.__new__(getattr(manifolds, fields.pop("")))
        M.__setstate__({k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})
        return M

    return json.loads(text, object_hook=restore) if text else None


def _arrays(tensors: Sequence[Tensor]) -> list[Array]:
    arrays = [from_tensors(tensor.cpu()) for tensor in tensors]
    return [a.astype(np.float32) if a.dtype == np.float16 else a for a in arrays]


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
    forward = functools.partial(operation.forward, M, tol)
    with on_torch_threads():
        results = with_tidy_points(M, operation.arguments, _arrays(tensors), forward)
    return [
        _tensor(result, *kind)
        for result, kind in zip(results, _result_types(name, M, tensors), strict=True)
    ]


def pull_back_directly(name: str, manifold: str, tol: float, tensors: list[Tensor]) -> list[Tensor]:
    """Take the arguments, the results and the first one's gradient. Batch axes stay broadcast."""
    operation, M = OPERATIONS[name], _manifold(manifold)
    backward = functools.partial(operation.backward, M, tol)
    with on_torch_threads():
        gradients = with_tidy_points(M, operation.arguments, _arrays(tensors), backward)
    return [
        _tensor(g if t.is_complex() else g.real, t.dtype, t.device)
        for g, t in zip(gradients, tensors, strict=False)
    ]


evaluate = torch.library.custom_op("rprox::evaluate", evaluate_directly, mutates_args=())
pull_back = torch.library.custom_op("rprox::pull_back", pull_back_directly, mutates_args=())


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
    operator: Any, info: Any, dims: Any, name: str, manifold: str, tol: float, tensors: list[Tensor]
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
    results = operator(name, manifold, tol, moved)
    if operator is evaluate:  # a decomposition has the batch axes of its matrices alone
        results[1:] = [t[(slice(None), *[0] * (max(ranks) - ranks[0]))] for t in results[1:]]
    return results, [0] * len(results)


evaluate.register_vmap(functools.partial(_mapped, evaluate))
pull_back.register_vmap(functools.partial(_mapped, pull_back))
