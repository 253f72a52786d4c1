"""Remedies for matrices that are not positive definite."""

import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rprox._input import spectra
from rprox._input.arrays import as_array, clean
from rprox._input.null_spaces import advise_dropping, clashing_channels
from rprox._input.parameters import integer, number
from rprox._types import Array
from rprox.manifolds._matrix_advice import advise_on_order
from rprox.manifolds._positive_definite import HPD, SPD

__all__ = ["common_subspace", "floor_eigenvalues", "shrink"]


def shrink(
    covariances: ArrayLike,
    amount: float = 1e-3,
    *,
    target: Literal["identity", "diagonal"] = "identity",
) -> Array:
    """Make positive semidefinite matrices definite: ``(1 - amount) * C + amount * target``.

    Parameters
    ----------
    covariances : array_like, shape (..., n, n)
        Real symmetric or complex Hermitian.
    amount : float
        In [0, 1].
    target : {"identity", "diagonal"}
        The identity times the mean variance, or the diagonal of each matrix. The second suits
        channels in different units, but cannot mend a channel that is constant. The first warns
        if it adds more than ten times a channel's own variance.

    Returns
    -------
    ndarray, shape (..., n, n)

    Examples
    --------
    >>> C = np.ones((2, 2))
    >>> rp.SPD(2).contains(C), rp.SPD(2).contains(rp.shrink(C))
    (False, True)
    """
    amount = number(amount, "amount", 0, 1, "[]")
    require_target(target)
    matrices = read_matrices(covariances, "covariances")[0]
    variances = spectra.variances_of(matrices)
    # Exactly symmetric, since the promoted result no longer tells the rounding of the input.
    result: Array = (1 - amount) * spectra.symmetrized(matrices)
    diagonal = np.arange(matrices.shape[-1])
    result[..., diagonal, diagonal] += amount * (
        variances if target == "diagonal" else variances.mean(axis=-1, keepdims=True)
    )
    if target == "identity":
        warn_of_swamping(variances, amount)
    return result


def floor_eigenvalues(matrices: ArrayLike, floor: float = 1e-2) -> Array:
    """Mend indefinite, singular and zero matrices by raising their low eigenvalues.

    Matrices that are positive definite already are only symmetrised.

    Parameters
    ----------
    matrices : array_like, shape (..., n, n)
    floor : float
        Relative to the median variance of all the matrices, or to each channel's if those differ
        by more than a factor of 100.

    Returns
    -------
    ndarray, shape (..., n, n)

    Examples
    --------
    >>> rp.floor_eigenvalues([np.diag([1.0, -1.0]), np.eye(2)])[0]
    array([[1.  , 0.  ],
           [0.  , 0.01]])
    """
    floor = number(floor, "floor", 1e-12, 1, "[]")
    given = as_array(matrices, "matrices")
    result = spectra.symmetrized(read_matrices(given, "matrices")[0])
    M = matrix_manifold(result)
    bad = ~(
        np.asarray(M.contains(result.astype(given.dtype) if given.dtype.kind in "fc" else result))
    )
    if other_order := advise_on_order(result.reshape(-1, *M.shape)):
        warnings.warn(f"most of these are not positive definite. {other_order}", stacklevel=2)
    channels = np.abs(spectra.variances_of(result)).reshape(-1, M.n).T
    typical = np.array([np.median(each[each > 0]) if each.any() else 0 for each in channels])
    live = typical[typical > 0] if typical.any() else np.ones(1)
    typical[(typical == 0) | (live.max() <= 100 * live.min())] = np.median(live)
    units = np.outer(np.sqrt(typical), np.sqrt(typical))
    values, vectors = np.linalg.eigh(result[bad] / units)
    values = np.maximum(values, np.maximum(floor, 1e-11 * values[..., -1:]))
    result[bad] = units * spectra.symmetrized(
        (vectors * values[..., None, :]) @ spectra.adjoint(vectors)
    )
    return result


def common_subspace(
    covariances: ArrayLike, *, rank: int | None = None, drop: Sequence[int] = ()
) -> Array:
    """Find the directions that covariances span after an average reference, ICA or Maxwell filter.

    With the basis ``B``, every ``B.conj().T @ C @ B`` has full rank, and is the same for any units
    of the channels. A direction is null if the mean correlation matrix has an eigenvalue there
    that is lost in rounding, or that is below 1e-6 and far apart from the rest.

    Parameters
    ----------
    covariances : array_like, shape (..., n, n)
    rank : int, optional
        Keep this many principal directions, in place of all that are spanned.
    drop : sequence of int
        Channels to leave out, such as those that are interpolated in some recordings only.

    Returns
    -------
    ndarray, shape (n, rank)

    Examples
    --------
    >>> signals = rp.datasets.make_eeg(10, 22, rng=0).signals
    >>> C = rp.covariances(signals - signals.mean(axis=1, keepdims=True))
    >>> rp.common_subspace(C).shape
    (22, 21)
    """
    return subspace(covariances, rank, drop, "covariances").basis


class Subspace(NamedTuple):
    basis: Array
    patterns: Array
    # Where the matrices span the same space: one of them that stands for all, on the channels kept.
    typical: Array | None
    channels: Array


def subspace(covariances: ArrayLike, rank: int | None, drop: Sequence[int], name: str) -> Subspace:
    """Return the span cut to its rank."""
    matrices, epsilon = read_matrices(covariances, name)
    n = matrices.shape[-1]
    dropped = [integer(channel, "drop", 0) for channel in drop]
    if max(dropped, default=0) >= n:
        raise ValueError(f"drop names channel {max(dropped)}, but there are only {n}")
    channels = np.delete(np.arange(n), dropped)
    matrices = on_channels(matrices, channels)
    if not matrices.any():
        raise ValueError(f"{name} is empty or zero, and spans nothing")
    span = spectra.common_span(matrices, epsilon)
    kept = span.rank if rank is None else integer(rank, "rank")
    if kept > span.rank:
        raise ValueError(f"rank is {kept}, but the matrices span only {span.rank} dimensions")
    reduced = spectra.restricted(matrices, span.basis[:, : span.rank])
    valid = matrix_manifold(reduced).contains(reduced)
    if not is_clearly_definite(reduced).all() and (clash := clashing_channels(matrices, epsilon)):
        advice = advise_dropping(sorted([*dropped, *channels[clash].tolist()]))
        raise ValueError(f"the null spaces of the matrices in {name} differ {advice}")
    if rank is None and not valid.all():
        first = int(np.argmin(valid))
        own = min(
            spectra.numerical_rank(v, epsilon)
            for v in spectra.correlation_eigenvalues(reduced[~valid])
        )
        remedy = f"pass rank={own}, or estimate them with shrinkage" if own else "drop that one"
        raise ValueError(
            f"the matrices span {kept} dimensions together, but matrix {first} lacks some of them. "
            f"That is no shared null space, but too few samples or a dropout: {remedy}"
        )
    basis, patterns = np.zeros((2, n, kept), span.basis.dtype)
    basis[channels], patterns[channels] = span.basis[:, :kept], span.patterns[:, :kept]
    return Subspace(basis, patterns, matrices[0].copy() if valid.all() else None, channels)


def on_channels(matrices: Array, channels: Array) -> Array:
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return stack if len(channels) == stack.shape[-1] else stack[:, channels][:, :, channels]


def is_clearly_definite(matrices: Array) -> Array:
    """Tell which would still be positive definite in single precision."""
    deviations = np.sqrt(np.maximum(spectra.variances_of(matrices), 1e-300))
    with np.errstate(over="ignore"):
        correlations = matrices / deviations[..., None] / deviations[..., None, :]
        single = correlations.astype(np.complex64 if matrices.dtype.kind == "c" else np.float32)
    return np.asarray(matrix_manifold(single).contains(single))


def matrix_manifold(matrices: Array) -> SPD | HPD:
    return (HPD if matrices.dtype.kind == "c" else SPD)(matrices.shape[-1])


def read_matrices(value: ArrayLike, name: str) -> tuple[Array, float]:
    """Return finite square matrices in double precision, and the epsilon of the dtype given."""
    given = as_array(value, name)
    matrices, epsilon = clean(given, name, given.dtype.kind == "c")
    if matrices.ndim < 2 or not matrices.shape[-1] == matrices.shape[-2] > 0:
        raise ValueError(f"{name} must have shape (..., n, n), but has shape {matrices.shape}")
    if not np.isfinite(matrices).all():
        raise ValueError(f"{name} has non-finite entries (NaN or infinity)")
    return matrices, epsilon


def require_target(target: str) -> None:
    if target not in ("identity", "diagonal"):
        raise ValueError(f'target must be "identity" or "diagonal", not {target!r}')


def warn_of_swamping(variances: Array, amounts: float | Array, stacklevel: int = 3) -> None:
    ratios = spectra.swamping(variances, amounts)
    if ratios.max(initial=0) > 10:
        warnings.warn(
            f"shrinking toward the identity adds {ratios.max():.1e} times its variance to channel "
            f"{np.argmax(ratios) % ratios.shape[-1]}, which drowns its signal; "
            'for channels in different units, use target="diagonal"',
            stacklevel=stacklevel,
        )
