"""The one-call problems."""

import typing as _typing

from rprox._exports import publish as _publish
from rprox._tasks.alignment import *
from rprox._tasks.centers import *
from rprox._tasks.denoise import *
from rprox._tasks.features import *
from rprox._tasks.packing import *
from rprox._tasks.pca import *
from rprox._tasks.shrinkage import *
from rprox._tasks.synchronisation import *

if not _typing.TYPE_CHECKING:
    __all__ = _publish(globals(), "rprox")
