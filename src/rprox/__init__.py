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

from rprox import datasets, problems, steps, stop, testing, theory
from rprox._centers import mean, median
from rprox._covariances import shrink
from rprox._denoise import denoise_tv
from rprox._dispatch import instruction_set
from rprox._solvers import (
    cyclic_proximal_point,
    gradient_descent,
    projected_gradient,
    proximal_bundle,
    proximal_gradient,
    subgradient_descent,
)
from rprox._sparse_pca import sparse_pca
from rprox.function import Function, get_include
from rprox.manifold import Manifold
from rprox.manifolds import (
    HPD,
    SPD,
    Euclidean,
    Hyperbolic,
    Oblique,
    PoincareBall,
    PositiveOrthant,
    Power,
    Sphere,
)
from rprox.result import ConvergenceWarning, History, Result, State, Status
from rprox.terms import L1, Ball, Distance, Distances, SquaredDistances, Term, TotalVariation

__version__ = "0.1.0"

__all__ = [
    "HPD",
    "L1",
    "SPD",
    "Ball",
    "ConvergenceWarning",
    "Distance",
    "Distances",
    "Euclidean",
    "Function",
    "History",
    "Hyperbolic",
    "Manifold",
    "Oblique",
    "PoincareBall",
    "PositiveOrthant",
    "Power",
    "Result",
    "Sphere",
    "SquaredDistances",
    "State",
    "Status",
    "Term",
    "TotalVariation",
    "cyclic_proximal_point",
    "datasets",
    "denoise_tv",
    "get_include",
    "gradient_descent",
    "instruction_set",
    "mean",
    "median",
    "problems",
    "projected_gradient",
    "proximal_bundle",
    "proximal_gradient",
    "shrink",
    "sparse_pca",
    "steps",
    "stop",
    "subgradient_descent",
    "testing",
    "theory",
]

# These import an optional dependency, so they load on first use.
if _typing.TYPE_CHECKING:
    from rprox import dask as dask
    from rprox import plot as plot
    from rprox import sklearn as sklearn
else:

    def __getattr__(name: str) -> _ModuleType:
        if name in ("dask", "plot", "sklearn"):
            return _importlib.import_module(f"rprox.{name}")
        raise AttributeError(f"module 'rprox' has no attribute {name!r}")
