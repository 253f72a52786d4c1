"""Covariances that see the waveform of an evoked response."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d

from rprox._compiled.threads import bounded
from rprox._input import spectra
from rprox._input.arrays import as_array, read_labels
from rprox._input.parameters import integer
from rprox._tasks.features import Shrinkage, checked, estimator, read_signals, refuse_non_finite
from rprox._types import Array
from rprox.sklearn._covariances import read_recordings
from rprox.sklearn._groups import pass_on_groups
from rprox.sklearn._points import MatrixTransformer

__all__ = ["EvokedCovariances"]

_BLOCK_BYTES = 2**21  # of stacked epochs, which then stay in the cache


class EvokedCovariances(MatrixTransformer):
    """Stack each epoch under the average responses of the classes, and take the covariance.

    This is pyRiemann's ``ERPCovariances``, and with `n_filters` its ``XdawnCovariances``.
    ``X`` has shape ``(N, channels, times)``.

    Parameters
    ----------
    n_filters : int, optional
        The number of xDAWN filters for each class, through which both parts pass. They raise the
        response over the rest of the signal, and keep the matrices small.
    classes : array_like, optional
        Those whose responses are used, in sorted order. By default all.
    shrinkage, target
        Passed to `rprox.covariances`.
    threads : int, optional

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
    evoked_ : ndarray, shape (rows, times)
        The responses, one under the other.
    filters_ : ndarray of shape (n_classes * n_filters, channels), or None

    Examples
    --------
    >>> X, y = rp.datasets.make_evoked(60, 8, rng=0)
    >>> rp.sklearn.EvokedCovariances(2, shrinkage="oas").fit_transform(X, y).shape
    (60, 8, 8)
    """

    def __init__(
        self,
        n_filters: int | None = None,
        *,
        classes: ArrayLike | None = None,
        shrinkage: Shrinkage = None,
        target: Literal["identity", "diagonal"] = "identity",
        threads: int | None = None,
    ) -> None:
        self.n_filters = n_filters
        self.classes = classes
        self.shrinkage = shrinkage
        self.target = target
        self.threads = threads

    def fit(self, X: ArrayLike, y: ArrayLike) -> "EvokedCovariances":
        """Average the epochs of each class, and find the filters."""
        epochs = _read_epochs(X)
        labels = column_or_1d(y if y is None else read_labels(y, "y"), warn=True)
        check_consistent_length(epochs, labels)
        classes = np.unique(labels if self.classes is None else np.asarray(self.classes))
        members = [labels == each for each in classes]
        if not members or not all(map(np.any, members)):
            raise ValueError(f"classes must be among those of y, {np.unique(labels).tolist()}")
        wide = np.result_type(epochs, float)
        evoked = np.array([epochs[rows].mean(axis=0, dtype=wide) for rows in members])
        if not np.isfinite(evoked).all():
            refuse_non_finite(epochs, "X")
        self.filters_ = None
        if self.n_filters is not None:
            with bounded(self.threads):
                filters = _xdawn(epochs, evoked, integer(self.n_filters, "n_filters"))
            self.filters_, evoked = np.concatenate(filters), filters @ evoked
        self.classes_, self.evoked_ = classes, np.concatenate(evoked)
        self.n_features_in_ = epochs.shape[1]
        own = self.n_features_in_ if self.filters_ is None else len(self.filters_)
        self._n_features_out = len(self.evoked_) + own
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the covariances ``(N, rows, rows)``."""
        check_is_fitted(self)
        epochs, (above, times) = _read_epochs(X), self.evoked_.shape
        if epochs.shape[1:] != (self.n_features_in_, times):
            raise ValueError(
                f"X has epochs of shape {epochs.shape[1:]}, but "
                f"{(self.n_features_in_, times)} was fitted"
            )
        estimate, rows = estimator(self.shrinkage, self.target, True), self._n_features_out
        length = min(max(_BLOCK_BYTES // (8 * rows * times), 16), len(epochs))
        block = np.empty((length, rows, times), np.result_type(epochs, self.evoked_))
        block[:, :above] = self.evoked_
        found = []
        with bounded(self.threads), np.errstate(invalid="ignore"):
            for first in range(0, len(epochs), length):
                part = epochs[first : first + length]
                block[: len(part), above:] = part if self.filters_ is None else self.filters_ @ part
                found.append(estimate(block[: len(part)]))
        matrices, amounts, variances = map(np.concatenate, zip(*found, strict=True))
        # Averages are weak by nature, which is no sign of mixed units.
        own = matrices, amounts, variances[:, above:]
        return pass_on_groups(X, checked(own, epochs, "X", self.shrinkage, self.target))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _read_epochs(X: ArrayLike) -> Array:
    epochs = read_signals(as_array(read_recordings(X), "X"), "X")
    if epochs.ndim != 3:
        raise ValueError(f"X must have shape (N, channels, times), but has shape {epochs.shape}")
    return epochs


def _xdawn(epochs: Array, evoked: Array, count: int) -> Array:
    """Return ``(classes, count, channels)``, with rows of unit length."""
    covariance = estimator(None, "identity", True)
    # That of all the epochs in a row.
    whole = covariance(epochs)[0].mean(axis=0) + covariance(epochs.mean(axis=2).T)[0]
    if not np.isfinite(whole).all():
        refuse_non_finite(epochs, "X")
    span = spectra.common_span(whole[None], float(np.finfo(float).eps))
    if count > span.rank:
        raise ValueError(f"n_filters is {count}, but X spans only {span.rank} dimensions")
    basis = span.basis[:, : span.rank]
    white = basis / np.sqrt(spectra.variances_of(spectra.restricted(whole, basis)))
    directions = np.linalg.eigh(spectra.restricted(covariance(evoked)[0], white))[1]
    filters = spectra.adjoint(white @ directions[..., : -count - 1 : -1])
    return np.asarray(filters / np.linalg.norm(filters, axis=-1, keepdims=True))
