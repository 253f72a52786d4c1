"""Section 6 of Bergmann, Jasa, John and Pfeffer (2025), and their poster."""

import warnings

import numpy as np

import rprox as rp
from rprox.steps import Backtracking, Constant

from benchmarks.harness import duration
from benchmarks.papers.report import Report, beside, figure, time_beside, timed
from benchmarks.reference import Array

# n: the cost; iterations with the constant step and with backtracking; their seconds.
TABLE_1 = {
    2: (0.185930, (367, 250), (4.15e-3, 8.89e-3)),
    3: (0.270780, (1944, 1313), (4.39e-2, 7.96e-2)),
    4: (0.371274, (8640, 5878), (0.272, 0.523)),
    5: (0.449625, (15535, 12937), (0.618, 3.07)),
}
# (mu, n): iterations with the constant step, backtracking and CPPA; their seconds; and the cost
# and the share of zeros, which are from the authors' notebook.
TABLE_2 = {
    (0.1, 2): ((204, 2181, 5000), (5.59e-2, 1.15, 2.71), (2.479, 0.05)),
    (0.1, 10): ((101, 1636, 5000), (3.66e-2, 1.97, 3.40), (6.802, 0.11)),
    (0.1, 100): ((49, 4144, 5000), (3.83e-2, 19.2, 5.93), (53.41, 0.09)),
    (0.5, 2): ((143, 586, 5000), (3.67e-2, 0.485, 2.68), (3.170, 0.35)),
    (0.5, 10): ((83, 491, 4004), (2.75e-2, 0.412, 2.72), (7.817, 0.45)),
    (0.5, 100): ((48, 1974, 5000), (3.65e-2, 8.40, 6.19), (56.34, 0.393)),
    (1.0, 2): ((104, 530, 3507), (2.57e-2, 0.272, 1.92), (3.756, 0.7)),
    (1.0, 10): ((56, 113, 3507), (1.70e-2, 0.106, 2.37), (8.568, 0.77)),
    (1.0, 100): ((48, 2207, 4502), (3.76e-2, 8.43, 5.43), (58.11, 0.718)),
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


def log_det_runs(n: int, seed: int) -> dict[str, tuple[rp.Result, float]]:
    anchor, x0 = rp.datasets.make_log_det(n, rng=seed)
    problem = rp.SPD(n), rp.problems.LogDetQuartic(), rp.Distance(anchor, 0.5), x0
    options = {"tol": 1e-7, "max_iter": 10**6, "history": True}
    return {
        name: timed(rp.proximal_gradient, *problem, step=step, **options)
        for name, step in paper_rules(log_det_smoothness(anchor, x0)).items()
    }


def log_det(report: Report) -> None:
    runs = 2 if report.quick else 20
    report.text(
        "### A log-determinant on SPD matrices (Table 1, Figure 1)\n\nThe paper has one random "
        f"problem of each size. These are the ranges over {runs}."
    )
    rows, time_rows, difference = [], [], 0.0
    for n, (cost, counts, seconds) in TABLE_1.items():
        measured = [
            [(result.fun, result.nit, time) for result, time in log_det_runs(n, seed).values()]
            for seed in range(runs)
        ]
        costs, iterations, times = np.transpose(measured)
        spans = [
            f"{figure(min(values))} to {figure(max(values))}" for values in (costs[0], *iterations)
        ]
        published = (f" ({figure(value)})" for value in (cost, *counts))
        rows.append([n, *(span + next(published, "") for span in spans)])
        per_iteration = times.sum(axis=1) / iterations.sum(axis=1)
        time_rows.append([n, *map(time_beside, per_iteration, np.divide(seconds, counts))])
        difference = max(difference, np.ptp(costs, axis=0).max())
    report.table(["n", "cost", "constant", "backtracking", "default"], rows)
    report.table(["n", "time per iteration: constant", "backtracking"], time_rows)

    ax, results = report.axes(1), {name: run[0] for name, run in log_det_runs(2, 0).items()}
    optimum = min(result.fun for result in results.values())
    rp.plot.convergence(results, optimum=optimum, ax=ax).get_legend().remove()
    k, gap = np.arange(1, results["constant"].nit), results["constant"].history.fun[0] - optimum
    ax.plot(k, gap / k, "k--", label="$1/k$")
    ax.plot(k[:55], gap / 2.0 ** k[:55], "k:", label="$2^{-k}$")
    report.legend(ax, 5)
    report.figure("log_det", "Cost gap against iteration for n = 2")
    report.text(
        f"The rules' costs agree to {difference:.0e} (1e-11). Our Lipschitz constant is the exact "
        "bound on the paper's ball, where the authors take the largest of random samples."
    )


def sparse_mean_problem(n: int, seed: int) -> tuple[Array, Array]:
    """Return points and a start: our reconstruction of what the paper leaves open."""
    M, rng = rp.Hyperbolic(n), np.random.default_rng(seed)
    times = 1 + np.abs(rng.standard_normal((2, 1)))
    anchor, x0 = np.hstack([rp.Sphere(n).random_point(2, rng=rng) * np.sqrt(times**2 - 1), times])
    return M.exp(anchor, M.to_tangent(anchor, rng.standard_normal((1000, n + 1)))), x0


def sparse_mean_runs(mu: float, n: int, seed: int, cycles: int) -> list[tuple[rp.Result, float]]:
    """Return the results and times of the constant step, backtracking, CPPA and the default."""
    M, (points, x0) = rp.Hyperbolic(n), sparse_mean_problem(n, seed)
    g, h, path = rp.SquaredDistances(points), rp.L1(mu), [x0]
    constant, backtracking, default = (
        timed(rp.proximal_gradient, M, g, h, x0, step=step, tol=1e-7)
        for step in paper_rules(rp.theory.mean_smoothness(M, points, x0)).values()
    )

    def has_settled(state: rp.State) -> bool:
        path.append(state.x)
        return state.nit > 20 and M.dist(*path[-2:]) < 1e-12

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "stopped by the callback")
        options = {"stop": rp.stop.MaxIter(cycles), "callback": has_settled}
        cppa = timed(rp.cyclic_proximal_point, M, g + h, x0, **options)
    return [constant, backtracking, cppa, default]


def sparse_mean(report: Report) -> None:
    runs, cycles = (2, 50) if report.quick else (10, 5000)
    report.text(f"### The sparse hyperbolic mean (Table 2)\n\nMeans of {runs} runs.")
    rows, time_rows = [], []
    for (mu, n), (counts, seconds, solution) in TABLE_2.items():
        measured = [
            [
                (result.nit, time, result.fun, np.count_nonzero(result.x == 0) / n)
                for result, time in sparse_mean_runs(mu, n, seed, cycles)
            ]
            for seed in range(runs)
        ]
        iterations, times, costs, zeros = np.mean(measured, axis=0).T
        rows.append(
            [
                mu,
                n,
                *map(beside, iterations, counts),
                iterations[3],
                *map(beside, (costs[0], zeros[0]), solution),
                f"{costs[2] - costs[0]:.0e}",
            ]
        )
        time_rows.append([mu, n, *map(time_beside, times, seconds), duration(times[3])])
    methods = ["constant", "backtracking", "CPPA", "default"]
    report.table(["μ", "n", *methods, "cost", "share of zeros", "CPPA's excess cost"], rows)
    report.table(["μ", "n", "time: constant", *methods[1:]], time_rows)
    report.text(
        "- The paper does not say how its points are drawn, so our recipe was chosen to match the "
        "constant step's published counts: an anchor and a start with the time coordinate 1 + "
        "|N(0, 1)|, and ambient Gaussian noise projected to the tangent space.\n"
        "- Our backtracking needs far fewer iterations, because it decides from the gradients "
        "where costs differ only by rounding.\n"
        "- CPPA stops as in the authors' notebook, on a move below 1e-12 after 20 cycles, and not "
        "on the text's cost change of 1e-7."
    )


def constrained_mean(report: Report) -> None:
    report.text("### The constrained hyperbolic mean (Figure 2, also on the authors' poster)")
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
    report.legend(ax, 4)
    report.figure("constrained_mean", "Iterations and time against the dimension")
    report.text(
        f"All four costs agree to {np.ptp(costs, axis=1).max():.0e}. The paper has CRPG ahead of "
        "PGA in time, whereas here an iteration of either is one pass over the data, so time "
        "follows the counts."
    )


def run(report: Report) -> None:
    report.text(
        "## The convex proximal gradient method\n\nBergmann, Jasa, John and Pfeffer (2025), "
        "arXiv:2507.16055. The authors' notebooks are in ManoptExamples.jl."
    )
    log_det(report)
    sparse_mean(report)
    constrained_mean(report)
