"""Covariances of other days and other people, made comparable."""

import warnings
from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d

from rprox._compiled.threads import bounded
from rprox._input import spectra
from rprox._input.arrays import as_array, read_labels
from rprox._input.errors import points_named
from rprox._tasks.alignment import procrustes
from rprox._tasks.centers import SMALLEST_GROUP, group_rows, mean
from rprox._tasks.shrinkage import matrix_manifold
from rprox._types import Array
from rprox.manifolds._interface import Manifold
from rprox.manifolds._power import Power
from rprox.sklearn._groups import read_groups, take_groups
from rprox.sklearn._points import MatrixTransformer, center_function, default_manifold, unstacked

__all__ = ["Align", "Recenter"]

_STRAYS = 0.05  # the share of a group that may lie at other centres
_SAMPLE = 64  # of the matrices without groups that are compared with the fitted centres


class _ByGroup(MatrixTransformer):
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}

    threads: int | None
    centers_: dict[Any, Array]

    def fit_transform(self, X: ArrayLike, y: Any = None, groups: ArrayLike | None = None) -> Array:
        """Fit, and transform with the same groups."""
        return np.asarray(self.fit(X, y, groups).transform(X, groups))

    def _read(self, X: ArrayLike, fitting: bool) -> Array:
        points = as_array(unstacked(X), "X")
        if points.ndim == 4 and points.shape[1] == points.shape[2]:
            default_manifold(points)  # refuses bands that come last
        if points.ndim < 3 or points.shape[-1] != points.shape[-2] or 0 in points.shape:
            single = "; for one matrix, pass X[None]" if points.ndim == 2 else ""
            raise ValueError(
                f"X must have shape (N, ..., n, n), but has shape {points.shape}{single}"
            )
        M: Manifold = matrix_manifold(points)
        M = Power(M, *points.shape[1:-2]) if points.ndim > 3 else M
        if not fitting and M.shape != self.manifold_.shape:
            raise ValueError(
                f"X has points of shape {M.shape}, but {self.manifold_.shape} was fitted"
            )
        M = M if fitting else self.manifold_
        with bounded(self.threads), points_named("X", "P"):
            M.pairwise_dist(points, points[:0])
        if fitting:
            self.manifold_: Manifold = M
            self.n_features_in_ = self._n_features_out = points.shape[1]
        return points

    def _center(self, points: Array, centroid: str = "mean") -> Array:
        return np.asarray(center_function(centroid)(self.manifold_, points, threads=self.threads).x)

    def _own_center(self, points: Array, centroid: str = "mean") -> Array:
        if len(points) == 1:
            raise ValueError(
                "a single matrix centred on itself is the identity. Pass the groups= of a group "
                "that was fitted, or follow a live recording with Recenter.partial_fit"
            )
        if len(points) < SMALLEST_GROUP:
            warnings.warn(
                f"a group of {len(points)} matrices is too small to centre on itself, which "
                f"removes much of what tells them apart. Pass at least {SMALLEST_GROUP} at once, "
                "or give them a group that was fitted (see with_groups), or follow a live "
                "recording with Recenter.partial_fit",
                stacklevel=3,
            )
        return self._center(points, centroid)

    def _warn_of_other_groups(self, points: Array, assumed: Array, assumption: str) -> None:
        """Warn if matrices without groups lie evidently at other fitted centres than `assumed`."""
        others = {group: c for group, c in self.centers_.items() if group is not None}
        if not others:
            return
        sample = points[np.linspace(0, len(points) - 1, min(len(points), _SAMPLE)).astype(int)]
        M, centers = self.manifold_, np.array([assumed, *others.values()])
        with bounded(self.threads):
            squares, gaps = M.pairwise_dist(sample, centers) ** 2, M.dist(assumed, centers) ** 2
        nearest = squares.argmin(axis=1)
        least, gap = squares.min(axis=1), gaps[nearest]
        # A matrix is evidently of another group if it lies over three quarters of the way to that
        # centre, and the way is not short beside its own distance from there.
        is_evident = (squares[:, 0] - least > gap / 2) & (gap > least / 2)
        if np.mean(is_evident) > _STRAYS:
            names = [list(others)[k - 1] for k in np.unique(nearest[is_evident])]
            warnings.warn(
                f"X has no groups and is taken as {assumption}, but much of it lies at the fitted "
                f"groups {names}. Scorers and cross_val_predict pass no groups to transform, so "
                "use rprox.sklearn.with_groups(X, groups) in place of X",
                stacklevel=3,
            )

    def _whiten(self, points: Array, center: Array) -> Array:
        """C^-1/2 X C^-1/2 is the parallel transport of X from C to the identity."""
        M, identity = matrix_manifold(center), np.eye(center.shape[-1])
        with bounded(self.threads):
            return M.transport(center, identity, points)


def _members(groups: ArrayLike | None, count: int) -> Iterator[tuple[Any, Array]]:
    """Yield each group with its rows. Without groups, the one group is None."""
    if groups is None:
        yield None, np.arange(count)
        return
    labels = read_groups(groups, count)
    yield from zip(np.unique(labels).tolist(), group_rows(labels), strict=True)


class Recenter(_ByGroup):
    """Move the centre ``C`` of each group to the identity: ``C^-1/2 @ X @ C^-1/2``.

    A group that was fitted keeps its centre. Any other group, and ``X`` without groups, is centred
    on itself. Labels are never used. ``X`` is real or Hermitian, of shape ``(N, ..., n, n)``; each
    band has its own centre. The groups come from `with_groups`, or as the argument `groups`, which
    metadata routing requests by default. A group of under 6 matrices gets a warning.

    Parameters
    ----------
    centroid : {"mean", "median"}
    threads : int, optional

    Attributes
    ----------
    centers_ : dict
        From each group to its centre.
    manifold_ : Manifold

    Examples
    --------
    >>> X, _, recording = rp.datasets.load_emg()
    >>> centred = rp.sklearn.Recenter().fit_transform(X, groups=recording)
    >>> np.allclose(rp.mean(rp.SPD(8), centred, groups=recording).x, np.eye(8), atol=1e-7)
    True
    """

    __metadata_request__partial_fit: ClassVar = {"groups": True}

    def __init__(
        self, centroid: Literal["mean", "median"] = "mean", *, threads: int | None = None
    ) -> None:
        self.centroid = centroid
        self.threads = threads

    def fit(self, X: ArrayLike, y: Any = None, groups: ArrayLike | None = None) -> "Recenter":
        """Find the centre of each group."""
        center_function(self.centroid)
        points, groups = self._read(X, True), take_groups(X, groups)[1]
        centers, masses = {}, {}
        for group, rows in () if groups is None else _members(groups, len(points)):
            centers[group] = self._own_center(points[rows], self.centroid)
            masses[group] = self._mass(centers[group], points[rows])
        self.centers_, self._masses = centers, masses
        return self

    def partial_fit(
        self, X: ArrayLike, y: Any = None, groups: ArrayLike | None = None
    ) -> "Recenter":
        """Move the centres toward further trials, each in constant time and memory.

        The running centre approaches that of all the trials, but does not equal it. Trials without
        groups make a group of their own, which `transform` without groups then uses.
        """
        center_function(self.centroid)
        is_first = not hasattr(self, "centers_")
        points, groups = self._read(X, is_first), take_groups(X, groups)[1]
        if is_first:
            self.centers_, self._masses = {}, {}
        for group, rows in _members(groups, len(points)):
            for point in points[rows]:
                self._follow(group, point)
        return self

    def _mass(self, center: Array, points: Array) -> float:
        """Their number, or for a median the sum of Weiszfeld's weights."""
        if self.centroid == "mean":
            return len(points)
        distances = self.manifold_.dist(center, points)
        typical = np.median(distances)
        return float(len(points) / typical) if typical > 0 else 0.0

    def _follow(self, group: Any, point: Array) -> None:
        center = self.centers_.get(group)
        if center is None:
            self.centers_[group] = self.manifold_.project(point)
            self._masses[group] = float(self.centroid == "mean")
            return
        own = self._mass(center, point[None])
        mass = self._masses[group] or own
        if own > 0:
            self.centers_[group] = self.manifold_.geodesic(center, point, own / (mass + own))
            # A trial that happens to lie at a median must not freeze it.
            self._masses[group] = mass + min(own, mass)

    def transform(self, X: ArrayLike, groups: ArrayLike | None = None) -> Array:
        """Return the recentred matrices ``(N, ..., n, n)``."""
        check_is_fitted(self)
        points, groups = self._read(X, False), take_groups(X, groups)[1]
        result = np.empty(points.shape, complex if self.manifold_._is_complex else float)
        for group, rows in _members(groups, len(points)):
            center = self.centers_.get(group)
            if center is None:
                center = self._own_center(points[rows], self.centroid)
                if groups is None:
                    self._warn_of_other_groups(points, center, "one new group")
            result[rows] = self._whiten(points[rows], center)
        return result


class Align(_ByGroup):
    """Recentre each group, and turn its class means onto those of the group `target`.

    This is Riemannian Procrustes analysis without its stretching (Rodrigues, Jutten and Congedo
    2019). The target needs a few labelled trials. A class that a group or the target lacks does not
    count for that group's turn. In `transform`, ``X`` without groups is the target's, and a group
    that was not fitted is only centred on itself. ``X`` is real, of shape ``(N, ..., n, n)``.
    Groups are given as to `Recenter`.

    Parameters
    ----------
    target : int or str
        One of the groups.
    threads : int, optional

    Attributes
    ----------
    centers_, rotations_ : dict
        From each group to its mean, and to its turn from `rprox.procrustes`.
    manifold_ : Manifold

    Examples
    --------
    >>> X, y, person = rp.datasets.make_people(2, 40, 4, rng=0)
    >>> rp.sklearn.Align(target=1).fit_transform(X, y, person).shape
    (80, 4, 4)
    """

    def __init__(self, target: Any, *, threads: int | None = None) -> None:
        self.target = target
        self.threads = threads

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> "Align":
        """Find the centre and the turn of each group."""
        points, groups = self._read(X, True), take_groups(X, groups)[1]
        if points.dtype.kind == "c":
            raise TypeError("X is complex, but only real matrices can be turned; use Recenter")
        labels = column_or_1d(y if y is None else read_labels(y, "y"), warn=True)
        check_consistent_length(points, labels)
        if groups is None:
            raise ValueError(
                "Align needs groups. Pass rprox.sklearn.with_groups(X, groups) in place of X, or "
                "groups= to fit, which in a Pipeline needs enable_metadata_routing"
            )
        members = dict(_members(groups, len(points)))
        if self.target not in members:
            raise ValueError(f"target is {self.target!r}, but the groups are {list(members)}")
        centers = {group: self._own_center(points[rows]) for group, rows in members.items()}
        means = {}
        for group, rows in members.items():
            found = mean(self.manifold_, points[rows], groups=labels[rows], threads=self.threads).x
            means[group] = dict(
                zip(np.unique(labels[rows]), self._whiten(found, centers[group]), strict=True)
            )
        goal = means.pop(self.target)
        rotations = {
            self.target: np.broadcast_to(np.eye(points.shape[-1]), points.shape[1:]).copy()
        }
        for group, own in means.items():
            shared = [label for label in own if label in goal]
            if not shared:
                raise ValueError(
                    f"group {group!r} has no class in common with the target {self.target!r}; "
                    "leave it out, or use Recenter"
                )
            A, B = (np.stack([side[label] for label in shared], axis=-3) for side in (own, goal))
            rotations[group] = procrustes(A, B, threads=self.threads).x
        self.centers_, self.rotations_ = centers, rotations
        return self

    def transform(self, X: ArrayLike, groups: ArrayLike | None = None) -> Array:
        """Return the aligned matrices ``(N, ..., n, n)``."""
        check_is_fitted(self, "rotations_")
        points, groups = self._read(X, False), take_groups(X, groups)[1]
        if groups is None:
            target = self.centers_[self.target]
            self._warn_of_other_groups(points, target, f"the target's, {self.target!r}")
        result = np.empty(points.shape)
        for group, rows in _members(self.target if groups is None else groups, len(points)):
            if group in self.centers_:
                white = self._whiten(points[rows], self.centers_[group])
                result[rows] = spectra.restricted(white, spectra.adjoint(self.rotations_[group]))
            else:
                result[rows] = self._whiten(points[rows], self._own_center(points[rows]))
        return result

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
