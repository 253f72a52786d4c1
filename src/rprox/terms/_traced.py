"""A traced cost as a sum of terms, with its kinks and squares apart from the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rprox._tracing.arrays import Traced, nodes_of
from rprox._tracing.structure import recognise
from rprox._types import Array, Parts, Settings
from rprox.manifolds._interface import Manifold
from rprox.terms._composite import Composed, RowMaxima, composite
from rprox.terms._data import Data
from rprox.terms._interface import Split, Term, _Sum
from rprox.terms._losses import Squares, Total
from rprox.terms._maps import Map, Shape
from rprox.terms._penalties import L1, L21
from rprox.terms._tracer import Compile, Tape


class _TapeMap(Map):
    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def _needs_point(self) -> bool:
        return False

    def _describe(self, M: Manifold, x: Array | None) -> tuple[Settings, Shape]:
        return self._tape


@dataclass(frozen=True, eq=False)
class _SmoothPart(Term):
    """The summands of a traced cost apart from its kinks: whole, and as `newton` takes them."""

    whole: Tape
    pieces: tuple[tuple[Term, Tape], ...]

    def _parts(self, M: Manifold) -> Parts:
        return (self.whole.settings | {"kind": "traced", "scale": 1.0},)

    def _splits(self, M: Manifold) -> list[Split]:
        return [composite(h, *tape) for h, tape in self.pieces]

    def _lacks(self, M: Manifold, need: str) -> str | None:
        return None if need == "gradient" else "a traced function has none; minimize needs none"


def as_terms(given: Data, cost: Traced, data: list[Any], compile_array: Compile) -> Term:
    if cost.size != 1:
        raise ValueError(
            f"the function must return one number, but its result has shape {cost.shape}; "
            "sum it, or use Map.from_numpy"
        )
    nonnegative = {
        node
        for part, whole in zip(data, given.arrays, strict=True)
        if isinstance(part, Traced) and not np.fmin.reduce(whole, None, initial=0) < 0
        for node in part.nodes.ravel().tolist()
    }
    rest, squares, absolutes, norms, maxima = recognise(cost.reshape(()), nonnegative)
    kinks: list[tuple[Term, Any]] = [(L1(), np.concatenate(absolutes))] if absolutes else []
    kinks += [(L21(), np.stack(vectors[::-1])) for vectors in norms.values()]
    kinks += [(RowMaxima(), entries) for entries in maxima]
    terms: list[Term] = [Composed(h, _TapeMap(compile_array(rows))) for h, rows in kinks]
    pieces: list[tuple[Term, Tape]] = [(Squares(2.0), compile_array(rows)) for rows in squares]
    if nodes_of(rest) != nodes_of(0.0) or not (pieces or terms):
        pieces.append((Total(), compile_array(rest)))
    if pieces:
        whole = rest + sum((rows**2).sum() for rows in squares) if terms else cost
        terms.insert(0, _SmoothPart(compile_array(whole), tuple(pieces)))
    return _Sum(tuple((1.0, term) for term in terms))
