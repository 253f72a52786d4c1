"""Total-variation denoising."""

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array
from rprox._input.parameters import integer, nonnegative, require_some_weight
from rprox._solvers.bundle import bundle
from rprox._solvers.run import Callback, Problem, Stop, solve
from rprox._solvers.subgradient import scheduled
from rprox._tasks.methods import choose
from rprox._types import Array
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.manifolds._power import Power
from rprox.result import Result
from rprox.terms._total_variation import TotalVariation

__all__ = ["denoise_tv"]


def denoise_tv(
    M: Manifold,
    data: ArrayLike,
    alpha: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    batch_ndim: int = 0,
    method: str | None = None,
    tol: float = 1e-6,
    max_iter: int = 100_000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``sum(w * dist(x, data)**2) / 2 + alpha * (sum of distances between neighbours)``.

    Parameters
    ----------
    M : Manifold
        The manifold of one sample. Under positive curvature the result is a stationary point.
    data : array_like, shape (*batch, *grid, *M.shape)
        A signal, an image or a volume.
    alpha : float or array_like, shape (*batch)
    weights : array_like, optional
        Broadcast to ``(*batch, *grid)`` and not normalised. A sample of weight 0 is missing,
        and may be NaN.
    batch_ndim : int
        The number of batch axes.
    method : {"primal_dual", "cppa", "bundle"}, optional
        The residual of the default, the first, is the largest violation of the optimality
        conditions at any sample or edge, relative to the mean weight.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result
        ``x`` has the shape of `data`.

    Examples
    --------
    >>> rp.denoise_tv(rp.Euclidean(), [0.0, 0.0, 3.0], 1.0).x.round(4)
    array([0.5, 0.5, 2. ])
    """
    require_manifold(M)
    data = as_array(data, "data")
    batch_ndim = integer(batch_ndim, "batch_ndim", 0)
    samples = data.shape[: max(data.ndim - len(M.shape), 0)]
    grid = samples[batch_ndim:]
    if not grid or 0 in grid or data.shape != samples + tuple(M.shape):
        raise ValueError(
            f"data must have {batch_ndim} batch axes, at least one grid axis that is not empty, "
            f"and then the shape {M.shape}, but has shape {data.shape}{M._explain_shape(data)}"
        )
    alpha = nonnegative(alpha, "alpha")
    image = {
        "base": M,
        "grid": grid,
        "data": data,
        "weights": None if weights is None else _sample_weights(weights, samples, batch_ndim),
    }
    power, fidelity = Power(M, *grid), ({"kind": "fidelity", "scale": 1.0, **image},)
    f = fidelity + TotalVariation(alpha)._parts(power)
    name = choose(method, "primal_dual", "cppa", "bundle")
    problem: Problem = {"kind": "primal_dual_tv", "alpha": alpha, **image}, fidelity, None
    if name == "cppa":
        problem = scheduled("cyclic_proximal_point", f, None)
    elif name == "bundle":
        problem = bundle(power, f, beta=0.001)
    return solve(power, problem, None, tol, max_iter, stop, callback, history, threads, progress)


def _sample_weights(weights: ArrayLike, samples: tuple[int, ...], batch_ndim: int) -> Array:
    given = np.asarray(nonnegative(weights, "weights"))
    try:
        full = np.broadcast_to(given, samples)
    except ValueError:
        raise ValueError(
            f"weights must broadcast to shape {samples}, but has shape {given.shape}"
        ) from None
    largest = full.max(axis=tuple(range(batch_ndim, full.ndim)))
    require_some_weight(np.asarray(largest), "over the samples")
    return np.ascontiguousarray(full)
