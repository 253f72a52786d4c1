"""Values and Euclidean derivatives from PyTorch and JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rprox._extras import require
from rprox._types import Array


def _pull_back(output: Any, source: Any, weights: Any, again: bool = False) -> Any:
    """The gradient of ``sum(weights * output)``, which is zero if that ignores `source`."""
    torch = require("torch", "torch")
    found = None
    if output.requires_grad:
        (found,) = torch.autograd.grad(
            output, source, weights, create_graph=again, allow_unused=True
        )
    return torch.zeros_like(source) if found is None else found


class _TorchFunction:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        require("torch", "torch")
        self.function = function

    def value(self, x: Array) -> Any:
        return self.function(require("torch", "torch").from_numpy(x))

    def _derive(self, derivative: Callable[..., Any], x: Array, *others: Array) -> Any:
        """Return ``derivative(image, point, *others)``, all as tensors."""
        torch = require("torch", "torch")
        with torch.inference_mode(False), torch.enable_grad():
            point = torch.from_numpy(x).requires_grad_()
            return derivative(self.function(point), point, *map(torch.as_tensor, others)).detach()


class TorchObjective(_TorchFunction):
    def egrad(self, x: Array) -> Any:
        return self._derive(lambda *pair: require("torch", "torch").autograd.grad(*pair)[0], x)

    def ehess(self, x: Array, v: Array) -> Any:
        return self._derive(lambda f, at, v: _pull_back(_pull_back(f, at, None, True), at, v), x, v)


class TorchMap(_TorchFunction):
    def vjp(self, x: Array, y: Array) -> Any:
        return self._derive(_pull_back, x, y).numpy()

    def jvp(self, x: Array, v: Array) -> Any:
        # The pull-back is linear in its weights, and its own is the push-forward.
        def push(image: Any, point: Any, direction: Any) -> Any:
            weights = image.detach().clone().requires_grad_()
            return _pull_back(_pull_back(image, point, weights, True), weights, direction)

        return self._derive(push, x, v).numpy()


class _JaxFunction:
    def __init__(self, function: Callable[[Any], Any], jit: bool) -> None:
        self._arguments = (function, jit)
        jax = require("jax", "jax")
        functions = (function, *self._derivatives(jax, function))
        compiled: list[Any] = [jax.jit(each) if jit else each for each in functions]
        self._value, self._first, self._second = compiled

    def _derivatives(self, jax: Any, function: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    @staticmethod
    def _in_float64(function: Callable[..., Any], *arguments: Array) -> Array:
        jax = require("jax", "jax")
        # Before 0.8, the last releases for Python 3.10 among them, it was experimental.
        home = jax if hasattr(jax, "enable_x64") else require("jax.experimental", "jax")
        with home.enable_x64(True):
            return np.asarray(function(*map(jax.numpy.asarray, arguments)))

    def value(self, x: Array) -> Array:
        return self._in_float64(self._value, x)


# JAX gives the conjugate of the steepest ascent for complex arguments.
class JaxObjective(_JaxFunction):
    def _derivatives(self, jax: Any, function: Any) -> tuple[Any, Any]:
        gradient = jax.grad(function)
        return gradient, lambda x, v: jax.jvp(gradient, (x,), (v,))[1]

    def egrad(self, x: Array) -> Array:
        return self._in_float64(self._first, x).conj()

    def ehess(self, x: Array, v: Array) -> Array:
        return self._in_float64(self._second, x, v).conj()


class JaxMap(_JaxFunction):
    def _derivatives(self, jax: Any, function: Any) -> tuple[Any, Any]:
        return (
            lambda x, y: jax.vjp(function, x)[1](y)[0],
            lambda x, v: jax.jvp(function, (x,), (v,))[1],
        )

    def vjp(self, x: Array, y: Array) -> Array:
        return self._in_float64(self._first, x, y).conj()

    def jvp(self, x: Array, v: Array) -> Array:
        return self._in_float64(self._second, x, v)
