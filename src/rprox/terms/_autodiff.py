"""Values and Euclidean derivatives from PyTorch and JAX."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from rprox._extras import require
from rprox._input.tensors import differentiating, graph_nodes
from rprox._types import Array

_Method = TypeVar("_Method")


class _Differentiated:
    """A function whose second derivative (`ehess`, or for a map `jvp`) the library may lack."""

    has_second: bool | None = None  # until a point has shown it

    def try_second(self, x: Array, *data: Any) -> bool:
        raise NotImplementedError


def is_untried(second: Any) -> bool:
    """Whether this `ehess` or `jvp` is an automatic one that may turn out to be missing."""
    owner = getattr(second, "__self__", None)
    return isinstance(owner, _Differentiated) and owner.has_second is None


def if_available(second: _Method, x: Array | None = None, *data: Any) -> _Method | None:
    """Return an `ehess` or `jvp`, or None if differences must take its place. `x` tries it."""
    owner: Any = getattr(second, "__self__", None)
    if x is not None and is_untried(second):
        try:
            owner.has_second = owner.try_second(x.copy(), *data)
        except (NotImplementedError, RuntimeError, TypeError, ValueError):
            # A fault of the function itself comes up again in its value or its first derivative.
            owner.has_second = False
    return None if isinstance(owner, _Differentiated) and owner.has_second is False else second


def _pull_back(output: Any, source: Any, weights: Any, again: bool = False) -> Any:
    """The gradient of ``sum(weights * output)``, which is zero if that ignores `source`."""
    torch = require("torch", "torch")
    found = None
    if output.requires_grad:
        (found,) = torch.autograd.grad(
            output, source, weights, create_graph=again, allow_unused=True
        )
    return torch.zeros_like(source) if found is None else found


class _TorchFunction(_Differentiated):
    def __init__(self, function: Callable[..., Any]) -> None:
        require("torch", "torch")
        self.function = function

    def value(self, x: Array, *data: Any) -> Any:
        return self.function(*map(require("torch", "torch").from_numpy, (np.asarray(x), *data)))

    def _derive(
        self, derivative: Callable[..., Any], x: Array, data: tuple[Any, ...], *others: Array
    ) -> Array:
        """Return ``derivative(image, point, *others)``, which takes and gives tensors."""
        torch = require("torch", "torch")
        with torch.inference_mode(False), torch.enable_grad():
            point = torch.from_numpy(np.asarray(x)).requires_grad_()
            with differentiating(point):
                image = self.function(point, *map(torch.from_numpy, data))
            found = derivative(image, point, *map(torch.as_tensor, others))
        return np.asarray(found.detach().resolve_conj().resolve_neg().numpy())

    def _second(self, image: Any, point: Any, direction: Any) -> Any:
        raise NotImplementedError

    def try_second(self, x: Array, *data: Any) -> bool:
        def second(image: Any, point: Any) -> Any:
            # A backward pass that is written in Python may drop its own derivative without a word.
            custom = require("torch", "torch").autograd.function.BackwardCFunction
            if any(isinstance(node, custom) for node in graph_nodes(image)):
                raise NotImplementedError
            return self._second(image, point, point.detach())

        self._derive(second, x, data)
        return True


class TorchObjective(_TorchFunction):
    def egrad(self, x: Array, *data: Any) -> Array:
        return self._derive(
            lambda *pair: require("torch", "torch").autograd.grad(*pair)[0], x, data
        )

    def ehess(self, x: Array, v: Array, *data: Any) -> Array:
        return self._derive(self._second, x, data, v)

    def _second(self, image: Any, point: Any, direction: Any) -> Any:
        return _pull_back(_pull_back(image, point, None, True), point, direction)


class TorchMap(_TorchFunction):
    def vjp(self, x: Array, y: Array, *data: Any) -> Array:
        return self._derive(_pull_back, x, data, y)

    def jvp(self, x: Array, v: Array, *data: Any) -> Array:
        return self._derive(self._second, x, data, v)

    def _second(self, image: Any, point: Any, direction: Any) -> Any:
        # The pull-back is linear in its weights, and its own is the push-forward.
        weights = image.detach().clone().requires_grad_()
        return _pull_back(_pull_back(image, point, weights, True), weights, direction)


class _UncachedConstants:
    """While it is entered, JAX converts each NumPy constant afresh.

    JAX 0.10 caches that conversion by the array's identity, whatever the precision. So a trace in
    float64 would get the float32 copy of an earlier one, and leave its own to later ones. A new
    view has a new identity. Other threads that trace meanwhile only lose the cache.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        home: Any = sys.modules.get("jax._src.dtypes")
        if not hasattr(home, "canonicalize_value"):
            yield
            return
        with self._lock:
            if self._users == 0:
                self._original = original = home.canonicalize_value
                home.canonicalize_value = lambda x: original(
                    x.view() if type(x) is np.ndarray else x
                )
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    home.canonicalize_value = self._original


_uncached_constants = _UncachedConstants()


class _JaxFunction(_Differentiated):
    def __init__(self, function: Callable[..., Any], jit: bool) -> None:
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
        with home.enable_x64(True), _uncached_constants():
            return np.asarray(function(*map(jax.numpy.asarray, arguments)))

    def value(self, x: Array, *data: Any) -> Array:
        return self._in_float64(self._value, x, *data)

    def try_second(self, x: Array, *data: Any) -> bool:
        # Lowering finds what is missing, and spares the compilation.
        is_compiled = self._arguments[1]
        self._in_float64(self._second.lower if is_compiled else self._second, x, x, *data)
        return True


# JAX gives the conjugate of the steepest ascent for complex arguments.
class JaxObjective(_JaxFunction):
    def _derivatives(self, jax: Any, function: Any) -> tuple[Any, Any]:
        gradient = jax.grad(function)
        return gradient, lambda x, v, *data: jax.jvp(lambda p: gradient(p, *data), (x,), (v,))[1]

    def egrad(self, x: Array, *data: Any) -> Array:
        return self._in_float64(self._first, x, *data).conj()

    def ehess(self, x: Array, v: Array, *data: Any) -> Array:
        return self._in_float64(self._second, x, v, *data).conj()


class JaxMap(_JaxFunction):
    def _derivatives(self, jax: Any, function: Any) -> tuple[Any, Any]:
        return (
            lambda x, y, *data: jax.vjp(lambda p: function(p, *data), x)[1](y)[0],
            lambda x, v, *data: jax.jvp(lambda p: function(p, *data), (x,), (v,))[1],
        )

    def vjp(self, x: Array, y: Array, *data: Any) -> Array:
        return self._in_float64(self._first, x, y, *data).conj()

    def jvp(self, x: Array, v: Array, *data: Any) -> Array:
        return self._in_float64(self._second, x, v, *data)
