"""The solvers, and in `run` the one way into their compiled side."""

import typing as _typing

from rprox._exports import publish as _publish
from rprox._solvers.bfgs import *
from rprox._solvers.bundle import *
from rprox._solvers.cyclic import *
from rprox._solvers.factorising import *
from rprox._solvers.front import *
from rprox._solvers.gradient import *
from rprox._solvers.lagrangian import *
from rprox._solvers.projected import *
from rprox._solvers.proximal import *
from rprox._solvers.subgradient import *
from rprox._solvers.trust import *

if not _typing.TYPE_CHECKING:
    __all__ = _publish(globals(), "rprox")
