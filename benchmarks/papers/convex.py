"""Section 6 of Bergmann, Jasa, John and Pfeffer (2025), and their poster."""

import numpy as np

import rprox as rp
from rprox.steps import Backtracking, Constant

from benchmarks.harness import duration
from benchmarks.papers.report import Report, beside, timed
from benchmarks.reference import Array

# n: iterations with the constant step and with backtracking, seconds of the first, and the cost.
TABLE_1 = {
    2: (367, 250, 4.15e-3, 0.185930),
    3: (1944, 1313, 4.39e-2, 0.270780),
    4: (8640, 5878, 0.272, 0.371274),
    5: (15535, 12937, 0.618, 0.449625),
}
# (mu, n): iterations with the constant step, backtracking and CPPA, and seconds of the first.
TABLE_2 = {
    (0.1, 2): (204, 2181, 5000, 5.59e-2),
    (0.1, 10): (101, 1636, 5000, 3.66e-2),
    (0.1, 100): (49, 4144, 5000, 3.83e-2),
    (0.5, 2): (143, 586, 5000, 3.67e-2),
    (0.5, 10): (83, 491, 4004, 2.75e-2),
    (0.5, 100): (48, 1974, 5000, 3.65e-2),
    (1.0, 2): (104, 530, 3507, 2.57e-2),
    (1.0, 10): (56, 113, 3507, 1.70e-2),
    (1.0, 100): (48, 2207, 4502, 3.76e-2),
}


def log_det_smoothness(anchor: Array, x0: Array) -> float:
    """The greatest 12 n log(det p)^2 within twice the distance from x0 to the anchor."""
    n = len(x0)
    farthest = abs(np.linalg.slogdet(x0)[1]) + 2 * np.sqrt(n) * rp.SPD(n).dist(x0, anchor)
    return float(12 * n * farthest**2)


def paper_rules(L: float) -> dict[str, rp.steps.Step | None]:
    return {
        "constant": Constant(1 / L),
        "backtracking": Backtracking(1.5 / L, 0.9, 2.0),
        "default": None,
    }


def log_det(report: Report) -> None:
    report.text("### A log-determinant on SPD matrices (Table 1, Figure 1)")
    rows, ax = [], report.axes(1)
    for n, published in TABLE_1.items():
        anchor, x0 = rp.datasets.make_log_det(n, rng=0)
        problem = rp.SPD(n), rp.problems.LogDetQuartic(), rp.Distance(anchor, 0.5), x0
        runs = {
            name: timed(
                rp.proximal_gradient, *problem, step=step, tol=1e-7, max_iter=100_000, history=True
            )
            for name, step in paper_rules(log_det_smoothness(anchor, x0)).items()
        }
        (constant, seconds), (backtracking, _), (default, _) = runs.values()
        rows.append(
            [
                n,
                beside(constant.nit, published[0]),
                beside(backtracking.nit, published[1]),
                default.nit,
                beside(default.fun, published[3]),
                f"{abs(constant.fun - backtracking.fun):.0e}",
                f"{duration(seconds)} ({duration(published[2])})",
            ]
        )
        if n == 2:
            rp.plot.convergence(
                {name: run[0] for name, run in runs.items()}, optimum=default.fun, ax=ax
            )
    report.table(
        [
            "n",
            "constant",
            "backtracking",
            "default",
            "cost",
            "cost difference of the two rules",
            "time, constant",
        ],
        rows,
    )
    report.figure("log_det", "Cost gap against iteration for n = 2")
    report.text(
        "The paper's random matrices are not available, so costs differ, and the counts follow "
        "the Lipschitz estimate, here the exact bound on the paper's ball. As published, "
        "backtracking saves about a third of the iterations."
    )


def sparse_mean(report: Report) -> None:
    report.text("### The sparse hyperbolic mean (Table 2)")
    runs, rows = 1 if report.quick else 10, []
    cppa_stop = rp.stop.CostChange(1e-7) | rp.stop.MaxIter(200 if report.quick else 5000)
    for (mu, n), published in TABLE_2.items():
        measured = []
        for seed in range(runs):
            M, (points, x0) = rp.Hyperbolic(n), rp.datasets.make_sparse_mean(n, rng=seed)
            g, h = rp.SquaredDistances(points), rp.L1(mu)
            rules = paper_rules(rp.theory.mean_smoothness(M, points, x0)).values()
            (constant, seconds), (backtracking, _), (default, _) = (
                timed(rp.proximal_gradient, M, g, h, x0, step=step, tol=1e-7) for step in rules
            )
            cppa = rp.cyclic_proximal_point(M, g + h, x0, stop=cppa_stop)
            measured.append(
                [
                    constant.nit,
                    backtracking.nit,
                    cppa.nit,
                    default.nit,
                    cppa.fun - constant.fun,
                    seconds,
                ]
            )
        average = np.mean(measured, axis=0)
        rows.append(
            [
                mu,
                n,
                *map(beside, average[:3], published),
                average[3],
                f"{average[4]:.0e}",
                f"{duration(average[5])} ({duration(published[3])})",
            ]
        )
    report.table(
        [
            "μ",
            "n",
            "constant",
            "backtracking",
            "CPPA",
            "default",
            "CPPA's excess cost",
            "time, constant",
        ],
        rows,
    )
    report.text(
        f"Means of {runs} runs. Our backtracking decides its test from gradients once costs "
        "differ only by rounding; without such a margin the step collapses near the optimum, "
        "which would explain the published counts. Constant-step counts follow the diameter "
        "estimate, and so the random start. Our CPPA uses steps 1/k and meets the cost-change "
        "test sooner; the paper does not state its schedule."
    )


def constrained_mean(report: Report) -> None:
    report.text("### The constrained hyperbolic mean (Figure 2 and the poster)")
    sizes = [2, 10, 50, 200] if report.quick else list(range(2, 201))
    names = ["CRPG, constant", "CRPG, backtracking", "PGA", "CRPG, default"]
    measured = []
    for n in sizes:
        M, (points, center, radius) = rp.Hyperbolic(n), rp.datasets.make_constrained_mean(n, rng=n)
        problem = M, rp.SquaredDistances(points), rp.Ball(center, radius), center
        size = 1 / rp.theory.mean_smoothness(M, points, center)
        solvers = [
            rp.proximal_gradient,
            rp.proximal_gradient,
            rp.projected_gradient,
            rp.proximal_gradient,
        ]
        steps = [Constant(size), Backtracking(size, 0.995), Constant(1.0), None]
        runs = [
            timed(solver, *problem, step=step, tol=1e-7)
            for solver, step in zip(solvers, steps, strict=True)
        ]
        measured.append([(result.nit, 1e3 * seconds, result.fun) for result, seconds in runs])
    counts, times, costs = np.transpose(measured, (2, 0, 1))
    for ax, values, label in zip(
        report.axes(2), (counts, times), ("iterations", "milliseconds"), strict=True
    ):
        ax.semilogy(sizes, values, label=names)
        ax.set(xlabel="dimension", ylabel=label)
    ax.legend()
    report.figure("constrained_mean", "Iterations and time against the dimension")
    report.text(
        f"All four costs agree to {np.ptp(costs, axis=1).max():.0e}. The paper gives curves only. "
        "As there, CRPG needs more iterations than PGA, most of all in low dimensions. "
        "Backtracking starts at 1/L, which always passes, so its curve covers that of the "
        "constant step. The paper has CRPG ahead in time; here an iteration of either method is "
        "one pass over the data, so time follows the counts."
    )


def run(report: Report) -> None:
    report.text(
        "## The convex proximal gradient method\n\nBergmann, Jasa, John and Pfeffer (2025), "
        "arXiv:2507.16055."
    )
    log_det(report)
    sparse_mean(report)
    constrained_mean(report)
