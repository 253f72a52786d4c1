"""Total variation on a grid."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.parameters import nonnegative, set_fields
from rprox._types import Parts, Settings
from rprox.manifolds._interface import Manifold
from rprox.manifolds._power import Power, is_euclidean
from rprox.terms._composite import composite
from rprox.terms._interface import Split, Term
from rprox.terms._maps import sparse_settings
from rprox.terms._penalties import L21

__all__ = ["TotalVariation"]


def variation_part(graph: Settings, weight: ArrayLike) -> Settings:
    return {"kind": "total_variation", "scale": 1.0, "weight": weight, **graph}


@dataclass(frozen=True, eq=False)
class TotalVariation(Term):
    """A multiple of the summed distances between grid neighbours, on a `Power` manifold.

    Parameters
    ----------
    weight : float or array_like, shape (...)

    Examples
    --------
    >>> float(rp.TotalVariation().value(rp.Power(rp.Euclidean(), 3), [0.0, 2.0, 1.0]))
    3.0
    """

    weight: ArrayLike = 1.0

    def __post_init__(self) -> None:
        set_fields(self, weight=nonnegative(self.weight, "weight"))

    def _is_smooth(self) -> bool:
        return False

    def _split(self, M: Manifold) -> Split | None:
        """On Euclidean space, the norms of the differences along each axis in turn."""
        if not (isinstance(M, Power) and is_euclidean(M) and math.prod(M.grid) > 1):
            return None
        sites = np.arange(math.prod(M.grid)).reshape(M.grid)
        ends = [
            np.stack([np.delete(sites, -1, k), np.delete(sites, 0, k)], -1)
            for k in range(sites.ndim)
        ]
        places = np.concatenate([pairs.ravel() for pairs in ends])
        shape = len(places) // 2, math.prod(M.manifold.shape)
        rows = np.arange(0, len(places) + 1, 2), places, np.resize([-1.0, 1.0], len(places))
        differences = sparse_settings(*rows, sites.size, np.zeros(math.prod(shape)))
        return composite(L21(self.weight), differences, shape)

    def _parts(self, M: Manifold) -> Parts:
        if not isinstance(M, Power):
            raise ValueError(f"TotalVariation needs a Power manifold, not {M!r}")
        graph = {"base": M.manifold, "grid": M.grid, "edges": None, "edge_weights": None}
        return (variation_part(graph, self.weight),)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "prox":
            return "that of TotalVariation has no closed form; denoise_tv computes it"
        return None
