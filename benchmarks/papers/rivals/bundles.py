"""RCBM, PBA and the subgradient method. Each returns its costs, the first for the start."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.reference import Array


class Problem(NamedTuple):
    oracle: Callable[[Array], tuple[float, Array]]
    retract: Callable[[Array, Array], Array]
    log: Callable[[Array, Array], Array]
    transport: Callable[[Array, Array, Array], Array]
    # lower(p, v) is the array whose dot product with u is the inner product of u and v at p.
    lower: Callable[[Array, Array], Array]

    def norm(self, p: Array, v: Array) -> float:
        return math.sqrt(max(np.vdot(v, self.lower(p, v)), 0))


class Trial(NamedTuple):
    point: Array
    cost: float
    subgradient: Array


class Cut(NamedTuple):
    """A trial as seen from the centre."""

    trial: Trial
    slope: Array
    log: Array
    distance: float
    error: float  # of the linearisation


def try_point(problem: Problem, point: Array) -> Trial:
    return Trial(point, *problem.oracle(point))


def cut_at(problem: Problem, center: Trial, trial: Trial) -> Cut:
    (p, q), subgradient = (center.point, trial.point), trial.subgradient
    log, rise = problem.log(p, q), np.vdot(problem.lower(q, subgradient), problem.log(q, p))
    slope = problem.transport(q, p, subgradient)
    return Cut(trial, slope, log, problem.norm(p, log), center.cost - trial.cost - rise)


def inner_products(problem: Problem, p: Array, us: Array, vs: Array) -> Array:
    return us.reshape(len(us), -1) @ problem.lower(p, vs).reshape(len(vs), -1).T


def simplex_qp(gram: Array, errors: Array) -> Array:
    """Minimise w.gram.w / 2 + errors.w on the simplex, as a nonnegative least-squares problem."""
    size = max(gram.diagonal().max(), 1e-300)
    # The constant is constant on the simplex; the ridge makes the factor exist.
    factor = np.linalg.cholesky(gram / size + 1 + 1e-13 * np.eye(len(gram)))
    target = -np.linalg.solve(factor, (errors - errors.min()) / size)
    weights = nnls(
        np.vstack([factor.T, np.full(len(gram), 1e5)]), np.append(target, 1e5), maxiter=3000
    )[0]
    return np.asarray(weights / weights.sum())


def rcbm(
    problem: Problem, x: Array, iterations: int, target: float, *, varrho: float, diameter: float
) -> list[float]:
    """The convex bundle method of Bergmann, Herzog and Jasa (2024). It ends early in a cycle."""

    def lowered_cut(trial: Trial) -> Cut:
        cut = cut_at(problem, center, trial)
        margin = varrho * cut.distance * problem.norm(trial.point, trial.subgradient)
        return cut._replace(error=cut.error + margin)

    center = try_point(problem, x)
    cuts, costs = [lowered_cut(center)], [center.cost]
    while len(costs) <= iterations and center.cost > target:
        p, slopes = center.point, np.array([cut.slope for cut in cuts])
        errors = np.array([cut.error for cut in cuts])
        weights = simplex_qp(inner_products(problem, p, slopes, slopes), errors)
        g = np.tensordot(weights, slopes, 1)
        length = max(problem.norm(p, g), 1e-300)
        required = 1e-3 * (length**2 + weights @ errors)
        t = 0.975 ** max(0, math.ceil(math.log(diameter / 2 / length, 0.975)))
        newest = cuts[-1].trial
        cuts = [cut for cut, weight in zip(cuts, weights, strict=True) if weight > 0][-24:]
        trial = try_point(problem, problem.retract(p, -t * g))
        if trial.cost <= center.cost - t * required:
            center = trial
            cuts = [lowered_cut(cut.trial) for cut in cuts]
        else:
            for _ in range(40):
                cut = lowered_cut(trial)
                if t * np.vdot(cut.slope, problem.lower(p, g)) + cut.error <= t * required:
                    break
                t *= 0.975**8
                trial = try_point(problem, problem.retract(p, -t * g))
            if weights[-1] == 0 and np.array_equal(trial.point, newest.point):
                break
        cuts.append(lowered_cut(trial))
        costs.append(center.cost)
    return costs


def pba(problem: Problem, x: Array, iterations: int, target: float) -> list[float]:
    """The proximal bundle algorithm of Hoseini Monjezi, Nobakhtian and Pouryayevali (2023)."""
    center, mu = try_point(problem, x), 0.5
    cuts, costs = [cut_at(problem, center, center)], [center.cost]
    while len(costs) <= iterations and center.cost > target:
        p = center.point
        distances, errors = np.transpose([(cut.distance, cut.error) for cut in cuts])
        apart = distances > 1e-7
        eta = 2.4 + np.max(-2 * errors[apart] / distances[apart] ** 2, initial=0)
        slopes = np.array([cut.slope + eta * cut.log for cut in cuts])
        errors = errors + eta / 2 * distances**2
        weights = simplex_qp(inner_products(problem, p, slopes, slopes) / mu, errors)
        move = -np.tensordot(weights, slopes, 1) / mu
        move *= min(1, 0.01 / max(problem.norm(p, move), 1e-300))
        predicted = np.min(errors - inner_products(problem, p, slopes, move[None])[:, 0])
        trial = try_point(problem, problem.retract(p, move))
        if trial.cost <= center.cost - 0.0125 * max(predicted, 0):
            center, mu = trial, math.log(len(costs) + 1)
            cuts = [cut_at(problem, center, center)]
        else:
            cuts = [cuts[0], *cuts[1:][-48:], cut_at(problem, center, trial)]
        costs.append(center.cost)
    return costs


def subgradient_method(problem: Problem, x: Array, iterations: int, target: float) -> list[float]:
    """With the steps 2 * 0.95^k. rprox's own has no choice of retraction."""
    trial = try_point(problem, x)
    costs = [trial.cost]
    while len(costs) <= iterations and trial.cost > target:
        step = 2 * 0.95 ** (len(costs) - 1)
        trial = try_point(problem, problem.retract(trial.point, -step * trial.subgradient))
        costs.append(trial.cost)
    return costs
