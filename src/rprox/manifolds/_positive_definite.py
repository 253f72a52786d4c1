"""Positive definite matrices."""

import math
from dataclasses import dataclass

import numpy as np

from rprox._compiled import core
from rprox._input import spectra
from rprox._input.parameters import integer
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._interface import per_point
from rprox.manifolds._matrix_advice import BANDS_LAST, advise, advise_on_packing

__all__ = ["HPD", "SPD", "BuresWasserstein", "LogEuclidean"]


@dataclass(frozen=True)
class _PositiveDefinite(BuiltinManifold):
    n: int

    def _settings(self) -> Settings:
        return {"kind": "positive_definite", "n": self.n, "complex": self._is_complex}

    def _center_and_spread(self) -> tuple[Array, float]:
        return np.eye(self.n), 0.7 / math.sqrt(self.n)

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        return spectra.symmetrized(gradient)

    def _explain(self, x: Array, defect: str, among: Array) -> str:
        if defect == "non_finite":
            return super()._explain(x, defect, among)
        wide = complex if np.iscomplexobj(x) else float
        with np.errstate(all="ignore"):
            return advise(x.astype(wide), defect, among)

    def _explain_shape(self, array: Array) -> str:
        if array.ndim == 4 and array.shape[1:3] == self.shape:
            return BANDS_LAST
        return advise_on_packing(array) if self.n == 3 and array.shape[-1:] == (6,) else ""


@dataclass(frozen=True)
class _AffineInvariant(_PositiveDefinite):
    _pulls_back_tangent = True

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        units = np.sqrt(spectra.variances_of(p))[..., None]
        solved = np.linalg.solve(p / units / units.swapaxes(-1, -2), v / units) / units
        return spectra.symmetrized(solved @ spectra.symmetrized(G))

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        # The basis is that of the symmetric root, whose turn is diagonal in the eigenbasis of p.
        logs, axes = np.linalg.eigh(self.log(np.eye(self.n), p))
        roots = np.exp(logs / 2)[..., None, :]
        own_c, own_v = (spectra.restricted(a, axes / roots) for a in (c, v))
        rates = np.tanh((logs[..., :, None] - logs[..., None, :]) / 4) / 2
        return spectra.restricted(
            rates * (own_c @ own_v - own_v @ own_c), spectra.adjoint(axes * roots)
        )


@dataclass(frozen=True)
class SPD(_AffineInvariant):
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


@dataclass(frozen=True)
class HPD(_AffineInvariant):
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


@dataclass(frozen=True)
class LogEuclidean(_PositiveDefinite):
    """Symmetric positive definite matrices at the distance ``norm(logm(A) - logm(B))``.

    The space is flat, so a mean takes one pass. Unlike that of `SPD`, the metric depends on the
    units of the channels. Tangent vectors are ambient, as on `SPD`.

    Parameters
    ----------
    n : int
        Points have shape ``(n, n)``.

    Examples
    --------
    >>> rp.mean(rp.LogEuclidean(2), [np.eye(2), np.diag([4.0, 9.0])]).x
    array([[2., 0.],
           [0., 3.]])
    """

    def __post_init__(self) -> None:
        n = integer(self.n, "n")
        self._describe((n, n), n * (n + 1) // 2, (0.0, 0.0), n=n)

    def _settings(self) -> Settings:
        return {"kind": "log_euclidean", "n": self.n}

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        # This is the Hessian of sum(G * p) times v, by differences that err by about 1e-12.
        norm = per_point(self, self.norm(p, v))
        step = 0.01 * v / np.where(norm > 0, norm, 1)
        change: Array = np.zeros(())
        for k, weight in (1, 45), (2, -9), (3, 1), (-1, -45), (-2, 9), (-3, -1):
            near = self.exp(p, k * step)
            change = change + weight * self.transport(near, p, self.riemannian_gradient(near, G))
        return core.euclidean_gradient(self, p, change * norm / 0.6)

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        return np.asarray(0 * c * v)  # the basis is Cartesian in the logarithms


@dataclass(frozen=True)
class BuresWasserstein(_PositiveDefinite):
    """Symmetric positive semidefinite matrices, at the distance of optimal transport.

    The squared distance is ``trace(A + B - 2 * sqrtm(sqrtm(A) @ B @ sqrtm(A)))``. It takes singular
    matrices, and depends on the units of the channels. Tangent vectors are ambient, as on `SPD`.
    Geodesics end at singular matrices, and `exp` raises for a step beyond that end. `transport` has
    no closed form, and is integrated to about 1e-8. `project` sets negative eigenvalues to zero.

    Parameters
    ----------
    n : int
        Points have shape ``(n, n)``.

    Examples
    --------
    >>> rp.mean(rp.BuresWasserstein(2), [np.diag([1.0, 0.0]), np.diag([9.0, 4.0])]).x.round(8)
    array([[4., 0.],
           [0., 1.]])
    """

    def __post_init__(self) -> None:
        n = integer(self.n, "n")
        self._describe((n, n), n * (n + 1) // 2, (0.0, math.inf), n=n)

    def _settings(self) -> Settings:
        return {"kind": "bures_wasserstein", "n": self.n}

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        # These lie well inside the cone, where a Gaussian step of this geometry might leave it.
        return 4 * SPD(self.n).random_point(size, rng=rng)
