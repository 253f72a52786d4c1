"""The papers' step rules give the iterates of the authors' own code."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

pytestmark = pytest.mark.core

RUNS = np.load(Path(__file__).parents[2] / "data" / "manopt_iterates.npz")


def sparse_mean(name):
    points = RUNS[f"{name}_points"]
    return rp.Hyperbolic(points.shape[1] - 1), rp.SquaredDistances(points), rp.L1(0.5)


PROBLEMS = {
    "sparse2": sparse_mean("sparse2"),
    "sparse10": sparse_mean("sparse10"),
    "logdet5": (rp.SPD(5), rp.problems.LogDetQuartic(), rp.Distance(RUNS["logdet5_anchor"], 0.5)),
    "pca": (rp.Oblique(100, 5), rp.problems.PCAMisfit(RUNS["pca_A"], 5), rp.L1(0.5)),
}


def published_rule(name, rule):
    L = 2 * np.sum(RUNS["pca_A"] ** 2) if name == "pca" else float(RUNS[f"{name}_L"])
    if rule == "constant":
        return rp.steps.Constant(1 / L)
    if name == "pca":
        return rp.steps.NonconvexBacktracking(10 / L, 0.5, 0.5)
    return rp.steps.Backtracking(1.5 / L, 0.9, 2)


@pytest.mark.parametrize("rule", ["constant", "backtracking"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_proximal_gradient(name, rule):
    expected, states = RUNS[f"{name}_{rule}"], []
    rp.proximal_gradient(
        *PROBLEMS[name],
        RUNS[f"{name}_start"],
        step=published_rule(name, rule),
        stop=rp.stop.MaxIter(len(expected)),
        callback=states.append,
    )
    assert_allclose([state.x for state in states], expected, rtol=0, atol=2e-10)


def test_the_bundle_method():
    rows, columns = np.triu_indices(55)
    points = np.empty((20, 55, 55))
    points[:, rows, columns] = points[:, columns, rows] = RUNS["median_triangles"]
    result = rp.proximal_bundle(
        rp.SPD(55), rp.Distances(points), np.eye(55), stop=rp.stop.MaxIter(20), history=True
    )
    assert_allclose(result.history.fun[1:], RUNS["median_costs"], rtol=0, atol=2e-10)
