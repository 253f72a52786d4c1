"""The operators' gradients: for tracing, for the transforms of torch.func, and for plain calls."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rprox.torch._operators import evaluate, evaluate_directly, pull_back, pull_back_directly


def run(name: str, manifold: str, tol: float, tensors: list[Tensor]) -> Sequence[Tensor]:
    if torch.compiler.is_compiling():
        # The compiler would drop the tangents of dual tensors, so it is left in forward mode.
        in_forward_mode = getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0
        call = _uncompiled if in_forward_mode else _transformable
        return list(call(name, manifold, tol, *tensors))
    route: Any = _Direct if _is_plain(tensors) else _Transformable
    return list(route.apply(name, manifold, tol, *tensors))


# The compiler must not trace into this: it would drop the refusal of forward mode, and the custom
# operator alone fails under torch.func.
@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _transformable(name: str, manifold: str, tol: float, *tensors: Tensor) -> Any:
    route: Any = _Transformable
    return route.apply(name, manifold, tol, *tensors)


_uncompiled: Any = torch.compiler.disable(_transformable)  # type: ignore[no-untyped-call]


def _is_plain(tensors: Sequence[Tensor]) -> bool:
    """Whether nothing traces or transforms the call. Without these two probes, something may."""
    probes = "_are_functorch_transforms_active", "_len_torch_dispatch_stack"
    return not any(getattr(torch._C, probe, lambda: True)() for probe in probes) and all(
        type(t) in (Tensor, torch.nn.Parameter) and not t.is_meta for t in tensors
    )


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Sequence[Tensor]) -> None:
    *ctx.settings, tensors = inputs
    ctx.count = len(tensors)
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, *output)


def _gradients(ctx: Any, gradient: Tensor | None) -> list[Tensor | None]:
    if gradient is None:
        return [None] * int(ctx.count)
    tensors, (name, manifold, tol) = [*ctx.saved_tensors, gradient], ctx.settings
    if not torch.is_grad_enabled() and _is_plain(tensors):
        found = pull_back_directly(name, manifold, tol, tensors)
    else:
        route: Any = _Final
        found = route.apply(name, manifold, tol, *tensors)
    summed: list[Tensor | None] = [
        g.sum_to_size(t.shape) for g, t in zip(found, tensors, strict=False)
    ]
    return summed + [None] * (int(ctx.count) - len(summed))


def _refuse_derivative(*_: Any, **__: Any) -> Any:
    raise NotImplementedError("rprox.torch has first derivatives only, and only in reverse mode")


evaluate.register_autograd(
    lambda ctx, gradients: (None, None, None, _gradients(ctx, gradients[0])), setup_context=_keep
)
pull_back.register_autograd(_refuse_derivative)


class _Direct(torch.autograd.Function):
    """Without the dispatcher, which costs more than a small batch does."""

    jvp = staticmethod(_refuse_derivative)

    @staticmethod
    def forward(ctx: Any, name: str, manifold: str, tol: float, *tensors: Tensor) -> Any:
        results = evaluate_directly(name, manifold, tol, list(tensors))
        _keep(ctx, (name, manifold, tol, tensors), results)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        return None, None, None, *_gradients(ctx, gradients[0])


class _Transformable(_Direct):
    """In the form that torch.func needs, and that a custom operator alone does not have."""

    generate_vmap_rule = True

    @staticmethod
    def forward(name: str, manifold: str, tol: float, *tensors: Tensor) -> Any:  # type: ignore[override]
        return tuple(evaluate(name, manifold, tol, list(tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _keep(ctx, (*inputs[:3], inputs[3:]), output)
        ctx.set_materialize_grads(True)  # the vmap of PyTorch 2.5 fails on gradients that are None


class _Final(torch.autograd.Function):
    """The pull-back, which has no derivative of its own."""

    generate_vmap_rule = True
    backward = jvp = staticmethod(_refuse_derivative)

    @staticmethod
    def forward(name: str, manifold: str, tol: float, *tensors: Tensor) -> Any:
        return tuple(pull_back(name, manifold, tol, list(tensors)))

    @staticmethod
    def setup_context(*_: Any, **__: Any) -> None:
        """Keep nothing."""
