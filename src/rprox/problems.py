"""The smooth objectives of the papers' experiments, as compiled terms.

Problems 1 to 4 are those of Ferreira, Louzeiro and Prudente (2019). Their parameters may have
batch axes.
"""

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import clean
from rprox._input.errors import refuse_non_finite, refuse_shape
from rprox._input.parameters import integer, nonnegative
from rprox._types import Array, Parts, Seed
from rprox.manifolds._interface import Manifold
from rprox.manifolds._oblique import Oblique
from rprox.manifolds._positive_definite import SPD
from rprox.manifolds._positive_orthant import PositiveOrthant
from rprox.terms._interface import Term

__all__ = ["LogDetQuartic", "PCAMisfit", "Problem1", "Problem2", "Problem3", "Problem4"]


class _SmoothProblem(Term):
    def _lacks(self, M: Manifold, need: str) -> str | None:
        return None if need == "gradient" else f"{type(self).__name__} has only a gradient"

    def _require(self, M: Manifold, kind: type) -> None:
        if not isinstance(M, kind):
            raise ValueError(f"{type(self).__name__} is defined on {kind.__name__}, not on {M!r}")


class _OrthantProblem(_SmoothProblem):
    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike) -> None:
        checked = [
            np.atleast_1d(nonnegative(*pair)) for pair in zip((a, b, c, d), "abcd", strict=True)
        ]
        self._parameters = np.stack(np.broadcast_arrays(*checked), axis=-2)

    def _parts(self, M: Manifold) -> Parts:
        self._require(M, PositiveOrthant)
        parameters = self._parameters
        if parameters.shape[-1] == 1:
            parameters = parameters.repeat(M.dim, axis=-1)
        return (
            {
                "kind": "orthant_problem",
                "scale": 1.0,
                "exponential": isinstance(self, Problem1),
                "parameters": parameters,
            },
        )


class Problem1(_OrthantProblem):
    """``sum(-a exp(-b x) + c log(x)**2 + d log(x))`` on `PositiveOrthant`; convex if ``c > a``.

    Parameters
    ----------
    a, b, c, d : float or array_like, shape (..., n)

    Examples
    --------
    >>> f = rp.problems.Problem1(1, 2, 2, 2)
    >>> rp.gradient_descent(rp.PositiveOrthant(2), f, [5.0, 1.0]).success
    True
    """


class Problem2(_OrthantProblem):
    """``sum(a log(x**d + b) - c log(x))`` on `PositiveOrthant`; it has a minimum if ``c < a d``.

    Parameters
    ----------
    a, b, c, d : float or array_like, shape (..., n)

    Examples
    --------
    >>> f = rp.problems.Problem2(1, 4, 1, 2)
    >>> rp.gradient_descent(rp.PositiveOrthant(1), f, [9.0]).x.round(6)
    array([2.])
    """


class _LogDet(_SmoothProblem):
    def __init__(self, *coefficients: ArrayLike) -> None:
        # k0 to k5 of k0 t + k1 t**2 + k2 t**4 + k3 log(exp(k4 t) + k5), with t = log det X.
        self._coefficients = np.stack(np.broadcast_arrays(*coefficients), axis=-1)

    def _parts(self, M: Manifold) -> Parts:
        self._require(M, SPD)
        return (
            {"kind": "log_det", "scale": 1.0, "n": M.shape[0], "parameters": self._coefficients},
        )


class Problem3(_LogDet):
    """``a log(det X)**2 - b log(det X)`` on `SPD`. Its gradient is ``2 a n``-Lipschitz.

    Parameters
    ----------
    a, b : float or array_like, shape (...)

    Examples
    --------
    >>> float(rp.problems.Problem3().value(rp.SPD(2), np.eye(2)))
    0.0
    """

    def __init__(self, a: ArrayLike = 1.0, b: ArrayLike = 1.0) -> None:
        super().__init__(-nonnegative(b, "b"), nonnegative(a, "a"), 0.0, 0.0, 0.0, 1.0)


class Problem4(_LogDet):
    """``a log(det(X)**b1 + b2) - c log(det X)`` on `SPD`, with ``L < a b1**2 n``.

    Parameters
    ----------
    a, b1, b2, c : float or array_like, shape (...)

    Examples
    --------
    >>> round(float(rp.problems.Problem4().value(rp.SPD(2), np.eye(2))), 4)
    0.6931
    """

    def __init__(
        self, a: ArrayLike = 1.0, b1: ArrayLike = 1.0, b2: ArrayLike = 1.0, c: ArrayLike = 0.5
    ) -> None:
        super().__init__(
            -nonnegative(c, "c"),
            0.0,
            0.0,
            nonnegative(a, "a"),
            nonnegative(b1, "b1"),
            nonnegative(b2, "b2"),
        )


class LogDetQuartic(_LogDet):
    """``log(det X)**4`` on `SPD`, from section 6.1 of Bergmann, Jasa, John and Pfeffer (2025).

    Examples
    --------
    >>> round(float(rp.problems.LogDetQuartic().value(rp.SPD(2), np.e * np.eye(2))), 10)
    16.0
    """

    def __init__(self) -> None:
        super().__init__(0.0, 0.0, 1.0, 0.0, 0.0, 1.0)


class PCAMisfit(_SmoothProblem):
    """``|X.T A.T A X - D**2|**2 / 2`` on `Oblique`, the smooth part of `rprox.sparse_pca`.

    Parameters
    ----------
    A : array_like, shape (..., m, n)
    n_components : int

    Examples
    --------
    >>> g = rp.problems.PCAMisfit(np.diag([2.0, 1.0]), 1)
    >>> float(g.value(rp.Oblique(2, 1), [[0.0], [1.0]]))
    4.5
    """

    def __init__(self, A: ArrayLike, n_components: int) -> None:
        A = clean(A, "A")[0]
        if A.ndim < 2:
            refuse_shape("A", A, (-1, -1))
        (m, n), r = A.shape[-2:], integer(n_components, "n_components")
        if m < 1 or n < 2 or r > n:
            raise ValueError(
                f"A needs a row, and at least 2 and at least n_components = {r} columns, but has "
                f"shape {A.shape}"
            )
        finite = np.asarray(np.isfinite(A).all(axis=(-2, -1)))
        if not finite.all():
            refuse_non_finite("A", int(np.argmin(finite)), finite.shape)
        squared_values, vectors, self._factor = core.principal_axes(A, min(m, r))
        self._targets = np.zeros((*A.shape[:-2], r))
        self._targets[..., : min(m, r)] = squared_values
        self._vectors = vectors.swapaxes(-1, -2).copy()
        self._shape = (n, r)

    def _parts(self, M: Manifold) -> Parts:
        if Oblique(*self._shape) != M:
            raise ValueError(f"this PCAMisfit is defined on {Oblique(*self._shape)}, not on {M!r}")
        return (
            {
                "kind": "pca_misfit",
                "scale": 1.0,
                "A": self._factor,
                "targets": self._targets,
                "components": self._shape[1],
            },
        )

    def _leading_vectors(self, rng: Seed) -> Array:
        """Return the leading right singular vectors, each with its largest entry positive."""
        vectors = self._vectors
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-2, keepdims=True), -2)
        vectors = vectors * np.sign(largest)
        (n, r), found = self._shape, vectors.shape[-1]
        if found == r:
            return np.asarray(vectors)
        extra = Oblique(n, r - found).random_point(rng=rng)
        return np.concatenate(
            (vectors, np.broadcast_to(extra, (*vectors.shape[:-1], r - found))), -1
        )
