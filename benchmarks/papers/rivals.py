"""The methods that the papers compare against, in plain NumPy."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from benchmarks.numpy_solvers import SparsePCA, threshold_rows
from benchmarks.reference import Array, Geometry, Sphere

Oracle = Callable[[Array], tuple[float, Array]]


def euclidean_gradient_method(
    value: Callable[[Array], float], gradient: Callable[[Array], Array], x: Array
) -> tuple[list[Array], int]:
    """Armijo steps that stay in the positive orthant. Returns the path and the evaluations."""
    path, cost, evaluations = [x], value(x), 1
    while len(path) <= 1000 and np.abs(slope := gradient(x)).max() > 1e-5:
        step = min(1, 0.99 / max((slope / x).max(), 1e-300))
        for _ in range(60):
            trial, evaluations = value(x - step * slope), evaluations + 1
            if trial <= cost - step / 2 * (slope @ slope) + 1e-15 * abs(cost):
                break
            step /= 2
        x, cost = x - step * slope, trial
        path.append(x)
    return path, evaluations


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


def simplex_qp(gram: Array, errors: Array) -> Array:
    """Minimise w.gram.w / 2 + errors.w on the simplex, as a nonnegative least-squares problem."""
    size = max(gram.diagonal().max(), 1e-300)
    # The constant is constant on the simplex; the ridge makes the factor exist.
    factor = np.linalg.cholesky(gram / size + 1 + 1e-13 * np.eye(len(gram)))
    target = -np.linalg.solve(factor, (errors - errors.min()) / size)
    weights = nnls(
        np.vstack([factor.T, np.full(len(gram), 1e5)]), np.append(target, 1e5), maxiter=3000
    )[0]
    return np.asarray(weights / weights.sum())


class Bundle:
    """Trial points with their costs and subgradients, as seen from a centre."""

    def __init__(self, geometry: Geometry, oracle: Oracle, x: Array) -> None:
        self.geometry, self.oracle, self.x = geometry, oracle, x
        self.cost, slope = oracle(x)
        self.entries = [(x, self.cost, slope)]

    def inner(self, p: Array, u: Array, v: Array) -> Array:
        products = self.geometry.inner(p, u, v)
        return products.reshape(len(products), -1).sum(axis=1)

    def length(self, v: Array) -> float:
        return math.sqrt(max(self.inner(self.x, v[None], v[None])[0], 0))

    def view(self, entries: list[tuple[Array, float, Array]]) -> tuple[Array, Array, Array, Array]:
        """Transported subgradients, logs, distances and linearisation errors at the centre."""
        points, costs, slopes = map(np.array, zip(*entries, strict=True))
        slopes, logs = (
            self.geometry.transport(points, self.x, slopes),
            self.geometry.log(self.x, points),
        )
        distances = np.sqrt(np.maximum(self.inner(self.x, logs, logs), 0))
        return slopes, logs, distances, self.cost - costs + self.inner(self.x, slopes, logs)

    def gram(self, slopes: Array) -> Array:
        return np.array([self.inner(self.x, slopes, slope[None]) for slope in slopes])

    def probe(self, v: Array) -> tuple[Array, float, Array]:
        point = self.geometry.exp(self.x, v)
        return point, *self.oracle(point)


def rcbm(
    geometry: Geometry,
    oracle: Oracle,
    x: Array,
    iterations: int,
    *,
    varrho: float,
    diameter: float,
    target: float,
) -> list[float]:
    """The convex bundle method of Bergmann, Herzog and Jasa (2024). Returns the costs."""
    bundle = Bundle(geometry, oracle, x)
    costs = [bundle.cost]

    def cuts(entries: list[tuple[Array, float, Array]]) -> tuple[Array, Array]:
        slopes, _, distances, errors = bundle.view(entries)
        return slopes, errors + varrho * distances * np.sqrt(
            np.maximum(bundle.inner(bundle.x, slopes, slopes), 0)
        )

    while len(costs) <= iterations and bundle.cost > target:
        slopes, errors = cuts(bundle.entries)
        weights = simplex_qp(bundle.gram(slopes), errors)
        g = np.tensordot(weights, slopes, 1)
        predicted = bundle.length(g) ** 2 + weights @ errors
        t = 0.975 ** max(
            0, math.ceil(math.log(diameter / 2 / max(bundle.length(g), 1e-300), 0.975))
        )
        entry = bundle.probe(-t * g)
        if entry[1] <= bundle.cost - 1e-3 * t * predicted:
            bundle.x, bundle.cost = entry[:2]
        else:
            for _ in range(40):
                slope, error = cuts([entry])
                if (
                    -t * bundle.inner(bundle.x, slope, g[None])[0] - error[0]
                    >= -1e-3 * t * predicted
                ):
                    break
                t *= 0.975**8
                entry = bundle.probe(-t * g)
        bundle.entries = [
            *(old for old, weight in zip(bundle.entries, weights, strict=True) if weight > 0),
            entry,
        ][-25:]
        costs.append(bundle.cost)
    return costs


def pba(
    geometry: Geometry, oracle: Oracle, x: Array, iterations: int, *, target: float
) -> list[float]:
    """The proximal bundle algorithm of Hoseini Monjezi, Nobakhtian and Pouryayevali (2023)."""
    bundle, mu = Bundle(geometry, oracle, x), 0.5
    costs = [bundle.cost]
    while len(costs) <= iterations and bundle.cost > target:
        slopes, logs, distances, errors = bundle.view(bundle.entries)
        apart = distances > 1e-7
        eta = 2.4 + np.max(-2 * errors[apart] / distances[apart] ** 2, initial=0)
        slopes, errors = slopes + eta * logs, errors + eta / 2 * distances**2
        weights = simplex_qp(bundle.gram(slopes) / mu, errors)
        direction = -np.tensordot(weights, slopes, 1) / mu
        direction *= min(1, 0.01 / max(bundle.length(direction), 1e-300))
        predicted = np.min(errors - bundle.inner(bundle.x, slopes, direction[None]))
        entry = bundle.probe(direction)
        if entry[1] <= bundle.cost - 0.0125 * max(predicted, 0):
            bundle.x, bundle.cost, bundle.entries, mu = (
                *entry[:2],
                [entry],
                math.log(len(costs) + 1),
            )
        else:
            bundle.entries = [bundle.entries[0], *bundle.entries[1:][-48:], entry]
        costs.append(bundle.cost)
    return costs
