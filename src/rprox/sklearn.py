"""scikit-learn estimators. Needs the ``sklearn`` extra."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rprox._centers import mean, median
from rprox._extras import require
from rprox._input import as_array, refuse_masks
from rprox._sparse_pca import sparse_pca
from rprox._types import Array, Seed
from rprox.manifold import Manifold
from rprox.manifolds import HPD, SPD, Euclidean
from rprox.terms import Term

require("sklearn", "sklearn")

from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

__all__ = ["NearestCentroid", "SparsePCA"]


class NearestCentroid(ClassifierMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Assign each point to the class with the nearest Riemannian mean or median.

    Parameters
    ----------
    manifold : Manifold, optional
        By default `SPD` or `HPD` for a stack of matrices, and `Euclidean` for rows of features.
    centroid : {"mean", "median"}
    penalty : Term, optional
    tol : float
    threads : int, optional
        The last three are passed to `rprox.mean` or `rprox.median`.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
    centroids_ : ndarray, shape (n_classes, *manifold.shape)
    manifold_ : Manifold

    Examples
    --------
    >>> X, y, _ = rp.datasets.load_emg()
    >>> rp.sklearn.NearestCentroid(rp.SPD(8)).fit(X, y).predict(X[:4]).shape
    (4,)
    """

    def __init__(
        self,
        manifold: Manifold | None = None,
        *,
        centroid: Literal["mean", "median"] = "mean",
        penalty: Term | None = None,
        tol: float = 1e-8,
        threads: int | None = None,
    ) -> None:
        self.manifold = manifold
        self.centroid = centroid
        self.penalty = penalty
        self.tol = tol
        self.threads = threads

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "NearestCentroid":
        """Compute the centroids of points ``(N, *manifold.shape)`` with labels ``(N,)``."""
        if self.centroid not in ("mean", "median"):
            raise ValueError(f'centroid must be "mean" or "median", not {self.centroid!r}')
        points, labels = as_array(X, "X"), column_or_1d(y, warn=True)
        check_classification_targets(labels)
        matrices = HPD if points.dtype.kind == "c" else SPD
        manifold = self.manifold or (
            matrices(points.shape[-1]) if points.ndim == 3 else Euclidean(*points.shape[1:])
        )
        center = mean if self.centroid == "mean" else median
        result = center(
            manifold,
            _one_stack(points, manifold),
            weights=sample_weight,
            groups=labels,
            penalty=self.penalty,
            tol=self.tol,
            threads=self.threads,
        )
        self.manifold_, self.classes_, self.centroids_ = manifold, np.unique(labels), result.x
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the distances ``(N, n_classes)`` to the centroids."""
        check_is_fitted(self)
        points = _one_stack(as_array(X, "X"), self.manifold_)
        return self.manifold_.pairwise_dist(self.centroids_, points).T

    def predict(self, X: ArrayLike) -> Array:
        """Return the class ``(N,)`` of the nearest centroid."""
        nearest = self.transform(X).argmin(axis=1)
        return np.asarray(self.classes_[nearest])

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the softmax ``(N, n_classes)`` of minus the squared distances."""
        squares = self.transform(X) ** 2
        odds = np.exp(squares.min(axis=1, keepdims=True) - squares)
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def _one_stack(points: Array, manifold: Manifold) -> Array:
    if points.ndim == 0 or points.shape[1:] != tuple(manifold.shape):
        raise ValueError(
            f"X must be N points of shape {manifold.shape}, but has shape {points.shape}"
        )
    return points


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Sparse unit-length components of the centred data, by `rprox.sparse_pca`.

    Parameters
    ----------
    n_components : int
    l1 : float
        The misfit grows with the fourth power of the data's scale, so tune this to that scale.
    tol, max_iter, threads
        Passed to `rprox.sparse_pca`.
    random_state : int or numpy.random.Generator, optional
        Used only if there are more components than samples.

    Attributes
    ----------
    components_ : ndarray, shape (n_components, n_features)
    mean_ : ndarray, shape (n_features,)
    n_iter_ : int

    Examples
    --------
    >>> A = rp.datasets.make_sparse_pca(50, rng=0)
    >>> rp.sklearn.SparsePCA(3, l1=0.5).fit_transform(A).shape
    (20, 3)
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        l1: float = 1.0,
        tol: float = 1e-7,
        max_iter: int = 100_000,
        threads: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.l1 = l1
        self.tol = tol
        self.max_iter = max_iter
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: Any = None) -> "SparsePCA":
        """Find the components of ``(n_samples, n_features)`` data."""
        refuse_masks(X, "X")  # scikit-learn would drop a mask
        data = validate_data(self, X, dtype=np.float64, ensure_min_features=2)
        self.mean_ = data.mean(axis=0)
        result = sparse_pca(
            data - self.mean_,
            self.n_components,
            self.l1,
            rng=self.random_state,
            tol=self.tol,
            max_iter=self.max_iter,
            threads=self.threads,
        )
        self.components_, self.n_iter_ = result.x.T, result.nit
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the projections ``(n_samples, n_components)`` on the components."""
        check_is_fitted(self)
        refuse_masks(X, "X")
        data = validate_data(self, X, dtype=np.float64, reset=False)
        return np.asarray((data - self.mean_) @ self.components_.T)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)
