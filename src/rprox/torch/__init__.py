"""Means, logs and matrix functions with gradients, for PyTorch. Needs the ``torch`` extra.

Names, shapes and values are those of the NumPy calls. Points may be off the manifold by the
rounding of float32, and gradients are those of the function of the projected point.
"""

import typing as _typing

from rprox._exports import publish as _publish
from rprox._extras import require as _require

if not hasattr(_require("torch", "torch").library, "register_vmap"):
    raise ImportError("rprox.torch needs PyTorch 2.5 or later")

from rprox.torch._batch_norm import *
from rprox.torch._functions import *

if not _typing.TYPE_CHECKING:
    __all__ = _publish(globals())
