"""The turn that takes some covariances closest to others."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled.threads import bounded
from rprox._input import spectra
from rprox._input.arrays import as_array, clean
from rprox._input.errors import points_named
from rprox._input.parameters import nonnegative, require_some_weight
from rprox._solvers.bfgs import bfgs_plan
from rprox._solvers.run import solve, stack_results, take_result
from rprox._types import Array
from rprox.manifolds._orthonormal import Stiefel
from rprox.manifolds._positive_definite import SPD
from rprox.result import ConvergenceWarning, Result

__all__ = ["procrustes"]

_FLIPS = 3  # of single signs, for each start
_SUBSPACE, _SUBSPACE_ROUNDS = 12, 4  # a start needs only rough mixtures
_FLOOR = 1e-3  # of the typical stiffness


def procrustes(
    A: ArrayLike,
    B: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    threads: int | None = None,
) -> Result:
    """Find the orthogonal ``Q`` that minimises ``sum(w * dist(Q @ A @ Q.T, B)**2) / 2`` on `SPD`.

    The problem has local minima. Without `x0` it takes the best of several starts, which match
    eigenvectors of the two sides, with either determinant.

    Parameters
    ----------
    A, B : array_like, shape (*batch, K, n, n)
        Real symmetric positive definite matrices, such as the class means of two people.
    weights : array_like, shape (*batch, K), optional
        Normalised to sum to 1.
    x0 : array_like, shape (*batch, n, n), optional
        The only start. The result has its determinant.
    tol, max_iter, threads
        As in `quasi_newton`.

    Returns
    -------
    Result
        ``x`` has shape ``(*batch, n, n)``.

    Examples
    --------
    >>> A, Q = rp.SPD(6).random_point(4, rng=0), rp.Stiefel(6, 6).random_point(rng=1)
    >>> found = rp.procrustes(A, Q @ A @ Q.T).x
    >>> np.allclose(found, Q) or np.allclose(found, -Q)
    True
    """
    with bounded(threads):
        (a, log_a), (b, log_b) = _read(A, "A"), _read(B, "B")
    count, n = a.shape[-3:-1]
    shares = np.ones(count) if weights is None else np.asarray(nonnegative(weights, "weights"))
    if a.shape[-3:] != b.shape[-3:] or shares.shape[-1:] != (count,):
        raise ValueError(
            "A, B and weights must have as many matrices, of one size, but have shapes "
            f"{a.shape}, {b.shape} and {shares.shape}"
        )
    require_some_weight(np.asarray(shares.max(axis=-1)), "over the matrices")
    shares = shares / shares.max(axis=-1, keepdims=True)
    axes, starts = _starts(log_a, log_b, shares)
    if x0 is not None:
        with points_named("x0", "p"):
            starts = Stiefel(n, n).retract(x0, np.zeros((n, n)))[..., None, :, :]
    # Along these axes the Hessian is nearly diagonal.
    a = spectra.restricted(a, axes[..., None, :, :])
    starts = starts @ axes[..., None, :, :]
    pairs = {"A": a[..., None, :, :, :], "B": b[..., None, :, :, :], "shares": shares[..., None, :]}
    pairs["softness"] = _softness(a, shares)[..., None, :, :]
    term = {"kind": "procrustes", "scale": 1.0, "matrices": SPD(n), "n": n, "count": count, **pairs}
    plan = bfgs_plan((term,))
    runs = solve(
        Stiefel(n, n),
        plan,
        starts,
        tol,
        max_iter,
        None,
        None,
        False,
        threads,
        False,
        lambda _: None,
    )
    # Of equal costs, a run that converged counts.
    best = np.argmin(runs.fun + ~runs.success * 1e-9 * (1 + runs.fun), axis=-1)
    results = [take_result(runs, (*index, best[index])) for index in np.ndindex(best.shape)]
    result = stack_results(results, best.shape) if best.shape else results[0]
    result.x = result.x @ axes.swapaxes(-1, -2)
    result.nfev = runs.nfev.sum(axis=-1) if best.shape else int(runs.nfev.sum())
    if not np.all(result.success):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _read(value: ArrayLike, name: str) -> tuple[Array, Array]:
    """Return the matrices and their logarithms."""
    given = as_array(value, name)
    if given.dtype.kind == "c":
        raise TypeError(f"{name} is complex, but only real matrices can be turned")
    if given.ndim < 3 or 0 in given.shape or not given.shape[-1] == given.shape[-2] > 1:
        raise ValueError(
            f"{name} must have shape (..., K, n, n) with n > 1, but has shape {given.shape}; "
            f"for one matrix, pass {name}[None]"
        )
    n = given.shape[-1]
    with points_named(name, "p"):
        SPD(n).norm(given, np.zeros((n, n)))  # refuses those that are not positive definite
    matrices = spectra.symmetrized(clean(given, name)[0])
    # The last bits of the core's logs depend on their place in a batch, and would break ties
    # between the starts. Those of NumPy do not.
    values, vectors = np.linalg.eigh(matrices)
    logs = np.log(np.maximum(values, np.finfo(float).eps * values[..., -1:]))
    return matrices, (vectors * logs[..., None, :]) @ vectors.swapaxes(-1, -2)


def _softness(a: Array, shares: Array) -> Array:
    """Return about the inverse of the squared speed at which a turn in each plane moves them."""
    inverse = np.linalg.inv(a)
    ratios = spectra.variances_of(a)[..., :, None] * spectra.variances_of(inverse)[..., None, :]
    speeds = np.abs(ratios + ratios.swapaxes(-1, -2) - 2 * a * inverse - 2)
    speeds = np.sum(shares[..., None, None] * speeds, axis=-3) * (1 - np.eye(a.shape[-1]))
    return np.asarray(1 / (speeds + _FLOOR * np.median(speeds, (-2, -1), keepdims=True) + 1e-12))


def _starts(log_a: Array, log_b: Array, shares: Array) -> tuple[Array, Array]:
    """Return the main axes of A, and the starts ``(*batch, starts, n, n)``.

    A turn keeps the spectrum of any mixture of the logs.
    """
    log_a, log_b, roots = np.broadcast_arrays(log_a, log_b, np.sqrt(shares)[..., None, None])
    n = log_a.shape[-1]
    # Products of contiguous matrices give each problem of a batch the bits that it gets alone.
    sides = np.ascontiguousarray(np.stack([log_a, log_b]) * roots)
    sides -= np.trace(sides, axis1=-2, axis2=-1)[..., None, None] / n * np.eye(n)
    rows = sides.reshape(*sides.shape[:-2], n * n)
    mixed = _main_mixtures(np.concatenate(rows, axis=-1)).swapaxes(-1, -2) @ rows
    U, V = axes = np.linalg.eigh(mixed.reshape(*mixed.shape[:-1], n, n))[1]
    own, other = (
        axes[..., None, :, :].swapaxes(-1, -2) @ sides[..., None, :, :, :] @ axes[..., None, :, :]
    )
    # With signs s for the eigenvectors, the logs have the inner product s^T fit s.
    fit = np.sum(own * other, axis=-3) * (1 - np.eye(n))
    signs = _best_signs(fit)
    losses = signs * np.sum(fit * signs[..., None, :], axis=-1)
    flips = 1 - 2 * np.eye(n)[np.argsort(losses, axis=-1)[..., :_FLIPS]]
    choices = np.concatenate([signs[..., None, :], signs[..., None, :] * flips], axis=-2)
    turns = (V[..., None, :, :] * choices[..., None, :]) @ U[..., None, :, :].swapaxes(-1, -2)
    return U[..., 0, :, :], turns.reshape(*turns.shape[:-4], -1, n, n)


def _main_mixtures(rows: Array) -> Array:
    """Return the two mixtures ``(*batch, K, 2)`` of the K rows that vary most.

    For two recentred classes the first is their difference. Subspace iteration takes a time in
    proportion to K, and is exact for a few rows.
    """
    count = rows.shape[-2]
    basis = np.eye(count, _SUBSPACE)[:, :count]
    if count > _SUBSPACE:
        basis = np.random.default_rng(0).standard_normal(basis.shape)
        for _ in range(_SUBSPACE_ROUNDS):
            basis = np.linalg.qr(rows @ (rows.swapaxes(-1, -2) @ basis))[0]
    few = basis.swapaxes(-1, -2) @ rows
    vectors = np.linalg.eigh(few @ few.swapaxes(-1, -2))[1]
    return np.asarray(basis @ np.ascontiguousarray(vectors[..., :-3:-1]))


def _best_signs(fit: Array) -> Array:
    """Fix one sign after the other, next the one that those before it decide most clearly."""
    signs = np.zeros(fit.shape[:-1])
    for _ in range(fit.shape[-1]):
        votes = np.sum(fit * signs[..., None, :], axis=-1)
        chosen = np.argmax(np.where(signs == 0, np.abs(votes), -1), axis=-1)[..., None]
        vote = np.take_along_axis(votes, chosen, -1)
        np.put_along_axis(signs, chosen, np.where(vote < 0, -1, 1), -1)
    return signs
