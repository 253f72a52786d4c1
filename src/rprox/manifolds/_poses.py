"""Rigid motions as homogeneous matrices."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from rprox._input.parameters import integer, number
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._euclidean import Euclidean
from rprox.manifolds._product import Product
from rprox.manifolds._rotations import Rotations

__all__ = ["Poses"]


@dataclass(frozen=True)
class Poses(BuiltinManifold):
    """Rigid motions ``[[R, t], [0, 1]]``, which take a point p to ``R @ p + t``.

    The geometry is that of ``Product(Rotations(n), Euclidean(n), scales=[scale, 1])``: geodesics
    turn and move at constant speeds, and ``G @ x`` keeps distances for any pose G. The last row of
    a tangent vector is zero.

    Parameters
    ----------
    n : int
        Points have shape ``(n + 1, n + 1)``, with ``n >= 2``.
    scale : float
        The length that counts as much as one radian.

    Examples
    --------
    >>> half_turn = [[-1, 0, 4], [0, -1, 0], [0, 0, 1]]
    >>> round(float(rp.Poses(2, scale=3 / np.pi).dist(np.eye(3), half_turn)), 12)
    5.0
    """

    n: int = 3
    _: KW_ONLY
    scale: float = 1.0
    _product: ClassVar[Product]  # of each instance; not a field

    def __post_init__(self) -> None:
        n, scale = integer(self.n, "n", 2), number(self.scale, "scale", 1e-100, 1e100)
        own = Product(Rotations(n), Euclidean(n), scales=[scale, 1])
        self._describe(
            (n + 1, n + 1), own.dim, own.curvature_bounds, n=n, scale=scale, _product=own
        )

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw uniform rotations and Gaussian positions; ``(*size, n + 1, n + 1)``."""
        return np.asarray(self._unpacked(self._product.random_point(size, rng=rng), 1.0))

    def _settings(self) -> Settings:
        return {"kind": "poses", "product": self._product, "n": self.n}

    def _packed(self, x: Any) -> Any:
        """Return the point or the ambient vector of the product."""
        return self._product.join(x[..., :-1, :-1], x[..., :-1, -1])

    def _unpacked(self, x: Any, corner: float) -> Any:
        turn, position = self._product.split(x)
        top = np.concatenate([turn, position[..., None]], -1)
        last = np.broadcast_to(corner * np.eye(self.n + 1)[-1:], (*top.shape[:-2], 1, self.n + 1))
        return np.concatenate([top, last], -2)

    def _on_product(self, method: str, *arrays: Array) -> Array:
        found = getattr(self._product, method)(*map(self._packed, arrays))
        return np.asarray(self._unpacked(found, 0.0))

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        return self._on_product("_through_projection", p, gradient)

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        return self._on_product("_drift", p, v, G)

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        return self._on_product("_turn", p, c, v)

    def _explain_finite(self, x: Array, defect: str) -> str:
        last = np.eye(self.n + 1)[-1]
        if not np.allclose(x[-1], last, 0, 1e-9):
            hint = "; it is transposed" if np.allclose(x[:, -1], last) else ""
            return f"its last row is not {last.astype(int).tolist()}{hint}"
        return f"for its rotation block x, {Rotations(self.n)._explain_finite(x[:-1, :-1], defect)}"

    def _explain_shape(self, array: Array) -> str:
        if array.shape[-2:] == (self.n, self.n + 1):
            return f"; append the row {[0] * self.n + [1]} to each [R t]"
        return ""
