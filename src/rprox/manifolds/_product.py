"""Variables with several parts."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import as_array, clean
from rprox._input.errors import refuse_shape
from rprox._input.parameters import leading_shape, number
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._interface import Manifold, require_manifold

__all__ = ["Product"]


@dataclass(frozen=True, init=False, repr=False)
class Product(BuiltinManifold):
    """Points with one part on each factor, joined into one flat real vector.

    The distance is ``sqrt(sum((scale * d)**2))`` over the factors. Products nest, and a factor may
    be a manifold of your own. `OnFactor` puts a term on one factor.

    Parameters
    ----------
    *factors : Manifold
    scales : sequence of float, optional
        One positive number for each factor; all 1 by default.

    Examples
    --------
    >>> poses = rp.Product(rp.Rotations(), rp.Euclidean(3), scales=[1, 10])
    >>> here, there = poses.join(np.eye(3), [[0, 0, 0], [0.3, 0.4, 0]])
    >>> float(poses.dist(here, there)), poses.split(there)[1]
    (5.0, array([0.3, 0.4, 0. ]))
    """

    factors: tuple[Manifold, ...]
    scales: tuple[float, ...]
    _offsets: ClassVar[tuple[int, ...]]  # of each instance; not a field

    def __init__(self, *factors: Manifold, scales: Sequence[float] | None = None) -> None:
        self.__setstate__({"factors": factors, "scales": scales})

    def __post_init__(self) -> None:
        factors = self.factors
        if not factors:
            raise ValueError("a Product needs at least one factor")
        for factor in factors:
            require_manifold(factor)
        given = np.ones(len(factors)) if self.scales is None else as_array(self.scales, "scales")
        if given.shape != (len(factors),):
            raise ValueError(f"scales must have one entry for each of the {len(factors)} factors")
        scales = tuple(number(scale, "scales", 1e-100, 1e100) for scale in given)
        sizes = (math.prod(M.shape) * (1 + M._is_complex) for M in factors)
        offsets = (0, *itertools.accumulate(sizes))
        bounds = [
            b / s**2 for M, s in zip(factors, scales, strict=True) for b in M.curvature_bounds
        ]
        self._describe(
            (offsets[-1],),
            sum(getattr(M, "dim", math.prod(M.shape)) for M in factors),
            (min(0.0, *bounds), max(0.0, *bounds)),
            scales=scales,
            _offsets=offsets,
            _has_l1_prox=all(M._has_l1_prox for M in factors),
        )

    def __repr__(self) -> str:
        scales = "" if set(self.scales) == {1} else f", scales={self.scales}"
        return f"Product({', '.join(map(repr, self.factors))}{scales})"

    def join(self, *parts: ArrayLike) -> Array:
        """Join points, tangent vectors or Euclidean gradients of the factors; ``(..., size)``.

        Leading axes broadcast. Complex entries become pairs of real ones.
        """
        if len(parts) != len(self.factors):
            raise ValueError(f"join needs {len(self.factors)} parts, but got {len(parts)}")
        rows = []
        for k, (M, part) in enumerate(zip(self.factors, parts, strict=True)):
            array, epsilon = clean(part, f"part {k}", M._is_complex)
            leading = array.shape[: max(array.ndim - len(M.shape), 0)]
            if array.shape != leading + tuple(M.shape):
                refuse_shape(f"part {k}", array, tuple(M.shape), M)
            row = array.reshape(*leading, math.prod(M.shape)).view(np.float64)
            # Points are checked at the precision that they have.
            rows.append(row.astype(np.float32) if epsilon > 1e-10 else row)
        batch = np.broadcast_shapes(*(row.shape[:-1] for row in rows))
        return np.concatenate([np.broadcast_to(r, batch + r.shape[-1:]) for r in rows], axis=-1)

    def split(self, x: ArrayLike) -> tuple[Array, ...]:
        """Return the parts of ``(..., size)``, each with the shape ``(..., *factor.shape)``."""
        array = as_array(x, "x")
        if array.shape[-1:] != self.shape:
            refuse_shape("x", array, self.shape, self)
        parts = []
        for M, (first, end) in zip(self.factors, itertools.pairwise(self._offsets), strict=True):
            part = array[..., first:end]
            if M._is_complex:
                part = part[..., ::2] + 1j * part[..., 1::2]
            parts.append(part.reshape(array.shape[:-1] + tuple(M.shape)))
        return tuple(parts)

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw each part with its factor's method; ``(*size, *shape)``."""
        generator = np.random.default_rng(rng)
        return self.join(
            *(M.random_point(leading_shape(size), rng=generator) for M in self.factors)
        )

    def _offers(self, method: str) -> bool:
        return all(M._offers(method) for M in self.factors)

    def _settings(self) -> Settings:
        return {"kind": "product", "factors": tuple(zip(self.factors, self.scales, strict=True))}

    def _by_factor(self, method: str, *arrays: Array) -> Array:
        parts = zip(self.factors, *map(self.split, arrays), strict=True)
        return self.join(*(getattr(M, method)(*own) for M, *own in parts))

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        return self._by_factor("_through_projection", p, gradient)

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        return self._by_factor("_drift", p, v, G)

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        return self._by_factor("_turn", p, c, v)

    def _explain(self, x: Array, defect: str, among: Array) -> str:
        parts = self.split(x)
        inside = [core.contains(M, part) for M, part in zip(self.factors, parts, strict=True)]
        k = int(np.argmin(inside))
        return f"in factor {k}, {self.factors[k]._explain(parts[k], defect, self.split(among)[k])}"

    def _explain_shape(self, array: Array) -> str:
        return "; M.join makes a point from its parts"
