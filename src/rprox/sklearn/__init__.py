"""scikit-learn estimators. Needs the ``sklearn`` extra."""

import typing as _typing

from rprox._exports import publish as _publish
from rprox._extras import require as _require

_require("sklearn", "sklearn")

from rprox.sklearn._covariances import *
from rprox.sklearn._evoked import *
from rprox.sklearn._groups import *
from rprox.sklearn._kmeans import *
from rprox.sklearn._nearest_centroid import *
from rprox.sklearn._sparse_pca import *
from rprox.sklearn._tangent_space import *
from rprox.sklearn._transfer import *

if not _typing.TYPE_CHECKING:
    __all__ = _publish(globals())
