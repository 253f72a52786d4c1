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
from sklearn.utils.validation import (
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from rprox._compiled.threads import bounded
from rprox._input.arrays import as_array, from_tensors, refuse_masks
from rprox._input.errors import refuse_result_shape
from rprox._input.parameters import nonnegative
from rprox._tasks.centers import mean, median
from rprox._types import Array
from rprox.manifolds._euclidean import Euclidean
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.manifolds._positive_definite import HPD, SPD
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
        By default `SPD` or `HPD` for a stack of matrices, and `Euclidean` for rows of features.
    centroid : {"mean", "median"}
    penalty : Term, optional
    tol : float
        The last two are passed to `rprox.mean` or `rprox.median`.
    threads : int, optional
        For fitting and predicting.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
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
        if self.centroid not in ("mean", "median"):
            raise ValueError(f'centroid must be "mean" or "median", not {self.centroid!r}')
        points, labels = (
            self._read(X, self.manifold, True),
            column_or_1d(from_tensors(y), warn=True),
        )
        check_classification_targets(labels)
        check_consistent_length(points, labels)
        matrices = HPD if points.dtype.kind == "c" else SPD
        manifold = self.manifold or (
            matrices(points.shape[-1]) if points.ndim == 3 else Euclidean(*points.shape[1:])
        )
        classes, groups = np.unique(labels, return_inverse=True)
        center = mean if self.centroid == "mean" else median
        result = center(
            manifold,
            points,
            weights=None if sample_weight is None else _class_weights(sample_weight, labels),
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
        check_is_fitted(self)
        points = self._read(X, self.manifold_, False)
        with bounded(self.threads):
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

    @property
    def _n_features_out(self) -> int:
        return len(self.classes_)

    def _read(self, X: ArrayLike, manifold: Manifold | None, fitting: bool) -> Array:
        """Return one stack of points, after recording or checking the columns of a table."""
        refuse_masks(X, "X")
        X = from_tensors(X)
        if manifold is not None:
            require_manifold(manifold)
        if (np.asarray(X).ndim < 3) if manifold is None else len(manifold.shape) == 1:
            # float32 stays, since points are checked at the precision of their dtype.
            points = validate_data(self, X, dtype=[np.float64, np.float32], reset=fitting)
        else:
            points = as_array(validate_data(self, X, skip_check_array=True, reset=fitting), "X")
        if manifold is not None and (points.ndim == 0 or points.shape[1:] != tuple(manifold.shape)):
            raise ValueError(
                f"X must be N points of shape {manifold.shape}, but has shape {points.shape}"
            )
        return np.asarray(points)


def _class_weights(sample_weight: ArrayLike, labels: Array) -> Array:
    weights = np.asarray(nonnegative(sample_weight, "sample_weight"))
    if weights.shape != labels.shape:
        refuse_result_shape("sample_weight", weights, labels.shape)
    weightless = np.setdiff1d(labels, labels[weights > 0])
    if weightless.size:
        raise ValueError(f"sample_weight is zero for every point of the class {weightless[0]}")
    return weights
