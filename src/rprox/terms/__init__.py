"""The summands of an objective."""

import typing as _typing

from rprox._exports import publish as _publish
from rprox.terms._composite import *
from rprox.terms._distances import *
from rprox.terms._factor import *
from rprox.terms._interface import *
from rprox.terms._interface import _Sum
from rprox.terms._losses import *
from rprox.terms._maps import *
from rprox.terms._maps import _LinearMap
from rprox.terms._penalties import *
from rprox.terms._total_variation import *

_Sum.__module__ = _LinearMap.__module__ = __name__  # as pickles know them
if not _typing.TYPE_CHECKING:
    __all__ = _publish(globals())
