"""What the estimators share: reading points and weights, and choosing a manifold and a centre."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import validate_data

from rprox._input import spectra
from rprox._input.arrays import as_array, from_tensors, refuse_masks
from rprox._input.errors import refuse_result_shape
from rprox._input.parameters import nonnegative
from rprox._tasks.centers import mean, median
from rprox._tasks.shrinkage import matrix_manifold
from rprox._types import Array
from rprox.manifolds._euclidean import Euclidean
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.manifolds._power import Power
from rprox.result import Result


def unstacked(X: Any) -> Any:
    """Replace a table's column of arrays by one array. Anything else stays as it is."""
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
        return matrix_manifold(points)
    if points.ndim > 3 and points.shape[-1] == points.shape[-2] > 1 and _are_covariances(points):
        return Power(matrix_manifold(points), *points.shape[1:-2])
    return Euclidean(*points.shape[1:])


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
