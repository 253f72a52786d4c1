"""Total-variation denoising."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import as_array, refuse_masks
from rprox._input.errors import OffManifoldError, off_manifold, refuse_batch_shapes, refuse_shape
from rprox._input.parameters import integer, nonnegative, require_callable, require_some_weight
from rprox._solvers.bundle import bundle
from rprox._solvers.plan import Plan
from rprox._solvers.run import Callback, Keywords, Stop, solve, stack_results
from rprox._solvers.subgradient import scheduled
from rprox._tasks.methods import choose
from rprox._tasks.neighbors import Neighbors, read_neighbors
from rprox._tasks.tv_model import TvModel, read_model
from rprox._types import Array
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.manifolds._power import Power
from rprox.result import ConvergenceWarning, Result, State
from rprox.terms._total_variation import variation_part

__all__ = ["denoise_tv"]


def denoise_tv(
    M: Manifold,
    data: ArrayLike,
    alpha: ArrayLike,
    *,
    beta: ArrayLike = 0.0,
    isotropic: bool = False,
    fidelity: str = "squared",
    x0: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    spacing: ArrayLike | None = None,
    positions: Sequence[ArrayLike] | ArrayLike | None = None,
    edges: ArrayLike | None = None,
    edge_weights: ArrayLike | None = None,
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

    `beta`, `isotropic` and `fidelity` vary that model. They need the default `method`, and a
    manifold with derivatives of its log. With any of them the residual is the duality gap over
    the cost, so the default `tol` gives the cost to six digits.

    Parameters
    ----------
    M : Manifold
        The manifold of one sample. On a circle or under positive curvature, the result may be
        only a local minimum.
    data : array_like, shape (*batch, *grid, *M.shape)
        A signal, an image or a volume.
    alpha : float or array_like, shape (*batch)
    beta : float or array_like, shape (*batch)
        The weight of second differences, which keep ramps: ``log(x[i], x[i - 1]) + log(x[i],
        x[i + 1])`` along each axis, and the mixed one of each square. Only on a grid.
    isotropic : bool
        Let the differences of one order at a sample share one norm, which favours no axis. On a
        graph, it joins the edges that leave a node.
    fidelity : {"squared", "distance"}
        The second is ``sum(w * dist(x, data))``, which ignores outliers.
    x0 : array_like, shape (*batch, *grid, *M.shape), optional
        The start, such as the ``x`` for a neighbouring `alpha`. By default it is the data, and on
        circles and spheres smoothed data are tried too.
    weights : array_like, optional
        Broadcast to ``(*batch, *grid)`` and not normalised. A sample of weight 0 is missing: it
        may be NaN, and is filled in. Each connected part needs a sample of positive weight.
    mask : array_like of bool, optional
        Broadcast likewise. Where it is false, a sample is outside the domain: it has no edges,
        neither it nor its weight is checked, and it comes back unchanged.
    spacing : array_like, shape (len(grid),), optional
        The size of a voxel. A difference is divided by it once for each order.
    positions : sequence of array_like, optional
        In place of `spacing`: the increasing coordinates of the samples along each axis of the
        grid, or for a signal that one array. Differences are then divided differences, so a
        straight line costs no `beta`.
    edges : array_like of int, shape (E, 2), optional
        Pairs of neighbours, in place of the grid, which is then ``(N,)``. A pair counts as often
        as it is listed, and a self-loop costs nothing.
    edge_weights : array_like, shape (E,), optional
        Not negative. An edge costs ``alpha * edge_weights * dist``.
    batch_ndim : int
        The number of batch axes.
    method : {"linearized", "primal_dual", "cppa", "bundle"}, optional
        The default is the first, which is exact for a signal of numbers. The residual of the first
        two is the largest violation of the optimality conditions at any sample or edge.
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
    >>> rp.denoise_tv(rp.Euclidean(), [0.0, 3.0, np.nan, 7.0], 1.0, mask=[1, 1, 0, 1]).x
    array([ 1.,  2., nan,  7.])
    >>> ramp = [1.0, 2.0, 9.0, 4.0, 5.0]
    >>> rp.denoise_tv(rp.Euclidean(), ramp, 0, beta=0.5, fidelity="distance").x.round(3)
    array([1., 2., 3., 4., 5.])
    """
    require_manifold(M)
    refuse_masks(data, "data", "pass data.data, and mask=~data.mask with one entry for each sample")
    data = as_array(data, "data")
    batch_ndim = integer(batch_ndim, "batch_ndim", 0)
    samples = data.shape[: max(data.ndim - len(M.shape), 0)]
    grid = samples[batch_ndim:]
    if not grid or 0 in grid or data.shape != samples + tuple(M.shape):
        raise ValueError(
            f"data must have {batch_ndim} batch axes, at least one grid axis that is not empty, "
            f"and then the shape {M.shape}, but has shape {data.shape}{M._explain_shape(data)}"
        )
    inside = None if mask is None else _read_mask(mask, samples)
    neighbors = read_neighbors(grid, spacing, positions, edges, edge_weights)
    method = choose(method, "linearized", "primal_dual", "cppa", "bundle")
    image = _Image(
        M,
        data,
        read_model(M, neighbors, method, alpha, beta, isotropic, fidelity),
        None if weights is None else _read_weights(weights, inside, samples),
        neighbors,
        method,
        None if x0 is None else _read_start(x0, data.shape[batch_ndim:]),
    )
    keywords = Keywords(tol, max_iter, stop, callback, history, threads, progress)
    complaints: list[str] = []
    try:
        if inside is None or inside.all():
            result = image.denoise(keywords, complaints.append)
        else:
            result = image.denoise_within(inside, keywords, complaints.append)
    except OffManifoldError as error:
        raise image.refusal(inside, error) from None
    if complaints:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


_REMEDY = (
    ". To leave such samples out of the picture, unchanged, pass mask=M.contains(data); "
    "to fill them in from their neighbours, pass weights=M.contains(data)"
)


@dataclasses.dataclass(frozen=True)
class _Image:
    M: Manifold
    data: Array
    model: TvModel
    weights: Array | None
    neighbors: Neighbors
    method: str
    x0: Array | None

    @property
    def batch(self) -> tuple[int, ...]:
        return self._batch_of(self.data)

    @property
    def whole_batch(self) -> tuple[int, ...]:
        starts = () if self.x0 is None else self._batch_of(self.x0)
        try:
            return np.broadcast_shapes(self.batch, self.model.batch, starts)
        except ValueError:
            alpha, beta = map(np.shape, self.model[:2])
            named = [("data", self.batch), ("alpha", alpha), ("beta", beta), ("x0", starts)]
            refuse_batch_shapes(named, ())

    def _batch_of(self, points: Array) -> tuple[int, ...]:
        return points.shape[: points.ndim - len(self.M.shape) - len(self.neighbors.grid)]

    def denoise(self, keywords: Keywords, warn: Callable[[str], None]) -> Result:
        weights = self.weights
        if weights is not None:
            largest = weights.max(axis=tuple(range(len(self.batch), weights.ndim)))
            require_some_weight(np.asarray(largest), "over the samples")
            weights = np.ascontiguousarray(weights)
        graph = {"base": self.M, **self.neighbors._asdict()}
        samples = {**graph, "data": self.data, "weights": weights}
        power = Power(self.M, *self.neighbors.grid)
        fidelity = ({"kind": "fidelity", "scale": 1.0, **samples},)
        f = (*fidelity, variation_part(graph, self.model.alpha, self.model.beta))
        solver = {"kind": "denoising", "single_steps": self.method == "primal_dual"}
        plan = Plan(self.method, solver | self.model._asdict() | samples, fidelity)
        if self.method == "cppa":
            plan = scheduled("cyclic_proximal_point", f, None)
        elif self.method == "bundle":
            plan = bundle(power, f, beta=0.001)
        return solve(power, plan, self.x0, *keywords, warn)

    def denoise_within(
        self, mask: Array, keywords: Keywords, warn: Callable[[str], None]
    ) -> Result:
        """Solve on the samples inside alone. Problems with different masks go one by one."""
        first = mask[(0,) * len(self.batch)]
        if not mask.any(axis=tuple(range(len(self.batch), mask.ndim))).all():
            raise ValueError("mask is false everywhere: at least one sample is needed")
        if self.batch and not (mask == first).all():
            batch = self.whole_batch
            results = [
                self._problem(batch, index).denoise_within(
                    self._pick(mask, batch, index), _watching(keywords, index=index), warn
                )
                for index in np.ndindex(batch)
            ]
            return stack_results(results, batch)
        inside = (slice(None),) * len(self.batch) + (first,)
        tissue = dataclasses.replace(
            self,
            data=self.data[inside],
            weights=None if self.weights is None else self.weights[inside],
            neighbors=self.neighbors.within(first),
            x0=None if self.x0 is None else self.x0[(..., first, *map(slice, self.M.shape))],
        )
        restore = functools.partial(self._restore, first)
        result = tissue.denoise(_watching(keywords, restore=restore), warn)
        result.x = restore(result.x)
        return result

    def _restore(self, mask: Array, x: Array, index: tuple[int, ...] | None = None) -> Array:
        """Put the solution, or one problem's iterate, back among the samples outside."""
        batch = self.whole_batch
        around = self._pick(self.data, batch, index or ())
        full = (around if x.dtype.kind == "c" else around.real).astype(x.dtype, order="C")
        full[(slice(None),) * (0 if index else len(batch)) + (mask,)] = x
        return full

    def _pick(self, array: Array, batch: tuple[int, ...], index: tuple[int, ...]) -> Array:
        return np.asarray(np.broadcast_to(array, batch + array.shape[len(self.batch) :])[index])

    def _problem(self, batch: tuple[int, ...], index: tuple[int, ...]) -> "_Image":
        shape = batch + self.data.shape[len(self.batch) :]
        return dataclasses.replace(
            self,
            data=self._pick(self.data, batch, index),
            model=self.model.pick(batch, index),
            x0=None if self.x0 is None else np.broadcast_to(self.x0, shape)[index],
            weights=None if self.weights is None else self._pick(self.weights, batch, index),
        )

    def refusal(self, mask: Array | None, error: OffManifoldError) -> OffManifoldError:
        """Word the error for the samples in use that are off the manifold, with their indices."""
        if self.x0 is not None and str(error).startswith("x0"):
            bad = ~np.asarray(core.contains(self.M, self.x0))
            if mask is not None:
                bad &= mask if mask.shape == bad.shape else mask.any(tuple(range(len(self.batch))))
            first, count = int(np.argmax(bad)), int(bad.sum())
            return off_manifold(self.M, "x0", self.x0, first, count, error.defect)
        bad = ~np.asarray(core.contains(self.M, self.data))
        for used in (mask, self.weights):
            bad &= True if used is None else used > 0
        first, count = int(np.argmax(bad)), int(bad.sum())
        return off_manifold(self.M, "data", self.data, first, count, error.defect, _REMEDY)


def _watching(
    keywords: Keywords,
    index: tuple[int, ...] | None = None,
    restore: Callable[[Array, tuple[int, ...]], Array] | None = None,
) -> Keywords:
    """Show a callback the whole image, and its place in the whole batch."""
    callback = keywords.callback
    if callback is None:
        return keywords
    require_callable(callback, "callback")

    def watch(state: State) -> object:
        x = state.x if restore is None else restore(state.x, state.index)
        return callback(dataclasses.replace(state, x=x, index=index or state.index))

    return keywords._replace(callback=watch)


def _per_sample(value: ArrayLike, name: str, samples: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(value, samples)
    except ValueError:
        raise ValueError(
            f"{name} must broadcast to shape {samples}, but has shape {np.shape(value)}"
        ) from None


def _read_weights(weights: ArrayLike, inside: Array | None, samples: tuple[int, ...]) -> Array:
    if inside is not None and np.ndim(weights):
        weights = np.where(inside, _per_sample(as_array(weights, "weights"), "weights", samples), 0)
    return _per_sample(nonnegative(weights, "weights"), "weights", samples)


def _read_start(x0: ArrayLike, shape: tuple[int, ...]) -> Array:
    if isinstance(x0, Result):
        raise TypeError("x0 must be an array, not a Result; pass its x")
    start = as_array(x0, "x0")
    if start.shape[-len(shape) :] != shape:
        refuse_shape("x0", start, shape)
    return start


def _read_mask(mask: ArrayLike, samples: tuple[int, ...]) -> Array:
    given = as_array(mask, "mask")
    if given.dtype != bool and not ((given == 0) | (given == 1)).all():
        raise ValueError("mask must hold booleans, or 0 and 1; other factors are weights")
    return _per_sample(given != 0, "mask", samples)
