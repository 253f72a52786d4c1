"""From recordings to covariances of full rank."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from rprox._compiled.threads import bounded
from rprox._input import spectra
from rprox._input.arrays import as_array
from rprox._input.errors import points_named
from rprox._tasks.features import Shrinkage, covariances
from rprox._tasks.shrinkage import read_matrices, subspace
from rprox._types import Array
from rprox.sklearn._points import unstacked

__all__ = ["CommonSubspace", "Covariances"]


class _MatrixTransformer(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


class Covariances(_MatrixTransformer):
    """Turn recordings into their `rprox.covariances`. There is nothing to learn.

    ``X`` has shape ``(N, ..., channels, times)``, or is a list of N recordings of any lengths.

    Parameters
    ----------
    shrinkage, target, center
        Passed to `rprox.covariances`.
    threads : int, optional

    Examples
    --------
    >>> signals = rp.datasets.make_eeg(3, rng=0).signals
    >>> rp.sklearn.Covariances("oas").fit_transform([signals[0], signals[1, :, :300]]).shape
    (2, 22, 22)
    """

    def __init__(
        self,
        shrinkage: Shrinkage = None,
        target: Literal["identity", "diagonal"] = "identity",
        *,
        center: bool = True,
        threads: int | None = None,
    ) -> None:
        self.shrinkage = shrinkage
        self.target = target
        self.center = center
        self.threads = threads

    def fit(self, X: Any, y: Any = None) -> "Covariances":
        """Record the number of channels."""
        self.n_features_in_ = _recordings(X)[0].shape[-2]
        return self

    def transform(self, X: Any) -> Array:
        """Return the covariances ``(N, ..., channels, channels)``."""
        recordings = _recordings(X)
        channels = recordings[0].shape[-2]
        if channels != getattr(self, "n_features_in_", channels):
            raise ValueError(f"X has {channels} channels, but {self.n_features_in_} were fitted")
        with bounded(self.threads):
            if isinstance(recordings, np.ndarray):
                return self._estimate(recordings, "X")
            return np.stack([self._estimate(each, f"X[{k}]") for k, each in enumerate(recordings)])

    def _estimate(self, signals: Array, name: str) -> Array:
        with points_named(name, "signals"):
            return covariances(
                signals, shrinkage=self.shrinkage, target=self.target, center=self.center
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


def _recordings(X: Any) -> Array | list[Array]:
    listed = isinstance(X, (list, tuple)) or getattr(X, "dtype", None) == np.dtype(object)
    recordings = [as_array(each, "X") for each in X] if listed else as_array(unstacked(X), "X")
    first = recordings[0].shape if np.iterable(recordings) and len(recordings) else ()
    if len(first) < 2:
        raise ValueError("X must be at least one recording of shape (channels, times)")
    for k, each in enumerate(recordings if listed else ()):
        if each.shape[:-1] != first[:-1]:
            raise ValueError(
                f"X[{k}] has shape {each.shape} and X[0] has {first}, but only the last axis, "
                "time, may differ; transpose series of shape (times, channels)"
            )
    return recordings


class CommonSubspace(_MatrixTransformer):
    """Restrict covariances ``(N, ..., n, n)`` to their `rprox.common_subspace`.

    Parameters
    ----------
    rank : int, optional

    Attributes
    ----------
    basis_, patterns_ : ndarray, shape (n, rank_)
        The first takes channels to the subspace, and the second takes them back.
    rank_ : int

    Examples
    --------
    >>> rp.sklearn.CommonSubspace().fit_transform([np.ones((3, 3)), 2 * np.ones((3, 3))]).shape
    (2, 1, 1)
    """

    def __init__(self, rank: int | None = None) -> None:
        self.rank = rank

    def fit(self, X: ArrayLike, y: Any = None) -> "CommonSubspace":
        """Find the subspace."""
        self.basis_, self.patterns_, self.rank_ = subspace(unstacked(X), self.rank, "X")
        self.n_features_in_ = len(self.basis_)
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the matrices ``(N, ..., rank_, rank_)``."""
        check_is_fitted(self)
        return _change_basis(X, self.basis_)

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Return the covariances ``(N, ..., n, n)`` of the channels."""
        check_is_fitted(self)
        return _change_basis(X, spectra.adjoint(self.patterns_))


def _change_basis(X: ArrayLike, basis: Array) -> Array:
    matrices = read_matrices(unstacked(X), "X")[0]
    if matrices.shape[-1] != len(basis):
        raise ValueError(f"X must be matrices of size {len(basis)}, but has shape {matrices.shape}")
    return spectra.restricted(matrices, basis)
