"""The Euclidean gradient method, on the positive orthant and on SPD matrices."""

from collections.abc import Callable

import numpy as np

from benchmarks.reference import SPD, Array

Objective = tuple[Callable[[Array], float], Callable[[Array], Array]]
MOST_ITERATIONS = 1000


def euclidean_gradient_method(objective: Objective, x: Array) -> tuple[list[Array], int]:
    """Armijo steps that keep a vector or a matrix positive. Returns the path and evaluations."""
    value, gradient = objective
    path, cost, evaluations = [x], value(x), 1
    while len(path) <= MOST_ITERATIONS and np.linalg.norm(slope := gradient(x), np.inf) > 1e-5:
        rates = slope / x if x.ndim == 1 else np.linalg.eigvalsh(SPD.whiten(x, slope))
        step = min(1, 0.99 / max(rates.max(), 1e-300))
        for _ in range(60):
            trial, evaluations = value(x - step * slope), evaluations + 1
            if trial <= cost - step / 2 * np.vdot(slope, slope) + 1e-15 * abs(cost):
                break
            step /= 2
        x, cost = x - step * slope, trial
        path.append(x)
    return path, evaluations
