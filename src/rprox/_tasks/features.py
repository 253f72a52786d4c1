"""From signals to covariances, and from points to feature vectors."""

from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import as_array
from rprox._input.errors import format_index
from rprox._input.parameters import number
from rprox._tasks.shrinkage import require_target, warn_of_swamping
from rprox._types import Array
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.manifolds._power import Power

__all__ = ["covariances", "from_tangent_features", "tangent_features"]

Shrinkage: TypeAlias = float | Literal["oas", "ledoit_wolf"] | None

_READ_IN_PLACE = tuple(map(np.dtype, (np.float32, np.float64, np.complex64, np.complex128)))


def covariances(
    signals: ArrayLike,
    *,
    shrinkage: Shrinkage = None,
    target: Literal["identity", "diagonal"] = "identity",
    center: bool = True,
) -> Array:
    """Estimate the covariance of each recording, divided by the number of times.

    Parameters
    ----------
    signals : array_like, shape (*batch, channels, times)
        Real or complex. Single and double precision are read in place, with any strides.
    shrinkage : float, "oas" or "ledoit_wolf", optional
        The amount, as in `shrink`, or a rule for it, with scikit-learn's values. For the rules, a
        complex channel counts as two real ones, as in pyRiemann.
    target : {"identity", "diagonal"}
        The second shrinks the correlations and keeps the variances, which suits mixed units.
    center : bool
        Whether to subtract each channel's mean. An offset then costs no digits.

    Returns
    -------
    ndarray, shape (*batch, channels, channels)

    Examples
    --------
    >>> rp.covariances([[1.0, 3.0], [5.0, 1.0]])
    array([[ 1., -2.],
           [-2.,  4.]])
    """
    require_target(target)
    if isinstance(shrinkage, str) and shrinkage not in ("oas", "ledoit_wolf"):
        raise ValueError(f'shrinkage must be a number, "oas" or "ledoit_wolf", not {shrinkage!r}')
    rule, amount = "fixed", 0.0
    if isinstance(shrinkage, str):
        rule = shrinkage
    elif shrinkage is not None:
        amount = number(shrinkage, "shrinkage", 0, 1, "[]")
    array = as_array(signals, "signals")
    if array.ndim < 2 or 0 in array.shape[-2:]:
        raise ValueError(
            f"signals must have shape (..., channels, times), but has shape {array.shape}"
        )
    if array.dtype not in _READ_IN_PLACE:
        array = array.astype(complex if array.dtype.kind == "c" else float)
    matrices, amounts, variances = core.covariances(
        array, rule, amount, target == "diagonal", bool(center)
    )
    if not (finite := np.isfinite(variances)).all():
        first = int(np.argmin(finite))
        cause = "has non-finite entries (NaN or infinity)"
        if np.isfinite(array[np.unravel_index(first, finite.shape)]).all():
            cause = "is so large that its variance overflows; rescale the data"
        raise ValueError(f"signals{format_index(first, finite.shape)} {cause}")
    if target == "identity" and shrinkage is not None:
        warn_of_swamping(variances, amounts)
    return matrices


def tangent_features(M: Manifold, points: ArrayLike, reference: ArrayLike) -> Array:
    """Return orthonormal coordinates of the logs at `reference`, so norms are distances to it.

    On `SPD` they are pyRiemann's: the upper triangle of ``logm(R^-1/2 @ X @ R^-1/2)``, row by row,
    times sqrt(2) off the diagonal. On `HPD`, such an entry is its real and then its imaginary part.
    On `Power`, the features of the copies follow each other.

    Parameters
    ----------
    M : Manifold
        A built-in one with a log.
    points : array_like, shape (*batch, N, *M.shape)
    reference : array_like, shape (*batch, *M.shape)

    Returns
    -------
    ndarray, shape (*batch, N, M.dim)

    Examples
    --------
    >>> rp.tangent_features(rp.SPD(2), [np.diag(np.exp([1, 2]))], np.eye(2)).round(12)
    array([[1., 0., 2.]])
    """
    return core.tangent_features(M, points, reference, _dimension(M))


def from_tangent_features(M: Manifold, features: ArrayLike, reference: ArrayLike) -> Array:
    """Undo `tangent_features`: ``(*batch, N, M.dim)`` to points ``(*batch, N, *M.shape)``.

    Examples
    --------
    >>> rp.from_tangent_features(rp.SPD(2), [[np.log(3), 0, 0]], np.eye(2))[0]
    array([[3., 0.],
           [0., 1.]])
    """
    return core.from_tangent_features(M, features, reference, _dimension(M))


def _dimension(M: Manifold) -> int:
    require_manifold(M)
    base = M
    while isinstance(base, Power):
        base = base.manifold
    if not (isinstance(base, BuiltinManifold) and M._offers("log")):
        raise NotImplementedError(
            f"tangent features need a built-in manifold with a log, not {M!r}"
        )
    return M.dim
