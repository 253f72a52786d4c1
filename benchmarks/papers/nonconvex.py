"""Sparse PCA, from the nonconvex proximal gradient method of Bergmann, Jasa, John and Pfeffer."""

from functools import partial

import numpy as np

import rprox as rp

from benchmarks.numpy_solvers import SparsePCA
from benchmarks.papers.report import Report, beside, figure
from benchmarks.papers.rivals.sparse_pca import manpg_step, rpg_step
from benchmarks.reference import Array

# From the authors' notebook: mu, n, cost, share of zeros, and the iterations with the constant
# step, with backtracking and of RPG.
TABLE = [
    (0.1, 100, 3.203, 0.475, 30786, 4416, 30786),
    (0.1, 200, 4.388, 0.520, 31345, 3819, 31346),
    (0.1, 300, 5.226, 0.547, 35681, 3079, 35683),
    (0.5, 100, 13.03, 0.736, 11953, 809, 11957),
    (0.5, 200, 16.83, 0.813, 17982, 1495, 17796),
    (0.5, 300, 19.29, 0.868, 21983, 1638, 22019),
    (1.0, 100, 22.02, 0.874, 9808, 1090, 9817),
    (1.0, 200, 25.55, 0.978, 9601, 819, 9614),
    (1.0, 300, 25.08, 0.997, 331, 26, 331),
]
METHODS = ["constant", "backtracking", "RPG", "ManPG", "default"]


def instances(n: int, runs: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    matrices = np.array([rp.datasets.make_sparse_pca(n, rng=rng) for _ in range(runs)])
    return matrices, rp.Oblique(n, 5).random_point(runs, rng=rng)


def solve_with_each_rule(A: Array, x0: Array, mu: float) -> dict[str, rp.Result]:
    L = 2 * (A**2).sum(axis=(-2, -1)).max()
    rules = {
        "constant": rp.steps.Constant(1 / L),
        "backtracking": rp.steps.NonconvexBacktracking(10 / L, 0.5, 0.5),
        "default": None,
    }
    return {
        name: rp.sparse_pca(A, 5, mu, x0=x0, step=step, max_iter=10**6)
        for name, step in rules.items()
    }


def compare(A: Array, x0: Array, mu: float) -> list[tuple[float, float, float]]:
    """Return the iterations, the cost and the share of zeros of each of METHODS."""
    problem = SparsePCA(A, 5, mu)
    runs = {name: (r.x, r.nit) for name, r in solve_with_each_rule(A, x0, mu).items()}
    runs["RPG"] = problem.solve(x0, partial(rpg_step, problem))
    runs["ManPG"] = problem.solve(x0, partial(manpg_step, problem))
    # The published runs have a limit of 100,000.
    return [
        (min(iterations, 100_000), problem.cost(x.T), np.mean(np.abs(x) < 1e-8))
        for x, iterations in map(runs.__getitem__, METHODS)
    ]


def run(report: Report) -> None:
    runs, table = (2, TABLE[-1:]) if report.quick else (10, TABLE)
    report.text(
        "## The nonconvex proximal gradient method\n\nSparse PCA, from Jasa's slides (2026) on "
        "arXiv:2506.09775. The slides have curves only, so the published figures are from the "
        f"authors' notebook of 12 October 2025. Means of {runs} random problems and starts."
    )
    calls = [(A, x0, mu) for mu, n, *_ in table for A, x0 in zip(*instances(n, runs), strict=True)]
    measured = np.reshape(report.each(compare, calls), (len(table), runs, len(METHODS), 3))
    counts, costs, zeros = measured.mean(axis=1).transpose(2, 0, 1)
    report.table(
        ["μ", "n", *METHODS],
        (
            [*row[:2], *map(beside, ours, row[4:]), *map(figure, ours[3:])]
            for row, ours in zip(table, counts, strict=True)
        ),
    )
    report.table(
        ["μ", "n", "share of zeros", "cost: constant", *METHODS[1:]],
        (
            [*row[:2], beside(share[0], row[3]), beside(ours[0], row[2]), *ours[1:]]
            for row, share, ours in zip(table, zeros, costs, strict=True)
        ),
    )
    ax, places = report.axes(1), np.arange(len(table))
    for k, name in enumerate(METHODS):
        ax.bar(places + 0.16 * (k - 2), counts[:, k], 0.16, label=name, log=True)
    ax.set_xticks(places, [f"{mu}\n{n}" for mu, n, *_ in table])
    ax.set(xlabel="μ and n", ylabel="iterations")
    report.legend(ax, 5)
    report.figure("sparse_pca", "Iterations of each method")
    spread = (measured[:, :, 0, 0].std(axis=1, ddof=1) / counts[:, 0]).mean() / np.sqrt(runs)
    report.text(
        "The counts differ from the published ones more than the costs do, since a mean count has "
        f"a standard error of about {100 * spread:.0f}%."
    )
