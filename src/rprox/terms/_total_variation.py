"""Total variation on a grid."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.parameters import nonnegative, set_fields
from rprox._types import Parts, Settings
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
        isotropic = self.isotropic and sum(length > 1 for length in M.grid) > 1
        if (isotropic or np.any(self.beta)) and not core.has_derivatives(M.manifold):
            raise ValueError(
                f"{M.manifold!r} has no derivatives of its log, so TotalVariation can take neither "
                "beta nor isotropic=True"
            )
        graph = {"base": M.manifold, "grid": M.grid, "uneven": False}
        graph |= dict.fromkeys(["edges", "edge_weights", "successors"])
        return (variation_part(graph, self.weight, self.beta, isotropic),)
