"""Terms on one factor of a product."""

from dataclasses import dataclass

from rprox._input.parameters import integer, set_fields
from rprox._types import Array, Parts
from rprox.manifolds._interface import Manifold
from rprox.manifolds._product import Product
from rprox.terms._interface import Split, Term

__all__ = ["OnFactor"]


@dataclass(frozen=True, eq=False)
class OnFactor(Term):
    """A term of one factor of a `Product`. Those on different factors have a prox together.

    Parameters
    ----------
    k : int
        The number of the factor, from 0.
    term : Term

    Examples
    --------
    >>> M = rp.Product(rp.Euclidean(2), rp.Circle())
    >>> rp.OnFactor(0, rp.L1()).prox(M, [3.0, 0.5, 2.0], 1.0)
    array([2., 0., 2.])
    """

    k: int
    term: Term

    def __post_init__(self) -> None:
        set_fields(self, k=integer(self.k, "k", 0))
        if not isinstance(self.term, Term):
            raise TypeError(f"term must be a term such as rprox.L1(), not {self.term!r:.60}")

    def _product(self, M: Manifold) -> Product:
        if not isinstance(M, Product) or self.k >= len(M.factors):
            raise ValueError(f"OnFactor needs a Product with a factor {self.k}, not {M!r}")
        return M

    def _summands(self) -> tuple[tuple[float, Term], ...]:
        return tuple((scale, OnFactor(self.k, term)) for scale, term in self.term._summands())

    def _place(self) -> tuple[int, ...]:
        return (self.k, *self.term._place())

    def _needs_manifold(self) -> bool:
        return self.term._needs_manifold()

    def _on(self, M: Manifold) -> Term:
        return OnFactor(self.k, self.term._on(self._product(M).factors[self.k]))

    def _needs_point(self) -> bool:
        return self.term._needs_point()

    def _near(self, M: Manifold, x: Array) -> Term:
        M = self._product(M)
        return OnFactor(self.k, self.term._near(M.factors[self.k], M.split(x)[self.k]))

    def _is_smooth(self) -> bool:
        return self.term._is_smooth()

    def _has_kinks(self) -> bool:
        return self.term._has_kinks()

    def _splits(self, M: Manifold) -> list[Split]:
        M = self._product(M)
        splits = self.term._splits(M.factors[self.k])
        for split in splits:
            split.settings["offset"] += M._offsets[self.k]
        return splits

    def _parts(self, M: Manifold) -> Parts:
        M = self._product(M)
        factor = M.factors[self.k]
        place = {"factor": factor, "offset": M._offsets[self.k], "stretch": M.scales[self.k]}
        return ({"kind": "on_factor", "scale": 1.0, "term": self.term._parts(factor), **place},)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        return self.term._lacks(self._product(M).factors[self.k], need)
