"""Section 5.2 of Ferreira, Louzeiro and Prudente (2019)."""

import warnings
from typing import Any

import numpy as np

import rprox as rp
from rprox.steps import Adaptive, Armijo, Constant, Step

from benchmarks.papers.gradient import STOP
from benchmarks.papers.report import Report, beside, timed
from benchmarks.reference import Array, matrix_function

RULES = ["Lipschitz", "Adaptive", "Armijo", "default"]
# Percentages of the problems: won on evaluations, won on time, and solved.
TABLE_4 = [(25, 24, 99.5), (75, 76, 100), (0, 0, 100)]


def problem(n: int, m: int, rng: np.random.Generator) -> tuple[rp.Term, Array, float]:
    """Return the sum of m squared distances, the log-Euclidean mean and the published step."""
    points = rp.datasets.make_spd(n, m, rng=rng)
    x0 = matrix_function(matrix_function(points, np.log).mean(axis=0), np.exp)
    size = 1.99 / rp.theory.zeta1(-1, 4 * rp.SPD(n).dist(x0, points).max())
    return m * rp.SquaredDistances(points), x0, size


def costs(n: int, m: int, seed: int) -> list[tuple[float, float]]:
    """Return the evaluations and the seconds of each of RULES; infinity for a failure."""
    f, x0, size = problem(n, m, np.random.default_rng([m, seed]))
    rules: list[Step | None] = [Constant(size), Adaptive(), Armijo(), None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.ConvergenceWarning)
        runs = [timed(rp.gradient_descent, rp.SPD(n), f, x0, step=s, stop=STOP) for s in rules]
    return [(run.nfev, seconds) if run.success else (np.inf, np.inf) for run, seconds in runs]


def draw_profile(ax: Any, ratios: Array, measure: str) -> None:
    """Dolan and Moré's profile, from each problem's ratios to its best rule."""
    end = 1.1 * ratios[np.isfinite(ratios)].max()
    for name, column in zip(RULES, ratios.T, strict=False):
        places = [1, *np.sort(np.minimum(column, end)), end]
        ax.step(places, [np.mean(column <= place) for place in places], where="post", label=name)
    ax.set(xlabel=f"{measure} over the best rule's", ylabel="share of problems")


def matrices(report: Report) -> None:
    n, runs = (20, 2) if report.quick else (200, 50)
    report.text(
        "### The Karcher mean of SPD matrices (Table 4, Figure 3)\n\nMean evaluations on "
        f"{runs} problems of m matrices of size {n}."
    )
    sizes = (5, 10, 20, 50)
    measured = np.array(report.each(costs, [(n, m, seed) for m in sizes for seed in range(runs)]))
    evaluations = np.ma.masked_invalid(measured[:, :, 0]).reshape(len(sizes), runs, -1).mean(axis=1)
    published = measured[:, :3]
    ratios = published / published.min(axis=1, keepdims=True)
    percentages = 100 * np.vstack([(ratios == 1).mean(0).T, np.isfinite(ratios[..., 0]).mean(0)])
    labels = ["% won on evaluations", "% won on time", "% solved"]
    report.table(
        ["m", *RULES],
        [
            *([m, *row] for m, row in zip(sizes, evaluations, strict=True)),
            *(
                [label, *map(beside, ours, theirs), ""]
                for label, ours, theirs in zip(
                    labels, percentages, np.transpose(TABLE_4), strict=True
                )
            ),
        ],
    )
    for k, (ax, measure) in enumerate(zip(report.axes(2), ("evaluations", "time"), strict=True)):
        draw_profile(ax, ratios[..., k], measure)
    report.legend(ax, 3)
    report.figure("karcher", "Performance profiles of the three rules")
    report.text(
        "As in the paper, the Lipschitz step that is safe for the average of the squared "
        "distances is applied to their sum, and runs stop on the largest entry of the gradient."
    )


def orthant(report: Report) -> None:
    report.text("### The complexity bounds on the positive orthant (Figure 4)")
    M, (x0, *points) = rp.PositiveOrthant(100), np.random.default_rng(0).uniform(0, 100, (6, 100))
    f, best, size = 5 * rp.SquaredDistances(points), np.exp(np.log(points).mean(axis=0)), 0.06
    history = rp.gradient_descent(M, f, x0, step=Constant(size), stop=STOP, history=True).history
    gaps, k = history.fun - f.value(M, best), np.arange(1, len(history.fun))
    first = rp.theory.gradient_gap(
        1, gap=gaps[0], smoothness=1 / size, curvature=0, distance=M.dist(x0, best)
    )
    panels = {
        "cost above the optimum": (gaps[1:], first / k),
        "gradient norm": (history.residual[1:], 2 * np.sqrt(2 * first / size) / k),
    }
    for ax, (label, curves) in zip(report.axes(2), panels.items(), strict=True):
        ax.semilogy(k, np.transpose(curves), label=["measured", "Theorem 3.13, Corollary 3.14"])
        ax.set(xlabel="iteration", ylabel=label)
    report.legend(ax, 2)
    report.figure("bounds", "The cost gap and the gradient norm below their bounds")
    report.text(
        f"The run takes {beside(len(k), 30)} iterations. The paper gives its step as about 0.06."
    )


def run(report: Report) -> None:
    matrices(report)
    orthant(report)
