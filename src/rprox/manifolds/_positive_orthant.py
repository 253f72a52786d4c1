"""The positive orthant."""

from dataclasses import dataclass

import numpy as np

from rprox._input.parameters import integer
from rprox._types import Array, Settings
from rprox.manifolds._builtin import BuiltinManifold

__all__ = ["PositiveOrthant"]


@dataclass(frozen=True)
class PositiveOrthant(BuiltinManifold):
    """Vectors with positive entries, with the flat metric ``sum(u * v / x**2)``.

    Parameters
    ----------
    n : int
        Points have shape ``(n,)``.

    Examples
    --------
    >>> rp.mean(rp.PositiveOrthant(1), [[1.0], [4.0]]).x
    array([2.])
    """

    n: int

    def __post_init__(self) -> None:
        n = integer(self.n, "n")
        self._describe((n,), n, (0.0, 0.0), n=n)

    def _settings(self) -> Settings:
        return {"kind": "positive_orthant", "n": self.n}

    def _center_and_spread(self) -> tuple[Array, float]:
        return np.ones(self.n), 1.0

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        return gradient

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        return np.asarray(G * v / p)

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        return np.asarray(0 * c * v)  # the basis is Cartesian in the logarithms

    def _explain_finite(self, x: Array, defect: str) -> str:
        return f"entry {np.argmin(x)} is {x.min():g}, but all must be positive"
