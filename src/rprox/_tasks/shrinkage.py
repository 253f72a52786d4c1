"""The remedy for rank-deficient covariances."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array, clean
from rprox._input.parameters import number
from rprox._types import Array

__all__ = ["shrink"]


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
        channels in different units, but cannot mend a channel that is constant.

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
    if target not in ("identity", "diagonal"):
        raise ValueError(f'target must be "identity" or "diagonal", not {target!r}')
    given = as_array(covariances, "covariances")
    matrices = clean(given, "covariances", given.dtype.kind == "c")[0]
    if matrices.ndim < 2 or not matrices.shape[-1] == matrices.shape[-2] > 0:
        raise ValueError(f"covariances must have shape (..., n, n), but has shape {matrices.shape}")
    if not np.isfinite(matrices).all():
        raise ValueError("covariances has non-finite entries (NaN or infinity)")
    variances = np.diagonal(matrices, axis1=-2, axis2=-1).real
    # Exactly symmetric, since the promoted result no longer tells the rounding of the input.
    result: Array = (1 - amount) / 2 * (matrices + matrices.conj().swapaxes(-1, -2))
    diagonal = np.arange(matrices.shape[-1])
    result[..., diagonal, diagonal] += amount * (
        variances if target == "diagonal" else variances.mean(axis=-1, keepdims=True)
    )
    return result
