"""Section 5.1 of Ferreira, Louzeiro and Prudente (2019)."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import rprox as rp
from rprox.steps import Adaptive, Armijo, Constant, Step

from benchmarks.papers.report import Report, beside
from benchmarks.papers.rivals.euclidean import MOST_ITERATIONS, Objective, euclidean_gradient_method
from benchmarks.reference import Array

STOP = rp.stop.EuclideanGradient(1e-5) | rp.stop.MaxIter(MOST_ITERATIONS)

# a, b, c, d; iterations and evaluations of the Riemannian method; those of the Euclidean one.
TABLE_1 = [
    (3.77, 8.17, 11.10, 5.92, 14.1, 85.5, 72.3, 255.4),
    (7.88, 5.49, 17.95, 3.01, 21.1, 148.5, 56.9, 208.2),
    (8.96, 1.72, 42.11, 7.18, 17.0, 137.1, 56.0, 203.3),
    (3.14, 1.30, 13.77, 9.32, 9.0, 55.0, 76.3, 232.6),
    (5.49, 1.72, 6.82, 0.83, 10.0, 51.0, 65.1, 227.3),
    (4.59, 4.25, 13.31, 8.11, 11.0, 67.0, 71.2, 228.5),
    (2.10, 3.80, 4.31, 0.10, 21.2, 107.0, 54.1, 184.7),
    (8.69, 7.47, 28.54, 4.77, 8.0, 57.1, 61.1, 255.3),
    (9.85, 2.24, 44.60, 0.57, 16.0, 129.0, 52.0, 201.9),
    (2.60, 1.71, 9.65, 2.07, 18.0, 109.2, 57.1, 185.6),
    (6.03, 1.40, 13.57, 8.94, 9.0, 55.0, 79.2, 238.1),
    (5.71, 4.99, 9.37, 3.22, 20.1, 121.7, 59.2, 191.2),
    (1.38, 6.07, 6.78, 4.86, 9.0, 46.1, 73.5, 219.6),
    (2.22, 0.24, 5.58, 9.04, 14.0, 71.0, 141.8, 408.6),
    (4.19, 6.24, 7.73, 9.48, 7.0, 36.0, 105.8, 315.4),
    (8.27, 2.42, 10.96, 3.02, 17.0, 103.0, 66.3, 237.4),
    (4.72, 0.64, 19.35, 0.62, 18.0, 127.0, 55.6, 204.1),
    (2.99, 1.63, 11.15, 6.44, 14.0, 85.1, 75.8, 250.8),
]
# n, the greatest eigenvalue of the start, iterations, evaluations, percentage of successes.
TABLE_2 = [
    (10, 20, 18.2, 110.2, 100),
    (20, 20, 19.9, 140.4, 100),
    (50, 20, 14.2, 114.9, 100),
    (100, 20, 15.2, 138.2, 100),
    (150, 20, 27.1, 271.5, 100),
    (50, 10, 14.2, 114.6, 98),
    (50, 100, 14.6, 117.6, 99),
    (50, 500, 15.0, 121.0, 99),
    (50, 1000, 15.1, 121.6, 100),
    (50, 2000, 15.2, 122.4, 100),
]
TABLE_3 = [
    (Constant(0.01), 452.5, 453.5, 100),
    (Adaptive(), 15.3, 21.3, 99),
    (Armijo(), 15.3, 70.9, 100),
]


def averages(iterations: Array, evaluations: Array, success: Array) -> Array:
    """Return the mean iterations and evaluations of the successful runs, and their percentage."""
    means = [counts[success].sum() / max(success.sum(), 1) for counts in (iterations, evaluations)]
    return np.array([*means, 100 * success.mean()])


def orthant_counts(f: rp.Term, starts: Array) -> Array:
    result = rp.gradient_descent(rp.PositiveOrthant(100), f, starts, step=Armijo(), stop=STOP)
    return averages(result.nit, result.nfev, result.success)


def matrix_counts(f: rp.Term, starts: Array, step: Step) -> Array:
    """The paper's infinity norm of a matrix is read as in MATLAB: the largest row sum."""
    M = rp.SPD(starts.shape[-1])

    def has_converged(state: rp.State) -> bool:
        inverse = np.linalg.inv(state.x)
        return np.linalg.norm(inverse @ f.grad(M, state.x) @ inverse, np.inf) <= 1e-5

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.ConvergenceWarning)
        stop = rp.stop.MaxIter(MOST_ITERATIONS)
        result = rp.gradient_descent(M, f, starts, step=step, stop=stop, callback=has_converged)
    return averages(result.nit, result.nfev, result.status == rp.Status.CALLBACK)


def euclidean_counts(objective: Objective, starts: Array) -> Array:
    runs = (euclidean_gradient_method(objective, x) for x in starts)
    iterations, evaluations = np.transpose([(len(path) - 1, count) for path, count in runs])
    return averages(iterations, evaluations, iterations < MOST_ITERATIONS)


def box_starts(runs: int) -> Array:
    return np.random.default_rng(0).uniform(0, 20, (runs, 100))


def problem_1(parameters: Sequence[float], runs: int) -> Array:
    return orthant_counts(rp.problems.Problem1(*parameters), box_starts(runs))


def numpy_problem_1(a: float, b: float, c: float, d: float) -> Objective:
    return (
        lambda x: np.sum(-a * np.exp(-b * x) + (c * np.log(x) + d) * np.log(x)),
        lambda x: a * b * np.exp(-b * x) + (2 * c * np.log(x) + d) / x,
    )


def both_on_problem_1(parameters: Sequence[float], runs: int) -> list[Array]:
    euclidean = euclidean_counts(numpy_problem_1(*parameters), box_starts(runs))
    return [problem_1(parameters, runs), euclidean]


def both_on_problem_2(seed: int, runs: int) -> list[Array]:
    a, b, d, share = np.random.default_rng(seed).uniform([0, 0, 2, 0], [10, 10, 10, 1])
    c, starts = share * a * d, box_starts(runs)
    objective: Objective = (
        lambda x: np.sum(a * np.log(x**d + b) - c * np.log(x)),
        lambda x: a * d * x ** (d - 1) / (x**d + b) - c / x,
    )
    riemannian = orthant_counts(rp.problems.Problem2(a, b, c, d), starts)
    return [riemannian, euclidean_counts(objective, starts)]


def problem_3(n: int, largest: float, runs: int) -> Array:
    starts = rp.datasets.make_spd(n, runs, largest=largest, rng=0)
    return matrix_counts(rp.problems.Problem3(), starts, Armijo())


def euclidean_problem_3(n: int, runs: int) -> Array:
    objective: Objective = (
        lambda x: (log_det := np.linalg.slogdet(x)[1]) ** 2 - log_det,
        lambda x: (2 * np.linalg.slogdet(x)[1] - 1) * np.linalg.inv(x),
    )
    return euclidean_counts(objective, rp.datasets.make_spd(n, runs, largest=20, rng=0))


def problem_4(step: Step, runs: int) -> Array:
    starts = rp.datasets.make_spd(100, runs, largest=20, rng=0)
    return matrix_counts(rp.problems.Problem4(), starts, step)


def shares(counts: Array, iterations: float, evaluations: float) -> str:
    """`counts` has the axes instance, method and the three of `averages`."""
    ours = 100 * counts[:, 0].sum(axis=0) / counts[:, 1].sum(axis=0)
    return (
        f"the Riemannian method needs {ours[0]:.1f}% ({iterations}%) of the Euclidean iterations "
        f"and {ours[1]:.1f}% ({evaluations}%) of the evaluations"
    )


def draw_paths(paths: Any, sizes: Any) -> list[int]:
    """Draw Figure 1, and return each method's iterations."""
    riemannian, objective = [np.array([5.0, 1.0])], numpy_problem_1(1, 2, 2, 2)
    problem = rp.PositiveOrthant(2), rp.problems.Problem1(1, 2, 2, 2), riemannian[0]
    rp.gradient_descent(
        *problem, step=Armijo(), stop=STOP, callback=lambda state: riemannian.append(state.x)
    )
    euclidean = euclidean_gradient_method(objective, riemannian[0])[0]
    for name, path in {"Riemannian": riemannian, "Euclidean": euclidean}.items():
        paths.plot(*np.transpose(path), ".-", label=name)
        sizes.semilogy([np.abs(objective[1](x)).max() for x in path], ".-")
    paths.set(xlabel="$x_1$", ylabel="$x_2$", title="Problem 1, n = 2")
    sizes.set(xlabel="iteration", ylabel="Euclidean gradient, sup norm", title="Problem 1, n = 2")
    return [len(riemannian) - 1, len(euclidean) - 1]


def orthant(report: Report, runs: int) -> None:
    report.text(
        "### Problems 1 and 2 on the positive orthant (Table 1, Figures 1 and 2)\n\nArmijo "
        f"steps; means over the successful runs from {runs} starts."
    )
    first = np.array(report.each(both_on_problem_1, [(row[:4], runs) for row in TABLE_1]))
    report.table(
        ["a, b, c, d", "iterations", "evaluations", "Euclidean iterations", "evaluations"],
        (
            [", ".join(map(str, row[:4])), *map(beside, ours[:, :2].ravel(), row[4:])]
            for row, ours in zip(TABLE_1, first, strict=True)
        ),
    )
    second = np.array(report.each(both_on_problem_2, [(seed, runs) for seed in range(runs)]))
    solved = second[(second[:, :, 2] > 0).all(axis=1)]

    top, bottom = report.axes(2, rows=2)
    riemannian, euclidean = draw_paths(*top)
    for k, (ax, label) in enumerate(zip(bottom, ("iterations", "evaluations"), strict=True)):
        ax.semilogy(np.sort(solved[:, :, k], axis=0))
        ax.set(xlabel="instance, sorted", ylabel=label, title="Problem 2")
    report.legend(top[0], 2)
    report.figure("orthant", "Paths, gradients and counts of both methods")
    success = second[:, :, 2].mean(axis=0)
    report.text(
        f"On Problem 1, {first[:, :, 2].mean():.0f}% (100%) of the runs succeed, and "
        f"{shares(first, 19.8, 37.5)}. For n = 2 the methods take {beside(riemannian, 4)} and "
        f"{beside(euclidean, 14)} iterations.\n\n"
        f"On {runs} instances of Problem 2, {success[0]:.0f}% of the Riemannian and "
        f"{success[1]:.0f}% of the Euclidean runs succeed, and {shares(solved, 9.7, 5.6)}. The "
        "last figure is not reproduced: it depends on the first Euclidean trial step, which the "
        "paper only outlines and we take as 1, or 0.99 of the way to the boundary if that is "
        "less."
    )


def matrices(report: Report, runs: int) -> None:
    report.text(
        "### Problems 3 and 4 on SPD matrices (Tables 2 and 3)\n\nMeans over the successful runs "
        f"from {runs} starts."
    )
    columns = ["iterations", "evaluations", "% successful"]
    third = report.each(problem_3, [(n, largest, runs) for n, largest, *_ in TABLE_2])
    report.table(
        ["n", "eigenvalues below", *columns],
        ([*row[:2], *map(beside, ours, row[2:])] for row, ours in zip(TABLE_2, third, strict=True)),
    )
    fourth = report.each(problem_4, [(step, runs) for step, *_ in TABLE_3])
    report.table(
        ["rule", *columns],
        (
            [type(step).__name__, *map(beside, ours, published)]
            for (step, *published), ours in zip(TABLE_3, fourth, strict=True)
        ),
    )
    small, large = (
        100 - row[2] for row in report.each(euclidean_problem_3, [(5, runs), (10, runs)])
    )
    report.text(
        "These runs stop on the largest row sum of the Euclidean gradient, as the paper's do, "
        "while `stop.EuclideanGradient` takes the largest entry.\n\n"
        f"On Problem 3 the Euclidean method reaches the limit of 1,000 iterations in {small:.0f}% "
        f"(15%) of the runs for n = 5, and {large:.0f}% (96%) for n = 10; the first share is not "
        "reproduced."
    )


def run(report: Report) -> None:
    report.text(
        "## The gradient method\n\nFerreira, Louzeiro and Prudente (2019), doi:10.1137/18M1180633."
    )
    runs = 2 if report.quick else 100
    orthant(report, runs)
    matrices(report, runs)
