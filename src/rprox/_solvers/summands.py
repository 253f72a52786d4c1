"""The summands of an objective, sorted by how a solver takes them."""

import functools
from typing import NamedTuple

import numpy as np

from rprox._types import Array, Parts
from rprox.manifolds._interface import Manifold
from rprox.terms._composite import Bounds
from rprox.terms._factor import OnFactor
from rprox.terms._interface import Split, Term, _Sum, describe_term
from rprox.terms._maps import find_wrong_derivative


class Summands(NamedTuple):
    smooth: Parts
    splits: list[Split]
    obstacle: Term | None  # has neither a gradient nor the form of a composite


def sort_summands(M: Manifold, f: Term, by_rows: bool = False) -> Summands:
    """With `by_rows`, take the composites that add over rows, whether they are smooth or not."""
    smooth: Parts = ()
    splits, obstacle = [], None
    for scale, term in f._summands():
        is_smooth = term._is_smooth()
        own = term._splits(M) if by_rows or not is_smooth else []
        if own and (not by_rows or all(split.has_rows for split in own)):
            for split in own:
                settings = split.settings | {"scale": scale}
                splits.append(split._replace(settings=settings, is_smooth=is_smooth))
        elif is_smooth or (not by_rows and term._has_kinks() and not term._lacks(M, "gradient")):
            smooth += describe_term(scale * term, M, "gradient", "f")
        else:
            obstacle = term
    return Summands(smooth, splits, obstacle)


class Box(NamedTuple):
    """The bounds on the point's own coordinates."""

    manifold: Manifold
    bounds: Term

    def contains(self, x: Array, offset: int) -> bool:
        """Whether the coordinates from `offset` on lie within those of the first problem."""
        for split in sort_summands(self.manifold, self.bounds).splits:
            (own,) = split.settings["h"]
            lower, upper = (
                own[side].reshape(-1, own[side].shape[-1])[0] for side in ("lower", "upper")
            )
            entries = np.full(np.prod(self.manifold.shape, dtype=int), np.nan)
            entries[offset : offset + x.size] = x.ravel().real
            entries = entries[split.settings["offset"] :][: lower.size]
            if ((entries < lower) | (entries > upper)).any():
                return False
        return True


def box_of(M: Manifold, f: Term) -> Box:
    def is_bounds(term: Term) -> bool:
        return is_bounds(term.term) if isinstance(term, OnFactor) else isinstance(term, Bounds)

    return Box(M, _Sum(tuple(each for each in f._summands() if is_bounds(each[1]))))


def check_maps(splits: list[Split], box: Box) -> None:
    """Refuse a map in Python whose derivatives are wrong."""
    for split in splits:
        if split.unchecked is None:
            continue
        domain, F, x = split.unchecked
        # Not a seed that may have drawn the start, whose direction has no tangent part.
        rng = np.random.default_rng([1, 2, 3])
        is_allowed = functools.partial(box.contains, offset=split.settings["offset"])
        if wrong := find_wrong_derivative(domain, F, x, 1e-3, rng, is_allowed):
            raise ValueError(f"{wrong}; rprox.testing.check_map tests it")
