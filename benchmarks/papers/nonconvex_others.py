"""The Grassmann mean and the row-sparse recovery, from the same paper as sparse PCA."""

import math
from typing import NamedTuple

import numpy as np

import rprox as rp

from benchmarks.papers.report import Report, beside, figure
from benchmarks.reference import Array

# n, p, and the iterations with the constant step and with backtracking.
GRASSMANN = [(5, 2, 90, 12), (10, 4, 58, 9), (50, 10, 36, 6), (100, 20, 35, 6), (200, 40, 34, 5)]
# The rank, the measurements, the iterations with the constant step, and the error.
RECOVERY = [(1, 300, 1049, 5.3e-4), (2, 500, 1047, 7.3e-4), (3, 700, 1120, 7.8e-4)]


def anchored_mean(n: int, p: int, count: int = 1000) -> list[int]:
    """Return the iterations with the constant step, with backtracking and by default."""
    M, rng, longest = rp.Grassmann(n, p), np.random.default_rng(0), math.pi / math.sqrt(8)
    anchor = M.random_point(rng=rng)
    v = M.random_tangent(anchor, count + 20, rng=rng)
    norms = M.norm(anchor, v)
    lengths = np.where(norms > longest, rng.uniform(0, longest, count + 20), norms)
    points = M.exp(anchor, v * (lengths / norms)[:, None, None])
    g = rp.SquaredDistances(points[20:])
    h = rp.Distance(next(q for q in points[1:20] if M.norm(q, g.grad(M, q)) > 0.5), 0.5)
    rules = rp.steps.Constant(0.25), rp.steps.NonconvexBacktracking(1.0), None
    return [rp.proximal_gradient(M, g, h, points[0], step=rule, tol=1e-7).nit for rule in rules]


class Recovery(NamedTuple):
    M: rp.Product
    f: rp.Term
    x0: Array
    truth: Array

    def estimate(self, result: rp.Result) -> Array:
        L, R = self.M.split(result.x)
        return L @ R.T


def row_sparse_recovery(rank: int, m: int, rng: np.random.Generator) -> Recovery:
    """X = L R^T of 500 x 100 with ten rows, which are those of L since R is orthonormal."""
    X = np.zeros((500, 100))
    X[rng.choice(500, 10, replace=False)] = rng.standard_normal((10, rank)) @ rng.standard_normal(
        (rank, 100)
    )
    X /= np.linalg.norm(X)
    A = rng.standard_normal((m, X.size)) / math.sqrt(m)
    y, M = A @ X.ravel(), rp.Product(rp.Euclidean(500, rank), rp.Stiefel(100, rank))

    def misfit(x: Array) -> Array:
        L, R = M.split(x)
        return A @ (L @ R.T).ravel() - y

    def egrad(x: Array) -> Array:
        (L, R), G = M.split(x), (misfit(x) @ A).reshape(X.shape)
        return M.join(G @ R, G.T @ L)

    noisy = X + 0.01 / math.sqrt(rank) * rng.standard_normal(X.shape)
    U, s, V = np.linalg.svd(noisy, full_matrices=False)
    g = rp.Function(lambda x: np.sum(misfit(x) ** 2) / 2, egrad=egrad)
    f = g + rp.OnFactor(0, rp.L21(1e-4))
    return Recovery(M, f, M.join(U[:, :rank] * s[:rank], V[:rank].T), X)


def run(report: Report) -> None:
    report.text(
        "### The Grassmann mean with an anchor (Section 6.2)\n\nThe mean of 1,000 subspaces plus "
        "half the distance from one more, which we draw until it is not itself the answer. The "
        "tolerance is 1e-7. The constant step of 1/4 is our choice, and backtracking starts from 1."
    )
    table = GRASSMANN[:2] if report.quick else GRASSMANN
    report.table(
        ["manifold", "constant", "backtracking", "default"],
        (
            [f"Gr({n}, {p})", *map(beside, ours, published), figure(ours[2])]
            for n, p, *published in table
            for ours in [anchored_mean(n, p)]
        ),
    )
    report.text(
        "### Row-sparse recovery of low rank (Section 6.3)\n\nA 500 × 100 matrix with ten nonzero "
        "rows, from Gaussian measurements. We write it as L·Rᵀ on "
        "`Product(Euclidean, Stiefel)` with `OnFactor(0, L21(1e-4))`, and call `minimize` with a "
        "tolerance of 1e-7. The published runs take constant steps on the manifold of fixed rank."
    )
    rows = []
    for rank, m, iterations, error in RECOVERY[:1] if report.quick else RECOVERY:
        problem = row_sparse_recovery(rank, m, np.random.default_rng(0))
        result = rp.minimize(problem.M, problem.f, problem.x0, tol=1e-7)
        X = problem.estimate(result)
        found, true = X.any(axis=1), problem.truth.any(axis=1)
        errors = f"{np.linalg.norm(X - problem.truth):.1e} ({error:.1e})"
        rows.append(
            [rank, m, beside(result.nit, iterations), errors, found.sum(), (found & true).sum()]
        )
    report.table(["rank", "measurements", "iterations", "error", "rows found", "true ones"], rows)
