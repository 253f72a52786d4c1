"""What the estimators share: reading points and weights, and choosing a manifold and a centre."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from rprox._input import spectra
from rprox._input.arrays import as_array, refuse_masks
from rprox._input.errors import refuse_result_shape
from rprox._input.parameters import nonnegative
from rprox._input.tensors import from_tensors
from rprox._tasks.centers import mean, median
from rprox._tasks.shrinkage import matrix_manifold
from rprox._types import Array
from rprox.manifolds._euclidean import Euclidean
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.manifolds._matrix_advice import BANDS_LAST
from rprox.manifolds._poses import Poses
from rprox.manifolds._power import Power
from rprox.result import Result
from rprox.sklearn._groups import take_groups


class MatrixTransformer(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[misc,call-arg]
    """A step whose output is a stack of matrices, which no table can hold."""

    def set_output(self, *, transform: Any = None) -> "MatrixTransformer":
        """Do nothing, so that the later steps of a pipeline can return tables."""
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the entries along the second axis of the output."""
        check_is_fitted(self, "n_features_in_")
        count: Any = getattr(self, "_n_features_out", getattr(self, "rank_", self.n_features_in_))
        return np.array([f"{type(self).__name__.lower()}{k}" for k in range(count)], object)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(auto_wrap_output_keys=None, **options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


def random_generator(state: Any) -> Any:
    """As in scikit-learn, None follows ``np.random.seed``."""
    if state is None:
        return np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002
    return state if isinstance(state, np.random.RandomState) else np.random.default_rng(state)


def unstacked(X: Any) -> Any:
    """Replace a table's column of arrays by one array. Groups that X carries are dropped."""
    X = take_groups(X)[0]
    refuse_masks(X, "X")
    X = from_tensors(X)
    if not hasattr(X, "dtypes") and getattr(X, "dtype", None) != np.dtype(object):
        return X
    cells = np.asarray(X)
    if cells.size == 0 or not isinstance(cells.flat[0], (np.ndarray, list)):
        return X
    return as_array(cells[:, 0] if cells.shape[1:] == (1,) else cells, "X")


def read_points(
    estimator: Any, X: ArrayLike, manifold: Manifold | None, fitting: bool, weighted: bool = False
) -> Array:
    """Return one stack of points, after recording or checking the columns of a table."""
    given = unstacked(X)
    if manifold is not None:
        require_manifold(manifold)
        if manifold.shape[1:] and np.shape(given) == tuple(manifold.shape):
            raise ValueError(f"X must be N points of shape {manifold.shape}; for one, pass X[None]")
    elif _is_one_covariance(np.asarray(given)):
        warnings.warn(
            "X looks like one covariance matrix, but is taken as a table of samples. "
            "For a stack of one, pass X[None]; for a table, pass manifold=Euclidean(n)",
            stacklevel=3,
        )
    if (np.asarray(given).ndim < 3) if manifold is None else len(manifold.shape) == 1:
        # float32 stays, since points are checked at the precision of their dtype.
        points = validate_data(
            estimator,
            given,
            dtype=[np.float64, np.float32],
            reset=fitting,
            ensure_all_finite=not weighted,
        )
    else:
        points = as_array(
            validate_data(estimator, given, skip_check_array=True, reset=fitting), "X"
        )
    if manifold is not None and (points.ndim == 0 or points.shape[1:] != tuple(manifold.shape)):
        raise ValueError(
            f"X must be N points of shape {manifold.shape}, but has shape {points.shape}"
            f"{manifold._explain_shape(points)}"
        )
    return np.asarray(points)


def default_manifold(points: Array) -> Manifold:
    """SPD or HPD for matrices, their product for stacks of covariances, and else Euclidean."""
    if points.ndim == 3:
        if _are_rotations(points):
            raise ValueError(
                "X holds rotations, but matrices are taken as covariances by default; "
                f"pass manifold=rprox.Rotations({points.shape[-1]})"
            )
        if _are_poses(points):
            raise ValueError(
                "X holds rigid motions, but matrices are taken as covariances by default; "
                f"pass manifold=rprox.Poses({points.shape[-1] - 1})"
            )
        return matrix_manifold(points)
    if points.ndim > 3 and points.shape[-1] == points.shape[-2] > 1 and _are_covariances(points):
        return Power(matrix_manifold(points), *points.shape[1:-2])
    if (
        points.ndim == 4
        and points.shape[1] == points.shape[2] > 1
        and _are_covariances(np.moveaxis(points, -1, 1))
    ):
        raise ValueError(
            f"X of shape {points.shape} holds covariances on the wrong axes{BANDS_LAST}"
        )
    return Euclidean(*points.shape[1:])


def _is_one_covariance(X: Array) -> bool:
    is_square = X.ndim == 2 and 2 < len(X) == X.shape[1] and X.dtype.kind == "f"
    return bool(is_square and np.count_nonzero(X) > len(X) and _are_covariances(X[None]))


def _are_rotations(points: Array) -> bool:
    sample, identity = points[:20], np.eye(points.shape[-1])
    if (
        sample.shape[1] != sample.shape[2]
        or sample.dtype.kind == "c"
        or not np.abs(sample).max(initial=0) <= 1.001
    ):
        return False
    is_turned = not np.allclose(sample, identity, atol=1e-3)
    return (
        is_turned
        and np.allclose(sample @ sample.swapaxes(1, 2), identity, atol=1e-4)
        and bool((np.linalg.det(sample) > 0).all())
    )


def _are_poses(points: Array) -> bool:
    sample, side = points[:20], points.shape[-1]
    if points.shape[1] != side or side < 3 or points.dtype.kind == "c":
        return False
    return bool(Poses(side - 1).contains(sample).all() and (sample != np.eye(side)).any())


def _are_covariances(points: Array) -> bool:
    """Whether most are. The rest are then refused with advice, and not taken as Euclidean."""
    sample = points[:: 1 + len(points) // 50].reshape(-1, *points.shape[-2:])
    sample = sample[np.isfinite(sample).all(axis=(1, 2)) & sample.any(axis=(1, 2))] * 1.0
    gaps, sizes = (
        np.abs(a).max(axis=(1, 2), initial=0) for a in (sample - spectra.adjoint(sample), sample)
    )
    return bool(2 * np.sum((gaps <= 1e-5 * sizes) & spectra.is_semidefinite(sample)) > len(sample))


def read_weights(sample_weight: ArrayLike | None, count: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = np.asarray(nonnegative(sample_weight, "sample_weight"))
    if weights.shape != (count,):
        refuse_result_shape("sample_weight", weights, (count,))
    if not weights.any():
        raise ValueError(
            "sample_weight is zero for all points: at least one weight must be positive"
        )
    return weights


def center_function(centroid: str) -> Callable[..., Result]:
    if centroid not in ("mean", "median"):
        raise ValueError(f'centroid must be "mean" or "median", not {centroid!r}')
    return mean if centroid == "mean" else median
