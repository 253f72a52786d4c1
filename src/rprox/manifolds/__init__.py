"""The built-in manifolds. Their methods are described under `rprox.Manifold`."""

import typing as _typing

from rprox._exports import publish as _publish
from rprox.manifolds._circle import *
from rprox.manifolds._euclidean import *
from rprox.manifolds._hyperbolic import *
from rprox.manifolds._oblique import *
from rprox.manifolds._orthonormal import *
from rprox.manifolds._poses import *
from rprox.manifolds._positive_definite import *
from rprox.manifolds._positive_orthant import *
from rprox.manifolds._power import *
from rprox.manifolds._product import *
from rprox.manifolds._rotations import *
from rprox.manifolds._sphere import *

if not _typing.TYPE_CHECKING:
    __all__ = _publish(globals())
