"""Problems for Newton's method: ``python -m benchmarks.programs``."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import rprox as rp

from benchmarks.harness import describe_run, duration, race, ratio, table
from benchmarks.reference import Array
from benchmarks.workloads import SEED


class Program(NamedTuple):
    M: rp.Euclidean
    f: rp.Term
    x0: Array
    least_cost: float
    cost_unit: float
    violation: Callable[[Array], float]  # of a point, in the units in which the rows were drawn


def random_program(seed: int, orders: float = 8) -> Program:
    """A linear or quadratic program whose optimum is known from its multipliers.

    Rows, columns and cost are scaled over so many orders, and the start is up to 1e9 away.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 45))
    m = int(rng.integers(n + 1, 3 * n + 1))
    A, solution = rng.normal(size=(m, n)), rng.normal(size=n)
    is_quadratic = rng.random() < 0.5
    active = int(rng.integers(0, n + 1)) if is_quadratic else n + (rng.random() < 0.3)
    equal = int(rng.integers(0, active // 2 + 1))
    y = np.zeros(m)
    y[:active] = rng.exponential(size=active)
    y[:equal] = rng.normal(size=equal)
    upper = A @ solution + np.where(np.arange(m) < active, 0, rng.exponential(size=m))
    lower = np.where(np.arange(m) < equal, upper, -np.inf)
    root = rng.normal(size=(int(rng.integers(max(n - active, 1), n + 1)), n)) * is_quadratic
    c = -A.T @ y - root.T @ (root @ solution)
    least = c @ solution + (root @ solution) @ (root @ solution) / 2

    rows, columns, unit = (10 ** rng.uniform(-orders / 2, orders / 2, k) for k in (m, n, None))
    slope, B = unit * c * columns, rows[:, None] * A * columns
    f = rp.Function(lambda x: slope @ x, egrad=lambda x: slope)
    if is_quadratic:
        f += rp.Composed(rp.Squares(unit), rp.Map.linear(root * columns))
    f += rp.Composed(rp.Bounds(rows * lower, rows * upper), rp.Map.linear(B))
    if rng.random() < 0.3:
        f += rp.Bounds((solution - rng.exponential(size=n)) / columns)
    x0 = rng.normal(size=n) * rng.choice([0, 1, 1e3, 1e6, 1e9]) / columns ** rng.integers(2)

    def violation(x: Array) -> float:
        values = A @ (columns * x)
        return max((values - upper).max(), (lower - values).max())

    size = abs(c) @ abs(solution) + 1
    return Program(rp.Euclidean(n), f, x0, unit * least, unit * size, violation)


def judge_programs(seeds: range) -> tuple[int, int]:
    """Count the right answers, and the wrong ones that claim success."""
    right = false = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.ConvergenceWarning)
        for p in map(random_program, seeds):
            result = rp.minimize(p.M, p.f, p.x0)
            error = max(abs(result.fun - p.least_cost) / p.cost_unit, p.violation(result.x))
            right += result.success and error < 1e-6
            false += result.success and not error < 1e-6
    return right, false


def differences(n: int, order: int) -> Any:
    from scipy import sparse

    D = sparse.eye(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def rising_signal(rng: np.random.Generator, n: int) -> Array:
    return rng.standard_normal(n) + 3 * np.linspace(0, 1, n) ** 2


def signal_fit(q: Array, h: rp.Term, order: int) -> Callable[[], rp.Result]:
    f = rp.SquaredDistances([q]) + rp.Composed(h, rp.Map.linear(differences(len(q), order)))
    return partial(rp.minimize, rp.Euclidean(len(q)), f, q)


def signal_rows(rng: np.random.Generator, n: int = 100_000) -> Iterator[list[object]]:
    import cvxpy as cp

    q, x = rising_signal(rng, n), cp.Variable(n)
    fit = cp.sum_squares(x - q) / 2
    for name, ours, theirs in [
        ("isotonic regression", signal_fit(q, rp.Bounds(0), 1), (fit, [cp.diff(x) >= 0])),
        ("trend filter", signal_fit(q, rp.L1(50.0), 2), (fit + 50 * cp.norm1(cp.diff(x, 2)), [])),
    ]:
        ((fast, result),) = race(ours, rounds=2)
        problem, slow = cp.Problem(cp.Minimize(theirs[0]), theirs[1]), np.inf
        for _ in range(2):
            problem.solve("CLARABEL")
            slow = min(slow, problem.solver_stats.solve_time)
        excess = f"{result.fun / problem.value - 1:.0e}"
        yield [name, result.nit, duration(fast), duration(slow), ratio(slow, fast), excess]


def sphere_spline(
    rng: np.random.Generator, knots: int = 1000, stiffness: float = 1e6
) -> tuple[rp.Manifold, rp.Function, Array, Callable[[Array], Array]]:
    """Return a smoothing spline of directions, its noisy data as the start, and its gradient."""
    from scipy import sparse

    t, M = np.linspace(0, 3, knots), rp.Power(rp.Sphere(3), knots)
    q = M.project(np.c_[np.cos(t), np.sin(t), np.sin(2 * t)] + rng.normal(0, 0.1, (knots, 3)))
    D = differences(knots, 2)
    H = sparse.kron(sparse.eye(knots) + stiffness * D.T @ D, np.eye(3), "csr")

    def cost(x: Array) -> float:
        return (np.sum((x - q) ** 2) + stiffness * np.sum((D @ x) ** 2)) / 2

    def egrad(x: Array) -> Array:
        return x - q + stiffness * (D.T @ (D @ x))

    return M, rp.Function(cost, egrad=egrad, hessian=lambda x: H), q, egrad


def cutest_objective(p: Any) -> rp.Term:
    """A problem of optiprofiler, with first derivatives only."""
    f: rp.Term = rp.Function(p.fun, egrad=p.grad)
    if p.mb:
        f += rp.Bounds(p.xl, p.xu)
    if p.m_linear_ub:
        f += rp.Composed(rp.Bounds(upper=p.bub), rp.Map.linear(p.aub))
    if p.m_linear_eq:
        f += rp.Composed(rp.Bounds(p.beq, p.beq), rp.Map.linear(p.aeq))
    if p.m_nonlinear_ub:
        f += rp.Composed(rp.Bounds(upper=0), rp.Map.from_jacobian(p.cub, p.jcub))
    if p.m_nonlinear_eq:
        f += rp.Composed(rp.Bounds(0, 0), rp.Map.from_jacobian(p.ceq, p.jceq))
    return f


def hock_schittkowski() -> None:
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    steps, count = [], 0
    for name in (f"HS{k}" for k in range(1, 120)):
        try:
            p = s2mpj_load(name)
        except ModuleNotFoundError:  # the collection lacks four numbers
            continue
        count, start = count + 1, time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = rp.minimize(rp.Euclidean(p.n), cutest_objective(p), p.x0)
        if result.success and p.maxcv(result.x) <= 1e-6:
            steps.append(result.nit)
        else:
            seconds = duration(time.perf_counter() - start)
            print(name, result.message, f"violation {p.maxcv(result.x):.0e}", seconds, flush=True)
    print(f"Hock-Schittkowski: {len(steps)} of {count}, in a median of {np.median(steps)} steps.")


if __name__ == "__main__":
    describe_run()
    header = ["100,000 numbers", "steps", "rprox", "Clarabel", "times faster", "excess of our cost"]
    table(header, signal_rows(np.random.default_rng(SEED)))
    spline = sphere_spline(np.random.default_rng(SEED))[:3]
    ((seconds, found),) = race(partial(rp.minimize, *spline))
    print(f"The spline takes {found.nit} steps and {duration(seconds)}: {found.message}")
    print(
        "Of 1,000 programs, {} are right and {} falsely succeed.".format(
            *judge_programs(range(2000, 3000))
        )
    )
    hock_schittkowski()
