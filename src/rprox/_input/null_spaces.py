"""Null spaces of covariances: those that differ between matrices, and those made of rounding."""

import numpy as np

from rprox._input import spectra
from rprox._types import Array

_MOST_WORK = 2 * 10**8  # in cubes of the size
_SAME = 1e-2  # the sine of an angle between null spaces that count as one


def null_space(matrix: Array, deviations: Array, epsilon: float) -> Array:
    """Return an orthonormal basis, for channels divided by these deviations."""
    values, vectors = np.linalg.eigh(matrix / deviations / deviations[:, None])
    rank = spectra.numerical_rank(values, epsilon)
    return np.asarray(vectors[:, : len(matrix) - rank])


def dependent_channels(null: Array) -> list[int]:
    """Name a channel for each null direction: an interpolated one has the largest coefficient."""
    rest, channels = null.copy(), []
    for _ in range(null.shape[1]):
        channels.append(int(np.argmax(np.linalg.norm(rest, axis=1))))
        row = rest[channels[-1]] / np.linalg.norm(rest[channels[-1]])
        rest -= np.outer(rest @ row.conj(), row)
    return channels


def clashing_channels(matrices: Array, epsilon: float, known: Array | None = None) -> list[int]:
    """Name the channels by which the null spaces of ``(N, n, n)`` matrices differ.

    `known` is one more matrix, which stands for many. Where each matrix has a null space of its
    own, as with too few samples, no channel is to blame.
    """
    n = matrices.shape[-1]
    sample = list(matrices[:: 1 + len(matrices) // max(min(_MOST_WORK // n**3, 400), 4)])
    sample = [each for each in sample + ([] if known is None else [known]) if each.any()]
    if len(sample) < 2:
        return []
    variances = np.abs(spectra.variances_of(np.array(sample))).mean(axis=0)
    # Only other kinds of sensor are rescaled, so that interpolation weights stay below 1.
    typical = np.sort(variances[variances > 0])[np.count_nonzero(variances) // 2]
    orders = np.log10(np.where(variances > 0, variances / typical, 1)) / 2
    deviations = np.sqrt(typical) * 10 ** np.where(np.abs(orders) > 1.5, orders, 0)
    spaces: list[Array] = []
    for matrix in sample:
        null = null_space(matrix, deviations, epsilon)
        if not any(
            null.shape == other.shape and _outside(null, other).size == 0 for other in spaces
        ):
            spaces.append(null)
    deficient = [null for null in spaces if null.size]
    has_few_samples = len(deficient) == len(sample) and (known is None or len(sample) > 2)
    if len(spaces) < 2 or has_few_samples:
        return []
    values, vectors = np.linalg.eigh(
        np.mean([null @ spectra.adjoint(null) for null in spaces], axis=0)
    )
    shared = vectors[:, values > 1 - _SAME**2]
    channels = {c for null in spaces for c in dependent_channels(_outside(null, shared))}
    return sorted(channels) if 2 * len(channels) <= n else []


def _outside(null: Array, other: Array) -> Array:
    """Return a basis of what `null` has beyond `other`."""
    if null.size == 0:
        return null
    vectors, sines, _ = np.linalg.svd(null - other @ (spectra.adjoint(other) @ null), False)
    return np.asarray(vectors[:, sines > _SAME])


def advise_dropping(channels: list[int]) -> str:
    return (
        f"in channels {channels}, as when different channels are interpolated on different days. "
        "Drop those from all recordings, and then redo any average reference. Without one, "
        f"pass drop={channels} to CommonSubspace or common_subspace"
    )


def channels_of_rounding(matrices: Array, recording: Array) -> list[int]:
    """Name a channel for each direction in which all ``(N, n, n)`` matrices hold only rounding.

    `recording` is one of those that they come from.
    """
    span = spectra.common_span(matrices, float(np.finfo(float).eps))
    mean = span.patterns @ spectra.adjoint(span.patterns)
    if span.rank == len(mean):
        return []
    null = span.basis[:, span.rank :] * np.sqrt(spectra.variances_of(mean))[:, None]
    least = spectra.correlation_eigenvalues(matrices[0])[0]
    return sorted(dependent_channels(null)) if least < _single_noise(recording) else []


def _single_noise(recording: Array) -> float:
    """Bound the share of the variance that earlier work in single precision may have left."""
    with np.errstate(over="ignore"):
        rounded = recording.astype(np.complex64 if np.iscomplexobj(recording) else np.float32)
    if np.array_equal(rounded, recording):
        return np.inf  # it was single, and any offset that was removed has left its rounding
    # That rounding has a variance near 1e-14 of the mean square, which holds the offset.
    variances, squares = recording.var(axis=-1), np.mean(np.abs(recording) ** 2, axis=-1)
    return 1e-10 * float(np.median(squares / np.where(variances > 0, variances, np.inf)))
