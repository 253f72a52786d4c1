"""Arrays of PyTorch and JAX, which carry derivatives that a NumPy array would lose."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_POINT: contextvars.ContextVar[Any] = contextvars.ContextVar("differentiated point", default=None)


@contextlib.contextmanager
def differentiating(point: Any) -> Iterator[None]:
    """Meanwhile, `from_tensors` refuses the tensors that depend on this one."""
    token = _POINT.set(point)
    try:
        yield
    finally:
        _POINT.reset(token)


def graph_nodes(tensor: Any) -> Iterator[Any]:
    """Yield the nodes of a tensor's backward pass."""
    seen = {None}
    waiting: list[Any] = [getattr(tensor, "grad_fn", None)]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            yield node
            waiting.extend(earlier for earlier, _ in node.next_functions)


def _refuse_to_detach(tensor: Any) -> None:
    point = _POINT.get()
    # The forward pass of a custom autograd function runs without gradients, and brings its own.
    if point is None or not sys.modules["torch"].is_grad_enabled():
        return
    if tensor is point or any(getattr(n, "variable", None) is point for n in graph_nodes(tensor)):
        raise TypeError(
            "this call works on NumPy arrays, and would drop the gradient of the function that "
            "from_torch differentiates. Use rprox.torch, such as rprox.torch.dist(M, x, q) for "
            "M.dist(x, q), or pass x.detach() where no gradient is meant"
        )


def from_tensors(value: Any) -> Any:
    """Replace PyTorch tensors, also in nested lists, by arrays. Anything else stays as it is."""
    torch = sys.modules.get("torch")
    if torch is None:
        return value
    if isinstance(value, torch.Tensor):
        if value.requires_grad:
            _refuse_to_detach(value)
        tensor = value.detach().resolve_conj().resolve_neg()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    containers = (torch.Tensor, list, tuple)
    if isinstance(value, (list, tuple)) and any(isinstance(item, containers) for item in value):
        return [from_tensors(item) for item in value]
    return value


def explain_jax_tracer(error: TypeError, name: str) -> None:
    """Reword the error of converting a value that JAX is tracing."""
    if type(error).__name__ == "TracerArrayConversionError":
        raise TypeError(
            f"{name} is traced by JAX, but this call works on NumPy arrays and has no gradient "
            "for it. Write it with jax.numpy, or use rprox.torch inside Function.from_torch"
        ) from None


def library_of(values: Sequence[Any]) -> Any:
    """Return torch or jax.numpy if one of the values is an array of theirs, and else numpy."""
    for name, kind, functions in ("torch", "Tensor", "torch"), ("jax", "Array", "jax.numpy"):
        own = getattr(sys.modules.get(name), kind, ())
        if any(isinstance(value, own) for value in values):
            return sys.modules[functions]
    return np


def carries_derivative(value: Any) -> bool:
    tracer = getattr(sys.modules.get("jax.core"), "Tracer", ())
    return bool(getattr(value, "requires_grad", False)) or isinstance(value, tracer)
