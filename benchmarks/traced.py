"""Batches of objectives in plain NumPy: ``python -m benchmarks.traced``."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import rprox as rp

from benchmarks.harness import against_peer, describe_run, duration, race, ratio, table
from benchmarks.reference import Array
from benchmarks.workloads import SEED

TENSORS = rp.SPD(3)


def tensor_signals(rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Return B, with a row b g g^T for each of 64 directions, and signals with 3% noise."""
    g = rp.Sphere(3).random_point(64, rng=rng)
    B = (g[:, :, None] * g[:, None, :]).reshape(64, 9)
    turns = rp.Rotations().random_point(count, rng=rng)
    D = turns * rng.uniform([1, 0.3, 0.3], [1.8, 0.8, 0.8], (count, 1, 3)) @ turns.swapaxes(1, 2)
    return B, np.exp(-D.reshape(count, 9) @ B.T) + rng.normal(0, 0.03, (count, 64))


def fit_tensors(B: Array, signals: Array, loss: str) -> rp.Result:
    def residuals(D: Array, signal: Array) -> Array:
        return np.exp(-B @ D.ravel()) - signal

    costs: dict[str, Callable[..., Any]] = {
        "squares": lambda D, signal: np.sum(residuals(D, signal) ** 2),
        "l1": lambda D, signal: np.abs(residuals(D, signal)).sum(),
    }
    f: rp.Term
    if loss == "huber":
        f = rp.Composed(rp.Huber(0.04), rp.Map.from_numpy(residuals, data=signals))
    else:
        f = rp.Function.from_numpy(costs[loss], data=signals)
    return rp.minimize(TENSORS, f, np.eye(3))


def _packed(B: Array) -> tuple[Array, Array]:
    """B for the six entries of a tensor, and those of the identity."""
    rows, columns = np.triu_indices(3)
    return B.reshape(-1, 3, 3)[:, rows, columns] * (2 - (rows == columns)), 1.0 * (rows == columns)


def gauss_newton(B: Array, signals: Array) -> Array:
    """Vectorised over blocks that fit the cache. Returns the costs."""
    A, start = _packed(B)
    pairs, costs = (A[:, :, None] * A[:, None, :]).reshape(len(A), 36), []
    for block in np.array_split(signals, max(len(signals) // 1000, 1)):
        x = np.tile(start, (len(block), 1))
        for _ in range(50):
            model = np.exp(-x @ A.T)
            gradient = (model * (model - block)) @ A
            if np.abs(gradient).max() <= 1e-8:
                break
            x += np.linalg.solve((model**2 @ pairs).reshape(-1, 6, 6), gradient[..., None])[..., 0]
        costs.append(np.sum((model - block) ** 2, axis=1))
    return np.concatenate(costs)


def scipy_loop(B: Array, signals: Array) -> None:
    from scipy.optimize import least_squares

    A, start = _packed(B)
    for signal in signals:
        least_squares(
            lambda x, y: np.exp(-A @ x) - y,
            start,
            lambda x, _: -np.exp(-A @ x)[:, None] * A,
            method="lm",
            args=(signal,),
        )


def fit_scan(scan: Any, signals: Array) -> rp.Result:
    """Fit a tensor, in µm² / ms, and the logarithm of S0 to each voxel."""
    M, g = rp.Product(TENSORS, rp.Euclidean()), scan.directions

    def cost(x: Array, signal: Array) -> Any:
        D, log_s0 = M.split(x)
        decay = np.einsum("k,ki,kj,ij->k", scan.b / 1000, g, g, D)
        return np.sum((np.exp(log_s0 - decay) - signal) ** 2)

    x0 = M.join(np.eye(3), np.log(signals.max(axis=-1)))
    return rp.minimize(M, rp.Function.from_numpy(cost, data=signals), x0)


def dipy_costs(scan: Any, signals: Array) -> Array:
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    gradients = gradient_table(scan.b, bvecs=scan.directions)
    fit = TensorModel(gradients, fit_method="NLLS", return_S0_hat=True).fit(signals)
    return np.sum((fit.predict(gradients, S0=fit.S0_hat) - signals) ** 2, axis=-1)


def heavy_tailed(rng: np.random.Generator, count: int) -> Array:
    samples = rng.standard_normal((count, 40, 8)) / np.abs(rng.standard_normal((count, 40, 1)))
    return samples @ (np.eye(8) + 0.3 * rng.standard_normal((count, 8, 8)))


def tyler_cost(S: Array, X: Array) -> Any:
    squares = np.sum(np.linalg.solve(np.linalg.cholesky(S), X.T) ** 2, axis=0)
    return len(S) * np.log(squares).mean() + np.linalg.slogdet(S)[1]


def fit_tyler(samples: Array) -> rp.Result:
    return rp.minimize(rp.SPD(8), rp.Function.from_numpy(tyler_cost, data=samples), np.eye(8))


def tyler_fixed_point(samples: Array) -> Array:
    """To a Riemannian gradient of 1e-8, vectorised over blocks that fit the cache."""
    found = []
    for X in np.array_split(samples, max(len(samples) // 200, 1)):
        S, live = np.tile(np.eye(8), (len(X), 1, 1)), np.arange(len(X))
        while len(live):
            own, inverse = X[live], np.linalg.inv(S[live])
            weights = 8 / 40 / np.einsum("kni,kni->kn", own @ inverse, own)
            S[live] = (own * weights[..., None]).swapaxes(1, 2) @ own
            change = inverse @ S[live] - np.eye(8)
            live = live[np.einsum("kij,kji->k", change, change) > 1e-16]
        found.append(S)
    return np.concatenate(found)


def linear_l1_fits(rng: np.random.Generator, count: int) -> tuple[rp.Manifold, rp.Term, Array]:
    A = rng.standard_normal((64, 6))
    b = rng.standard_normal((count, 6)) @ A.T + rng.laplace(size=(count, 64))
    return rp.Euclidean(6), rp.Composed(rp.L1(), rp.Map.linear(A, b)), np.zeros(6)


def rows(rng: np.random.Generator) -> Iterator[list[object]]:
    def row(name: str, peer: str, ours: Any, theirs: Any, share: float = 1) -> tuple[Any, ...]:
        (fast, result), (slow, other) = against_peer(ours, theirs, rounds=2)
        assert result.success.all()
        cells = [name, duration(fast), peer, duration(slow / share), ratio(slow / share, fast)]
        return cells, result, other

    B, signals = tensor_signals(rng, 100_000)
    squares, name = partial(fit_tensors, B, signals, "squares"), "100,000 tensors, least squares"
    cells, result, costs = row(
        name, "Gauss-Newton in NumPy", squares, partial(gauss_newton, B, signals)
    )
    assert (result.fun <= costs * (1 + 1e-8)).mean() > 0.999  # the peer may leave the cone
    yield cells
    yield row(
        "the same", "SciPy's `least_squares`", squares, partial(scipy_loop, B, signals[:2000]), 0.02
    )[0]
    for loss, name in ("l1", "the same with ℓ1"), ("huber", "the same with `Huber`"):
        (fast, result), (base, _) = race(partial(fit_tensors, B, signals, loss), squares, rounds=2)
        assert result.success.all()
        yield [name, duration(fast), "our least squares", duration(base), f"{base / fast:.2f}"]

    scan = rp.datasets.load_dwi()
    voxels = scan.signals.reshape(1000, -1)
    ours, theirs = (
        partial(fit_scan, scan, np.tile(voxels, (100, 1))),
        partial(dipy_costs, scan, voxels),
    )
    cells, result, costs = row(
        "100,000 real voxels, with S₀", "DIPY's nonlinear fit", ours, theirs, 0.01
    )
    assert result.fun[:1000].sum() <= costs.sum()
    yield cells

    samples = heavy_tailed(rng, 10_000)
    ours, theirs = partial(fit_tyler, samples), partial(tyler_fixed_point, samples)
    yield row("10,000 Tyler estimators, 40 × 8", "the fixed point in NumPy", ours, theirs)[0]

    problem = linear_l1_fits(rng, 10_000)
    ours, theirs = partial(rp.minimize, *problem), partial(rp.augmented_lagrangian, *problem)
    yield row("10,000 ℓ1 fits of `Map.linear`, 64 × 6", "`augmented_lagrangian`", ours, theirs)[0]


if __name__ == "__main__":
    describe_run()
    table(
        ["work", "time", "against", "its time", "times faster"], rows(np.random.default_rng(SEED))
    )
