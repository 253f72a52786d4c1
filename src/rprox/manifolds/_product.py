"""Variables with several parts."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import as_array, clean
from rprox._input.errors import refuse_shape
from rprox._input.parameters import leading_shape, number
from rprox._input.tensors import carries_derivative, library_of
from rprox._tracing.arrays import is_traced, traced
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._interface import Manifold, per_point, require_manifold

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

    def join(self, *parts: ArrayLike) -> Any:
        """Join points, tangent vectors or Euclidean gradients of the factors; ``(..., size)``.

        Leading axes broadcast. Complex entries become pairs of real ones. Arrays of PyTorch and JAX
        stay differentiable.
        """
        if len(parts) != len(self.factors):
            raise ValueError(f"join needs {len(self.factors)} parts, but got {len(parts)}")
        if is_traced(parts):
            return self._join_traced([traced(part) for part in parts])
        library = library_of(parts)
        given: list[Any] = [
            part if library_of([part]) is not np else as_array(part, f"part {k}")
            for k, part in enumerate(parts)
        ]
        is_mixed = len(set(map(_is_single, given))) > 1
        if is_mixed and not any(map(carries_derivative, given)):
            library = np
        rows = []
        for k, (M, part) in enumerate(zip(self.factors, given, strict=True)):
            leading = tuple(part.shape[: max(part.ndim - len(M.shape), 0)])
            if tuple(part.shape) != leading + tuple(M.shape):
                shown = part if library is np else np.empty(part.shape)
                refuse_shape(f"part {k}", as_array(shown, f"part {k}"), tuple(M.shape), M)
            if library is np:
                row = _coordinates(M, part, f"part {k}", is_mixed)
            else:
                row = _differentiable_coordinates(library, M, part, f"part {k}")
            rows.append(row.reshape(*leading, self._offsets[k + 1] - self._offsets[k]))
        batch = np.broadcast_shapes(*(tuple(row.shape[:-1]) for row in rows))
        rows = [library.broadcast_to(row, (*batch, row.shape[-1])) for row in rows]
        return library.concatenate(rows, axis=-1)

    def _join_traced(self, parts: list[Any]) -> Any:
        rows = [
            part.reshape(*part.shape[: part.ndim - len(M.shape)], math.prod(M.shape))
            for M, part in zip(self.factors, parts, strict=True)
        ]
        batch = np.broadcast_shapes(*(row.shape[:-1] for row in rows))
        return np.concatenate([np.broadcast_to(row, batch + row.shape[-1:]) for row in rows], -1)

    def split(self, x: ArrayLike) -> tuple[Any, ...]:
        """Return the parts of ``(..., size)``, each with the shape ``(..., *factor.shape)``.

        Arrays of PyTorch and JAX stay differentiable.
        """
        array: Any = traced(x) if is_traced(x) else as_array(x, "x") if library_of([x]) is np else x
        if tuple(array.shape[-1:]) != self.shape:
            refuse_shape("x", np.empty(array.shape), self.shape, self)
        parts = []
        for k, M in enumerate(self.factors):
            part = array[..., self._offsets[k] : self._offsets[k + 1]]
            if M._is_complex:
                part = part[..., ::2] + 1j * part[..., 1::2]
            parts.append(part.reshape((*array.shape[:-1], *M.shape)))
        return tuple(parts)

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw each part with its factor's method; ``(*size, *shape)``."""
        generator = np.random.default_rng(rng)
        parts = (M.random_point(leading_shape(size), rng=generator) for M in self.factors)
        return np.asarray(self.join(*parts))

    def _offers(self, method: str) -> bool:
        return all(M._offers(method) for M in self.factors)

    def _settings(self) -> Settings:
        return {"kind": "product", "factors": tuple(zip(self.factors, self.scales, strict=True))}

    def _by_factor(self, method: str, *arrays: Array) -> Array:
        parts = zip(self.factors, *map(self.split, arrays), strict=True)
        return np.asarray(self.join(*(getattr(M, method)(*own) for M, *own in parts)))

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


def _is_single(array: Any) -> bool:
    return str(array.dtype).endswith(("float16", "float32", "complex64"))


def _coordinates(M: Manifold, part: Any, name: str, is_widened: bool) -> Array:
    """Return real coordinates. Points are checked at the precision that they have."""
    array, epsilon = clean(part, name, M._is_complex)
    is_single = epsilon > 1e-10
    if is_single and is_widened and isinstance(M, BuiltinManifold):
        # What passes as a point in single precision must still pass in double.
        rounded = per_point(M, M.contains(part) & ~M.contains(array))
        if rounded.any():
            points = np.where(rounded, array, M.random_point(rng=0))
            array = np.where(rounded, M.project(points), array)
    row = array.reshape(-1).view(np.float64)
    return row.astype(np.float32) if is_single and not is_widened else row


def _differentiable_coordinates(library: Any, M: Manifold, part: Any, name: str) -> Any:
    part = library.asarray(part.copy()) if isinstance(part, np.ndarray) else part
    is_complex = "complex" in str(part.dtype)
    if is_complex and not M._is_complex:
        raise TypeError(f"{name} is complex, but real numbers are needed here")
    if not M._is_complex:
        return part
    return library.stack([part.real, part.imag if is_complex else 0 * part], -1)
