"""Smooth maps from points to arrays, for composite terms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array, broadcast_entries, clean
from rprox._input.parameters import require_callable
from rprox._types import Array, Settings
from rprox.manifolds._interface import Manifold
from rprox.terms._autodiff import JaxMap, TorchMap, if_available
from rprox.terms._data import NO_DATA, Data, Given
from rprox.terms._matrices import GivenMatrix
from rprox.terms._tracer import Tape, Tracer

__all__ = ["Map"]

_Product = Callable[..., ArrayLike]
Shape = tuple[int, ...]


class Map:
    """A smooth function F from points to real arrays of one shape, with the Jacobian J.

    Parameters
    ----------
    value : callable
        ``value(x)`` returns F(x), for one point of shape ``M.shape``.
    vjp : callable
        ``vjp(x, y)`` returns the Euclidean gradient of ``sum(y * F(x))``, with the shape of ``x``.
    jvp : callable, optional
        ``jvp(x, v)`` returns the derivative of F along ``v``. By default differences take it.
    data : array_like or tuple of them, optional
        Each function gets one problem's part of each array, after its other arguments.
    batch_ndim : int, optional
        How many first axes of the data are batch axes; by default 1.

    Examples
    --------
    >>> squares = rp.Map(lambda x: x**2, lambda x, y: 2 * x * y)
    >>> float(rp.Composed(rp.Max(), squares).value(rp.Euclidean(2), [-3.0, 2.0]))
    9.0
    """

    _is_linear = False
    _problem_data = NO_DATA  # older pickles have none

    def __init__(
        self,
        value: Callable[..., ArrayLike],
        vjp: _Product,
        jvp: _Product | None = None,
        *,
        data: Given = (),
        batch_ndim: int | None = None,
    ) -> None:
        require_callable(value, "value")
        require_callable(vjp, "vjp")
        if jvp is not None:
            require_callable(jvp, "jvp")
        self.value, self.vjp, self.jvp = value, vjp, jvp
        if (own := Data(data, batch_ndim)).arrays:
            self._problem_data = own

    @staticmethod
    def from_numpy(
        value: Callable[..., Any],
        *,
        data: Given = (),
        batch_ndim: int | None = None,
        on: ArrayLike | None = None,
    ) -> "Map":
        """Trace a NumPy function that returns an array, as `Function.from_numpy` does.

        With `on`, the results of the rows are stacked along a new first axis.

        Examples
        --------
        >>> t, signals = np.arange(4.0), [[8.0, 4, 2, 1], [1.0, 3, 9, 27]]
        >>> F = rp.Map.from_numpy(lambda x, y: x[0] * x[1] ** t - y, data=signals)
        >>> rp.minimize(rp.Euclidean(2), rp.Composed(rp.Huber(1.0), F), [1.0, 1.0]).x.round(6)
        array([[8. , 0.5],
               [1. , 3. ]])
        """
        return _TracedMap(Tracer(value, data, batch_ndim, on))

    @staticmethod
    def linear(A: Any, b: ArrayLike = 0) -> "Map":
        """Return the map ``A @ x - b``.

        With an array or a sparse matrix it never calls Python. If `A` has a column for each entry
        of a matrix ``x``, it acts on ``x.ravel()``.

        Parameters
        ----------
        A : array_like of shape (*batch, m, n) or (n,), SciPy sparse matrix or ``LinearOperator``
        b : array_like
            Broadcast to the shape of ``A @ x``. Further leading axes are batch axes.

        Examples
        --------
        >>> fit = rp.Composed(rp.L1(), rp.Map.linear([[1.0, 1.0], [1.0, -1.0]], [1.0, 0.0]))
        >>> float(fit.value(rp.Euclidean(2), [2.0, 1.0]))
        3.0
        """
        return _LinearMap(A, b)

    @staticmethod
    def from_jacobian(
        value: Callable[[Array], ArrayLike], jacobian: Callable[[Array], Any]
    ) -> "Map":
        """Return the map with this Jacobian, which lets `newton` take large sparse problems.

        Parameters
        ----------
        value : callable
        jacobian : callable
            ``jacobian(x)`` returns an array or a SciPy sparse matrix, with a row for each entry of
            ``F(x).ravel()`` and a column for each entry of ``x.ravel()``.

        Examples
        --------
        >>> F = rp.Map.from_jacobian(lambda x: x**2 - [4, 9], lambda x: np.diag(2 * x))
        >>> rp.newton(rp.Euclidean(2), rp.Composed(rp.Squares(), F), [1.0, 1.0]).x.round(6)
        array([2., 3.])
        """
        require_callable(value, "value")
        require_callable(jacobian, "jacobian")
        return _JacobianMap(value, jacobian)

    @staticmethod
    def from_torch(
        F: Callable[..., Any], *, data: Given = (), batch_ndim: int | None = None
    ) -> "Map":
        """Differentiate a PyTorch function of a float64 CPU tensor.

        Examples
        --------
        >>> rp.Map.from_torch(lambda x: x**2).vjp(np.array([1.0, 2.0]), np.ones(2))
        array([2., 4.])
        """
        require_callable(F, "F")
        derived = TorchMap(F)
        return Map(derived.value, derived.vjp, derived.jvp, data=data, batch_ndim=batch_ndim)

    @staticmethod
    def from_jax(
        F: Callable[..., Any], *, jit: bool = False, data: Given = (), batch_ndim: int | None = None
    ) -> "Map":
        """Differentiate a JAX function in float64, as `Function.from_jax` does.

        Examples
        --------
        >>> rp.Map.from_jax(lambda x: x**2).vjp(np.array([1.0, 2.0]), np.ones(2))
        array([2., 4.])
        """
        require_callable(F, "F")
        derived = JaxMap(F, jit)
        return Map(derived.value, derived.vjp, derived.jvp, data=data, batch_ndim=batch_ndim)

    def _needs_point(self) -> bool:
        return True

    def _describe(self, M: Manifold, x: Array | None) -> tuple[Settings, Shape]:
        """Return the settings of the map, and the shape of its values, which `x` may show."""
        point = M.random_point(rng=0) if x is None else x
        first = self._problem_data.part(0)
        image = as_array(self.value(np.array(point), *first), "F(x)")
        if_available(self.jvp, np.asarray(point), *first)
        if image.dtype.kind == "c" or image.size == 0:
            raise ValueError("F(x) must hold at least one number, and only real ones")
        return self._in_python(M), image.shape

    def _in_python(self, M: Manifold) -> Settings:
        functions = {"value": self.value, "vjp": self.vjp, "jvp": if_available(self.jvp)}
        settings = {"kind": "composed_python", "domain": M, "is_linear": self._is_linear}
        settings |= {"jacobian": None, "hessian": None, "data": self._problem_data.places()}
        return settings | {
            name: self._problem_data.by_place(each) for name, each in functions.items()
        }

    def _alone(self) -> "Map":
        """Return the map of the first problem."""
        if not self._problem_data.arrays:
            return self
        first, jvp = self._problem_data.part(0), if_available(self.jvp)
        return Map(
            lambda x: self.value(x, *first),
            lambda x, y: self.vjp(x, y, *first),
            None if jvp is None else lambda x, v: jvp(x, v, *first),
        )


class _TracedMap(Map):
    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self.value = tracer, tracer.function

    def _alone(self) -> Map:
        raise TypeError("a traced map has exact derivatives, so there is nothing to check")

    def _needs_point(self) -> bool:
        return False

    def _describe(self, M: Manifold, x: Array | None) -> tuple[Settings, Shape]:
        tape: Tape = self._tracer.trace(M, lambda result, _, compile_array: compile_array(result))
        if math.prod(tape.shape) == 0:
            raise ValueError("F(x) must hold at least one number")
        return tape


class _JacobianMap(Map):
    def __init__(
        self, value: Callable[[Array], ArrayLike], jacobian: Callable[[Array], Any]
    ) -> None:
        self._matrix = GivenMatrix(jacobian, "the Jacobian", is_square=False)
        super().__init__(value, self._matrix.transposed_times, self._push)

    def _push(self, x: Array, v: Array) -> Array:
        return self._matrix.times(x, v).reshape(np.shape(self.value(np.array(x))))

    def _describe(self, M: Manifold, x: Array | None) -> tuple[Settings, Shape]:
        if M._is_complex:
            raise ValueError(f"a Jacobian needs real coordinates, which {M!r} lacks")
        settings, shape = super()._describe(M, x)
        return settings | {
            "jvp": lambda x, v: self._matrix.times(x, v).reshape(shape),
            "jacobian": lambda x: self._matrix.compressed(x, rows=math.prod(shape)),
        }, shape


class _LinearMap(Map):
    _is_linear = True

    def __init__(self, A: Any, b: ArrayLike) -> None:
        if hasattr(A, "tocsr"):
            A = A.tocsr()
            A.check_format(full_check=True)
            _require_finite(A.data, "A")
        elif not hasattr(A, "rmatvec"):
            A = _require_finite(A, "A")
        if len(A.shape) == 0 or 0 in A.shape[-2:]:
            raise ValueError(f"A must have rows and columns, but has shape {A.shape}")
        self._A, self._b = A, _require_finite(b, "b")

    def _needs_point(self) -> bool:
        return hasattr(self._A, "rmatvec")

    def _operand(self, x: Array) -> Array:
        return x if x.ndim in (1, 2) and len(x) == self._A.shape[-1] else x.ravel()

    def value(self, x: Array) -> Any:
        return self.jvp(x, x) - self._b

    def vjp(self, x: Array, y: Array) -> Any:
        A = self._A
        return np.reshape(A.T @ y if len(A.shape) > 1 else np.multiply.outer(A, y), np.shape(x))

    def jvp(self, x: Array, v: Array) -> Any:
        return self._A @ self._operand(np.asarray(v))

    def _describe(self, M: Manifold, x: Array | None) -> tuple[Settings, Shape]:
        A, operand = self._A, self._operand(np.empty(M.shape, bool)).shape
        if M._is_complex or operand[0] != A.shape[-1]:
            raise ValueError(
                f"A of shape {A.shape} cannot multiply a point of {M!r}: it needs real points "
                f"with {A.shape[-1]} rows or entries, and they have shape {M.shape}"
            )
        shape = A.shape[-2:-1] + operand[1:]
        b = broadcast_entries(self._b, shape, "b")
        if isinstance(A, np.ndarray):
            return {"kind": "composed_dense", "A": np.atleast_2d(A), "b": b}, shape
        if not hasattr(A, "tocsr"):
            if b.ndim > 1:
                raise ValueError("with a LinearOperator, b can have no batch axes")
            return self._in_python(M), shape
        return sparse_settings(A.indptr, A.indices, A.data, A.shape[-1], b), shape


def sparse_settings(starts: Array, places: Array, entries: Array, width: int, b: Array) -> Settings:
    """Describe a matrix in compressed rows."""
    return {
        "kind": "composed_sparse",
        "starts": np.ascontiguousarray(starts, np.intp),
        "places": np.ascontiguousarray(places, np.intp),
        "entries": entries,
        "width": width,
        "b": b,
    }


def _require_finite(value: ArrayLike, name: str) -> Array:
    array = clean(value, name)[0]
    if array.size and not math.isfinite(array.min() + array.max()):
        raise ValueError(f"{name} has non-finite entries (NaN or infinity)")
    return array


def find_wrong_derivative(
    M: Manifold,
    F: Map,
    x: Array,
    tol: float,
    rng: np.random.Generator,
    is_allowed: Callable[[Array], bool] = lambda x: True,
) -> str | None:
    """Compare `vjp` and `jvp` with central differences along one random direction."""

    def checked(result: ArrayLike, shape: Shape, name: str) -> Array:
        array = as_array(result, name)
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}")
        return array

    image = as_array(F.value(x.copy()), "F(x)")
    v, y = M.random_tangent(x, rng=rng), rng.standard_normal(image.shape)
    extent = float(np.linalg.norm(x)) if M.curvature_bounds == (0, 0) and x.any() else 1.0
    v = np.asarray(v * (extent / max(M.norm(x, v), 1e-300)))
    pulled = checked(F.vjp(x.copy(), y.copy()), x.shape, "the result of vjp")
    slope = np.vdot(pulled, v).real
    jvp = if_available(F.jvp, x)
    pushed = jvp and checked(jvp(x.copy(), v.copy()), image.shape, "the result of jvp")
    errors: dict[str, list[float]] = {"vjp": [], "jvp": []}
    for h in (1e-3, 1e-5, 1e-7, 1e-9):
        points = [np.asarray(M.retract(x, t * v)) for t in (h, -h)]
        if not all(map(is_allowed, points)):
            continue
        ahead, behind = (checked(F.value(point), image.shape, "F(x)") for point in points)
        change = (ahead - behind) / (2 * h)
        # Where the Jacobian vanishes, the differences are made of the higher orders.
        bend = np.linalg.norm(ahead + behind - 2 * image) * (h < 1e-4)
        allowed = tol * np.linalg.norm(change) + (1e-14 * np.linalg.norm(ahead) + tol * bend) / h
        if not math.isfinite(allowed):
            continue
        allowed += 1e-14 * np.linalg.norm(pulled) * np.linalg.norm(x) / h * (h > 1e-6)
        errors["vjp"].append(abs(np.vdot(y, change) - slope) - 4 * allowed)
        errors["jvp"].append(-1 if pushed is None else np.linalg.norm(change - pushed) - allowed)
        if max(min(found) for found in errors.values()) <= 0:
            return None
    wrong = [name for name, found in errors.items() if found and not min(found) <= 0]
    if not wrong:
        return None
    if isinstance(F, _JacobianMap):
        return "the map's Jacobian does not match the differences of its value"
    meaning = "the gradient of sum(y * F(x))" if wrong[0] == "vjp" else "the derivative along v"
    return f"the map's {wrong[0]} does not match the differences of its value: it must be {meaning}"
