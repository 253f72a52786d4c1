"""The papers' inequalities, on real runs."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rprox as rp
from rprox import theory
from rprox.steps import Backtracking, Constant
from rprox.stop import MaxIter
from rprox.theory import zeta1, zeta2

from cases import cluster, seeds

hadamard = st.sampled_from(
    [rp.Euclidean(3), rp.Hyperbolic(2), rp.Hyperbolic(5, curvature=-2), rp.SPD(3)]
)
ROUNDING = 1e-11


class Problem:
    """A mean with a random convex penalty. Both f and g are 1-strongly convex."""

    def __init__(self, M, seed, spread=1.0):
        self.M, self.rng = M, np.random.default_rng(seed)
        self.x0, anchor, self.other, *self.points = cluster(M, 11, self.rng, spread)
        self.g = rp.SquaredDistances(self.points)
        penalties = [rp.Distance(anchor, self.rng.uniform(0, 2)), 3 * rp.SquaredDistances([anchor])]
        self.h = penalties[self.rng.integers(2)]
        self.curvature = M.curvature_bounds[0]

    def f(self, x):
        return (self.g + self.h).value(self.M, x)

    def constants(self):
        M = self.M
        self.best = rp.mean(M, self.points, penalty=self.h, tol=1e-10)
        self.gap = self.f(self.x0) - self.best.fun
        # The level set lies within sqrt(2 gap) of the minimiser, and gradient steps stay near it.
        diameter = 2 * math.sqrt(2 * self.gap)
        smoothness = zeta1(self.curvature, M.dist(self.x0, self.points).max() + 2 * diameter)
        distance = M.dist(self.x0, rp.mean(M, self.points).x)
        return {
            "smoothness": smoothness,
            "curvature": self.curvature,
            "diameter": diameter,
            "smooth_distance": distance,
        }

    def run(self, step, iterations=60):
        return rp.proximal_gradient(
            self.M, self.g, self.h, self.x0, step=step, stop=MaxIter(iterations), history=True
        ).history


@given(hadamard, seeds, st.booleans())
def test_the_convex_and_strongly_convex_rates(M, seed, backtracking):
    problem = Problem(M, seed)
    constants = problem.constants()
    step = Constant(1 / constants["smoothness"])
    if backtracking:
        constants["initial"] = 1.5 / constants["smoothness"]
        step = Backtracking(constants["initial"], grow=2.0)
    gaps = problem.run(step).fun - problem.best.fun
    rate = theory.strongly_convex_rate(convexity=1, **constants)
    assert (gaps[1:] <= rate * gaps[:-1] + ROUNDING).all()
    for tol in (0.5 * gaps[0], 1e-2 * gaps[0]):
        needed = np.flatnonzero(gaps <= tol)[0]
        assert needed <= theory.convex_iterations(tol, gap=problem.gap, **constants)
        assert needed <= theory.strongly_convex_iterations(tol, gap=problem.gap, rate=rate)


@given(hadamard, seeds, st.floats(0.05, 1.95))
def test_sufficient_decrease(M, seed, factor):
    problem = Problem(M, seed)
    step = factor / problem.constants()["smoothness"]
    history = problem.run(Constant(step), 20)
    assert (
        -np.diff(history.fun) >= (2 - factor) / (2 * step) * history.step_length[1:] ** 2 - ROUNDING
    ).all()


@given(hadamard, seeds)
def test_the_gradient_methods_bound(M, seed):
    problem = Problem(M, seed)
    best = rp.mean(M, problem.points, tol=1e-10)
    L = theory.mean_smoothness(M, problem.points, problem.x0)
    gaps = (
        rp.gradient_descent(
            M, problem.g, problem.x0, step=Constant(1 / L), stop=MaxIter(40), history=True
        ).history.fun
        - best.fun
    )
    constants = {
        "gap": gaps[0],
        "smoothness": L,
        "curvature": problem.curvature,
        "distance": M.dist(problem.x0, best.x),
    }
    assert all(gaps[k] <= theory.gradient_gap(k, **constants) for k in range(1, 41))
    assert np.flatnonzero(gaps <= gaps[0] / 10)[0] <= theory.gradient_iterations(
        gaps[0] / 10, **constants
    )


def prox_grad_slacks(problem):
    """Left less right side of (29), (30), the poster's form and (34), each times 2 lambda."""
    M, g, q, p = problem.M, problem.g, problem.x0, problem.other
    step = problem.run(Backtracking(problem.rng.uniform(0.1, 2)), 1).step[1]  # satisfies (28)
    z = M.exp(q, -step * g.grad(M, q))
    T, d, (low, high) = problem.h.prox(M, z, step), M.dist, M.curvature_bounds
    D1, D2, D3 = (M.pairwise_dist([a, z, b]).max() for a, b in ((q, T), (q, p), (T, p)))
    linearisation = g.value(M, p) - g.value(M, q) - M.inner(q, g.grad(M, q), M.log(q, p))
    left = 2 * step * (problem.f(p) - problem.f(T) - linearisation)
    a, b, c = zeta2(high, D1), zeta1(low, D2), zeta2(high, D3)
    pT, pq, qz, qT, zT = (d(x, y) ** 2 for x, y in ((p, T), (p, q), (q, z), (q, T), (z, T)))
    return (
        left - (pT - b * pq + (c - 1) * zT + (a - 1) * qz),
        left - (c * pT - pq + (1 - b) * qz + (a - 1) * qT),
        left - ((1 + c) * pT - (b + 1) * pq + (a - b) * qz + (a - 1) * qT + (c - 1) * zT) / 2,
        left - (pT - (zeta1(low, d(q, z)) + 1) / 2 * pq - (zeta1(low, d(p, q)) - 1) / 2 * qz),
    )


@settings(max_examples=200)
@given(hadamard, seeds, st.floats(0.1, 3))
def test_the_prox_grad_inequalities(M, seed, spread):
    assert min(prox_grad_slacks(Problem(M, seed, spread))) >= -ROUNDING


@settings(max_examples=100)
@given(seeds)
def test_the_prox_grad_inequalities_on_a_spherical_cap(seed):
    assert min(prox_grad_slacks(Problem(rp.Sphere(3), seed, 0.2))[:3]) >= -ROUNDING


@given(st.floats(0.1, 4), st.floats(0.1, 5), st.floats(0, 3), st.floats(0.1, 10))
def test_lambda_delta_is_the_slides_formula(curvature, delta, h_range, gradient):
    root = math.sqrt(4 * h_range**2 + math.pi**2 / curvature / (2 + delta) ** 2 * gradient**2)
    assert theory.lambda_delta(curvature, delta, h_range, gradient) == pytest.approx(
        (root - 2 * h_range) / (2 * gradient**2)
    )
    assert theory.zeta_delta(curvature, delta) == pytest.approx(
        zeta2(curvature, math.pi / math.sqrt(curvature) / (2 + delta))
    )


@pytest.mark.parametrize("M", [rp.Hyperbolic(2, curvature=-3), rp.Sphere(3)], ids=repr)
def test_zeta_is_the_second_derivative_across_a_geodesic(M, rng):
    p = M.random_point(rng=rng)
    u, v = M.random_tangent(p, 2, rng=rng)
    u /= M.norm(p, u)
    v -= M.inner(p, u, v) * u
    across = M.exp(p, 1e-4 * v / M.norm(p, v))
    second = (M.dist(across, M.exp(p, 1.2 * u)) ** 2 - 1.2**2) / 1e-8
    curvature = M.curvature_bounds[0]
    assert second == pytest.approx(zeta1(curvature, 1.2) * zeta2(curvature, 1.2), rel=1e-5)


def test_the_gradient_bound_is_the_papers_formula():
    root = math.sqrt(2 * 3 / 5)
    constant = (
        math.sinh(root)
        / root
        * (1 + math.acosh(math.cosh(0.7) * math.exp(root * math.sinh(root) / 2)))
    )
    expected = (5 * 0.7**2 + 2 * (constant - 1) * 3) / 20
    assert theory.gradient_gap(
        10, gap=3, smoothness=5, curvature=-1, distance=0.7
    ) == pytest.approx(expected)
