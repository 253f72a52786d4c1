"""Copies of one manifold on a grid."""

import math
from dataclasses import dataclass

import numpy as np

from rprox._compiled import core
from rprox._input.errors import format_index
from rprox._input.parameters import integer, leading_shape
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._euclidean import Euclidean
from rprox.manifolds._interface import Manifold, require_manifold

__all__ = ["Power"]


@dataclass(frozen=True, init=False, repr=False)
class Power(BuiltinManifold):
    """Signals, images or volumes with values on a manifold. Squared distances add over the grid.

    Parameters
    ----------
    manifold : Manifold
    *grid : int
        Points have shape ``(*grid, *manifold.shape)``.

    Examples
    --------
    >>> rp.Power(rp.SPD(3), 10, 20).shape
    (10, 20, 3, 3)
    """

    manifold: Manifold
    grid: tuple[int, ...]

    def __init__(self, manifold: Manifold, *grid: int) -> None:
        self.__setstate__({"manifold": manifold, "grid": grid})

    def __post_init__(self) -> None:
        base = self.manifold
        require_manifold(base)
        grid = tuple(integer(length, "grid") for length in self.grid)
        if not grid:
            raise ValueError("grid needs at least one length, as in Power(manifold, 100)")
        copies, (least, greatest) = math.prod(grid), base.curvature_bounds
        bounds = (min(least, 0.0), max(greatest, 0.0)) if copies > 1 else (least, greatest)
        dim = copies * getattr(base, "dim", math.prod(base.shape))
        self._describe(
            grid + tuple(base.shape),
            dim,
            bounds,
            grid=grid,
            _has_l1_prox=base._has_l1_prox,
            _is_complex=base._is_complex,
        )

    def __repr__(self) -> str:
        return f"Power({self.manifold!r}, {', '.join(map(str, self.grid))})"

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw each value with the base manifold's method; ``(*size, *shape)``."""
        return self.manifold.random_point(leading_shape(size) + self.grid, rng=rng)

    def _offers(self, method: str) -> bool:
        return self.manifold._offers(method)

    def _settings(self) -> Settings:
        return {"kind": "power", "base": self.manifold, "grid": self.grid}

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        return self.manifold._through_projection(p, gradient)

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        return self.manifold._drift(p, v, G)

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        return self.manifold._turn(p, c, v)

    def _explain(self, x: Array, defect: str, among: Array) -> str:
        first = int(np.argmin(core.contains(self.manifold, x)))
        value = x.reshape(-1, *self.manifold.shape)[first]
        where = format_index(first, self.grid)
        others = among.reshape(-1, *self.manifold.shape)
        return f"at grid index {where}, {self.manifold._explain(value, defect, others)}"


def is_euclidean(M: Manifold) -> bool:
    return is_euclidean(M.manifold) if isinstance(M, Power) else isinstance(M, Euclidean)
