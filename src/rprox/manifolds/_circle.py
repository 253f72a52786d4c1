"""The circle, as plain angles."""

import math
from dataclasses import dataclass

import numpy as np

from rprox._input.parameters import leading_shape
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import BuiltinManifold

__all__ = ["Circle"]


@dataclass(frozen=True)
class Circle(BuiltinManifold):
    """Phases and directions: a point is one angle in radians, and has shape ``()``.

    Any real number is accepted, and results lie in [-pi, pi). `mean`, `median` and `enclosing_ball`
    are the global ones, unless they get an `x0` or a penalty. Between opposite angles, `log` is
    pi or -pi.

    Examples
    --------
    >>> float(rp.mean(rp.Circle(), np.radians([350, 30])).x.round(4))  # 10 degrees
    0.1745
    """

    def __post_init__(self) -> None:
        self._describe((), 1, (0.0, 0.0))

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw uniform angles; ``(*size)``."""
        return np.random.default_rng(rng).uniform(-math.pi, math.pi, leading_shape(size))

    def _settings(self) -> Settings:
        return {"kind": "circle"}
