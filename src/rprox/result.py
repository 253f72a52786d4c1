"""What solvers return and what callbacks see."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np

from rprox._compiled import core
from rprox._types import Array

__all__ = ["ConvergenceWarning", "History", "Result", "State", "Status"]


class ConvergenceWarning(UserWarning):
    """A solver returned its best point without having converged. Issued once per call.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", rp.ConvergenceWarning)
    ...     rp.median(rp.Euclidean(2), [[0, 0], [1, 0], [0, 1]], max_iter=0).success
    False
    """


class Status(enum.IntEnum):
    """Why a solver stopped.

    ``STALLED`` means that neither cost nor residual improves any more, ``NON_FINITE`` that a
    value, gradient or step was not finite, and ``FAILED`` that one problem of a batch met an
    error that a call with that problem alone would raise. ``INFEASIBLE`` means that the
    constraints cannot be met near the returned point, and ``UNBOUNDED`` that the cost kept
    falling while the point grew beyond all measure.

    Examples
    --------
    >>> rp.mean(rp.Euclidean(1), [[1.0], [3.0]]).status
    <Status.CONVERGED: 0>
    """

    CONVERGED = core.status_codes["converged"]
    ITERATION_LIMIT = core.status_codes["iteration_limit"]
    TIME_LIMIT = core.status_codes["time_limit"]
    STALLED = core.status_codes["stalled"]
    NON_FINITE = core.status_codes["non_finite"]
    CALLBACK = core.status_codes["callback"]
    FAILED = core.status_codes["failed"]
    INFEASIBLE = core.status_codes["infeasible"]
    UNBOUNDED = core.status_codes["unbounded"]


@dataclass(frozen=True, eq=False)
class State:
    """The argument of a callback, which runs after each iteration.

    To stop the solver, return True or raise ``StopIteration``.

    Attributes
    ----------
    x : ndarray, shape M.shape
        A copy of the current point.
    fun, residual : float
    nit : int
    index : tuple of int
        The problem's place in the batch.

    Examples
    --------
    >>> costs = []
    >>> f = rp.SquaredDistances([[1.0], [3.0]])
    >>> _ = rp.gradient_descent(rp.Euclidean(1), f, [0.0], callback=lambda s: costs.append(s.fun))
    >>> costs
    [0.5]
    """

    x: Array
    fun: float
    nit: int
    residual: float
    index: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class History:
    """The course of one run: ``nit + 1`` entries per array, the first for the start.

    ``history["fun"]`` is the same as ``history.fun``.

    Attributes
    ----------
    fun, residual : ndarray
    step, step_length : ndarray
        The step size and the distance moved to get there; 0 at the start.
    descent : ndarray of bool or None
        Bundle method only: true after a descent step, false after a null step and at the start.
    rho : ndarray or None
        Bundle method only: the proximal parameter, which is ``1 / step``.

    Examples
    --------
    >>> f = rp.SquaredDistances([[1.0], [3.0]])
    >>> rp.gradient_descent(rp.Euclidean(1), f, [0.0], history=True).history.fun
    array([2.5, 0.5])
    """

    fun: Array
    residual: Array
    step: Array
    step_length: Array
    descent: Array | None = None
    rho: Array | None = None

    def __getitem__(self, name: str) -> Any:
        return self.__dict__[name]


@dataclass(eq=False, repr=False)
class Result:
    """The answer of a solver.

    In a batch, all fields but `message` and `solvers` are arrays over the batch axes.

    Attributes
    ----------
    x : ndarray, shape (*batch, *M.shape)
        The solution or, without `success`, the best point seen.
    fun, residual : float
        The cost and the solver's optimality residual at `x`.
    nit, nfev : int
        Iterations, and evaluations of the objective including the start.
    success : bool
        True only if a convergence criterion was met.
    status : Status
    message : str
    history : History or None
    is_global : bool
        True only with `success` and a proof that no point costs less: the problem is convex, or
        a centre lies close enough to all its points, or sorting settled it on a circle.
    multipliers : list of ndarray, or None
        From `minimize`, `newton` and `augmented_lagrangian`: one for each nonsmooth term,
        with the batch axes first.
    solvers : tuple of str
        The solvers that ran on any problem of the call, in order. Empty in a result that was
        stored by a release before 0.4.

    Examples
    --------
    >>> rp.mean(rp.Euclidean(1), [[1.0], [3.0]])
    Result: converged: residual 0 <= 1e-08
      x         shape (1,)
      fun       0.5
      residual  0
      nit       0
      nfev      1
    """

    x: Any
    fun: Any
    nit: Any
    nfev: Any
    success: Any
    status: Any
    message: str
    residual: Any
    history: Any = None
    is_global: Any = False
    multipliers: Any = None
    solvers: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give an older result the fields that it lacks, in the shape of its batch."""
        unproven = state["success"] & False
        self.__dict__.update({"is_global": unproven, "multipliers": None, "solvers": ()} | state)

    def __repr__(self) -> str:
        lines = [f"Result: {self.message}", f"  x         shape {self.x.shape}"]
        for name, style in (("fun", ".10g"), ("residual", ".3g"), ("nit", "d"), ("nfev", "d")):
            value = getattr(self, name)
            if isinstance(value, np.ndarray) and value.size:
                text = f"{value.min():{style}} to {value.max():{style}}"
            else:
                text = f"shape {value.shape}" if np.ndim(value) else f"{value:{style}}"
            lines.append(f"  {name:<9} {text}")
        return "\n".join(lines)
