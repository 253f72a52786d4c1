"""Sparse principal components as a transformer."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import (
    check_array,
    check_is_fitted,
    validate_data,
)

from rprox._compiled.threads import bounded
from rprox._input.arrays import refuse_masks
from rprox._input.tensors import from_tensors
from rprox._tasks.pca import sparse_pca, standard_scale
from rprox._types import Array, Seed
from rprox.sklearn._points import random_generator

__all__ = ["SparsePCA"]


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Sparse unit-length components of the centred data, by `rprox.sparse_pca`.

    The data ``A`` are scaled as a whole to ``norm(A.T @ A) = 10``, as in the method's paper, so
    the result depends on neither their common unit nor their number.

    Parameters
    ----------
    n_components : int
    l1 : float
        The weight of the penalty. From 0.01 to 1 covers slight to extreme sparsity.
    orthogonal, tol, max_iter, threads
        Passed to `rprox.sparse_pca`.
    random_state : int or numpy.random.Generator, optional
        Used only if there are more components than samples.

    Attributes
    ----------
    components_ : ndarray, shape (n_components, n_features)
    explained_variance_, explained_variance_ratio_ : ndarray, shape (n_components,)
        The variance of each score that the scores before it do not explain (Zou, Hastie and
        Tibshirani 2006), and its share of the total.
    mean_ : ndarray, shape (n_features,)
    n_iter_ : int

    Examples
    --------
    >>> A = rp.datasets.make_sparse_pca(50, rng=0)
    >>> rp.sklearn.SparsePCA(3, l1=0.5).fit_transform(A).shape
    (20, 3)
    """

    orthogonal = False  # for pickles of format 1, which lack it

    def __init__(
        self,
        n_components: int = 2,
        *,
        l1: float = 0.1,
        orthogonal: bool = False,
        tol: float = 1e-7,
        max_iter: int = 100_000,
        threads: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.l1 = l1
        self.orthogonal = orthogonal
        self.tol = tol
        self.max_iter = max_iter
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: Any = None) -> "SparsePCA":
        """Find the components of ``(n_samples, n_features)`` data."""
        refuse_masks(X, "X")  # scikit-learn would drop a mask
        data = validate_data(self, from_tensors(X), dtype=np.float64, ensure_min_features=2)
        self.mean_ = data.mean(axis=0)
        with bounded(self.threads):
            scaled = standard_scale(data - self.mean_)
        result = sparse_pca(
            scaled,
            self.n_components,
            self.l1,
            orthogonal=self.orthogonal,
            rng=random_generator(None) if self.random_state is None else self.random_state,
            tol=self.tol,
            max_iter=self.max_iter,
            threads=self.threads,
        )
        self.components_, self.n_iter_ = result.x.T, result.nit
        centered, freedom = data - self.mean_, max(len(data) - 1, 1)
        self.explained_variance_ = _adjusted_squares(centered @ result.x) / freedom
        total = np.vdot(centered, centered) / freedom
        self.explained_variance_ratio_ = self.explained_variance_ / (total or 1)
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the projections ``(n_samples, n_components)`` on the components."""
        check_is_fitted(self)
        refuse_masks(X, "X")
        data = validate_data(self, from_tensors(X), dtype=np.float64, reset=False)
        return np.asarray((data - self.mean_) @ self.components_.T)

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Return the data in the components' span that have these projections."""
        check_is_fitted(self)
        scores = check_array(from_tensors(X), dtype=np.float64)
        if scores.shape[1] != len(self.components_):
            raise ValueError(
                f"X must have {len(self.components_)} columns, but has shape {scores.shape}"
            )
        return np.asarray(scores @ np.linalg.pinv(self.components_.T) + self.mean_)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)


def _adjusted_squares(scores: Array) -> Array:
    """By Gram and Schmidt, since QR would give a repeated score a direction of its own."""
    rest, squares = scores.T.copy(), np.zeros(scores.shape[1])
    for k, score in enumerate(rest):
        if score @ score > 1e-24 * (scores[:, k] @ scores[:, k]):
            squares[k] = score @ score
            rest[k + 1 :] -= np.outer(rest[k + 1 :] @ score / squares[k], score)
    return squares
