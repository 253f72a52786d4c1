"""A function in plain NumPy with its data, and the tapes that the core runs for it."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.parameters import index_table, require_callable, require_in_range
from rprox._tracing.arrays import Traced, nodes_of
from rprox._tracing.record import new_trace, record
from rprox._types import Array, Settings
from rprox.manifolds._interface import Manifold
from rprox.manifolds._power import Power
from rprox.terms._data import Data, Given


class Tape(NamedTuple):
    """The settings of a traced map, and the shape of its values."""

    settings: Settings
    shape: tuple[int, ...]


Compile = Callable[[Any], Tape]


class Tracer:
    """It keeps what it has built for the last manifold that it met.

    Attributes
    ----------
    sites : ndarray or None
        The function is applied to the sites of each row, with that row of the data.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        data: Given,
        batch_ndim: int | None,
        on: ArrayLike | None,
    ) -> None:
        require_callable(function, "value")
        self.function = function
        self.sites = None if on is None else index_table(on, "on", "k")
        self.data = Data(data, 0 if batch_ndim is None and on is not None else batch_ndim)
        self._last: tuple[Manifold, Any] | None = None
        ndim = self.data.batch_ndim
        for each in self.data.arrays:
            if each.dtype.kind == "c":
                raise TypeError("from_numpy needs real data; pass the real and imaginary parts")
            if self.sites is not None and each.shape[ndim : ndim + 1] != self.sites.shape[:1]:
                raise ValueError(
                    f"on has {len(self.sites)} rows, so axis {ndim} of data must have as many, but "
                    f"one array has shape {each.shape}; close over what all rows share"
                )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def trace(self, M: Manifold, build: Callable[[Traced, list[Any], Compile], Any]) -> Any:
        """Return ``build(result, traced data, a function that makes the tape of an array)``."""
        last, ndim, sites = self._last, self.data.batch_ndim, self.sites
        if last is not None and last[0] == M:
            return last[1]
        rows = () if sites is None else sites.shape[:1]
        varying = tuple((each, each.shape[ndim:]) for each in self.data.arrays if ndim > 0 or rows)
        function, domain = (self.function, M) if sites is None else self._of_one_row(M, sites)
        settings = {"kind": "composed_traced", "data": varying, "inputs": math.prod(M.shape)}
        settings |= {"sites": sites, "arity": 1 if sites is None else sites.shape[1]}
        with new_trace() as trace:

            def compile_array(array: Any) -> Tape:
                nodes = np.asarray(nodes_of(array), order="C")
                compiled = trace.extract(nodes, math.prod(domain.shape))
                return Tape(settings | {"function": compiled}, rows + nodes.shape)

            given = [shape[len(rows) :] for _, shape in varying] or self.data.arrays
            built = build(*record(function, domain, given), compile_array)
        self._last = M, built
        return built

    def _of_one_row(self, M: Manifold, sites: Array) -> tuple[Callable[..., Any], Manifold]:
        if not isinstance(M, Power):
            raise ValueError(
                f"on lists the sites of a Power, which {M!r} is not; use Power(manifold, sites), "
                "or within a Product OnFactor"
            )
        require_in_range(sites, "on", math.prod(M.grid), "flat site indices")
        row = Power(M.manifold, sites.shape[1])
        if sites.shape[1] > 1 and _required_arguments(self.function) == 1 + len(self.data.arrays):
            return self.function, row
        return lambda points, *data: self.function(*points, *data), row


def _required_arguments(function: Callable[..., Any]) -> int | None:
    """None if it takes any number, or does not tell."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        return None
    return sum(
        each.default is each.empty and each.kind < each.VAR_POSITIONAL for each in parameters
    )
