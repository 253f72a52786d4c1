"""Points as feature vectors."""

from typing import Any, Literal

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from rprox._compiled.threads import bounded
from rprox._input.errors import points_named
from rprox._tasks.features import count_features, from_tangent_features, tangent_features
from rprox._types import Array
from rprox.manifolds._interface import Manifold
from rprox.sklearn._points import center_function, default_manifold, read_points, read_weights

__all__ = ["TangentSpace"]


class TangentSpace(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Turn points into their `rprox.tangent_features` at the centre of the training set.

    Parameters
    ----------
    manifold : Manifold, optional
        By default as in `NearestCentroid`.
    centroid : {"mean", "median"}
    tol : float
    threads : int, optional

    Attributes
    ----------
    manifold_ : Manifold
    reference_ : ndarray, shape manifold.shape

    Examples
    --------
    >>> rp.sklearn.TangentSpace().fit_transform(rp.datasets.load_emg().covariances).shape
    (3633, 36)
    """

    def __init__(
        self,
        manifold: Manifold | None = None,
        centroid: Literal["mean", "median"] = "mean",
        *,
        tol: float = 1e-8,
        threads: int | None = None,
    ) -> None:
        self.manifold = manifold
        self.centroid = centroid
        self.tol = tol
        self.threads = threads

    def fit(
        self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> "TangentSpace":
        """Find the centre of points ``(N, *manifold.shape)``."""
        center = center_function(self.centroid)
        points = read_points(self, X, self.manifold, True, sample_weight is not None)
        manifold, weights = (
            self.manifold or default_manifold(points),
            read_weights(sample_weight, len(points)),
        )
        with points_named("X", "points"):
            result = center(manifold, points, weights=weights, tol=self.tol, threads=self.threads)
        self.manifold_, self.reference_ = manifold, result.x
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the features ``(N, manifold.dim)``."""
        check_is_fitted(self)
        points = read_points(self, X, self.manifold_, False)
        with bounded(self.threads), points_named("X", "points"):
            return tangent_features(self.manifold_, points, self.reference_)

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Return the points ``(N, *manifold.shape)`` that have these features."""
        check_is_fitted(self)
        with bounded(self.threads):
            return from_tangent_features(self.manifold_, X, self.reference_)

    @property
    def _n_features_out(self) -> int:
        return count_features(self.manifold_, self.reference_)
