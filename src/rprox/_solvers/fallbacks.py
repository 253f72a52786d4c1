"""Several solvers in turn, each on the problems that those before it have left."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._solvers.plan import Plan
from rprox._solvers.run import Keywords, Run, run_core
from rprox._types import Array
from rprox.manifolds._interface import Manifold
from rprox.result import Status

_NUMBERS = "fun", "nit", "code", "residual", "is_global", "violation", "on_edge"
_FEASIBLE = 1e-7  # a run that has not converged counts as feasible within this
_LEVEL = 10  # times the tolerance; costs that differ by less are level
_SMALL_COST = 1e4  # a small cost may still have slopes of 1, but hardly more than so many times it


class Attempts:
    """The best run so far for each problem of a batch.

    Attributes
    ----------
    best : Run or None
        ``nfev`` counts all runs, and ``solvers`` names them.
    authors : list of str
        The solvers that have found some of its points.
    lacks_multipliers : ndarray of bool
        For each problem of the flattened batch.
    """

    def __init__(self, M: Manifold, x0: ArrayLike) -> None:
        self._M, self._x0 = M, x0
        self.best: Run | None = None
        self.authors: list[str] = []
        self.lacks_multipliers = self._open = np.ones(1, bool)

    def run(self, plans: Iterable[tuple[Plan, Keywords]], may_repeat: bool) -> None:
        """With `may_repeat`, a problem that meets its iteration limit goes to the next plan too."""
        finished = set()
        for plan, keywords in plans:
            name = plan.solver, plan.settings.get("smooth"), keywords.max_iter
            if name in finished:
                continue
            is_batch = self.best is not None and np.ndim(self.best.code) > 0
            only = np.flatnonzero(self._open) if is_batch else None
            try:
                run = run_core(self._M, plan, self._x0, keywords, only)
            except core.TooLarge:
                continue
            finished.add(name)
            wins = self._merge(run, plan, keywords.tol)
            if wins.any():
                self.authors = [*(self.authors if is_batch else ()), ", then ".join(run.solvers)]
            self._open = self._open & _is_unsettled(self.best, plan, may_repeat)
            if not self._open.any() or keywords.stop is not None:
                return

    def _merge(self, new: Run, plan: Plan, tol: float) -> Array:
        old, lacks = self.best, plan.multipliers is None
        if old is None:
            self.best, self._open = new, np.ones(np.size(new.code), bool)
            self.lacks_multipliers = self._open & lacks
            return self._open
        places = np.flatnonzero(self._open)
        wins = np.zeros_like(self._open)
        wins[places] = _is_better(_pick(new, places), _pick(old, places), tol, plan.h is not None)
        self.lacks_multipliers[wins] = lacks
        solvers = tuple(dict.fromkeys(old.solvers + new.solvers))
        if np.ndim(old.code) == 0:
            winner = new if wins[0] else old
            self.best = winner._replace(nfev=old.nfev + new.nfev, solvers=solvers)
            return wins
        old.nfev.flat[places] += new.nfev.flat[places]
        mask = wins.reshape(old.code.shape)
        for name in ("x", *_NUMBERS):
            getattr(old, name)[mask] = getattr(new, name)[mask]
        rows = old.multipliers
        if not lacks:
            rows = rows if rows.shape == new.multipliers.shape else np.zeros_like(new.multipliers)
            rows[wins] = new.multipliers[wins]
        for k in np.flatnonzero(wins) if old.records else ():
            old.records[k] = new.records[k]
        # Only each run's first failure has its details, so another may get those of no failure.
        first = int(np.argmax(old.code.ravel() != 0)) if old.code.any() else -1
        details = (new if first >= 0 and wins[first] else old).details
        if details[0] != first:
            details = first, "none", *details[2:5], "", False
        self.best = old._replace(details=details, multipliers=rows, solvers=solvers)
        return wins


def _pick(run: Run, places: Array) -> Run:
    picked: dict[str, Any] = {name: np.ravel(getattr(run, name))[places] for name in _NUMBERS}
    return run._replace(**picked)


def _is_better(new: Run, old: Run, tol: float, has_kinks: bool) -> Array:
    """Feasibility comes first, then the cost, and between level costs convergence."""
    excess, old_excess = (
        np.where(np.isnan(run.fun), np.inf, np.where(run.code == 0, 0, run.violation))
        for run in (new, old)
    )
    with np.errstate(invalid="ignore", over="ignore"):
        size = abs(old.fun)
        unit = 1 if has_kinks else np.clip(_SMALL_COST * size, tol, 1)
        level = _LEVEL * tol * np.maximum(size, unit) * (new.code == 0)
        is_lower = (new.fun <= old.fun + level) | (new.code == Status.UNBOUNDED)
    is_lower &= (
        (new.code == 0) | (old.code != 0) | (new.fun < old.fun - _LEVEL * tol * abs(old.fun))
    )
    both_feasible = (excess <= _FEASIBLE) & (old_excess <= _FEASIBLE)
    is_nearer = (excess < old_excess) | (new.code == Status.INFEASIBLE) & (old_excess > _FEASIBLE)
    return np.asarray(np.where(both_feasible, is_lower, is_nearer))


def _is_unsettled(best: Run | None, plan: Plan, may_repeat: bool) -> Array:
    assert best is not None
    code, is_newton = np.ravel(best.code), plan.solver == "newton"
    unsettled: Array = (code == Status.STALLED) | (code == Status.ITERATION_LIMIT) & may_repeat
    unsettled |= (code == Status.NON_FINITE) & ~np.isnan(np.ravel(best.fun))
    # Only Newton's method sees far enough to settle these.
    is_doubtful = (code == Status.INFEASIBLE) | (code == 0) & np.ravel(best.on_edge)
    return unsettled if is_newton else unsettled | is_doubtful
