"""Samples that carry their groups through scikit-learn's splitters."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array, read_labels
from rprox._types import Array

__all__ = ["with_groups"]

_FIELDS = ("sample", "group")


def with_groups(X: Any, groups: ArrayLike) -> Array:
    """Return one array in which each sample carries its group, for `Recenter` and `Align`.

    Splitters, scorers and searches only select its rows, so the groups arrive without metadata
    routing. `Covariances`, `EvokedCovariances` and `CommonSubspace` pass them on, `Recenter` and
    `Align` use them up, and the other estimators ignore them. A splitter by group, such as
    ``LeaveOneGroupOut``, still needs its own ``groups=``.

    Parameters
    ----------
    X : array_like, shape (N, ...)
        Matrices or recordings. Recordings may be a list, of any lengths.
    groups : array_like, shape (N,)
        Labels, such as the person or the session. One label stands for all samples.

    Returns
    -------
    ndarray, shape (N,)
        A structured array with the fields ``"sample"`` and ``"group"``.

    Examples
    --------
    >>> X, y, person = rp.datasets.make_people(2, 40, 4, rng=0)
    >>> grouped = rp.sklearn.with_groups(X, person)
    >>> list(rp.sklearn.Recenter().fit(grouped[::2]).centers_)
    [0, 1]
    """
    samples = _read_samples(take_groups(X)[0])
    labels = read_groups(groups, len(samples))
    if labels.dtype.kind == "O" and len(set(map(type, labels))) == 1:
        labels = np.array(labels.tolist())  # joblib cannot map Python objects into its workers
    fields = [(_FIELDS[0], samples.dtype, samples.shape[1:]), (_FIELDS[1], labels.dtype)]
    grouped = np.empty(len(samples), np.dtype(fields, align=True))
    grouped[_FIELDS[0]], grouped[_FIELDS[1]] = samples, labels
    return grouped


def _read_samples(X: Any) -> Array:
    if hasattr(X, "columns") and X.shape[1] == 1:
        X = np.asarray(X)[:, 0]  # a table's column of arrays
    is_listed = isinstance(X, (list, tuple)) or getattr(X, "dtype", None) == np.dtype(object)
    if is_listed:
        X = [as_array(each, "X") for each in X]
        if len({each.shape for each in X}) > 1:
            return np.fromiter(X, object, len(X))
    samples = as_array(X, "X")
    if samples.ndim == 0:
        raise ValueError("X must have one sample for each label of groups, but is one number")
    return samples


def read_groups(groups: ArrayLike, count: int) -> Array:
    labels = read_labels(groups, "groups")
    if labels.shape not in ((), (count,)):
        raise ValueError(f"groups must have shape ({count},), but has shape {labels.shape}")
    return np.broadcast_to(labels, count)


def take_groups(X: Any, groups: ArrayLike | None = None) -> tuple[Any, ArrayLike | None]:
    """Return the samples of `X`, and the groups that it carries, or else those that are given."""
    if getattr(getattr(X, "dtype", None), "names", None) != _FIELDS:
        return X, groups
    samples, own = (X[field] for field in _FIELDS)
    if groups is not None and not np.array_equal(read_groups(groups, np.size(own)), own):
        raise ValueError("groups differs from the groups that X carries; leave out groups=")
    return samples, own


def pass_on_groups(X: Any, transformed: Array) -> Array:
    groups = take_groups(X)[1]
    return transformed if groups is None else with_groups(transformed, groups)
