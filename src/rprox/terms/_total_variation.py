"""Total variation on a grid."""

import math
from dataclasses import KW_ONLY, dataclass
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.parameters import nonnegative, set_fields
from rprox._types import Array, Parts, Settings
from rprox.manifolds._interface import Manifold
from rprox.manifolds._power import Power, is_euclidean
from rprox.terms._composite import composite
from rprox.terms._interface import Split, Term
from rprox.terms._maps import sparse_settings
from rprox.terms._penalties import L21

__all__ = ["TotalVariation"]


def variation_part(
    graph: Settings, alpha: ArrayLike, beta: ArrayLike, isotropic: bool = False
) -> Settings:
    model = {"alpha": alpha, "beta": beta, "isotropic": isotropic}
    return {"kind": "total_variation", "scale": 1.0, **model, **graph}


@dataclass(frozen=True, eq=False)
class TotalVariation(Term):
    """The differences between grid neighbours that `denoise_tv` adds up, on a `Power` manifold.

    Its prox is denoising. So `proximal_gradient` and `minimize` take it beside any smooth term.

    Parameters
    ----------
    weight : float or array_like, shape (...)
        Of the distances between neighbours.
    beta : float or array_like, shape (...)
        Of the second differences.
    isotropic : bool
        Let the differences of one order at a sample share one norm.

    Examples
    --------
    >>> M = rp.Power(rp.Euclidean(), 3)
    >>> float(rp.TotalVariation().value(M, [0.0, 2.0, 1.0]))
    3.0
    >>> float(rp.TotalVariation(0, beta=1).value(M, [0.0, 2.0, 1.0]))
    3.0
    >>> rp.TotalVariation().prox(M, [0.0, 0.0, 3.0], 1.0).round(6)
    array([0.5, 0.5, 2. ])
    """

    weight: ArrayLike = 1.0
    _: KW_ONLY
    beta: ArrayLike = 0.0
    isotropic: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.isotropic, bool | np.bool_):
            raise TypeError(f"isotropic must be True or False, not {self.isotropic!r}")
        set_fields(
            self,
            weight=nonnegative(self.weight, "weight"),
            beta=nonnegative(self.beta, "beta"),
            isotropic=bool(self.isotropic),
        )

    def _is_smooth(self) -> bool:
        return False

    def _splits(self, M: Manifold) -> list[Split]:
        """On Euclidean space, the norms of the first differences and those of the second."""
        if not (isinstance(M, Power) and is_euclidean(M) and math.prod(M.grid) > 1):
            return []
        unit = np.eye(len(M.grid), dtype=int)[np.array(M.grid) > 1]
        here = 0 * unit[0]
        first = [[(here, -1.0), (step, 1.0)] for step in unit]
        second = [[(-step, 1.0), (here, -2.0), (step, 1.0)] for step in unit]
        c = math.sqrt(2) if self.isotropic else 1.0
        second += [[(here, -c), (a, c), (b, c), (a + b, -c)] for a, b in combinations(unit, 2)]
        orders = [(self.weight, first), (self.beta, second)][: 1 + bool(np.any(self.beta))]
        splits = [_norms(M, weight, differences, self.isotropic) for weight, differences in orders]
        return [split for split in splits if split is not None]

    def _proximal_solver(self, M: Manifold, scale: float) -> Settings | None:
        (part,) = self._parts(M)
        del part["scale"]
        weights = {name: scale * part[name] for name in ("alpha", "beta")}
        return part | weights | {"kind": "total_variation_with_term"}

    def _parts(self, M: Manifold) -> Parts:
        if not isinstance(M, Power):
            raise ValueError(f"TotalVariation needs a Power manifold, not {M!r}")
        isotropic = self.isotropic and sum(length > 1 for length in M.grid) > 1
        if (isotropic or np.any(self.beta)) and not core.has_derivatives(M.manifold):
            raise ValueError(
                f"{M.manifold!r} has no derivatives of its log, so TotalVariation can take neither "
                "beta nor isotropic=True"
            )
        graph = {"base": M.manifold, "grid": M.grid, "uneven": False}
        graph |= dict.fromkeys(["edges", "edge_weights", "successors"])
        return (variation_part(graph, self.weight, self.beta, isotropic),)


def _norms(
    M: Power, weight: ArrayLike, differences: list[list[tuple[Array, float]]], isotropic: bool
) -> Split | None:
    """Write the norms of differences, which are lists of offsets with factors, as a composite.

    The rows are those of each difference in turn, or if `isotropic` those of each site.
    """
    count, size = math.prod(M.grid), math.prod(M.manifold.shape)
    places = np.indices(M.grid).reshape(len(M.grid), -1)
    rows, columns, entries = [], [], []
    total = 0
    for k, difference in enumerate(differences):
        ends = np.array([places + offset[:, None] for offset, _ in difference])
        inside = ((ends >= 0) & (ends < np.array(M.grid)[:, None])).all(axis=(0, 1))
        sites = np.flatnonzero(inside)
        own = sites * len(differences) + k if isotropic else total + np.arange(len(sites))
        total += count if isotropic else len(sites)
        for end, (_, factor) in zip(ends, difference, strict=True):
            rows.append(own)
            columns.append(np.ravel_multi_index(end[:, inside], M.grid))
            entries.append(np.full(len(sites), factor))
    row, column, entry = map(np.concatenate, (rows, columns, entries))
    if not row.size:
        return None
    order = np.lexsort((column, row))
    starts = np.searchsorted(row[order], np.arange(total + 1))
    matrix = sparse_settings(starts, column[order], entry[order], count, np.zeros(total * size))
    shape = (count, len(differences) * size) if isotropic else (total, size)
    return composite(L21(weight), matrix, shape)
