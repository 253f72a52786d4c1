"""From recordings to covariances of full rank."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rprox._compiled.threads import bounded
from rprox._input import spectra
from rprox._input.arrays import as_array
from rprox._input.null_spaces import advise_dropping, clashing_channels
from rprox._tasks.features import Shrinkage, checked, estimator, read_signals
from rprox._tasks.shrinkage import is_clearly_definite, on_channels, read_matrices, subspace
from rprox._types import Array
from rprox.sklearn._groups import pass_on_groups, take_groups
from rprox.sklearn._points import MatrixTransformer, unstacked

__all__ = ["CommonSubspace", "Covariances"]


class Covariances(MatrixTransformer):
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
        first = read_recordings(X)[0]
        self.n_features_in_, self._n_features_out = first.shape[-2], len(first)
        return self

    def transform(self, X: Any) -> Array:
        """Return the covariances ``(N, ..., channels, channels)``."""
        recordings = read_recordings(X)
        channels = recordings[0].shape[-2]
        if channels != getattr(self, "n_features_in_", channels):
            raise ValueError(f"X has {channels} channels, but {self.n_features_in_} were fitted")
        with bounded(self.threads):
            if isinstance(recordings, np.ndarray):
                return pass_on_groups(X, self._estimate(recordings, "X"))
            found = [self._estimate(each, f"X[{k}]") for k, each in enumerate(recordings)]
        return pass_on_groups(X, np.stack(found))

    def _estimate(self, signals: Array, name: str) -> Array:
        array = read_signals(signals, name)
        found = estimator(self.shrinkage, self.target, self.center)(array)
        return checked(found, array, name, self.shrinkage, self.target)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


def read_recordings(X: Any) -> Array | list[Array]:
    X = take_groups(X)[0]
    listed = isinstance(X, (list, tuple)) or getattr(X, "dtype", None) == np.dtype(object)
    recordings = [as_array(each, "X") for each in X] if listed else as_array(unstacked(X), "X")
    first = recordings[0].shape if np.iterable(recordings) and len(recordings) else ()
    if len(first) < 2:
        single = "; for one epoch, pass X[None]" if len(first) == 1 else ""
        raise ValueError(
            f"X must be a stack of at least one recording of shape (channels, times){single}"
        )
    for k, each in enumerate(recordings if listed else ()):
        if each.shape[:-1] != first[:-1]:
            raise ValueError(
                f"X[{k}] has shape {each.shape} and X[0] has {first}, but only the last axis, "
                "time, may differ; transpose series of shape (times, channels)"
            )
    return recordings


class CommonSubspace(MatrixTransformer):
    """Restrict covariances ``(N, ..., n, n)`` to their `rprox.common_subspace`.

    `transform` refuses matrices with a null space that the fitted ones lack, and warns of those
    that fill the fitted one.

    Parameters
    ----------
    rank : int, optional
    drop : sequence of int
        As in `rprox.common_subspace`.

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

    drop: Sequence[int] = ()  # older pickles lack these two
    _typical: Array | None = None

    def __init__(self, rank: int | None = None, *, drop: Sequence[int] = ()) -> None:
        self.rank = rank
        self.drop = drop

    def fit(self, X: ArrayLike, y: Any = None) -> "CommonSubspace":
        """Find the subspace."""
        given = as_array(unstacked(X), "X")
        self.basis_, self.patterns_, self._typical, self._channels = subspace(
            given, self.rank, self.drop, "X"
        )
        self.n_features_in_, self.rank_ = self.basis_.shape
        self._n_features_out = given.shape[1] if given.ndim > 3 else self.rank_
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the matrices ``(N, ..., rank_, rank_)``."""
        check_is_fitted(self)
        matrices, epsilon = read_matrices(unstacked(X), "X")
        reduced = _change_basis(matrices, self.basis_)
        if self._typical is not None and reduced.size:
            self._compare_null_spaces(matrices, epsilon, self._typical)
        return pass_on_groups(X, reduced)

    def _compare_null_spaces(self, given: Array, epsilon: float, typical: Array) -> None:
        matrices = on_channels(given, self._channels)
        span = spectra.common_span(typical[None], float(np.finfo(np.float32).eps))
        inside, outside = span.basis[:, : span.rank], span.basis[:, span.rank :]
        filled = np.sum(outside.conj() * (matrices @ outside), axis=(1, 2)).real
        powers = spectra.variances_of(matrices) * np.sum(np.abs(inside) ** 2, axis=1)
        odd = filled > 1e-6 * np.median(powers, axis=1)
        if self.rank_ < span.rank:  # fewer directions would hide a missing one
            odd |= ~is_clearly_definite(spectra.restricted(matrices, inside))
        clash = clashing_channels(matrices[odd], epsilon, typical) if odd.any() else []
        if not clash:
            return
        advice = advise_dropping(sorted([*map(int, self.drop), *self._channels[clash].tolist()]))
        if is_clearly_definite(matrices[odd]).all():
            return warnings.warn(f"X lacks the fitted null space {advice}", stacklevel=3)
        raise ValueError(f"the null space of X differs from the fitted one {advice}")

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Return the covariances ``(N, ..., n, n)`` of the channels."""
        check_is_fitted(self)
        return _change_basis(read_matrices(unstacked(X), "X")[0], spectra.adjoint(self.patterns_))


def _change_basis(matrices: Array, basis: Array) -> Array:
    if matrices.shape[-1] != len(basis):
        raise ValueError(f"X must be matrices of size {len(basis)}, but has shape {matrices.shape}")
    return spectra.restricted(matrices, basis)
