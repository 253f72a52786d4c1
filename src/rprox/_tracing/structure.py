"""Finding the absolute values, norms, maxima and squares among the summands of a traced cost."""

import collections
import functools
import heapq
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rprox._tracing.arrays import Traced, recording, traced, wrap

_ONE = 1  # its node
_MOST_MAXIMA = 16  # of more than two entries; each becomes a term of its own
_DEEPEST = 60  # operations on the data, through which a factor is known not to be negative


class Structure(NamedTuple):
    """The cost is the sum of `rest`, the squares, the absolute values, the norms and the maxima."""

    rest: Traced
    squares: list[Traced]
    absolutes: list[Traced]
    norms: dict[int, list[Traced]]  # the vectors, by their length
    maxima: list[Traced]


class _Summand(NamedTuple):
    """coefficient * factor * node. The factor depends on the data alone, and is not negative."""

    coefficient: float
    factor: int
    node: int


class _Reader:
    def __init__(self, nonnegative: set[int]) -> None:
        self._nonnegative = nonnegative
        self.is_nonnegative = functools.cache(self._is_nonnegative)
        self.describe = functools.cache(recording().trace.describe)

    def _is_nonnegative(self, node: int, depth: int = 0) -> bool:
        operation, a, b, _, value = self.describe(node)
        if operation in ("constant", "input"):
            return value >= 0 or node in self._nonnegative
        if operation in ("absolute", "exp", "sqrt", "norm", "less", "less_equal", "equal"):
            return True
        if operation not in ("add", "multiply", "divide") or depth > _DEEPEST:
            return False
        is_square = operation == "multiply" and a == b
        return is_square or all(self.is_nonnegative(each, depth + 1) for each in (a, b))

    def summands(self, root: int) -> Iterator[_Summand]:
        """Later nodes come first, so a node that several sums share is opened once."""
        waiting, coefficients = [(-root, _ONE)], {(root, _ONE): 1.0}

        def add(coefficient: float, factor: int, node: int) -> None:
            if (node, factor) not in coefficients:
                heapq.heappush(waiting, (-node, factor))
            coefficients[node, factor] = coefficients.get((node, factor), 0.0) + coefficient

        while waiting:
            negated, factor = heapq.heappop(waiting)
            node = -negated
            c, (operation, a, b, degree, _) = coefficients.pop((node, factor)), self.describe(node)
            if operation == "multiply" and self.describe(a)[3] == 0:
                a, b = b, a
            if degree < 2:
                yield _Summand(c, factor, node)
            elif operation in ("add", "subtract"):
                add(c, factor, a)
                add(c if operation == "add" else -c, factor, b)
            elif operation == "negative":
                add(-c, factor, a)
            elif operation in ("multiply", "divide") and self.describe(b)[0] == "constant":
                value = np.float64(self.describe(b)[4])
                add(c * (value if operation == "multiply" else 1 / value), factor, a)
            elif (
                operation in ("multiply", "divide")
                and not self.describe(b)[3]
                and self.is_nonnegative(b)
            ):
                scaled = getattr(np, operation)(wrap(factor), wrap(b))
                add(c, int(scaled.nodes), a)
            else:
                yield _Summand(c, factor, node)

    def root_of(self, summand: _Summand) -> int | None:
        """The node that a summand is a positive multiple of the square of."""
        operation, a, b, _, _ = self.describe(summand.node)
        return a if operation == "multiply" and a == b and summand.coefficient > 0 else None

    def vector_in(self, square: int) -> Traced | None:
        """The vector whose squared norm a node is."""
        entries = []
        for each in self.summands(square):
            root = self.root_of(each)
            if root is None and not (each.coefficient > 0 and self.is_fixed_size(each.node)):
                return None
            entries.append((each, root))
        weights = np.sqrt(_weights([each for each, _ in entries]))
        roots = [np.sqrt(wrap(each.node)) if root is None else wrap(root) for each, root in entries]
        return weights * traced(roots)  # type: ignore[no-any-return]

    def is_fixed_size(self, node: int) -> bool:
        return self.describe(node)[3] == 0 and self.is_nonnegative(node)

    def contenders(self, node: int, choice: str) -> list[Traced]:
        """The operands of nested maxima, or the negated ones of minima."""
        sign, found, seen, waiting = 1 if choice == "maximum" else -1, [], {node}, [node]
        while waiting:
            operation, a, b, degree, _ = self.describe(own := waiting.pop())
            if operation == choice and degree:
                waiting.extend({a, b} - seen)
                seen |= {a, b}
            elif operation == "absolute" and sign > 0 and degree:
                found += [wrap(a), -wrap(a)]
            else:
                found.append(sign * wrap(own))
        return found


def _weights(summands: list[_Summand]) -> Any:
    coefficients, factors, _ = zip(*summands, strict=True)
    return np.array(coefficients) * wrap(factors)


def _values(summands: list[_Summand]) -> Any:
    return wrap([each.node for each in summands])


def recognise(cost: Traced, nonnegative: set[int]) -> Structure:
    """`nonnegative` holds the nodes of the data that are never negative."""
    reader = _Reader(nonnegative)
    rest, squares, absolutes, extra = [], [], [], []
    found = Structure(cost, [], [], collections.defaultdict(list), [])
    for each in reader.summands(int(cost.nodes)):
        operation, a, _, degree, _ = reader.describe(each.node)
        is_convex = degree > 0 and (each.coefficient > 0) == (operation != "minimum")
        if not is_convex or not np.isfinite(each.coefficient):
            rest.append(each)
        elif (root := reader.root_of(each)) is not None:
            squares.append(each._replace(node=root))
        elif operation == "absolute":
            absolutes.append(each._replace(node=a))
        elif operation in ("norm", "sqrt") and (vector := reader.vector_in(a)) is not None:
            found.norms[vector.size].append(_weights([each]) * vector)
        elif operation in ("maximum", "minimum"):
            weight = _weights([each._replace(coefficient=abs(each.coefficient))])
            entries = weight * traced(reader.contenders(each.node, operation))
            if len(entries) == 2:  # max(a, b) = (a + b) / 2 + |a - b| / 2
                found.absolutes.append((entries[:1] - entries[1:]) / 2)
                extra.append(entries.sum() / 2)
            elif len(found.maxima) < _MOST_MAXIMA:
                found.maxima.append(entries)
            else:
                rest.append(each)
        else:
            rest.append(each)
    if squares:
        found.squares.append(np.sqrt(_weights(squares[::-1])) * _values(squares[::-1]))
    if absolutes:
        found.absolutes.append(_weights(absolutes[::-1]) * _values(absolutes[::-1]))
    if not any(found[1:]):
        return found
    remainder = (_weights(rest) * _values(rest)).sum() if rest else traced(0.0)
    return found._replace(rest=remainder + traced(extra).sum())
