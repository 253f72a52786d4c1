"""Objectives of your own: in Python, differentiated automatically, or compiled."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._input.arrays import as_array, refuse_masks
from rprox._input.parameters import require_callable
from rprox._input.tensors import from_tensors
from rprox._types import Array, Parts
from rprox.manifolds._interface import Manifold
from rprox.manifolds._power import is_euclidean
from rprox.terms._autodiff import JaxObjective, TorchObjective, if_available, is_untried
from rprox.terms._composite import composite, of_coordinates
from rprox.terms._data import NO_DATA, Data, Given, LastCall
from rprox.terms._interface import Split, Term
from rprox.terms._losses import Total
from rprox.terms._maps import Map
from rprox.terms._matrices import GivenMatrix, Rows
from rprox.terms._pointers import Pointer
from rprox.terms._traced import as_terms
from rprox.terms._tracer import Tracer

_ROLES = ("value", "gradient", "prox")
_Gradient = Callable[..., ArrayLike]

_Hessian = Callable[..., ArrayLike]
_Prox = Callable[..., ArrayLike]


class _ValueAndGradient:
    """Calls a function that returns both only once for each point."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._last = LastCall()

    def _call(self, x: Array, *data: Any) -> tuple[Any, Any]:
        point, pair = np.array(x), self.function(x, *data)
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(
                "with grad=True or egrad=True, value must return (value, gradient), "
                f"not {pair!r:.60}"
            )
        return pair[0], self._last.keep(point, data, pair[1])

    def value(self, x: Array, *data: Any) -> Any:
        return self._call(x, *data)[0]

    def gradient(self, x: Array, *data: Any) -> Any:
        kept = self._last.find(x, data)
        return self._call(x, *data)[1] if kept is None else kept


class Function(Term):
    """A term given by your own functions of one point ``x`` of shape ``M.shape``.

    Exceptions propagate. A value of infinity or NaN marks a point outside the domain, which line
    searches back away from.

    Parameters
    ----------
    value : callable
        ``value(x)`` returns a number.
    grad, egrad : callable or True, optional
        The Riemannian or the Euclidean gradient (any subgradient at a kink). At most one. True
        means that `value` returns the value and that gradient.
    ehess : callable, optional
        With `egrad`: ``ehess(x, v)`` is the Euclidean Hessian times ``v``. Solvers that need it
        otherwise take differences.
    hessian : callable, optional
        With `egrad`: ``hessian(x)`` is the Euclidean Hessian over the entries of ``x.ravel()``, as
        an array or a SciPy sparse matrix. `minimize` then chooses `newton`.
    prox : callable, optional
        ``prox(x, step)`` returns the minimiser of ``value(y) + dist(x, y)**2 / (2 * step)``.
    data : array_like or tuple of them, optional
        Each function gets one problem's part of each array, after its other arguments.
    batch_ndim : int, optional
        How many first axes of the data are batch axes; by default 1.

    Examples
    --------
    >>> A = np.diag([1.0, 2.0, 3.0])
    >>> f = rp.Function(lambda x: x @ A @ x, egrad=lambda x: 2 * A @ x)
    >>> round(rp.gradient_descent(rp.Sphere(3), f, np.ones(3) / np.sqrt(3)).fun, 10)
    1.0
    """

    _ehess: _Hessian | None = None  # older pickles have none of these
    _problem_data = NO_DATA
    _hessian: GivenMatrix | None = None

    def __init__(
        self,
        value: Callable[..., Any],
        *,
        grad: _Gradient | bool | None = None,
        egrad: _Gradient | bool | None = None,
        ehess: _Hessian | None = None,
        hessian: Callable[..., Any] | None = None,
        prox: _Prox | None = None,
        data: Given = (),
        batch_ndim: int | None = None,
    ) -> None:
        require_callable(value, "value")
        if grad is True or egrad is True:
            both = _ValueAndGradient(value)
            value = both.value
            grad, egrad = (both.gradient if given is True else given for given in (grad, egrad))
        others = {"grad": grad, "egrad": egrad, "ehess": ehess, "hessian": hessian, "prox": prox}
        for name, given in others.items():
            if given is not None:
                require_callable(given, name)
                if name in ("ehess", "hessian") and egrad is None:
                    raise ValueError(
                        f"{name} needs egrad, since the Riemannian Hessian is made of both"
                    )
        self._store(value, grad, egrad, prox)
        self._ehess = ehess
        if (own := Data(data, batch_ndim)).arrays:
            self._problem_data = own
        if hessian is not None:
            self._hessian = GivenMatrix(hessian, "the Hessian", is_square=True)
            self._ehess = ehess or self._hessian.times

    def _store(self, value: Any, grad: Any, egrad: Any, prox: Any) -> None:
        if grad is not None and egrad is not None:
            raise ValueError("give grad (Riemannian) or egrad (Euclidean), not both")
        self._functions = (value, egrad if grad is None else grad, prox)
        self._euclidean = egrad is not None

    @staticmethod
    def from_numpy(
        value: Callable[..., Any],
        *,
        data: Given = (),
        batch_ndim: int | None = None,
        on: ArrayLike | None = None,
    ) -> "Function":
        """Trace a function in plain NumPy, which then needs no gradient and never calls Python.

        It is called once for each manifold, on arrays that record what is done to them. So it may
        not branch on their values, and arrays that it closes over are read then. Sums of absolute
        values, norms, maxima and squares are recognised, and solved as `Composed` terms are.

        These are traced, up to 2,000,000 scalar operations:

        - arithmetic, powers and comparisons; exponential, logarithmic, trigonometric and hyperbolic
          functions; ``abs``, ``maximum``, ``minimum``, ``where`` and ``clip``;
        - reductions, indexing, reshaping and stacking;
        - ``@``, ``dot``, ``einsum``, ``outer``, ``cross``, and of ``np.linalg``: ``norm``,
          ``solve``, ``inv``, ``det``, ``slogdet`` and ``cholesky``;
        - ``split`` and ``join``, and ``dist``, ``log``, ``exp`` and ``geodesic`` of the real
          manifolds, apart from `Grassmann`, `Stiefel` and rotations beyond three dimensions.

        Parameters
        ----------
        value : callable
            ``value(x, *parts)`` returns a number, for one point and one problem's part of the data.
        data : array_like or tuple of them, optional
            Real arrays, which are borrowed.
        batch_ndim : int, optional
            How many first axes of the data are batch axes; by default 1, or 0 with `on`.
        on : array_like of int, shape (rows, k), optional
            Flat site indices of a `Power`. The term is then the sum over the rows of
            ``value(*points, *parts)``, for the k points of a row and that row of each data array.
            A function that takes only one argument before the data gets the points stacked. Rows
            may repeat, and so may the sites within a row.

        Examples
        --------
        >>> samples = [[1.0, 2, 90], [5.0, -70, 4]]
        >>> f = rp.Function.from_numpy(lambda x, y: np.abs(np.exp(x) - y).sum(), data=samples)
        >>> np.exp(rp.minimize(rp.Euclidean(), f, 0.0).x).round(6)
        array([2., 4.])

        Three numbers from their differences, with the first near zero:

        >>> steps = rp.Function.from_numpy(
        ...     lambda a, b, d: (b - a - d) ** 2, data=[1.0, 2.0], on=[[0, 1], [1, 2]]
        ... )
        >>> first = rp.Function.from_numpy(lambda a: a**2, on=[[0]])
        >>> rp.minimize(rp.Power(rp.Euclidean(), 3), steps + first, np.ones(3)).x.round(6) + 0
        array([0., 1., 3.])
        """
        return _TracedFunction(Tracer(value, data, batch_ndim, on))

    @staticmethod
    def from_torch(
        value: Callable[..., Any],
        *,
        prox: _Prox | None = None,
        data: Given = (),
        batch_ndim: int | None = None,
    ) -> "Function":
        """Differentiate a PyTorch function of a float64 (or complex128) CPU tensor.

        Inside it, take geometry from `rprox.torch`. Where PyTorch has no second derivative, solvers
        take differences of the gradient.

        Examples
        --------
        >>> f = rp.Function.from_torch(lambda x: (x**2).sum())
        >>> f.grad(rp.Euclidean(2), [1.0, 2.0])
        array([2., 4.])
        """
        require_callable(value, "value")
        objective = TorchObjective(value)
        return Function(
            objective.value,
            egrad=objective.egrad,
            ehess=objective.ehess,
            prox=prox,
            data=data,
            batch_ndim=batch_ndim,
        )

    @staticmethod
    def from_jax(
        value: Callable[..., Any],
        *,
        prox: _Prox | None = None,
        jit: bool = False,
        data: Given = (),
        batch_ndim: int | None = None,
    ) -> "Function":
        """Differentiate a JAX function in float64, compiled if `jit` is true.

        JAX's global precision is left alone, so constants that `value` closes over should be
        NumPy arrays: a JAX array made in 32-bit mode has already lost its digits.

        Examples
        --------
        >>> f = rp.Function.from_jax(lambda x: (x**2).sum())
        >>> f.grad(rp.Euclidean(2), [1.0, 2.0])
        array([2., 4.])
        """
        require_callable(value, "value")
        objective = JaxObjective(value, jit)
        return Function(
            objective.value,
            egrad=objective.egrad,
            ehess=objective.ehess,
            prox=prox,
            data=data,
            batch_ndim=batch_ndim,
        )

    @staticmethod
    def compiled(
        value: Any,
        *,
        grad: Any = None,
        egrad: Any = None,
        prox: Any = None,
        data: ArrayLike | None = None,
    ) -> "Function":
        """Wrap C functions, which solvers call without the GIL and across a threaded batch.

        Their signatures are in ``rprox.h`` (see `get_include`) and cannot be checked.

        Parameters
        ----------
        value, grad, egrad, prox
            Each is ``"module:name"`` for a Cython ``cdef api`` function, a Numba ``cfunc``, a
            ctypes function or pointer, a capsule or an address. Only the first form can be
            pickled.
        data : array_like, optional
            Made C-contiguous; the functions get a pointer to its first entry.

        Examples
        --------
        >>> from ctypes import CFUNCTYPE, POINTER, c_double, c_int, c_size_t, c_void_p
        >>> doubles = POINTER(c_double)
        >>> @CFUNCTYPE(c_int, doubles, c_size_t, c_size_t, c_void_p, doubles)
        ... def first(x, size, problem, data, out):
        ...     out[0] = x[0]
        ...     return 0
        >>> float(rp.Function.compiled(first).value(rp.Euclidean(2), [3.0, 4.0]))
        3.0
        """
        given = {"value": value, "grad": grad, "egrad": egrad, "prox": prox}
        pointers = [
            Pointer(f, name) if f is not None or name == "value" else None
            for name, f in given.items()
        ]
        return _CompiledFunction(pointers, data)

    def _parts(self, M: Manifold) -> Parts:
        functions = dict(zip(_ROLES, self._functions, strict=True))
        functions["hessian"] = if_available(self._ehess)
        own = {"kind": "python", "scale": 1.0, "euclidean": self._euclidean}
        own |= {name: self._problem_data.by_place(each) for name, each in functions.items()}
        return (own | {"data": self._problem_data.places()},)

    def _needs_point(self) -> bool:
        return is_untried(self._ehess)

    def _near(self, M: Manifold, x: Array) -> Term:
        if_available(self._ehess, x, *self._problem_data.part(0))
        return self

    def _is_smooth(self) -> bool:
        return self._functions[2] is None

    def _has_kinks(self) -> bool:
        return not self._is_smooth()

    def _split(self, M: Manifold) -> Split | None:
        if not self._is_smooth():
            return of_coordinates(self, M) if is_euclidean(M) else None
        matrix, (value, egrad, _) = self._hessian, self._functions
        if matrix is None or M._is_complex:
            return None

        def hessian(x: Array, factor: Array, *data: Any) -> Rows:
            starts, places, entries = matrix.compressed(x, *data)
            return starts, places, factor * entries

        def jacobian(x: Array, *data: Any) -> Rows:
            row = np.ravel(as_array(egrad(x, *data), "the result of egrad")).astype(float)
            if row.size != np.size(x):
                raise ValueError(f"the result of egrad must have shape {np.shape(x)}")
            return np.array([0, row.size]), np.arange(row.size), row

        F = Map(value, lambda x, y, *data: y * np.asarray(egrad(x, *data)))
        F._problem_data = self._problem_data
        matrices = {
            "jacobian": F._problem_data.by_place(jacobian),
            "hessian": F._problem_data.by_place(hessian),
        }
        return composite(Total(), F._in_python(M) | matrices, ())

    def _lacks(self, M: Manifold, need: str) -> str | None:
        if need == "gradient":
            return "give Function a grad or an egrad" if self._functions[1] is None else None
        return "give Function a prox" if self._functions[2] is None else None


class _TracedFunction(Function):
    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer

    def _needs_manifold(self) -> bool:
        return True

    def _on(self, M: Manifold) -> Term:
        term: Term = self._tracer.trace(M, functools.partial(as_terms, self._tracer.data))
        return term


class _CompiledFunction(Function):
    def __init__(self, pointers: list[Pointer | None], data: ArrayLike | None) -> None:
        self._store(*pointers)
        refuse_masks(data, "data")
        self._data = None if data is None else np.ascontiguousarray(from_tensors(data))
        if self._data is not None and self._data.dtype.hasobject:
            raise TypeError("data must hold numbers or records of numbers, not Python objects")

    def _parts(self, M: Manifold) -> Parts:
        addresses = {
            role: 0 if pointer is None else pointer.address
            for role, pointer in zip(_ROLES, self._functions, strict=True)
        }
        data = 0 if self._data is None else self._data.ctypes.data
        return (
            {
                "kind": "compiled",
                "scale": 1.0,
                "euclidean": self._euclidean,
                "data": data,
                **addresses,
            },
        )


def get_include() -> str:
    """Return the folder that holds ``rprox.h``, for compiling objectives in C or Cython.

    Examples
    --------
    >>> import os
    >>> "rprox.h" in os.listdir(rp.get_include())
    True
    """
    return str(Path(__file__).parents[1] / "include")
