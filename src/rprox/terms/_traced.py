"""Functions and maps in plain NumPy, which the core runs and differentiates itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rprox._tracing.arrays import Traced, nodes_of
from rprox._tracing.record import new_trace, record
from rprox._tracing.structure import recognise
from rprox._types import Array, Parts, Settings
from rprox.manifolds._interface import Manifold
from rprox.terms._composite import Composed, Max, composite
from rprox.terms._data import Data
from rprox.terms._function import Function
from rprox.terms._interface import Split, Term, _Sum
from rprox.terms._losses import Squares, Total
from rprox.terms._maps import Map, Shape
from rprox.terms._penalties import L1, L21


class _Tracer:
    """A user's function with its data. It keeps the trace for the last manifold that it met."""

    def __init__(self, function: Callable[..., Any], data: Data) -> None:
        if any(each.dtype.kind == "c" for each in data.arrays):
            raise TypeError("from_numpy needs real data; pass the real and imaginary parts")
        self.function, self.data = function, data
        self._last: tuple[Manifold, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def on(self, M: Manifold, build: Callable[..., Any]) -> Any:
        """Return ``build(result, traced data, compile)``, where the last makes a map of an array."""
        last, ndim = self._last, self.data.batch_ndim
        if last is not None and last[0] == M:
            return last[1]
        batched = tuple((each, each.shape[ndim:]) for each in self.data.arrays if ndim > 0)
        with new_trace() as trace:

            def compile_map(array: Any) -> _Tape:
                nodes = np.asarray(nodes_of(array), order="C")
                return _Tape(trace.extract(nodes, math.prod(M.shape)), batched, nodes.shape)

            given = [shape for _, shape in batched] or self.data.arrays
            built = build(*record(self.function, M, given), compile_map)
        self._last = M, built
        return built


class _Tape(Map):
    """A map that has been traced for one manifold."""

    def __init__(self, function: object, data: tuple[Any, ...], shape: Shape) -> None:
        self._settings, self._shape = {"function": function, "data": data}, shape

    def _needs_point(self) -> bool:
        return False

    def _describe(self, M: Manifold, x: Array | None) -> tuple[Settings, Shape]:
        return self._settings | {"kind": "composed_traced"}, self._shape


class _TracedMap(Map):
    def __init__(self, value: Callable[..., Any], data: Data) -> None:
        self._tracer, self.value = _Tracer(value, data), value

    def _alone(self) -> Map:
        raise TypeError("a traced map has exact derivatives, so there is nothing to check")

    def _needs_point(self) -> bool:
        return False

    def _describe(self, M: Manifold, x: Array | None) -> tuple[Settings, Shape]:
        tape: _Tape = self._tracer.on(M, lambda result, _, compile_map: compile_map(result))
        if math.prod(tape._shape) == 0:
            raise ValueError("F(x) must hold at least one number")
        return tape._describe(M, x)


@dataclass(frozen=True, eq=False)
class _SmoothPart(Term):
    """The summands of a traced cost apart from its kinks: whole, and as Newton's method takes them."""

    whole: _Tape
    pieces: tuple[tuple[Term, _Tape], ...]

    def _parts(self, M: Manifold) -> Parts:
        return (self.whole._settings | {"kind": "traced", "scale": 1.0},)

    def _splits(self, M: Manifold) -> list[Split]:
        return [composite(h, *F._describe(M, None)) for h, F in self.pieces]

    def _lacks(self, M: Manifold, need: str) -> str | None:
        return None if need == "gradient" else "a traced function has none; minimize needs none"


class _TracedFunction(Function):
    def __init__(self, value: Callable[..., Any], data: Data) -> None:
        self._tracer = _Tracer(value, data)

    def _needs_manifold(self) -> bool:
        return True

    def _on(self, M: Manifold) -> Term:
        term: Term = self._tracer.on(M, self._as_terms)
        return term

    def _as_terms(self, cost: Traced, data: list[Any], compile_map: Callable[[Any], _Tape]) -> Term:
        if cost.size != 1:
            raise ValueError(
                f"the function must return one number, but its result has shape {cost.shape}; "
                "sum it, or use Map.from_numpy"
            )
        arrays = zip(data, self._tracer.data.arrays, strict=True)
        nonnegative = {
            node
            for part, whole in arrays
            if isinstance(part, Traced) and not np.fmin.reduce(whole, None, initial=0) < 0
            for node in part.nodes.ravel().tolist()
        }
        rest, squares, absolutes, norms, maxima = recognise(cost.reshape(()), nonnegative)
        kinks: list[tuple[Term, Any]] = [(L1(), np.concatenate(absolutes))] if absolutes else []
        kinks += [(L21(), np.stack(vectors[::-1])) for vectors in norms.values()]
        kinks += [(Max(), entries) for entries in maxima]
        terms: list[Term] = [Composed(h, compile_map(rows)) for h, rows in kinks]
        pieces: list[tuple[Term, _Tape]] = [(Squares(2.0), compile_map(rows)) for rows in squares]
        if nodes_of(rest) != nodes_of(0.0) or not (pieces or terms):
            pieces.append((Total(), compile_map(rest)))
        if pieces:
            whole = rest + sum((rows**2).sum() for rows in squares) if terms else cost
            terms.insert(0, _SmoothPart(compile_map(whole), tuple(pieces)))
        return _Sum(tuple((1.0, term) for term in terms))
