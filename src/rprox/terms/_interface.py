"""The interface of a term, and sums of terms."""

import itertools
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import as_array
from rprox._input.parameters import nonnegative, number
from rprox._types import Array, Parts, Settings
from rprox.manifolds._interface import Manifold, require_manifold

__all__ = ["Term"]


class Split(NamedTuple):
    """A term in the form h(F(x))."""

    settings: Settings
    shape: tuple[int, ...]  # of F(x)
    has_rows: bool  # whether h adds over rows, as `newton` needs
    unchecked: Any = None  # the manifold, a map that is written in Python, and a point
    is_smooth: bool = False


class Term:
    """A summand of an objective. Terms add, and scale by a number that is not negative.

    Arrays given to a term are borrowed, not copied. Their leading axes are batch axes, which
    broadcast against each other and against those of `x`. For your own term use `Function`.

    Examples
    --------
    >>> f = rp.SquaredDistances([[0.0], [2.0]]) + 2 * rp.L1()
    >>> float(f.value(rp.Euclidean(1), [1.0]))
    2.5
    """

    _has_rows = False  # whether `newton` takes it as the h of a composite

    __array_ufunc__ = None  # so that a NumPy number times a term reaches __rmul__

    def value(self, M: Manifold, x: ArrayLike) -> Any:
        """Return the value at points ``(..., *M.shape)``, with shape ``(...)``."""
        return core.evaluate(M, describe_term(self, M, "value", x=x), x, False)[0]

    def grad(self, M: Manifold, x: ArrayLike) -> Array:
        """Return the Riemannian gradient, or a subgradient at a kink; ``(..., *M.shape)``."""
        return self.value_and_grad(M, x)[1]

    def value_and_grad(self, M: Manifold, x: ArrayLike) -> tuple[Any, Array]:
        """Return `value` and `grad` from one pass over the data."""
        return core.evaluate(M, describe_term(self, M, "gradient", x=x), x, True)

    def prox(self, M: Manifold, x: ArrayLike, step: ArrayLike) -> Array:
        """Return the minimiser of ``term(y) + dist(x, y)**2 / (2 * step)``; ``(..., *M.shape)``."""
        return core.prox(M, describe_term(self, M, "prox"), x, nonnegative(step, "step"))

    def __add__(self, other: "Term") -> "Term":
        if not isinstance(other, Term):
            return NotImplemented
        return _Sum(self._summands() + other._summands())

    def __radd__(self, other: int) -> "Term":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, factor: float) -> "Term":
        if not isinstance(factor, (numbers.Real, float)):
            return NotImplemented
        factor = number(factor, "the factor of a term", 0, ends="[)")
        return _Sum(tuple((factor * scale, term) for scale, term in self._summands()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Term":
        return self * (1 / number(divisor, "the divisor of a term", 0))

    def _summands(self) -> tuple[tuple[float, "Term"], ...]:
        return ((1.0, self),)

    def _parts(self, M: Manifold) -> Parts:
        raise TypeError("write your own term with rprox.Function, not as a subclass of Term")

    def _lacks(self, M: Manifold, need: str) -> str | None:
        """Say why the term has no "gradient", "prox" or "split" into proxes, if it has none."""
        return None

    def _is_smooth(self) -> bool:
        """Whether it has a gradient, at all but single points."""
        return True

    def _has_kinks(self) -> bool:
        """Whether there are such single points."""
        return False

    def _split(self, M: Manifold) -> Split | None:
        """Write the term as a composite, if it is one."""
        return None

    def _splits(self, M: Manifold) -> list[Split]:
        """Write it as a sum of composites, or return none."""
        return [] if (split := self._split(M)) is None else [split]

    def _proximal_solver(self, M: Manifold, scale: float) -> Settings | None:
        """Describe its own proximal gradient method, if its prox takes iterations."""
        return None

    def _needs_manifold(self) -> bool:
        """Whether it must be traced before anything is known of it. `_on` returns what it is."""
        return False

    def _on(self, M: Manifold) -> "Term":
        return self

    def _place(self) -> tuple[int, ...]:
        """The factor of nested products that it reads."""
        return ()

    def _needs_point(self) -> bool:
        """Whether it must see a point to know its shapes. `_near` then returns it with one."""
        return False

    def _near(self, M: Manifold, x: Array) -> "Term":
        return self


def near(term: Term, M: Manifold, x: ArrayLike | None, name: str) -> Term:
    """Check a term, trace it, and show it the first of the points if it needs one."""
    require_manifold(M)
    if not isinstance(term, Term):
        raise TypeError(
            f"{name} must be a term, not {term!r:.60}; wrap functions in rprox.Function"
        )
    term = term._on(M) if term._needs_manifold() else term
    if x is None or not term._needs_point():
        return term
    points, shape = as_array(x, "x0"), tuple(M.shape)
    if points.size == 0 or points.shape[points.ndim - len(shape) :] != shape:
        return term  # the core words that error
    first = points.reshape(-1, *shape)[0]
    if not core.contains(M, first):
        return term
    return term._near(M, np.array(M.project(first), complex if M._is_complex else float))


def describe_term(
    term: Term, M: Manifold, need: str, name: str = "the term", x: ArrayLike | None = None
) -> Parts:
    """Describe a term to the compiled core, after checking that it offers what is needed."""
    term = near(term, M, x, name)
    parts = term._parts(M)
    reason = None if need == "value" else term._lacks(M, need)
    if reason:
        missing = "gradient" if need == "gradient" else "prox (proximal map)"
        raise ValueError(f"{name} has no {missing} on {M!r}: {reason}")
    return parts


@dataclass(frozen=True, eq=False)
class _Sum(Term):
    summands: tuple[tuple[float, Term], ...]

    def _summands(self) -> tuple[tuple[float, Term], ...]:
        return self.summands

    def _parts(self, M: Manifold) -> Parts:
        return tuple(
            part | {"scale": factor * part["scale"]}
            for factor, term in self.summands
            for part in term._parts(M)
        )

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "prox" and len(self.summands) > 1 and self._overlaps():
            return (
                "that of a sum has no closed form; minimize needs none, "
                "and cyclic_proximal_point splits sums"
            )
        return next(filter(None, (term._lacks(M, need) for _, term in self.summands)), None)

    def _overlaps(self) -> bool:
        places = sorted(term._place() for _, term in self.summands)
        return any(b[: len(a)] == a for a, b in itertools.pairwise(places))

    def _needs_manifold(self) -> bool:
        return any(term._needs_manifold() for _, term in self.summands)

    def _on(self, M: Manifold) -> Term:
        return _Sum(
            tuple(each for s, term in self.summands for each in (s * term._on(M))._summands())
        )

    def _needs_point(self) -> bool:
        return any(term._needs_point() for _, term in self.summands)

    def _near(self, M: Manifold, x: Array) -> Term:
        return _Sum(tuple((s, term._near(M, x)) for s, term in self.summands))

    def _is_smooth(self) -> bool:
        return all(term._is_smooth() for _, term in self.summands)

    def _has_kinks(self) -> bool:
        return any(term._has_kinks() for _, term in self.summands)

    def __repr__(self) -> str:
        return " + ".join(
            f"{s:g} * {term!r}" if s != 1 else repr(term) for s, term in self.summands
        )
