"""The circle, as plain angles."""

import math
from dataclasses import dataclass

import numpy as np

from rprox._input.parameters import leading_shape, number
from rprox._types import Array, Seed, Settings, Size
from rprox.manifolds._builtin import FlatCoordinates

__all__ = ["Circle"]


@dataclass(frozen=True, repr=False)
class Circle(FlatCoordinates):
    """Phases, directions and times of day: a point is one angle, and has shape ``()``.

    Any real number is accepted, and results lie in [-period / 2, period / 2). `mean`, `median` and
    `enclosing_ball` are the global ones, unless they get an `x0` or a penalty. Between opposite
    angles, `log` is half a period either way.

    Parameters
    ----------
    period : float
        2 pi for radians, 360 for degrees, 24 for hours, and pi or 180 for axes without a sense.
        Distances are in the same unit.

    Examples
    --------
    >>> float(rp.mean(rp.Circle(period=360), [350, 30]).x)
    10.0
    """

    period: float = math.tau

    def __post_init__(self) -> None:
        self._describe((), 1, (0.0, 0.0), period=number(self.period, "period", 1e-100, 1e100))

    def __repr__(self) -> str:
        period = "" if self.period == math.tau else f"period={self.period!r}"
        return f"{type(self).__name__}({period})"

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw uniform angles; ``(*size)``."""
        half = self.period / 2
        return np.random.default_rng(rng).uniform(-half, half, leading_shape(size))

    def _settings(self) -> Settings:
        return {"kind": "circle", "period": self.period}
