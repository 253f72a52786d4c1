"""Means and medians of Dask arrays. Needs the ``dask`` extra."""

import typing as _typing

from rprox._exports import publish as _publish
from rprox.dask._centers import *

if not _typing.TYPE_CHECKING:
    __all__ = _publish(globals())
