"""Total variation on a grid."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from rprox._input.parameters import nonnegative, set_fields
from rprox._types import Parts, Settings
from rprox.manifolds._interface import Manifold
from rprox.manifolds._power import Power
from rprox.terms._interface import Term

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

    def _parts(self, M: Manifold) -> Parts:
        if not isinstance(M, Power):
            raise ValueError(f"TotalVariation needs a Power manifold, not {M!r}")
        graph = {"base": M.manifold, "grid": M.grid, "edges": None, "edge_weights": None}
        return (variation_part(graph, self.weight),)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "prox":
            return "that of TotalVariation has no closed form; denoise_tv computes it"
        return None
