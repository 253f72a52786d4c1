"""Nonsmooth optimisation on Riemannian manifolds.

Examples
--------
>>> import rprox as rp
>>> covariances = rp.datasets.load_emg().covariances
>>> rp.mean(rp.SPD(8), covariances).x.shape
(8, 8)
"""

import importlib as _importlib
import typing as _typing
from types import ModuleType as _ModuleType

from rprox import _exports
from rprox import datasets as datasets
from rprox import problems as problems
from rprox import steps as steps
from rprox import stop as stop
from rprox import testing as testing
from rprox import theory as theory
from rprox._compiled.dispatch import instruction_set as instruction_set
from rprox._compiled.threads import limit_threads as limit_threads
from rprox._solvers import *
from rprox._tasks import *
from rprox.function import *
from rprox.manifold import *
from rprox.manifolds import *
from rprox.result import *
from rprox.terms import *

__version__ = "0.4.0"

_exports.keep_moved_modules()

# These serve an optional dependency, so they load on first use.
if _typing.TYPE_CHECKING:
    from rprox import dask as dask
    from rprox import plot as plot
    from rprox import pyriemann as pyriemann
    from rprox import sklearn as sklearn
    from rprox import torch as torch
else:
    __all__ = [
        *_exports.publish(globals()),
        "datasets",
        "problems",
        "steps",
        "stop",
        "testing",
        "theory",
    ]

    def __getattr__(name: str) -> _ModuleType:
        if name in ("dask", "plot", "pyriemann", "sklearn", "torch"):
            return _importlib.import_module(f"rprox.{name}")
        raise AttributeError(f"module 'rprox' has no attribute {name!r}")
