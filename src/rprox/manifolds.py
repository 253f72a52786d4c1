"""The built-in manifolds. Their methods are described under `rprox.Manifold`."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from rprox import _core, _input
from rprox._builtin import BuiltinManifold as _Builtin
from rprox._parameters import integer, leading_shape, number
from rprox._types import Array, Seed, Size
from rprox.manifold import Manifold, _check_manifold

__all__ = [
    "HPD",
    "SPD",
    "Euclidean",
    "Hyperbolic",
    "Oblique",
    "PoincareBall",
    "PositiveOrthant",
    "Power",
    "Sphere",
]


@dataclass(frozen=True, init=False, repr=False)
class Euclidean(_Builtin):
    """Real arrays of a given shape, with the dot product.

    Parameters
    ----------
    *shape : int
        The shape of a point; none for plain numbers.

    Examples
    --------
    >>> float(rp.Euclidean(2).dist([0, 0], [3, 4]))
    5.0
    """

    shape: tuple[int, ...]
    _has_l1_prox = True

    def __init__(self, *shape: int) -> None:
        self.__setstate__({"shape": shape})

    def __post_init__(self) -> None:
        shape = tuple(integer(length, "shape") for length in self.shape)
        self._describe(shape, math.prod(shape), (0.0, 0.0))

    def __repr__(self) -> str:
        return f"Euclidean({', '.join(map(str, self.shape))})"

    def _kind(self) -> str:
        return "euclidean"

    def _center_and_spread(self) -> tuple[Array, float]:
        return np.zeros(self.shape), 1.0


@dataclass(frozen=True)
class PositiveOrthant(_Builtin):
    """Vectors with positive entries, with the flat metric ``sum(u * v / x**2)``.

    Parameters
    ----------
    n : int
        Points have shape ``(n,)``.

    Examples
    --------
    >>> rp.mean(rp.PositiveOrthant(1), [[1.0], [4.0]]).x
    array([2.])
    """

    n: int

    def __post_init__(self) -> None:
        n = integer(self.n, "n")
        self._describe((n,), n, (0.0, 0.0), n=n)

    def _kind(self) -> str:
        return "orthant"

    def _center_and_spread(self) -> tuple[Array, float]:
        return np.ones(self.n), 1.0

    def _explain_finite(self, x: Array, defect: int) -> str:
        return f"entry {np.argmin(x)} is {x.min():g}, but all must be positive"


@dataclass(frozen=True)
class _HyperbolicModel(_Builtin):
    n: int
    _: KW_ONLY
    curvature: float = -1.0
    _has_l1_prox = True

    def _describe_model(self, extra_coordinates: int) -> None:
        n, curvature = integer(self.n, "n"), number(self.curvature, "curvature", -1e100, -1e-100)
        self._describe(
            (n + extra_coordinates,), n, (curvature, curvature), n=n, curvature=curvature
        )

    @property
    def _radius(self) -> float:
        return 1 / math.sqrt(-self.curvature)

    def _center_and_spread(self) -> tuple[Array, float]:
        return self.project(np.zeros(self.shape)), self._radius / math.sqrt(self.n)


@dataclass(frozen=True)
class Hyperbolic(_HyperbolicModel):
    """Hyperbolic space as the upper sheet of the hyperboloid ``<x, x> = 1 / curvature``.

    The spatial coordinates define a point. Its time coordinate is checked and then recomputed,
    which is also all that `project` does.

    Parameters
    ----------
    n : int
        The dimension. Points have shape ``(n + 1,)``.
    curvature : float
        Negative.
    time : {"last", "first"}
        The place of the time coordinate. geomstats and geoopt put it first.

    Examples
    --------
    >>> M = rp.Hyperbolic(2)
    >>> round(float(M.dist([0, 0, 1], [np.sinh(2), 0, np.cosh(2)])), 12)
    2.0
    """

    _: KW_ONLY
    time: Literal["last", "first"] = "last"

    def __post_init__(self) -> None:
        if self.time not in ("last", "first"):
            raise ValueError(f'time must be "last" or "first", not {self.time!r}')
        self._describe_model(1)

    def _kind(self) -> str:
        return f"time_{self.time}"

    def _explain_finite(self, x: Array, defect: int) -> str:
        if defect == _input.TOO_FAR:
            return "it is too far from the origin: coordinates may reach 1e75 / sqrt(-curvature)"
        other: Literal["last", "first"] = "first" if self.time == "last" else "last"
        rough = x.clip(-1e30, 1e30).astype(np.float32)  # so that the hints forgive rounding
        if Hyperbolic(self.n, curvature=self.curvature, time=other).contains(rough):
            return f'its time coordinate comes {other}; use time="{other}"'
        if self.contains(-rough):
            return "it lies on the lower sheet; negate it, or its time coordinate"
        if math.hypot(*x) < self._radius:
            return f"it lies inside the ball; for ball coordinates use PoincareBall({self.n + 1})"
        time = self.n if self.time == "last" else 0
        expected = math.hypot(self._radius, *np.delete(x, time))
        return (
            f"its time coordinate is {x[time]:.12g} but should be {expected:.12g}; "
            "check the curvature, or let project recompute it"
        )

    def _explain_shape(self, array: Array) -> str:
        if array.shape[-1:] != (self.n,):
            return ""
        return (
            f"; for points of the ball, which have no time coordinate, use PoincareBall({self.n})"
        )


@dataclass(frozen=True)
class PoincareBall(_HyperbolicModel):
    """Hyperbolic space as the open ball of radius ``1 / sqrt(-curvature)``.

    Parameters
    ----------
    n : int
        The dimension. Points have shape ``(n,)``.
    curvature : float
        Negative.

    Examples
    --------
    >>> round(float(rp.PoincareBall(2).dist([0, 0], [np.tanh(1), 0])), 12)
    2.0
    """

    def __post_init__(self) -> None:
        self._describe_model(0)

    def _kind(self) -> str:
        return "ball"

    def _explain_finite(self, x: Array, defect: int) -> str:
        return (
            f"its norm is {math.hypot(*x)!r} but must be below {self._radius:g}; "
            "for hyperboloid coordinates use Hyperbolic"
        )


@dataclass(frozen=True)
class _PositiveDefinite(_Builtin):
    n: int

    def _center_and_spread(self) -> tuple[Array, float]:
        return np.eye(self.n), 0.7 / math.sqrt(self.n)

    def _explain_finite(self, x: Array, defect: int) -> str:
        if defect == _input.ASYMMETRIC:
            kind = "Hermitian" if np.iscomplexobj(x) else "symmetric"
            gap = np.abs(x - x.conj().T).max()
            return f"it is not {kind} (entries differ by {gap:.3g}); project symmetrises it"
        if defect == _input.TOO_FAR:
            return "its diagonal leaves the supported range, 1e-150 to 1e150; rescale the data"
        cause = "it is not positive definite: it has a negative eigenvalue"
        if defect == _input.SINGULAR:
            cause = (
                "it is rank-deficient (singular to rounding), so not positive definite, as after "
                "removing the channel mean or with more channels than samples"
            )
        return f"{cause}. Regularise with rprox.shrink, or filter with the mask from contains"


@dataclass(frozen=True)
class SPD(_PositiveDefinite):
    """Symmetric positive definite matrices with the affine-invariant metric.

    `retract` is ``p + v``, and raises if that leaves the cone. `project` symmetrises and, if the
    result is not positive definite, floors its eigenvalues at 1e-10 of the largest.

    Parameters
    ----------
    n : int
        Points have shape ``(n, n)``.

    Examples
    --------
    >>> rp.SPD(2).geodesic(np.eye(2), np.diag([4.0, 9.0]), 0.5)
    array([[2., 0.],
           [0., 3.]])
    """

    def __post_init__(self) -> None:
        n = integer(self.n, "n")
        self._describe((n, n), n * (n + 1) // 2, (-0.5, 0.0), n=n)

    def _kind(self) -> str:
        return "spd"


@dataclass(frozen=True)
class HPD(_PositiveDefinite):
    """Complex Hermitian positive definite matrices, otherwise like `SPD`.

    A Euclidean gradient ``G`` is the one with ``df = Re tr(G^H dX)``.

    Parameters
    ----------
    n : int
        Points have shape ``(n, n)`` and dtype complex128.

    Examples
    --------
    >>> rp.HPD(2).contains([[2, 1j], [-1j, 2]])
    True
    """

    _is_complex = True

    def __post_init__(self) -> None:
        n = integer(self.n, "n")
        self._describe((n, n), n * n, (-0.5, 0.0), n=n)

    def _kind(self) -> str:
        return "hpd"


@dataclass(frozen=True)
class _UnitVectors(_Builtin):
    n: int
    _has_l1_prox = True

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        return self.project(
            np.random.default_rng(rng).standard_normal(leading_shape(size) + self.shape)
        )

    def _explain_finite(self, x: Array, defect: int) -> str:
        norms = [math.hypot(*column) for column in x.reshape(self.n, -1).T]
        worst = int(np.argmax(np.abs(np.subtract(norms, 1))))
        subject = f"column {worst}" if x.ndim == 2 else "it"
        return f"{subject} has norm {norms[worst]:.12g} instead of 1; project normalises it"


@dataclass(frozen=True)
class Sphere(_UnitVectors):
    """Unit vectors. `log` and `transport` raise at antipodal points.

    Parameters
    ----------
    n : int
        Points have shape ``(n,)``, with ``n >= 2``; the dimension is ``n - 1``.

    Examples
    --------
    >>> float(rp.Sphere(3).dist([1, 0, 0], [0, 1, 0]) / np.pi)
    0.5
    """

    def __post_init__(self) -> None:
        n = integer(self.n, "n", 2)
        self._describe((n,), n - 1, (1.0, 1.0), n=n)

    def _kind(self) -> str:
        return "sphere"


@dataclass(frozen=True)
class Oblique(_UnitVectors):
    """Matrices with unit columns: a product of spheres.

    Parameters
    ----------
    n, r : int
        Points have shape ``(n, r)``, with ``n >= 2``.

    Examples
    --------
    >>> rp.Oblique(2, 2).project([[3.0, 0.0], [4.0, 2.0]])
    array([[0.6, 0. ],
           [0.8, 1. ]])
    """

    r: int

    def __post_init__(self) -> None:
        n, r = integer(self.n, "n", 2), integer(self.r, "r")
        self._describe((n, r), (n - 1) * r, (float(r == 1), 1.0), n=n, r=r)

    def _kind(self) -> str:
        return "oblique"


@dataclass(frozen=True, init=False, repr=False)
class Power(_Builtin):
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
        _check_manifold(base)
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

    @cached_property
    def _geometry(self) -> object:
        return _core.power_geometry(self.manifold._geometry, self.grid)

    def _explain(self, x: Array, defect: int) -> str:
        first = int(np.argmin(_core.contains(self.manifold, x)))
        value = x.reshape(-1, *self.manifold.shape)[first]
        where = _input.format_index(first, self.grid)
        return f"at grid index {where}, {self.manifold._explain(value, defect)}"
