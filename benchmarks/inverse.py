"""Total variation with other data terms: ``python -m benchmarks.inverse``."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import rprox as rp

from benchmarks.harness import describe_run, duration, ratio, table
from benchmarks.reference import Array
from benchmarks.workloads import SEED

TENSORS = rp.SPD(3)


def weightings(directions: Array) -> Array:
    """Return the matrix that takes the nine entries of a tensor to g^T D g for each direction."""
    return (directions[:, :, None] * directions[:, None, :]).reshape(-1, 9)


def tensor_image(side: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return B, and 64 signals with 5% noise for each pixel of a ring of fibres in grey matter."""
    y, x = (np.indices((side, side)) + 0.5) / side - 0.5
    radius = np.hypot(x, y)
    along = np.stack([-y, x, 0 * x], axis=-1) / (radius[..., None] + 1e-9)
    fibres = 0.35 * np.eye(3) + 1.3 * along[..., :, None] * along[..., None, :]
    D = np.where((np.abs(radius - 0.3) < 0.1)[..., None, None], fibres, 0.8 * np.eye(3))
    B = weightings(rp.Sphere(3).random_point(64, rng=rng))
    return B, np.exp(-D.reshape(side, side, 9) @ B.T) + rng.normal(0, 0.05, (side, side, 64))


def signal_misfit(B: Array, signals: Array) -> rp.Term:
    def misfit(D: Array, signal: Array) -> Any:
        return np.sum((np.exp(-B @ D.ravel()) - signal) ** 2) / 2

    rows = signals.reshape(-1, len(B))
    return rp.Function.from_numpy(misfit, data=rows, on=np.arange(len(rows))[:, None])


def _start(signals: Array) -> tuple[rp.Power, Array]:
    grid = signals.shape[:-1]
    return rp.Power(TENSORS, *grid), np.broadcast_to(np.eye(3), (*grid, 3, 3))


def fit_tensors(B: Array, signals: Array, alpha: float, **options: Any) -> rp.Result:
    M, x0 = _start(signals)
    return rp.minimize(M, signal_misfit(B, signals) + rp.TotalVariation(alpha), x0, **options)


def fit_around_denoising(B: Array, signals: Array, alpha: float, **options: Any) -> rp.Result:
    """The same by hand: gradients in NumPy, and a whole `denoise_tv` for each prox."""
    M, x0 = _start(signals)

    def model(D: Array) -> Array:
        return np.exp(-D.reshape(*M.grid, 9) @ B.T)

    def gradient(D: Array) -> Array:
        found = model(D)
        return ((found * (signals - found)) @ B).reshape(D.shape)

    g = rp.Function(lambda D: np.sum((model(D) - signals) ** 2) / 2, egrad=gradient)
    h = rp.Function(
        partial(rp.TotalVariation(alpha).value, M),
        prox=lambda D, step: rp.denoise_tv(TENSORS, D, step * alpha).x,
    )
    return rp.proximal_gradient(M, g, h, x0, **options)


def blur(side: int, width: float = 1.5) -> Any:
    """Return a Gaussian filter of a square image as a sparse matrix."""
    offsets = np.arange(-4, 5)
    line = sparse.diags(np.exp(-((offsets / width) ** 2) / 2), offsets, (side, side)).tocsr()
    line = sparse.diags(1 / line.sum(axis=1).A1) @ line
    return sparse.kron(line, line).tocsr()


def blurred(image: Array, rng: np.random.Generator) -> tuple[rp.Term, Array]:
    """Return the misfit to the blurred image with noise 0.02, and that image."""
    A = sparse.kron(blur(len(image)), sparse.eye(image[0, 0].size), "csr")
    seen = A @ image.ravel()
    seen += rng.normal(0, 0.02, seen.shape)
    return rp.Composed(rp.Squares(), rp.Map.linear(A, seen)), seen.reshape(image.shape)


def shapes(side: int) -> Array:
    y, x = (np.indices((side, side)) + 0.5) / side
    return 0.6 * (np.hypot(x - 0.4, y - 0.4) < 0.25) + 0.4 * ((x > 0.5) & (y > 0.45)) + 0.2 * x


def direction_image(side: int) -> Array:
    angle, height = 2 * shapes(side), shapes(side)[::-1] - 0.5
    return rp.Sphere(3).project(np.stack([np.cos(angle), np.sin(angle), height], axis=-1))


def _seconds(call: Any, turns: int = 1) -> tuple[float, Any]:
    times = []
    for _ in range(turns):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def rows() -> Iterator[list[object]]:
    rng = np.random.default_rng(SEED)
    for side in (24, 128):
        problem = (*tensor_image(side, rng), 0.05)
        fast, result = _seconds(partial(fit_tensors, *problem), 3)
        assert result.success
        goal = rp.stop.Residual(1e-8) | rp.stop.TimeLimit(30)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rp.ConvergenceWarning)
            slow, by_hand = _seconds(partial(fit_around_denoising, *problem, stop=goal))
        end = by_hand.status.name.lower().replace("_", " ")
        name = f"{side}×{side} tensors from 64 signals each"
        yield [name, duration(fast), result.nit, f"{ratio(slow, fast)} ({end})"]
        goal = rp.stop.Target(result.fun * (1 + 1e-9))
        fast, result = _seconds(partial(fit_tensors, *problem, stop=goal), 3)
        slow, _ = _seconds(partial(fit_around_denoising, *problem, stop=goal))
        yield [
            "the same, both stopped at nine digits of the cost",
            duration(fast),
            result.nit,
            ratio(slow, fast),
        ]
    for name, space, image, options in (
        ("blurred 128×128 numbers", rp.Euclidean(), shapes(128), {}),
        ("the same, isotropic", rp.Euclidean(), shapes(128), {"isotropic": True}),
        ("blurred 64×64 directions", rp.Sphere(3), direction_image(64), {}),
    ):
        g, seen = blurred(image, rng)
        M, h = rp.Power(space, *image.shape[:2]), rp.TotalVariation(0.005, **options)
        fast, result = _seconds(partial(rp.proximal_gradient, M, g, h, M.project(seen)))
        assert result.success
        yield [name, duration(fast), result.nit, ""]


def held_out_rows() -> Iterator[list[object]]:
    """Fit a real scan on 16 of its directions at a time, and predict the other 48."""
    scan = rp.datasets.load_dwi()
    B = weightings(scan.directions[1:]) * scan.b[1:, None] / 1000
    signals = scan.signals[..., 1:] / scan.signals[..., :1]

    def error(fit: Any) -> float:
        squares = []
        for fold in range(4):
            used = np.arange(64) % 4 == fold
            D = fit(B[used], signals[..., used])
            squares.append(
                (np.exp(-D.reshape(10, 10, 10, 9) @ B[~used].T) - signals[..., ~used]) ** 2
            )
        return float(np.sqrt(np.mean(squares)))

    def alone(B: Array, signals: Array) -> Array:
        """Each voxel by itself. An eigenvalue is at least 0.01, which has a finite distance."""
        g = rp.Function.from_numpy(
            lambda D, signal: np.sum((np.exp(-B @ D.ravel()) - signal) ** 2),
            data=signals,
            batch_ndim=3,
        )
        values, vectors = np.linalg.eigh(rp.minimize(TENSORS, g, np.eye(3)).x)
        return np.asarray(
            (vectors * np.maximum(values, 0.01)[..., None, :]) @ vectors.swapaxes(-1, -2)
        )

    yield ["each voxel alone", "", error(alone)]
    for name, alphas, fit in (
        (
            "then `denoise_tv`",
            (0.03, 0.1, 0.2, 0.3, 0.5),
            lambda a, *data: rp.denoise_tv(TENSORS, alone(*data), a).x,
        ),
        (
            "with `TotalVariation`",
            (0.01, 0.02, 0.03, 0.05, 0.1),
            lambda a, *data: fit_tensors(*data, a).x,
        ),
    ):
        least, alpha = min((error(partial(fit, alpha)), alpha) for alpha in alphas)
        yield [name, alpha, least]


if __name__ == "__main__":
    describe_run()
    table(["work", "time", "iterations", "times faster than a prox around `denoise_tv`"], rows())
    table(["tensors of a real scan", "best α", "error in held-out signals"], held_out_rows())
