"""One step each of RPG and ManPG."""

import numpy as np

from benchmarks.numpy_solvers import SparsePCA, threshold_rows
from benchmarks.reference import Array, Sphere


def rpg_step(problem: SparsePCA, rows: Array) -> Array:
    """Huang and Wei (2021): per row, minimise |log_x y + step grad|^2 / (2 step) + mu |y|_1."""
    shift, y = problem.step * problem.gradient(rows), rows
    for _ in range(20):
        angle = Sphere().dist(rows, y)[:, None]
        stretch = 1 / np.sinc(angle / np.pi)
        safe = np.maximum(angle, 1e-4)
        stretch_slope = (np.sin(safe) - safe * np.cos(safe)) / np.sin(safe) ** 3
        along = (shift * y).sum(axis=1, keepdims=True)
        # Minus the Euclidean gradient in y of the smooth part, times the step.
        target = (stretch + stretch_slope * along) * rows - stretch * shift
        y, previous = threshold_rows(target, np.asarray(problem.step * problem.mu)), y
        if np.abs(y - previous).max() < 1e-11:
            break
    return y


def manpg_step(problem: SparsePCA, rows: Array) -> Array:
    """Chen, Ma, So and Zhang (2020): a prox in the tangent space, then Armijo's rule."""
    t = problem.step
    forward, multiplier = (
        rows - t * problem.gradient(rows),
        t * problem.mu * np.abs(rows).sum(axis=1, keepdims=True),
    )
    for _ in range(50):  # Newton's method on the piecewise linear tangency condition
        shifted = forward + multiplier * rows
        v = np.sign(shifted) * np.maximum(np.abs(shifted) - t * problem.mu, 0) - rows
        normal = (v * rows).sum(axis=1, keepdims=True)
        if np.abs(normal).max() < 1e-14:
            break
        multiplier -= normal / np.maximum((rows**2 * (v != -rows)).sum(axis=1, keepdims=True), 0.1)
    cost = problem.cost(rows)
    for fraction in 0.5 ** np.arange(30):
        trial = threshold_rows(rows + fraction * v, np.zeros(1))
        if problem.cost(trial) <= cost * (1 + 1e-14) - 1e-4 * fraction * (v**2).sum() / t:
            break
    return trial
