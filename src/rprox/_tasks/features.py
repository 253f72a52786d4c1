"""From signals to covariances, and from points to feature vectors."""

import warnings
from collections.abc import Callable
from typing import Literal, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import as_array
from rprox._input.errors import format_index
from rprox._input.null_spaces import channels_of_rounding
from rprox._input.parameters import number
from rprox._tasks.shrinkage import (
    is_clearly_definite,
    matrix_manifold,
    require_target,
    warn_of_swamping,
)
from rprox._types import Array
from rprox.manifolds._builtin import BuiltinManifold
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.manifolds._power import Power
from rprox.manifolds._product import Product

__all__ = ["covariances", "from_tangent_features", "tangent_features"]

Shrinkage: TypeAlias = float | Literal["oas", "ledoit_wolf"] | None

_MOST_BANDS = 32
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
    array = read_signals(signals, "signals")
    found = estimator(shrinkage, target, center)(array)
    return checked(found, array, "signals", shrinkage, target)


# The covariances, the amounts of shrinkage, and the variances before it.
Estimates: TypeAlias = tuple[Array, Array, Array]


def estimator(shrinkage: Shrinkage, target: str, center: bool) -> Callable[[Array], Estimates]:
    require_target(target)
    if isinstance(shrinkage, str) and shrinkage not in ("oas", "ledoit_wolf"):
        raise ValueError(f'shrinkage must be a number, "oas" or "ledoit_wolf", not {shrinkage!r}')
    rule, amount = "fixed", 0.0
    if isinstance(shrinkage, str):
        rule = shrinkage
    elif shrinkage is not None:
        amount = number(shrinkage, "shrinkage", 0, 1, "[]")
    return lambda array: core.covariances(array, rule, amount, target == "diagonal", bool(center))


def read_signals(signals: ArrayLike, name: str) -> Array:
    array = as_array(signals, name)
    if array.ndim < 2 or 0 in array.shape[-2:]:
        raise ValueError(
            f"{name} must have shape (..., channels, times), but has shape {array.shape}"
        )
    if array.dtype not in _READ_IN_PLACE:
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array


def checked(
    found: Estimates, signals: Array, name: str, shrinkage: Shrinkage, target: str
) -> Array:
    """Return the covariances, after refusing or warning of what they show about the signals."""
    matrices, amounts, variances = found
    if not np.isfinite(variances).all():
        refuse_non_finite(signals, name)
    if target == "identity" and shrinkage is not None:
        warn_of_swamping(variances, amounts, stacklevel=4)
    if matrices.size == 0:
        return matrices
    channels, times = signals.shape[-2:]
    if channels > max(times, 30) and _seems_transposed(signals[(0,) * (signals.ndim - 2)]):
        remedy = (
            "A filter bank of shape (trials, channels, times, bands), as from MOABB, needs its "
            f"bands second: np.moveaxis({name}, -1, 1)"
            if signals.ndim == 4 and times <= _MOST_BANDS
            else "Series of shape (times, regions), as from nilearn, must be transposed: "
            f"np.swapaxes({name}, -1, -2)"
        )
        warnings.warn(
            f"{name} has {channels} channels and only {times} times. {remedy}", stacklevel=3
        )
    elif shrinkage is None and times > matrices.shape[-1] > 1:
        _warn_of_rounding(matrices, signals[(0,) * (signals.ndim - 2)], name)
    return matrices


def refuse_non_finite(signals: Array, name: str) -> NoReturn:
    finite = np.isfinite(signals).all(axis=-1)
    if finite.all():
        where = format_index(int(np.argmax(np.abs(signals).max(axis=-1))), finite.shape)
        raise ValueError(f"{name}{where} is so large that its variance overflows; rescale the data")
    sound = f"{name}[np.isfinite({name}).reshape(len({name}), -1).all(axis=1)]"
    remedy = f"keep the other epochs, {sound}" if signals.ndim > 2 else "drop those times"
    where = format_index(int(np.argmin(finite)), finite.shape)
    raise ValueError(f"{name}{where} has non-finite entries (NaN or infinity); {remedy}")


def _seems_transposed(recording: Array) -> bool:
    """Whether it is very tall, or much smoother from channel to channel than in time."""
    channels, times = recording.shape
    across, along = (np.abs(np.diff(recording, axis=axis)).sum() for axis in (0, 1))
    return bool(channels > 5 * times or across < 0.6 * along)


def _warn_of_rounding(matrices: Array, recording: Array, name: str) -> None:
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    sample = stack[:: 1 + len(stack) // 8]
    # Those that are singular outright get an error where they are used.
    if is_clearly_definite(sample[0]) or not matrix_manifold(sample).contains(sample).any():
        return
    if channels := channels_of_rounding(sample, recording):
        warnings.warn(
            f"{len(channels)} of the directions of {name} hold only rounding noise, as after an "
            "average reference in float32, and distances would depend on it. Drop channels "
            f"{channels}, or follow this step by CommonSubspace or common_subspace",
            stacklevel=4,
        )


def tangent_features(M: Manifold, points: ArrayLike, reference: ArrayLike) -> Array:
    """Return orthonormal coordinates of the logs at `reference`, so norms are distances to it.

    On `SPD` they are pyRiemann's: the upper triangle of ``logm(R^-1/2 @ X @ R^-1/2)``, row by row,
    times sqrt(2) off the diagonal. On `HPD`, such an entry is its real and then its imaginary part.
    On `Power`, the features of the copies follow each other.

    Parameters
    ----------
    M : Manifold
        Any one with a log. On your own, the features span what `to_tangent` leaves, so without
        that method there is one for each entry of a point.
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
    return core.tangent_features(M, points, reference, count_features(M, reference))


def from_tangent_features(M: Manifold, features: ArrayLike, reference: ArrayLike) -> Array:
    """Undo `tangent_features`: ``(*batch, N, M.dim)`` to points ``(*batch, N, *M.shape)``.

    Examples
    --------
    >>> rp.from_tangent_features(rp.SPD(2), [[np.log(3), 0, 0]], np.eye(2))[0]
    array([[3., 0.],
           [0., 1.]])
    """
    return core.from_tangent_features(M, features, reference, count_features(M, reference))


def count_features(M: Manifold, reference: ArrayLike) -> int:
    """Return the dimension, which for a user's manifold is that of what `to_tangent` leaves."""
    require_manifold(M)
    if not M._offers("log"):
        raise NotImplementedError(f"tangent features need a manifold with a log, not {M!r}")
    return M.dim if _is_builtin(M) else core.count_features(M, reference)


def _is_builtin(M: Manifold) -> bool:
    parts = M.factors if isinstance(M, Product) else (M.manifold,) if isinstance(M, Power) else ()
    return isinstance(M, BuiltinManifold) and all(map(_is_builtin, parts))
