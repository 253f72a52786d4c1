"""A function in plain NumPy with its data, and the tapes that the core runs for it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rprox._tracing.arrays import Traced, nodes_of
from rprox._tracing.record import new_trace, record
from rprox._types import Settings
from rprox.manifolds._interface import Manifold
from rprox.terms._data import Data


class Tape(NamedTuple):
    """The settings of a traced map, and the shape of its values."""

    settings: Settings
    shape: tuple[int, ...]


Compile = Callable[[Any], Tape]


class Tracer:
    """It keeps what it has built for the last manifold that it met."""

    def __init__(self, function: Callable[..., Any], data: Data) -> None:
        if any(each.dtype.kind == "c" for each in data.arrays):
            raise TypeError("from_numpy needs real data; pass the real and imaginary parts")
        self.function, self.data = function, data
        self._last: tuple[Manifold, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def trace(self, M: Manifold, build: Callable[[Traced, list[Any], Compile], Any]) -> Any:
        """Return ``build(result, traced data, a function that makes the tape of an array)``."""
        last, ndim = self._last, self.data.batch_ndim
        if last is not None and last[0] == M:
            return last[1]
        batched = tuple((each, each.shape[ndim:]) for each in self.data.arrays if ndim > 0)
        with new_trace() as trace:

            def compile_array(array: Any) -> Tape:
                nodes = np.asarray(nodes_of(array), order="C")
                function = trace.extract(nodes, math.prod(M.shape))
                settings = {"kind": "composed_traced", "function": function, "data": batched}
                return Tape(settings, nodes.shape)

            given = [shape for _, shape in batched] or self.data.arrays
            built = build(*record(self.function, M, given), compile_array)
        self._last = M, built
        return built
