"""Clustering on a manifold."""

import warnings
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted

from rprox._compiled import core
from rprox._compiled.threads import bounded
from rprox._input.arrays import as_array
from rprox._input.errors import points_named
from rprox._input.parameters import integer
from rprox._types import Array
from rprox.manifolds._interface import Manifold
from rprox.result import ConvergenceWarning
from rprox.sklearn._points import (
    center_function,
    default_manifold,
    random_generator,
    read_points,
    read_weights,
)
from rprox.terms._distances import Distances
from rprox.terms._interface import Term

__all__ = ["KMeans"]


class _Clustering(NamedTuple):
    centers: Array
    inertia: float
    iterations: int
    settled: bool


class KMeans(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    ClusterMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
):
    """Lloyd's method with Riemannian means or medians, until no point changes its cluster.

    A cluster that runs empty takes the point that is farthest from its centre.

    Parameters
    ----------
    n_clusters : int
    manifold : Manifold, optional
        By default as in `NearestCentroid`.
    centroid : {"mean", "median"}
    penalty : Term, optional
        On each centre; `L1` makes them sparse.
    init : {"k-means++", "random"} or array_like, shape (n_clusters, *manifold.shape)
    n_init : int or "auto"
        The number of starts, of which the best is kept; "auto" is 3. Given centres are one start.
    max_iter : int
    tol : float
        Of the centres.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        None follows ``np.random.seed``.
    threads : int, optional

    Attributes
    ----------
    cluster_centers_ : ndarray, shape (n_clusters, *manifold.shape)
    labels_ : ndarray, shape (N,)
        -1 for a point of weight 0 that is not on the manifold.
    inertia_ : float
        The weighted sum of the squared distances to the centres, or for medians of the distances.
    manifold_ : Manifold
    n_iter_ : int

    Examples
    --------
    >>> model = rp.sklearn.KMeans(2, rp.Circle(), init=[0.0, 2.0]).fit([0.1, 3.0, -3.0, -0.1])
    >>> model.labels_
    array([0, 1, 1, 0])
    """

    def __init__(
        self,
        n_clusters: int = 8,
        manifold: Manifold | None = None,
        *,
        centroid: Literal["mean", "median"] = "mean",
        penalty: Term | None = None,
        init: str | ArrayLike = "k-means++",
        n_init: int | Literal["auto"] = "auto",
        max_iter: int = 300,
        tol: float = 1e-8,
        random_state: Any = None,
        threads: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.manifold = manifold
        self.centroid = centroid
        self.penalty = penalty
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.threads = threads

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> "KMeans":
        """Cluster points ``(N, *manifold.shape)``."""
        center_function(self.centroid)
        points = read_points(self, X, self.manifold, True, sample_weight is not None)
        M, weights = (
            self.manifold or default_manifold(points),
            read_weights(sample_weight, len(points)),
        )
        weights = np.ones(len(points)) if weights is None else weights
        with bounded(self.threads):
            valid = np.asarray(core.contains(M, points))
            if not valid[weights > 0].all():
                with points_named("X", "points"):
                    Distances(points, weights).value(M, points[np.argmax(valid)])
            used = slice(None) if weights.all() else weights > 0
            runs = [
                self._run(M, points[used], weights[used], start)
                for start in self._starts(M, points[used], weights[used])
            ]
            best = min(runs, key=lambda run: run.inertia)
            self.labels_ = np.full(len(points), -1)
            self.labels_[valid] = M.nearest(points if valid.all() else points[valid], best.centers)[
                1
            ][:, 0]
        self.manifold_, self.cluster_centers_ = M, best.centers
        self.inertia_, self.n_iter_ = best.inertia, best.iterations
        found = len(np.unique(self.labels_[used]))
        if found < self.n_clusters:
            warnings.warn(
                f"only {found} clusters are distinct: points or penalised centres coincide",
                ConvergenceWarning,
                2,
            )
        elif not best.settled:
            warnings.warn(
                f"points still change clusters after max_iter={self.max_iter}",
                ConvergenceWarning,
                2,
            )
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the distances ``(N, n_clusters)`` to the centres."""
        check_is_fitted(self)
        points = read_points(self, X, self.manifold_, False)
        with bounded(self.threads), points_named("X", "P"):
            return self.manifold_.pairwise_dist(points, self.cluster_centers_)

    def predict(self, X: ArrayLike) -> Array:
        """Return the index ``(N,)`` of the nearest centre."""
        return self._nearest(X)[1][:, 0]

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the inertia of these points."""
        costs = self._nearest(X)[0][:, 0] ** self._power
        weights = read_weights(sample_weight, len(costs))
        return -float(np.sum(costs if weights is None else weights * costs))

    def _nearest(self, X: ArrayLike) -> tuple[Array, Array]:
        check_is_fitted(self)
        points = read_points(self, X, self.manifold_, False)
        with bounded(self.threads), points_named("X", "P"):
            return self.manifold_.nearest(points, self.cluster_centers_)

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    @property
    def _power(self) -> int:
        return 2 if self.centroid == "mean" else 1

    def _starts(self, M: Manifold, points: Array, weights: Array) -> list[Array]:
        count = integer(self.n_clusters, "n_clusters")
        if count > len(points):
            raise ValueError(
                f"n_samples={len(points)} of positive weight are fewer than n_clusters={count}"
            )
        if not isinstance(self.init, str):
            centers = as_array(self.init, "init")
            if centers.shape != (count, *M.shape):
                raise ValueError(
                    f"init must have shape {(count, *M.shape)}, but has shape {centers.shape}"
                )
            with points_named("init", "P"):
                M.pairwise_dist(centers, centers[:0])
            return [core.project(M, centers)]
        if self.init not in ("k-means++", "random"):
            raise ValueError(
                f'init must be "k-means++", "random" or the centres, not {self.init!r}'
            )
        rng = random_generator(self.random_state)
        # In an order of their own, so that neither shuffling nor repeating points changes the draw.
        flat = points.reshape(len(points), -1).real
        order = np.lexsort((flat.sum(axis=1), flat[:, 0]))
        # Greedy k-means++ keeps the best of a few draws for each centre.
        draws = 2 + int(2 * np.log(count)) if self.init == "k-means++" else 1
        starts = []
        for _ in range(3 if self.n_init == "auto" else integer(self.n_init, "n_init")):
            chosen: list[int] = []
            costs = np.full(len(points), np.inf)
            for _ in range(count):
                odds = costs if self.init == "k-means++" and chosen else costs > 0
                totals = np.cumsum((weights * odds if odds.any() else weights)[order])
                levels = (1 - rng.random(draws if chosen else 1)) * totals[-1]
                drawn = order[np.searchsorted(totals, levels)]
                after = np.minimum(costs, M.pairwise_dist(points[drawn], points) ** self._power)
                best = np.argmin(after @ weights)
                chosen.append(drawn[best])
                costs = after[best]
            starts.append(core.project(M, points[chosen]))
        return starts

    def _run(self, M: Manifold, points: Array, weights: Array, centers: Array) -> _Clustering:
        """Bounds on the two nearest distances spare most of them (Hamerly 2010)."""
        count, labels = len(centers), np.full(len(points), -1)
        near, far = np.full(len(points), np.inf), np.zeros(len(points))
        for iteration in range(integer(self.max_iter, "max_iter") + 1):
            previous, doubtful = labels.copy(), np.flatnonzero(near >= (1 - 1e-8) * far)
            distances, indices = M.nearest(points[doubtful], centers, min(2, count))
            labels[doubtful], near[doubtful], far[doubtful] = (
                indices[:, 0],
                distances[:, 0],
                distances[:, -1],
            )
            if len(np.unique(labels)) < count:
                far[_fill_empty(labels, M.nearest(points, centers)[0][:, 0], count)] = 0
            changed = labels != previous
            if not changed.any() or iteration == self.max_iter:
                break
            result = center_function(self.centroid)(
                M,
                points,
                weights=weights,
                groups=labels,
                penalty=self.penalty,
                tol=self.tol,
                x0=centers if M.curvature_bounds[1] > 0 else None,
            )
            if result.fun.shape != (count,):
                raise ValueError(
                    "penalty must be the same for every cluster, or have one entry for each"
                )
            shifts, centers = core.dist(M, centers, result.x), result.x
            near += shifts[labels]
            far -= shifts.max()
        inertia = weights @ M.nearest(points, centers)[0][:, 0] ** self._power
        return _Clustering(centers, float(inertia), iteration, not changed.any())


def _fill_empty(labels: Array, distances: Array, count: int) -> list[int]:
    """Give each empty cluster the farthest point that its own can spare, and return those."""
    sizes, moved = np.bincount(labels, minlength=count), []
    farthest = iter(np.argsort(-distances, kind="stable"))
    for cluster in np.flatnonzero(sizes == 0):
        moved.append(next(int(i) for i in farthest if sizes[labels[i]] > 1))
        sizes[labels[moved[-1]]] -= 1
        labels[moved[-1]] = cluster
    return moved
