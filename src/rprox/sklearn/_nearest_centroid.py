"""Classification by the nearest mean or median."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d

from rprox._compiled.threads import bounded
from rprox._input.arrays import read_labels
from rprox._input.errors import points_named
from rprox._types import Array
from rprox.manifolds._interface import Manifold
from rprox.sklearn._points import center_function, default_manifold, read_points, read_weights
from rprox.terms._interface import Term

__all__ = ["NearestCentroid"]


class NearestCentroid(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    ClassifierMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
):
    """Assign each point to the class with the nearest Riemannian mean or median.

    Parameters
    ----------
    manifold : Manifold, optional
        By default `SPD` or `HPD` for a matrix per sample, their `Power` for a stack of covariances
        per sample, and otherwise `Euclidean`.
    centroid : {"mean", "median"}
    penalty : Term, optional
    tol : float
        The last two are passed to `rprox.mean` or `rprox.median`.
    threads : int, optional
        For fitting and predicting.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
        A class whose sample weights are all zero is absent.
    centroids_ : ndarray, shape (n_classes, *manifold.shape)
    manifold_ : Manifold
    n_features_in_ : int
        The length of a point's first axis.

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
        center = center_function(self.centroid)
        points = read_points(self, X, self.manifold, True, sample_weight is not None)
        labels = column_or_1d(y if y is None else read_labels(y, "y"), warn=True)
        check_classification_targets(labels)
        check_consistent_length(points, labels)
        weights = read_weights(sample_weight, len(labels))
        manifold = self.manifold or default_manifold(points)
        classes = np.unique(labels if weights is None else labels[weights > 0])
        # The points of an absent class have no weight, so they can join any other.
        groups = np.searchsorted(classes, labels) % max(len(classes), 1)
        with points_named("X", "points"):
            result = center(
                manifold,
                points,
                weights=weights,
                groups=groups,
                penalty=self.penalty,
                tol=self.tol,
                threads=self.threads,
            )
        if result.fun.shape != classes.shape:
            raise ValueError("penalty must be the same for every class, or have one entry for each")
        self.manifold_, self.classes_, self.centroids_ = manifold, classes, result.x
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the distances ``(N, n_classes)`` to the centroids."""
        return self._distances(X)

    def _distances(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        points = read_points(self, X, self.manifold_, False)
        with bounded(self.threads), points_named("X", "Q"):
            return self.manifold_.pairwise_dist(self.centroids_, points).T

    def predict(self, X: ArrayLike) -> Array:
        """Return the class ``(N,)`` of the nearest centroid."""
        nearest = self._distances(X).argmin(axis=1)
        return np.asarray(self.classes_[nearest])

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the softmax ``(N, n_classes)`` of minus the squared distances."""
        squares = self._distances(X) ** 2
        odds = np.exp(squares.min(axis=1, keepdims=True) - squares)
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))

    @property
    def _n_features_out(self) -> int:
        return len(self.classes_)
