"""The oblique manifold."""

from dataclasses import dataclass

from rprox._input.parameters import integer
from rprox._types import Array, Settings
from rprox.manifolds._sphere import Sphere, UnitVectors

__all__ = ["Oblique"]


@dataclass(frozen=True)
class Oblique(UnitVectors):
    """Matrices with unit columns: a product of spheres.

    Parameters
    ----------
    n, r : int
        Points have shape ``(n, r)``, with ``n >= 2``.

    Examples
    --------
    >>> rp.Oblique(2, 2).project([[3.0, 0.0], [4.0, 2.0]])
    array([[0.6, 0. ],
           [0.8, 1. ]])
    """

    r: int

    def __post_init__(self) -> None:
        n, r = integer(self.n, "n", 2), integer(self.r, "r")
        self._describe((n, r), (n - 1) * r, (float(r == 1), 1.0), n=n, r=r)

    def _settings(self) -> Settings:
        return {"kind": "oblique", "n": self.n, "columns": self.r}

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        return Sphere(self.n)._turn(*(a.swapaxes(-1, -2) for a in (p, c, v))).swapaxes(-1, -2)
