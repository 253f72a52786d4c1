"""Penalties and constraints with a proximal map."""

import math
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from rprox._input.arrays import as_array
from rprox._input.parameters import nonnegative, set_fields
from rprox._types import Parts
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._euclidean import Euclidean
from rprox.manifolds._hyperbolic import PoincareBall
from rprox.manifolds._interface import Manifold
from rprox.manifolds._power import Power, is_euclidean
from rprox.manifolds._product import Product
from rprox.terms._composite import Bounds, composite, of_coordinates
from rprox.terms._distances import Distance
from rprox.terms._interface import Split, Term
from rprox.terms._losses import optional_factors, row_settings

__all__ = ["L1", "L21", "Ball"]


@dataclass(frozen=True, eq=False)
class L1(Term):
    """A multiple of the sum of the absolute coordinates.

    On the hyperboloid the time coordinate counts too. On the Poincaré ball the coordinates are
    those on the hyperboloid, which have the same zeros. There is a prox on Euclidean and
    hyperbolic space, spheres, the oblique manifold and their powers. `proximal_gradient` also
    takes it on `Stiefel`, and `minimize` everywhere.

    Parameters
    ----------
    weight : float or array_like, shape (...)
    per_entry : array_like, optional
        A factor for each entry, broadcast to their shape. Further leading axes are batch axes.
        With factors, only Euclidean space has the prox.

    Examples
    --------
    >>> rp.L1(0.5).prox(rp.Euclidean(2), [2.0, 0.3], 1.0)
    array([1.5, 0. ])
    """

    _has_rows = True

    weight: ArrayLike = 1.0
    _: KW_ONLY
    per_entry: ArrayLike | None = None

    def __post_init__(self) -> None:
        factors = optional_factors(self.per_entry, "per_entry")
        set_fields(self, weight=nonnegative(self.weight, "weight"), per_entry=factors)

    def _is_smooth(self) -> bool:
        return False

    def _split(self, M: Manifold) -> Split | None:
        self._parts(M)
        return None if _has_other_coordinates(M) else of_coordinates(self, M)

    def _parts(self, M: Manifold) -> Parts:
        if M._is_complex:
            raise ValueError("L1 is defined for real coordinates only, not on HPD")
        if self.per_entry is not None:
            if _has_other_coordinates(M):
                raise ValueError("L1 takes no per_entry on the Poincaré ball; use Hyperbolic")
            own = {"kind": "group_norms", "weight": self.weight}
            return (own | row_settings(M, False, self.per_entry),)
        return ({"kind": "l1", "scale": 1.0, "weight": self.weight},)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need != "gradient" and self.per_entry is not None and not is_euclidean(M):
            return "with per_entry, L1 has one on Euclidean only; minimize needs none"
        if need == "gradient" or M._has_l1_prox:
            return None
        return (
            "L1 has one on Euclidean, Hyperbolic, PoincareBall, Sphere and Oblique only; "
            "minimize needs none, and on Stiefel proximal_gradient takes it in the tangent space"
        )


@dataclass(frozen=True, eq=False)
class L21(Term):
    """A multiple of the sum of the norms of a matrix's rows, which makes whole rows zero.

    There is a prox on Euclidean space, and `proximal_gradient` also takes it on `Stiefel`.

    Parameters
    ----------
    weight : float or array_like, shape (...)
    per_row : array_like, optional
        A factor for each row, broadcast to their shape. Further leading axes are batch axes.
        With factors, only Euclidean space has the prox.

    Examples
    --------
    >>> rp.L21(2.5).prox(rp.Euclidean(2, 2), [[3.0, 4.0], [1.0, 1.0]], 1.0)
    array([[1.5, 2. ],
           [0. , 0. ]])
    """

    _has_rows = True

    weight: ArrayLike = 1.0
    _: KW_ONLY
    per_row: ArrayLike | None = None

    def __post_init__(self) -> None:
        factors = optional_factors(self.per_row, "per_row")
        set_fields(self, weight=nonnegative(self.weight, "weight"), per_row=factors)

    def _is_smooth(self) -> bool:
        return False

    def _split(self, M: Manifold) -> Split:
        self._parts(M)
        return of_coordinates(self, M)

    def _parts(self, M: Manifold) -> Parts:
        if M._is_complex or len(M.shape) < 2:
            raise ValueError(
                f"L21 needs points that are real matrices, which those of {M!r} are not"
            )
        own = {"kind": "group_norms", "weight": self.weight}
        return (own | row_settings(M, True, self.per_row),)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "gradient" or isinstance(M, Euclidean):
            return None
        return (
            "L21 has one on Euclidean only; "
            "minimize needs none, and on Stiefel proximal_gradient takes it in the tangent space"
        )


def _leaves(M: Manifold) -> list[Manifold]:
    parts = M.factors if isinstance(M, Product) else (M.manifold,) if isinstance(M, Power) else ()
    return [leaf for part in parts for leaf in _leaves(part)] or [M]


def _has_other_coordinates(M: Manifold) -> bool:
    return any(isinstance(leaf, PoincareBall) for leaf in _leaves(M))


@dataclass(frozen=True, eq=False)
class Ball(Term):
    """The constraint of a closed geodesic ball: 0 inside and infinity outside.

    Parameters
    ----------
    center : array_like, shape (..., *M.shape)
    radius : float or array_like, shape (...)

    Examples
    --------
    >>> rp.Ball([0.0, 0.0], 1.0).prox(rp.Euclidean(2), [3.0, 4.0], 1.0)
    array([0.6, 0.8])
    """

    center: ArrayLike
    radius: ArrayLike

    def __post_init__(self) -> None:
        unbounded = isinstance(self.radius, float) and self.radius == math.inf
        radius = self.radius if unbounded else nonnegative(self.radius, "radius")
        set_fields(self, center=as_array(self.center, "center"), radius=radius)

    def _is_smooth(self) -> bool:
        return False

    def _split(self, M: Manifold) -> Split | None:
        if not all(isinstance(leaf, BuiltinManifold) for leaf in _leaves(M)):
            return None
        distance = {"kind": "composed_term", "domain": M, "term": Distance(self.center)._parts(M)}
        return composite(Bounds(upper=self.radius), distance, ())

    def _parts(self, M: Manifold) -> Parts:
        return ({"kind": "ball", "scale": 1.0, "center": self.center, "radius": self.radius},)

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "gradient":
            return "Ball is a constraint; pass it as h to proximal_gradient"
        return None
