"""rprox's mean and distance inside pyRiemann's own estimators.

Pass `METRIC` as their ``metric``. Its ``"map"`` stays pyRiemann's, which would use one function
for both directions.

Examples
--------
>>> from pyriemann.classification import MDM
>>> X, y, _ = rp.datasets.load_emg()
>>> MDM(metric=rp.pyriemann.METRIC).fit(X, y).covmeans_.shape
(5, 8, 8)
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array
from rprox._tasks.centers import mean
from rprox._tasks.shrinkage import matrix_manifold

__all__ = ["METRIC"]


def _mean(X: ArrayLike, *, sample_weight: ArrayLike | None = None, **_: Any) -> Any:
    matrices = as_array(X, "X")
    return mean(matrix_manifold(matrices), matrices, weights=sample_weight).x


def _distance(A: ArrayLike, B: ArrayLike, squared: bool = False) -> Any:
    a, b = as_array(A, "A"), as_array(B, "B")
    # B is the centre, and as the first argument it is factored only once.
    distances = matrix_manifold(a if np.iscomplexobj(a) else b).dist(b, a)
    return distances**2 if squared else distances


# MeanShift asks for "dist".
METRIC: dict[str, Any] = {"mean": _mean, "distance": _distance, "dist": _distance, "map": "riemann"}
