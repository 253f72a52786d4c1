"""The one way into the compiled solvers: shared keywords in, a `Result` out."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rprox import _core
from rprox import stop as criteria
from rprox._extras import require
from rprox._input import format_index
from rprox._parameters import integer, number
from rprox._types import Array, Parts
from rprox.manifold import Manifold
from rprox.result import ConvergenceWarning, History, Result, State, Status

Callback: TypeAlias = Callable[[State], object] | None
Stop: TypeAlias = criteria.Criterion | None
# The solver's name and configuration, then the terms g and h.
Problem: TypeAlias = tuple[tuple[Any, ...], Parts, Parts | None]

_LAST_RESORT = criteria.MaxIter(1_000_000)
_STATUSES = tuple(Status)
_STATUS_OBJECTS = np.array(_STATUSES, dtype=object)
# As Fault in cpp/solvers/monitor.hpp.
_FAULTS = (
    "",
    "the objective's value is non-finite (NaN or infinity); is it unbounded, or undefined here?",
    "the gradient (grad or egrad) is non-finite (NaN or infinity)",
    "the prox is non-finite or off the manifold",
    "a step left the range of finite points; is the step too long, or the objective unbounded?",
)
_Details: TypeAlias = tuple[int, int, int, float, float, str]


def solve(
    M: Manifold,
    problem: Problem,
    x0: ArrayLike | None,
    tol: float,
    max_iter: int,
    stop: Stop,
    callback: Callback,
    history: bool,
    threads: int | None,
    progress: bool,
    warn: bool = True,
) -> Result:
    """Run a solver. Warnings point at the caller of the function that calls this."""
    settings, g, h = problem
    if stop is None:
        rule: tuple[float, ...] = (
            criteria._RESIDUAL, number(tol, "tol", 0, ends="[)"),
            criteria._MAX_ITER, integer(max_iter, "max_iter", 0),
            criteria._EITHER, 0.0,
        )  # fmt: skip
    else:
        rule = _read_rule(
            stop, h is None and settings[0] not in ("cyclic_proximal_point", "primal_dual_tv")
        )
    arguments = (
        M, settings, g, h, x0, rule,
        None if callback is None else _adapt(callback),
        bool(history),
        0 if threads is None else min(integer(threads, "threads"), 1024),
    )  # fmt: skip
    if progress:
        with _progress_bar() as show:
            x, fields, details, tables = _core.solve(*arguments, show)
    else:
        x, fields, details, tables = _core.solve(*arguments, None)

    fun, nit, nfev, code, residual = fields
    records: Any = None if tables is None else [_history(t, settings[0]) for t in tables]
    if type(code) is int:
        status, success = _STATUSES[code], code == 0
        message = _message(code, details, residual)
        result = Result(
            x, fun, nit, nfev, success, status, message, residual, records and records[0]
        )
    else:
        if records is not None:
            records = np.fromiter(records, dtype=object).reshape(code.shape)
        message = _batch_message(code, details, residual)
        result = Result(
            x, fun, nit, nfev, code == 0, _STATUS_OBJECTS[code], message, residual, records
        )
        success = details[0] < 0
    if warn and not success:
        warn_unless_expected(code, min(rule[::2]) < criteria._MAX_ITER, message)
    return result


def warn_unless_expected(code: Any, sought_convergence: bool, message: str) -> None:
    """Issue the one warning of a call, unless it only met a limit that was all it asked for."""
    if sought_convergence or np.max(code) > Status.TIME_LIMIT:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _read_rule(stop: criteria.Criterion, has_gradient: bool) -> tuple[float, ...]:
    if not isinstance(stop, criteria.Criterion):
        raise TypeError(f"stop must be a criterion from rprox.stop, not {stop!r}")
    rule = (stop if stop._always_ends() else stop | _LAST_RESORT)._postfix()
    if not has_gradient and criteria._EUCLIDEAN_GRADIENT in rule[::2]:
        raise ValueError(
            "stop: EuclideanGradient does not apply to a method with a prox; use Residual"
        )
    return rule


def _adapt(
    callback: Callable[[State], object],
) -> Callable[[Array, float, int, float, int, tuple[int, ...]], bool]:
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r:.60}")

    def call(
        x: Array, fun: float, nit: int, residual: float, problem: int, batch: tuple[int, ...]
    ) -> bool:
        index = tuple(map(int, np.unravel_index(problem, batch))) if batch else ()
        try:
            answer = callback(State(x, fun, nit, residual, index))
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    return call


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[[int, int | None], None]]:
    with require("tqdm.auto", "progress").tqdm(desc="rprox") as bar:

        def show(done: int, problems: int | None) -> None:
            bar.total, bar.unit = problems, " iterations" if problems is None else " problems"
            bar.update(done - bar.n)

        yield show


def _history(table: Array, solver: str) -> History:
    fun, residual, step, moved = table.T.copy()
    length = np.where(np.isnan(moved), 0.0, moved)
    if solver == "proximal_bundle":
        return History(fun, residual, 1 / step, length, ~np.isnan(moved), step)
    step[:1] = 0.0
    return History(fun, residual, step, length)


def _message(code: int, details: _Details, residual: float) -> str:
    _, fault, kind, threshold, measured, failure = details
    if code == 0:
        digits = ".12g" if kind == criteria._TARGET else ".3g"
        return f"converged: {criteria._MEASURES[kind]} {measured:{digits}} <= {threshold:{digits}}"
    reason = {
        Status.ITERATION_LIMIT: f"reached the iteration limit of {threshold:.0f}",
        Status.TIME_LIMIT: f"reached the time limit of {threshold:g} s",
        Status.STALLED: "stalled: rounding, or a wrong gradient, prevents further progress",
        Status.NON_FINITE: f"stopped: {_FAULTS[fault]}",
        Status.CALLBACK: "stopped by the callback",
        Status.FAILED: f"failed: {failure}",
    }[Status(code)]
    return f"{reason} (residual {residual:.3g})"


def _batch_message(codes: Array, details: _Details, residuals: Array) -> str:
    first = details[0]
    if first < 0:
        return f"all {codes.size} problems converged"
    example = _message(codes.flat[first], details, residuals.flat[first])
    count = f"{np.count_nonzero(codes)} of {codes.size}"
    return f"{count} problems did not converge; the first, {format_index(first, codes.shape)}, {example}"
