"""What the eigenvalues of covariance matrices say, whatever the units of their channels."""

from typing import NamedTuple

import numpy as np

from rprox._types import Array

# Of a correlation matrix. Preprocessing in float32 leaves null directions below it.
_ROUNDING_RESIDUE = 1e-6
# Of the mean variance. A channel below it holds only rounding errors.
_SILENCE = 1e-24


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def symmetrized(matrices: Array) -> Array:
    return np.asarray((matrices + adjoint(matrices)) / 2)


def variances_of(matrices: Array) -> Array:
    return np.asarray(np.diagonal(matrices, axis1=-2, axis2=-1).real)


def correlation_eigenvalues(matrices: Array) -> Array:
    """Return them in rising order. A variance of zero gives an eigenvalue of zero."""
    deviations = np.sqrt(np.abs(variances_of(matrices)), dtype=float)
    deviations[deviations == 0] = 1
    return np.linalg.eigvalsh(matrices / deviations[..., None] / deviations[..., None, :])


def is_semidefinite(matrices: Array) -> Array:
    """Tell which have no eigenvalue more negative than rounding explains."""
    values = correlation_eigenvalues(matrices)
    return np.asarray(values[..., 0] >= -10 * _ROUNDING_RESIDUE * values[..., -1])


def numerical_rank(values: Array, epsilon: float) -> int:
    """Count the rising eigenvalues of a correlation matrix that are not null.

    Null ones are lost in rounding, or tiny and below a gap far wider than any gap above it.
    """
    falling = values[::-1]
    noise = max(max(64 * np.finfo(float).eps, 2 * epsilon) * falling[0], -4 * values[0])
    rank = int(np.count_nonzero(falling > noise))
    gaps = falling[: max(rank - 1, 0)] / falling[1:rank]
    for k, gap in enumerate(gaps):
        if falling[k + 1] < _ROUNDING_RESIDUE and gap > max(1e3, 30 * gaps[:k].max(initial=0)):
            return k + 1
    return rank


class Span(NamedTuple):
    """`basis` takes channels to principal components, and `patterns` back. Both are (n, n)."""

    basis: Array
    patterns: Array
    rank: int


def common_span(matrices: Array, epsilon: float) -> Span:
    """Decompose the mean correlation of ``(N, n, n)`` matrices, each scaled to the same power."""
    variances = np.abs(variances_of(matrices), dtype=float)
    typical = variances.mean(axis=0)
    live = typical > 0
    powers = (variances[:, live] / typical[live]).sum(axis=1)
    shares = np.divide(1, powers, np.zeros_like(powers), where=powers > 0)
    mean = symmetrized(np.einsum("k,kij->ij", shares, matrices))
    deviations = np.sqrt(np.where(live, np.abs(variances_of(mean)), 1))[:, None]
    values, vectors = np.linalg.eigh(mean / deviations / deviations.T)
    vectors = vectors[:, ::-1]
    # Rounding would choose between equal entries, which a weighted sum avoids.
    leading = np.sqrt(np.arange(2, len(values) + 2)) @ vectors
    vectors = vectors * np.divide(abs(leading), leading, np.ones_like(leading), where=leading != 0)
    deviations /= np.sqrt(shares.sum() or 1)
    return Span(vectors / deviations, vectors * deviations, numerical_rank(values, epsilon))


def restricted(matrices: Array, basis: Array) -> Array:
    return symmetrized(adjoint(basis) @ matrices @ basis)


def swamping(variances: Array, amounts: float | Array) -> Array:
    """Return what shrinking toward the identity adds to each channel, over its own variance."""
    mean = variances.mean(axis=-1, keepdims=True)
    added = np.asarray(amounts)[..., None] * mean
    has_signal = variances > _SILENCE * np.abs(mean)
    return np.asarray(np.divide(added, variances, np.zeros(variances.shape), where=has_signal))
