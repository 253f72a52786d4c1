"""The one way into the compiled solvers: shared keywords in, a `Result` out."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rprox import stop as criteria
from rprox._compiled import core
from rprox._compiled.threads import MOST_THREADS
from rprox._extras import require
from rprox._input.errors import format_index
from rprox._input.parameters import integer, require_callable
from rprox._solvers.plan import Plan
from rprox._types import Array, Parts
from rprox.manifolds._interface import Manifold
from rprox.result import ConvergenceWarning, History, Result, State, Status

Callback: TypeAlias = Callable[[State], object] | None

Stop: TypeAlias = criteria.Criterion | None

_LAST_RESORT = criteria.MaxIter(1_000_000)

_WARN_CALLER = functools.partial(warnings.warn, category=ConvergenceWarning, stacklevel=3)

_STATUSES = tuple(Status)

_STATUS_OBJECTS = np.array(_STATUSES, dtype=object)

# By kind of criterion.
_CONVERGED = {
    "residual": "converged: residual %.3g <= %g",
    "cost_change": "converged: cost change %.3g <= %g",
    "step_length": "converged: step length %.3g <= %g",
    "euclidean_gradient": "converged: Euclidean gradient %.3g <= %g",
    "target": "converged: cost %.12g <= %.12g",
}
_MAY_BE_LOCAL = "; this may be only a local minimum"
_ON_EDGE = "on the edge of the cone, among singular points"
_SINGLE = "; the objective's values have only the digits of float32, so compute it in float64"
_FAULTS = {
    "none": "",
    "value": "the objective's value is non-finite (NaN or infinity); "
    "is it unbounded, or undefined here?",
    "gradient": "the gradient (grad or egrad) is non-finite (NaN or infinity)",
    "prox": "the prox is non-finite or off the manifold",
    "step": "a step left the range of finite points; "
    "is the step too long, or the objective unbounded?",
    "overflow": "the cost overflows; divide the weights and alpha by a common factor",
    "cut_locus": "some neighbours are nearly opposite, and second differences jump there",
    "edge": "the point is near the edge of the cone, where the metric hides that the cost still "
    "falls; minimize and newton get past that",
}
# The first problem that did not converge, its fault, the kind, threshold and measure of the
# criterion that ended it, and its error. Then whether any was handed over to a second solver.
_Details: TypeAlias = tuple[int, str, str, float, float, str, bool]


class Keywords(NamedTuple):
    """The shared keywords, in the order of `solve`."""

    tol: float
    max_iter: int
    stop: Stop
    callback: Callback
    history: bool
    threads: int | None
    progress: bool


class Run(NamedTuple):
    """What the core returns. The numbers are arrays in a batch."""

    x: Any
    fun: Any
    nit: Any
    nfev: Any
    code: Any
    residual: Any
    is_global: Any
    violation: Any
    on_edge: Any  # of a cone
    details: _Details
    records: Any
    multipliers: Array  # a row for each problem
    solvers: tuple[str, ...]


def solve(
    M: Manifold,
    plan: Plan,
    x0: ArrayLike | None,
    tol: float,
    max_iter: int,
    stop: Stop,
    callback: Callback,
    history: bool,
    threads: int | None,
    progress: bool,
    warn: Callable[[str], None] = _WARN_CALLER,
) -> Result:
    """Run a solver. By default, warnings point at the caller of the function that calls this."""
    keywords = Keywords(tol, max_iter, stop, callback, history, threads, progress)
    result, complains = finish(M, plan, run_core(M, plan, x0, keywords), stop)
    if complains:
        warn(result.message)
    return result


def run_core(
    M: Manifold, plan: Plan, x0: ArrayLike | None, keywords: Keywords, only: Array | None = None
) -> Run:
    """With `only`, solve these problems of the flattened batch, and leave the rest unwritten."""
    tol, max_iter, stop, callback, history, threads, progress = keywords
    if stop is None:
        try:
            rule = _default_rule(tol, max_iter)
        except TypeError:  # an array cannot be a key of the cache
            rule = _default_rule.__wrapped__(tol, max_iter)
    else:
        rule = _read_rule(stop, plan.has_gradient)
    watch = None if callback is None else _adapt(callback)
    count = 0 if threads is None else min(integer(threads, "threads"), MOST_THREADS)
    width = sum(map(math.prod, plan.multipliers)) if plan.multipliers else 0
    bar = _ProgressBar() if progress else None
    try:
        x, fields, details, tables, rows = core.solve(
            M,
            plan.settings,
            plan.g,
            plan.h,
            x0,
            rule,
            watch,
            bool(history),
            width,
            count,
            bar,
            only,
            plan.takes_second_look,
        )
    finally:
        if bar:
            bar.close()
    records = None if tables is None else [_history(t, plan) for t in tables]
    solvers = (plan.solver, plan.successor or "") if details[-1] else (plan.solver,)
    return Run(x, *fields, details, records, rows, solvers)


def finish(M: Manifold, plan: Plan, run: Run, stop: Stop) -> tuple[Result, bool]:
    """Return the result, and whether it deserves a warning."""
    x, fun, nit, nfev, code, residual, is_global, _, _, details, records, rows, solvers = run
    if type(code) is int:
        status, success = _STATUSES[code], code == 0
        message, records = _message(code, details, residual, run.violation), records and records[0]
        if success and not is_global and _is_center(plan.g):
            message += _MAY_BE_LOCAL
        result = Result(x, fun, nit, nfev, success, status, message, residual, records, is_global)
    else:
        if records is not None:
            records = np.fromiter(records, dtype=object).reshape(code.shape)
        message, status = _batch_message(run), _STATUS_OBJECTS[code]
        if _is_center(plan.g) and (unproven := np.count_nonzero((code == 0) & ~is_global)):
            message += f"; {unproven} may be only local minima (see is_global)"
        result = Result(x, fun, nit, nfev, code == 0, status, message, residual, records, is_global)
        success = not code.any()
    if not success and _stalled_in_single(M, plan, result):
        result.message += _SINGLE
    result.solvers = solvers
    if plan.multipliers is not None:
        result.multipliers = _cut_multipliers(rows, plan, np.shape(code))
    # A limit that was the only criterion is what the caller asked for.
    return result, not success and (
        stop is None
        or not _CONVERGED.keys().isdisjoint(stop._postfix())
        or np.max(code) > Status.TIME_LIMIT
    )


@functools.lru_cache(maxsize=16, typed=True)
def _default_rule(tol: float, max_iter: int) -> criteria._Rule:
    limit = criteria.MaxIter(integer(max_iter, "max_iter", 0))
    return ("tolerance", *(criteria.Residual(tol) | limit)._postfix()[1:])


def _is_center(g: Parts) -> bool:
    return bool(g) and "weights" in g[0] and "center" in g[0]


def _stalled_in_single(M: Manifold, plan: Plan, result: Result) -> bool:
    """Whether a run has stalled where a function of the user's gives a number of float32."""
    stalled = np.asarray(result.status, int) == Status.STALLED
    for part in plan.g if stalled.any() else ():
        if part["kind"] in ("python", "compiled", "on_factor"):
            values = core.evaluate(M, (part | {"scale": 1.0},), result.x, False)[0]
            digits = np.frexp(np.asarray(values)[stalled])[0]
            # A round number is exact in any precision, and so shows nothing.
            if (digits * 2**24 % 1 == 0).all() and (digits * 2**12 % 1 != 0).any():
                return True
    return False


def _cut_multipliers(table: Array, plan: Plan, batch: tuple[int, ...]) -> list[Array]:
    shapes = plan.multipliers or ()
    columns = np.split(table, np.cumsum([math.prod(shape) for shape in shapes], dtype=int), axis=1)
    return [column.reshape(batch + shape) for column, shape in zip(columns, shapes, strict=False)]


def _read_rule(stop: criteria.Criterion, has_gradient: bool) -> criteria._Rule:
    if not isinstance(stop, criteria.Criterion):
        raise TypeError(f"stop must be a criterion from rprox.stop, not {stop!r}")
    rule = (stop if stop._always_ends() else stop | _LAST_RESORT)._postfix()
    if not has_gradient and "euclidean_gradient" in rule:
        raise ValueError(
            "stop: EuclideanGradient does not apply to a method with a prox; use Residual"
        )
    return rule


def _adapt(
    callback: Callable[[State], object],
) -> Callable[[Array, float, int, float, int, tuple[int, ...]], bool]:
    require_callable(callback, "callback")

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


class _ProgressBar:
    def __init__(self) -> None:
        self._bar = require("tqdm.auto", "progress").tqdm(desc="rprox")
        self.close = self._bar.close

    def __call__(self, done: int, problems: int | None, residual: float, tol: float) -> None:
        self._bar.total = problems
        self._bar.unit = " iterations" if problems is None else " problems"
        if 0 < residual < math.inf:
            left = f", {max(math.log10(residual / tol), 0):.1f} digits to {tol:g}" if tol else ""
            self._bar.set_postfix_str(f"residual {residual:.1e}{left}", refresh=False)
        self._bar.update(done - self._bar.n)


def _history(table: Array, plan: Plan) -> History:
    fun, residual, step, moved = table.T.copy()
    length = np.where(np.isnan(moved), 0.0, moved)
    if plan.has_null_steps:
        return History(fun, residual, 1 / step, length, ~np.isnan(moved), step)
    step[:1] = 0.0
    return History(fun, residual, step, length)


@functools.lru_cache(maxsize=16)
def _converged_template(kind: str, threshold: float) -> str:
    """Cached, since formatting is a good part of a tiny solve."""
    start, end = _CONVERGED[kind].split("<=")
    return f"{start}<={end % threshold}"


def _message(code: int, details: _Details, residual: float, violation: float) -> str:
    _, fault, kind, threshold, measured, failure, _ = details
    if code == 0:
        edge = f"; the infimum lies {_ON_EDGE}" if fault == "edge" else ""
        if measured == threshold > 0 and kind == "residual":
            return f"converged: residual {measured:.3g} is only rounding{edge}"
        return _converged_template(kind, threshold) % measured + edge
    reason = {
        Status.ITERATION_LIMIT: f"reached the iteration limit of {threshold:.0f}",
        Status.TIME_LIMIT: f"reached the time limit of {threshold:g} s",
        Status.STALLED: "stalled: "
        + (_FAULTS[fault] or "rounding, or a wrong gradient, prevents further progress"),
        Status.NON_FINITE: f"stopped: {_FAULTS[fault]}",
        Status.CALLBACK: "stopped by the callback",
        Status.FAILED: f"failed: {failure}",
        Status.INFEASIBLE: "infeasible: no point near this one meets the constraints",
        Status.UNBOUNDED: "unbounded: the cost keeps falling as the point grows without limit",
    }[Status(code)]
    if violation > 0:
        reason += (
            f"; they are violated by {violation:.3g}"
            if code == Status.INFEASIBLE
            else f"; a constraint is violated by {violation:.3g}"
        )
    return f"{reason} (residual {residual:.3g})"


def _batch_message(run: Run) -> str:
    first, on_edge, example = run.details[0], np.count_nonzero(run.on_edge & (run.code == 0)), ""
    if first >= 0:
        own = run.residual.flat[first], run.violation.flat[first]
        example = _message(run.code.flat[first], run.details, *own)
    edge = f"; {on_edge} have their infimum {_ON_EDGE}" if on_edge else ""
    return _summary(run.code, first, example) + edge


def _summary(codes: Array, first: int, example: str) -> str:
    if not codes.any():
        return f"all {codes.size} problems converged"
    count = f"{np.count_nonzero(codes)} of {codes.size}"
    where = format_index(first, codes.shape)
    return f"{count} problems did not converge; the first, {where}, {example}"


def take_result(batch: Result, index: tuple[int, ...]) -> Result:
    """Return one problem of a batch that has no history."""
    fun, nit, nfev, success, residual, is_global = (
        getattr(batch, name)[index].item()
        for name in ("fun", "nit", "nfev", "success", "residual", "is_global")
    )
    status = batch.status[index]
    message = f"{status.name.lower().replace('_', ' ')}: residual {residual:.3g}"
    fields = batch.x[index], fun, nit, nfev, success, status, message, residual
    return Result(*fields, is_global=is_global, solvers=batch.solvers)


def stack_results(results: list[Result], batch: tuple[int, ...]) -> Result:
    """Join the results of single problems into that of a batch."""
    x, fun, nit, nfev, codes, residual, is_global = (
        np.reshape([getattr(r, name) for r in results], batch + np.shape(getattr(results[0], name)))
        for name in ("x", "fun", "nit", "nfev", "status", "residual", "is_global")
    )
    first = int(np.argmax(codes != 0))
    message = _summary(codes, first, results[first].message)
    records = results[0].history and np.fromiter(
        (each.history for each in results), object
    ).reshape(batch)
    status = _STATUS_OBJECTS[codes]
    solvers = tuple(dict.fromkeys(name for each in results for name in each.solvers))
    fields = x, fun, nit, nfev, codes == 0, status, message, residual, records, is_global
    return Result(*fields, solvers=solvers)


def require_start(x0: ArrayLike) -> ArrayLike:
    if x0 is None:
        raise TypeError("x0 must be a point to start from, not None")
    return x0
