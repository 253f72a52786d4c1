"""Values and Euclidean gradients from PyTorch and JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rprox._extras import require
from rprox._types import Array


class TorchObjective:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        require("torch", "torch")
        self.function = function

    def value(self, x: Array) -> Any:
        return self.function(require("torch", "torch").from_numpy(x))

    def egrad(self, x: Array) -> Any:
        torch = require("torch", "torch")
        with torch.inference_mode(False), torch.enable_grad():
            tensor = torch.from_numpy(x).requires_grad_()
            return torch.autograd.grad(self.function(tensor), tensor)[0]


class JaxObjective:
    def __init__(self, function: Callable[[Any], Any], jit: bool) -> None:
        jax = require("jax", "jax")
        self._arguments = (function, jit)
        self._value, self._gradient = function, jax.grad(function)
        if jit:
            self._value, self._gradient = jax.jit(self._value), jax.jit(self._gradient)

    def __reduce__(self) -> tuple[Any, ...]:
        return JaxObjective, self._arguments

    @staticmethod
    def _in_float64(function: Callable[[Any], Any], x: Array) -> Array:
        jax = require("jax", "jax")
        # Before 0.8, the last releases for Python 3.10 among them, it was experimental.
        home = jax if hasattr(jax, "enable_x64") else require("jax.experimental", "jax")
        with home.enable_x64(True):
            return np.asarray(function(jax.numpy.asarray(x)))

    def value(self, x: Array) -> Array:
        return self._in_float64(self._value, x)

    def egrad(self, x: Array) -> Array:
        # JAX gives the conjugate of the steepest ascent for complex arguments.
        return self._in_float64(self._gradient, x).conj()
