"""The interface of a manifold, and the base class for your own."""

import importlib
import math
import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.parameters import integer, leading_shape
from rprox._tracing.arrays import is_traced
from rprox._types import Array, Seed, Size


def geometry_for(*arrays: Any) -> Any:
    """Return the core, or its counterpart for the arrays of a function that is being traced."""
    if not is_traced(arrays):
        return core
    return importlib.import_module("rprox._tracing.geometry")


class Manifold:
    """A Riemannian manifold whose points and tangent vectors are arrays of one shape.

    The methods of the built-in manifolds broadcast over leading axes, written ``...`` below,
    and raise ``ValueError`` for points off the manifold and vectors that are not tangent.

    To define your own, subclass this, set `shape` and write `exp` and `log`. The defaults of the
    other methods suit a submanifold with the ambient dot product, given `to_tangent`; for another
    metric also write `inner` and `riemannian_gradient`. Solvers pass one real point at a time, so
    your methods need not broadcast, and the defaults do not.

    Without `exp` and `log`, write `retract`, `inverse_retract` and `transport`. They are enough
    for the gradient methods, with terms that need no distances.

    Attributes
    ----------
    shape : tuple of int
        The shape of one point.
    dim : int
        The dimension.
    curvature_bounds : tuple of float
        The least and greatest sectional curvature. The default, unbounded, is always safe.

    Examples
    --------
    >>> class Line(rp.Manifold):
    ...     shape, dim, curvature_bounds = (1,), 1, (0.0, 0.0)
    ...     def exp(self, p, v): return p + v
    ...     def log(self, p, q): return q - p
    >>> rp.median(Line(), [[0.0], [1.0], [5.0]]).x
    array([1.])
    """

    shape: tuple[int, ...]
    dim: int
    curvature_bounds: tuple[float, float] = (-math.inf, math.inf)
    _has_l1_prox = False
    _is_complex = False
    _pulls_back_tangent = False  # a gradient through log needs no `_through_projection`
    _ignored_overrides: tuple[str, ...] = ()

    def exp(self, p: ArrayLike, v: ArrayLike) -> Array:
        """Follow the geodesic from `p` with velocity `v` for unit time; ``(..., *shape)``."""
        raise self._missing("exp(p, v)")

    def log(self, p: ArrayLike, q: ArrayLike) -> Array:
        """Return the shortest tangent vector at `p` whose `exp` is `q`; ``(..., *shape)``."""
        raise self._missing("log(p, q)")

    def inner(self, p: ArrayLike, u: ArrayLike, v: ArrayLike) -> Any:
        """Return the inner product of two tangent vectors at `p`; ``(...)``."""
        return float(np.vdot(np.asarray(u), np.asarray(v)))

    def norm(self, p: ArrayLike, v: ArrayLike) -> Any:
        """Return the length of a tangent vector at `p`; ``(...)``."""
        return math.sqrt(max(self.inner(p, v, v), 0.0))

    def dist(self, p: ArrayLike, q: ArrayLike) -> Any:
        """Return the geodesic distance; ``(...)``."""
        return self.norm(p, self.log(p, q))

    def pairwise_dist(self, P: ArrayLike, Q: ArrayLike | None = None) -> Array:
        """Return the distances ``(..., N, K)`` from ``(..., N, *shape)`` to ``(..., K, *shape)``.

        Without `Q`, those among the points of `P`: exactly symmetric, with a zero diagonal.
        """
        return core.pairwise_dist(self, P, Q)

    def nearest(self, P: ArrayLike, Q: ArrayLike, k: int = 1) -> tuple[Array, Array]:
        """Find the `k` nearest points of `Q` for each point of `P`, without holding the table.

        Parameters
        ----------
        P : array_like, shape (..., N, *shape)
        Q : array_like, shape (..., K, *shape)
        k : int
            At most ``K``.

        Returns
        -------
        distances, indices : ndarray, shape (..., N, k)
            Nearest first. Of copies of a point, the one that is first in `Q` comes first.

        Examples
        --------
        >>> rp.Euclidean().nearest([0.0, 4.0], [1.0, 2.0, 6.5], k=2)[1]
        array([[0, 1],
               [1, 2]])
        """
        if Q is None:
            raise TypeError("Q must be the points to search among, not None")
        return core.nearest(self, P, Q, min(integer(k, "k"), sys.maxsize))

    def geodesic(self, p: ArrayLike, q: ArrayLike, t: ArrayLike) -> Array:
        """Return the point a fraction `t`, shaped ``(...)``, of the way from `p` to `q`."""
        point: Array = geometry_for(p, q, t).geodesic(self, p, q, t)
        return point

    def transport(self, p: ArrayLike, q: ArrayLike, v: ArrayLike) -> Array:
        """Parallel-transport `v` along the geodesic from `p` to `q`; ``(..., *shape)``.

        The default reflects in the midpoint (the pole ladder), which is exact on symmetric spaces.
        Without `exp` and `log` any vector transport will do, and the default is `to_tangent`.
        """
        if not (self._offers("exp") and self._offers("log")):
            return self.to_tangent(q, v)
        length = self.norm(p, v)
        if length == 0:
            return np.zeros(self.shape)
        factor = 0.01 / length
        middle = self.exp(p, 0.5 * self.log(p, q))
        reflected = self.exp(middle, -self.log(middle, self.exp(p, factor * np.asarray(v))))
        return np.asarray(-self.log(q, reflected) / factor)

    def retract(self, p: ArrayLike, v: ArrayLike) -> Array:
        """Approximate `exp` to first order; ``(..., *shape)``."""
        return self.exp(p, v)

    def inverse_retract(self, p: ArrayLike, q: ArrayLike) -> Array:
        """Approximate `log` to first order; ``(..., *shape)``. By default it is `log` itself."""
        return self.log(p, q)

    def project(self, x: ArrayLike) -> Array:
        """Map an array to a nearby point; points stay as they are. ``(..., *shape)``."""
        return np.asarray(x)

    def to_tangent(self, p: ArrayLike, v: ArrayLike) -> Array:
        """Project an array on the tangent space at `p`; ``(..., *shape)``."""
        return np.asarray(v)

    def riemannian_gradient(self, p: ArrayLike, egrad: ArrayLike) -> Array:
        """Convert a Euclidean gradient at `p` to the Riemannian one; ``(..., *shape)``."""
        return self.to_tangent(p, egrad)

    def contains(self, x: ArrayLike) -> Any:
        """Tell which arrays are points, up to the rounding of their dtype; ``(...)`` of bool."""
        return bool(np.isfinite(x).all())

    def random_point(self, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw points of moderate spread; ``(*size, *shape)``."""
        leading = leading_shape(size)
        noise = np.random.default_rng(rng).standard_normal((math.prod(leading), *self.shape))
        return np.reshape([self.project(x) for x in noise], leading + self.shape)

    def random_tangent(self, p: ArrayLike, size: Size = None, *, rng: Seed = None) -> Array:
        """Draw Gaussian tangent vectors at `p`; ``(*size, *shape)``.

        On built-in manifolds they have variance 1 along every unit direction, and `size`
        broadcasts against the leading axes of `p`.
        """
        leading = leading_shape(size)
        noise = np.random.default_rng(rng).standard_normal((math.prod(leading), *self.shape))
        return np.reshape([self.to_tangent(p, v) for v in noise], leading + self.shape)

    @property
    def _geometry(self) -> object:
        if not hasattr(self, "shape"):
            raise TypeError(f"{type(self).__name__} must set shape, the shape of one point")
        shape = tuple(integer(length, "shape") for length in self.shape)
        least, greatest = self.curvature_bounds
        settings = {
            "kind": "python",
            "owner": self,
            "shape": shape,
            "least_curvature": least,
            "greatest_curvature": greatest,
            "has_exp": self._offers("exp"),
            "has_log": self._offers("log"),
        }
        return core.geometry(settings, shape, False)

    def _offers(self, method: str) -> bool:
        """Whether "exp" or "log" is defined."""
        return getattr(getattr(self, method), "__func__", None) is not getattr(Manifold, method)

    def _missing(self, method: str) -> NotImplementedError:
        return NotImplementedError(
            f"{type(self).__name__} does not define {method}. Distances, means, medians, Ball, "
            "total variation and the bundle and cyclic methods need exp and log; for the "
            "gradient methods on other terms, retract, inverse_retract and transport are enough"
        )

    # The connection, for gradients through log and exp. All arrays are in ambient coordinates.

    def _through_projection(self, p: Array, gradient: Array) -> Array:
        """Return the Euclidean gradient of a function that first projects its argument."""
        raise self._lacks_connection("the derivative of project")

    def _drift(self, p: Array, v: Array, G: Array) -> Array:
        """Return the Euclidean gradient in p of ``sum(G * v)``, where v is kept parallel."""
        raise self._lacks_connection("the derivative of parallel transport")

    def _turn(self, p: Array, c: Array, v: Array) -> Array:
        """Return the Riemannian gradient in p of ``inner(c, v)``.

        c keeps its coordinates in the basis of the tangent features, and v is kept parallel.
        """
        raise self._lacks_connection("the derivative of its tangent basis")

    def _lacks_connection(self, part: str) -> NotImplementedError:
        return NotImplementedError(f"this gradient needs {part}, which {self!r} does not supply")

    def _explain(self, x: Array, defect: str, among: Array) -> str:
        """Say why `x`, one of the stack `among`, is not a point, and what to do about it."""
        if defect == "non_finite":
            return "it has non-finite entries (NaN or infinity); filter with the mask from contains"
        return self._explain_finite(x, defect)

    def _explain_finite(self, x: Array, defect: str) -> str:
        return "its contains method returned False"

    def _explain_shape(self, array: Array) -> str:
        """Return a hint to append to the refusal of points with the wrong shape."""
        return ""


def require_manifold(M: object) -> None:
    if not isinstance(M, Manifold):
        raise TypeError(f"M must be a manifold such as rprox.SPD(3), not {M!r:.60}")
    if M._ignored_overrides:
        raise TypeError(
            f"{type(M).__name__} overrides {' and '.join(M._ignored_overrides)} of a built-in "
            "manifold, whose compiled geometry would ignore that; subclass rprox.Manifold instead"
        )


def per_point(M: Manifold, numbers: Array) -> Array:
    """Give one number for each point the axes to broadcast against the points."""
    return np.reshape(numbers, np.shape(numbers) + (1,) * len(M.shape))
