"""Sparse principal components."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._compiled.threads import bounded
from rprox._input.parameters import nonnegative
from rprox._solvers.lagrangian import with_handover
from rprox._solvers.proximal import descent
from rprox._solvers.run import Callback, Stop, solve
from rprox._tasks.methods import choose
from rprox._types import Array, Seed
from rprox.manifolds._oblique import Oblique
from rprox.manifolds._orthonormal import Stiefel
from rprox.problems import PCAMisfit
from rprox.result import Result
from rprox.steps import Spectral, Step
from rprox.terms._composite import of_coordinates
from rprox.terms._penalties import L1

__all__ = ["sparse_pca"]


def sparse_pca(
    A: ArrayLike,
    n_components: int,
    l1: ArrayLike,
    *,
    orthogonal: bool = False,
    x0: ArrayLike | None = None,
    rng: Seed = None,
    method: str | None = None,
    step: Step | None = None,
    tol: float = 1e-7,
    max_iter: int = 100_000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``|X.T A.T A X - D**2|**2 / 2 + l1 * sum(abs(X))`` over ``X`` with unit columns.

    ``D`` holds the largest singular values of `A`. A strong penalty can make components nearly
    equal, which gives a warning. With `orthogonal`, minimise ``-|A X|**2 + l1 * sum(abs(X))`` over
    orthonormal columns instead. Neither problem is convex: the result is a stationary point that
    depends on the start. Memory is proportional to the size of `A`.

    Parameters
    ----------
    A : array_like, shape (*batch, m, n)
        Used as given: centre and scale it first. The misfit grows with the fourth power of the
        scale, and without `orthogonal`, convergence is slow where it dwarfs the penalty. With
        ``norm(A.T @ A) = 10``, `l1` from 0.01 to 1 works well.
    n_components : int
        At most ``n``.
    l1 : float or array_like, shape (*batch)
    orthogonal : bool
    x0 : array_like, shape (*batch, n, n_components), optional
        By default, the leading right singular vectors.
    rng : int or numpy.random.Generator, optional
        Draws the start of the components beyond the ``m`` that have singular vectors.
    method : {"proximal_gradient"}, optional
    step : rprox.steps.Step, optional
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result
        ``x`` has shape ``(*batch, n, n_components)``.

    Examples
    --------
    >>> A = rp.datasets.make_sparse_pca(100, rng=0)
    >>> result = rp.sparse_pca(A, 5, 0.5)
    >>> result.x.shape, bool((result.x == 0).mean() > 0.5)
    ((100, 5), True)
    """
    choose(method, "proximal_gradient")
    penalty = L1(nonnegative(l1, "l1"))
    with bounded(threads):
        misfit = PCAMisfit(A, n_components)
    M = (Stiefel if orthogonal else Oblique)(*misfit._shape)
    variance = {
        "kind": "negative_variance",
        "scale": 1.0,
        "A": misfit._factor,
        "components": M.shape[1],
    }
    plan = descent(M, (variance,) if orthogonal else misfit._parts(M), penalty, step)
    if orthogonal and (step is None or isinstance(step, Spectral)):
        plan = with_handover(plan, [of_coordinates(penalty, M)], 10_000, in_forces=True)
    if x0 is None:
        x0 = M.project(misfit._leading_vectors(rng)) if orthogonal else misfit._leading_vectors(rng)
    result = solve(M, plan, x0, tol, max_iter, stop, callback, history, threads, progress)
    cosines = np.abs(np.triu(np.einsum("...ki,...kj->...ij", result.x, result.x), 1))
    if cosines.max(initial=0) > 0.99:
        first, second = np.unravel_index(np.argmax(cosines), cosines.shape)[-2:]
        warnings.warn(
            f"components {first} and {second} are near copies (cosine {cosines.max():.6g}); "
            "pass orthogonal=True",
            stacklevel=2,
        )
    return result


def standard_scale(A: Array) -> Array:
    """Scale a matrix, unless it is zero, to the published ``norm(A.T @ A) = 10``."""
    if not A.any():
        return A
    A = A / np.abs(A).max()  # fourth powers overflow early
    return np.asarray(A * np.sqrt(10 / core.gram_norm(A)))
