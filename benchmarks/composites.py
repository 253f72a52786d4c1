"""Composite objectives with their optimality conditions: ``python -m benchmarks.composites``."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import rprox as rp

from benchmarks.harness import against_peer, describe_run, duration, extra_memory, race, table
from benchmarks.reference import Array
from benchmarks.workloads import SEED


class Composite(NamedTuple):
    M: rp.Manifold
    f: rp.Term
    x0: Array
    # From the point and the multipliers: the Euclidean gradient of the Lagrangian, and the gaps
    # F - prox(F + multiplier).
    conditions: Callable[..., tuple[Array, ...]]

    def residual(self, result: rp.Result) -> float:
        egrad, *gaps = self.conditions(result.x, *result.multipliers)
        gradient = self.M.norm(result.x, self.M.riemannian_gradient(result.x, egrad))
        return float(max(gradient, *map(np.linalg.norm, gaps)))


def shrink(z: Array, amount: float = 1.0) -> Array:
    return np.sign(z) * np.maximum(np.abs(z) - amount, 0)


def shrink_rows(z: Array) -> Array:
    return z * (1 - 1 / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1))


def on_simplex(z: Array) -> Array:
    levels = (np.cumsum(np.sort(z)[::-1]) - 1) / np.arange(1, len(z) + 1)
    return np.maximum(z - levels.max(), 0)


def l1_violation(x: Array, egrad: Array, weight: float) -> float:
    """The least largest entry of egrad + weight * subgradient - x S, over symmetric S."""
    from scipy.optimize import linprog

    n, p = x.shape
    egrad = egrad - x @ (x.T @ egrad + egrad.T @ x) / 2  # a huge part would spoil the program
    units = [np.add(E, E.T) for E in np.eye(p * p).reshape(p, p, p, p)[np.triu_indices(p)]]
    B, ones = np.array([(x @ S).ravel() for S in units]).T, np.ones((n * p, 1))
    target, slack = (egrad + weight * np.sign(x)).ravel(), weight * (x == 0).ravel()
    bounds = [(None, None)] * len(units) + [(0, None)]
    return linprog(
        np.eye(len(bounds))[-1],
        np.block([[B, -ones], [-B, -ones]]),
        np.r_[slack + target, slack - target],
        bounds=bounds,
    ).fun


def unit_rows(Y: Array) -> Array:
    return Y / np.linalg.norm(Y, axis=1, keepdims=True)


def l1_fit(M: rp.Manifold, Y: Any, b: Any, x0: Array) -> Composite:
    def conditions(x: Array, y: Array) -> tuple[Array, ...]:
        return Y.T @ y, Y @ x - b - shrink(Y @ x - b + y)

    return Composite(M, rp.Composed(rp.L1(), rp.Map.linear(Y, b)), x0, conditions)


def hyperplane_rows(rng: np.random.Generator, rows: int = 5000, n: int = 100) -> Array:
    """Unit rows, a third of them within 0.01 of a hyperplane."""
    Y, normal = unit_rows(rng.standard_normal((rows, n))), rp.Sphere(n).random_point(rng=rng)
    near = Y[: rows // 3]
    near -= np.outer(near @ normal - rng.uniform(-0.01, 0.01, len(near)), normal)
    return unit_rows(Y)


def hyperplane(rng: np.random.Generator, rows: int = 5000, n: int = 100) -> Composite:
    Y = hyperplane_rows(rng, rows, n)
    return l1_fit(rp.Sphere(n), Y, 0, np.linalg.svd(Y, full_matrices=False)[2][-1])


def robust_subspace(
    rng: np.random.Generator, count: int = 2000, n: int = 200, p: int = 10
) -> Composite:
    M, Y = rp.Grassmann(n, p), rng.standard_normal((count, n))
    Y[::2] = Y[::2, :p] @ M.random_point(rng=rng).T
    Y = unit_rows(Y)
    F = rp.Map(
        lambda X: Y - Y @ X @ X.T,
        lambda X, Z: -Y.T @ (Z @ X) - Z.T @ (Y @ X),
        lambda X, V: -np.hstack([Y @ V, Y @ X]) @ np.hstack([X, V]).T,
    )

    def conditions(X: Array, Z: Array) -> tuple[Array, ...]:
        rest = Y - Y @ X @ X.T
        return -(Y.T @ Z + Z.T @ Y) @ X, rest - shrink_rows(rest + Z)

    x0 = np.linalg.svd(Y, full_matrices=False)[2][:p].T
    return Composite(M, rp.Composed(rp.L21(), F), x0, conditions)


def quadratic(A: Any) -> rp.Function:
    return rp.Function(
        lambda x: np.vdot(x, A @ x), egrad=lambda x: 2 * (A @ x), ehess=lambda x, v: 2 * (A @ v)
    )


def nonnegative_eigenvector(rng: np.random.Generator, n: int = 2000) -> Composite:
    v, noise = (np.arange(n) < n // 10) / np.sqrt(n // 10), rng.standard_normal((n, n))
    A, M = np.outer(v, v) + (noise + noise.T) / np.sqrt(2 * n), rp.Sphere(n)

    def conditions(x: Array, y: Array) -> tuple[Array, ...]:
        return y - 2 * A @ x, x - np.maximum(x + y, 0)

    return Composite(M, quadratic(-A) + rp.Bounds(0), M.random_point(rng=rng), conditions)


def fair_directions(
    rng: np.random.Generator, groups: int = 40, n: int = 100, p: int = 5
) -> Composite:
    """The directions that keep the most variance for the group that keeps the least."""
    samples = rng.standard_normal((groups, 30, n)) * rng.lognormal(0, 0.5, (groups, 1, n))
    M, C = rp.Grassmann(n, p), samples.transpose(0, 2, 1) @ samples / 30
    F = rp.Map(
        lambda X: -np.sum((samples @ X) ** 2, axis=(1, 2)) / 30,
        lambda X, y: -2 * np.tensordot(y, C, 1) @ X,
        lambda X, V: -np.sum((samples @ X) * (samples @ V), axis=(1, 2)) / 15,
    )

    def conditions(X: Array, y: Array) -> tuple[Array, ...]:
        kept = np.einsum("ip,gij,jp->g", X, C, X)
        return -2 * np.tensordot(y, C, 1) @ X, y - on_simplex(y - kept)

    return Composite(M, rp.Composed(rp.Max(), F), M.random_point(rng=rng), conditions)


def sparse_fit(rng: np.random.Generator, rows: int = 100_000, n: int = 2000) -> Composite:
    from scipy.sparse import csr_array

    entries = rng.standard_normal(8 * rows), rng.integers(n, size=8 * rows)
    A = csr_array((*entries, np.arange(0, 8 * rows + 1, 8)), shape=(rows, n))
    b = A @ rng.standard_normal(n) + rng.laplace(size=rows)
    return l1_fit(rp.Euclidean(n), A, b, np.zeros(n))


def compressed_modes(
    rng: np.random.Generator, n: int = 128, p: int = 10, weight: float = 0.1
) -> Composite:
    """Free electrons on a ring of length 50."""
    from scipy.sparse import csr_array

    ring = np.roll(np.eye(n), 1, axis=0)
    H, M = csr_array(2 * np.eye(n) - ring - ring.T) * (n / 50) ** 2 / 2, rp.Stiefel(n, p)

    def conditions(X: Array, Z: Array) -> tuple[Array, ...]:
        return 2 * H @ X + Z, X - shrink(X + Z, weight)

    return Composite(M, quadratic(H) + rp.L1(weight), M.random_point(rng=rng), conditions)


# With the Hessian products of a plain NumPy version of the method.
TRIALS = {
    "ℓ1 fit on `Sphere(100)`, 5,000 rows": (hyperplane, 2909),
    "robust subspace on `Grassmann(200, 10)`, 2,000 points": (robust_subspace, 47),
    "top eigenvector with x ≥ 0 on `Sphere(2000)`": (nonnegative_eigenvector, 804),
    "the worst of 40 groups on `Grassmann(100, 5)`": (fair_directions, 628),
}


def rows(rng: np.random.Generator) -> Iterator[list[object]]:
    problems = {
        **{name: (make(rng), f"{products:,}", 1e-7) for name, (make, products) in TRIALS.items()},
        "sparse ℓ1 fit, 100,000 × 2,000, to 1e-5": (sparse_fit(rng), "18,000", 1e-5),
        "compressed modes on `Stiefel(128, 10)`": (compressed_modes(rng), "", 1e-7),
        "the same on `Stiefel(512, 20)`": (compressed_modes(rng, 512, 20), "", 1e-7),
    }
    for name, (problem, products, tol) in problems.items():
        solve = partial(rp.augmented_lagrangian, problem.M, problem.f, problem.x0, tol=tol)
        ((seconds, result),) = race(solve, rounds=2)
        residual = f"{problem.residual(result):.0e}"
        yield [name, duration(seconds), result.nit, f"{result.nfev:,}", products, residual]


def fit_over_product(rng: np.random.Generator) -> float:
    Y = hyperplane_rows(rng)
    problem = l1_fit(rp.Sphere(100), Y, 0, np.linalg.svd(Y, full_matrices=False)[2][-1])
    solve = partial(rp.augmented_lagrangian, problem.M, problem.f, problem.x0)
    (fit, _), (product, _) = against_peer(solve, lambda: Y @ problem.x0)
    return fit / product


if __name__ == "__main__":
    describe_run()
    header = ["problem", "time", "steps", "`nfev`", "products in NumPy", "residual"]
    table(header, rows(np.random.default_rng(SEED)))
    products = fit_over_product(np.random.default_rng(SEED))
    print(f"The first takes the time of {products:,.0f} products `Y @ x`.")
    memory = extra_memory(
        "from benchmarks.composites import sparse_fit\n"
        "p = sparse_fit(np.random.default_rng(0)); data = p.f.F._A.data",
        "rp.augmented_lagrangian(p.M, p.f, p.x0, tol=1e-5)",
    )
    print(f"The sparse fit needs extra memory of {memory:.1f} times its entries.")
