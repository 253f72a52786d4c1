"""Sparse PCA, from the nonconvex proximal gradient method of Bergmann, Jasa, John and Pfeffer."""

from functools import partial

import numpy as np

import rprox as rp

from benchmarks.numpy_solvers import SparsePCA
from benchmarks.papers.report import Report, beside
from benchmarks.papers.rivals import manpg_step, rpg_step
from benchmarks.reference import Array

# mu, n, cost, share of zeros, iterations with the constant step and with backtracking.
TABLE = [
    (0.1, 100, 3.227, 0.467, 30611, 4315),
    (0.1, 300, 5.226, 0.553, 43584, 3888),
    (0.5, 100, 13.04, 0.735, 8721, 774),
    (0.5, 300, 19.18, 0.874, 18910, 1327),
    (1.0, 100, 22.03, 0.875, 8988, 940),
    (1.0, 200, 25.44, 0.979, 6572, 510),
]


def instances(n: int, runs: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    return np.array([rp.datasets.make_sparse_pca(n, rng=rng) for _ in range(runs)]), rp.Oblique(
        n, 5
    ).random_point(runs, rng=rng)


def solve_with_each_rule(A: Array, x0: Array, mu: float) -> dict[str, rp.Result]:
    L = 2 * (A**2).sum(axis=(1, 2)).max()
    rules = {
        "constant": rp.steps.Constant(1 / L),
        "backtracking": rp.steps.NonconvexBacktracking(10 / L, 0.5, 0.5),
        "default": None,
    }
    return {
        name: rp.sparse_pca(A, 5, mu, x0=x0, step=step, max_iter=10**6)
        for name, step in rules.items()
    }


def run(report: Report) -> None:
    runs, table = (1, TABLE[-1:]) if report.quick else (10, TABLE)
    report.text(
        "## The nonconvex proximal gradient method\n\nSparse PCA from Jasa's slides (2026) on "
        f"arXiv:2506.09775. Means of {runs} random starts."
    )
    rows, rivals, counts = [], [], []
    for mu, n, *published in table:
        A, x0 = instances(n, runs)
        constant, backtracking, default = solve_with_each_rule(A, x0, mu).values()
        ours = (
            constant.fun.mean(),
            (constant.x == 0).mean(),
            constant.nit.mean(),
            backtracking.nit.mean(),
        )
        rows.append([mu, n, *map(beside, ours, published), default.fun.mean(), default.nit.mean()])
        problem = SparsePCA(A[0], 5, mu)
        others = [problem.solve(x0[0], partial(step, problem)) for step in (rpg_step, manpg_step)]
        rivals.append(
            [
                mu,
                n,
                f"{constant.fun[0]:.4f} after {constant.nit[0]:,}",
                *(f"{problem.cost(x.T):.4f} after {k:,}" for x, k in others),
            ]
        )
        counts.append(
            [constant.nit[0], others[0][1], others[1][1], backtracking.nit[0], default.nit[0]]
        )
    report.table(
        [
            "μ",
            "n",
            "cost",
            "share of zeros",
            "constant",
            "backtracking",
            "default: cost",
            "default: iterations",
        ],
        rows,
    )
    report.text(
        "The data and starts are random and the iteration counts have a long tail, so their "
        "means differ more than the costs. The other methods, in NumPy, on the first instance of "
        "each row (cost after iterations):"
    )
    report.table(["μ", "n", "NCRPG, constant", "RPG", "ManPG"], rivals)
    ax = report.axes(1)
    for k, name in enumerate(
        ["NCRPG, constant", "RPG", "ManPG", "NCRPG, backtracking", "NCRPG, default"]
    ):
        ax.bar(
            np.arange(len(table)) + 0.16 * (k - 2),
            np.array(counts)[:, k],
            0.16,
            label=name,
            log=True,
        )
    ax.set_xticks(range(len(table)), [f"{mu}\n{n}" for mu, n, *_ in table])
    ax.set(xlabel="μ and n", ylabel="iterations", ylim=(100, 2e6))
    ax.legend(ncols=2, fontsize="small")
    report.figure("sparse_pca", "Iterations of each method")
    report.text(
        "As published, RPG has the cost and nearly the iteration count of constant-step NCRPG. "
        "ManPG, run with the same step, does too."
    )
