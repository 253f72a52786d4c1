import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, lsq_linear, minimize

import rprox as rp

from benchmarks import numpy_solvers, reference
from cases import cluster, every_hadamard_manifold

pytestmark = pytest.mark.core


def test_the_h2_signal():
    noisy = rp.datasets.load_h2_signal()
    result = rp.denoise_tv(rp.Hyperbolic(2), noisy, 0.5)
    assert result.nit <= 500
    assert reference.tv_cost(reference.Hyperboloid(), result.x, noisy, 0.5, 1) == pytest.approx(
        46.6073300727, rel=1e-9
    )
    assert result.fun == pytest.approx(46.6073300727, rel=1e-9)


@pytest.mark.slow
def test_the_tensor_volume():
    """NumPy's cost bounds the optimum from above. The figure 1098.783796 came from a residual
    of 3e-6, and lies 6e-8 (relatively) above points that are reached here."""
    tensors = rp.datasets.load_dti()
    result = rp.denoise_tv(rp.SPD(3), tensors, 0.3)
    cost = reference.tv_cost(reference.SPD(), result.x, tensors, 0.3, 3)
    assert result.fun == pytest.approx(cost, rel=1e-10)
    assert 1098.783796 * (1 - 1e-7) < cost <= 1098.783796
    assert cost == pytest.approx(1098.78372708, rel=1e-10)


def test_the_iteration_is_that_of_the_numpy_version():
    tensors = rp.datasets.load_dti()[:4, :5, :3]
    result = rp.denoise_tv(
        rp.SPD(3), tensors, 0.3, method="primal_dual", stop=rp.stop.MaxIter(60), history=True
    )
    expected = numpy_solvers.denoise_tensors(tensors, 0.3, result.history.step[1:])
    assert result.history.fun[-1] == pytest.approx(
        reference.tv_cost(reference.SPD(), expected, tensors, 0.3, 3), rel=1e-9
    )


@pytest.mark.parametrize("grid", [(60,), (7, 8), (3, 1, 4, 3)])
@pytest.mark.parametrize("alpha", [0.05, 0.6, 3.0])
def test_against_the_dual_least_squares_problem(grid, alpha, rng):
    data, weights = np.sign(rng.standard_normal(grid)).cumsum(axis=0), rng.uniform(0.5, 2, grid)
    basis = np.eye(data.size).reshape(*grid, -1)
    D = np.vstack([np.diff(basis, axis=axis).reshape(-1, data.size) for axis in range(len(grid))])
    root = np.sqrt(weights.ravel())
    flux = lsq_linear(
        D.T / root[:, None], root * data.ravel(), (-alpha, alpha), method="bvls", tol=1e-14
    ).x
    result = rp.denoise_tv(rp.Euclidean(), data, alpha, weights=weights, tol=1e-9)
    assert_allclose(result.x.ravel(), data.ravel() - D.T @ flux / root**2, atol=1e-7)


def test_filling_holes_against_a_qp_solver(rng):
    data, weights = rng.standard_normal(12), (rng.random(12) > 0.4) * 1.0
    D = np.hstack(
        [np.diff(np.eye(12).reshape(3, 4, 12), axis=axis).reshape(-1, 12).T for axis in (0, 1)]
    ).T
    above_jumps = LinearConstraint(np.block([[D, np.eye(17)], [-D, np.eye(17)]]), 0)
    best = minimize(
        lambda z: weights @ (z[:12] - data) ** 2 / 2 + 0.2 * z[12:].sum(),
        np.ones(29),
        constraints=above_jumps,
        method="SLSQP",
        tol=1e-13,
    )
    assert rp.denoise_tv(
        rp.Euclidean(), data.reshape(3, 4), 0.2, weights=weights.reshape(3, 4)
    ).fun == pytest.approx(best.fun, rel=1e-8)


@every_hadamard_manifold
def test_no_smoothing_and_total_smoothing(M, rng):
    data = cluster(M, (5, 4), rng)
    assert M.dist(rp.denoise_tv(M, data, 0).x, data).max() < 1e-15
    center = rp.mean(M, data.reshape(20, *M.shape))
    for alpha in (10, 1e9):
        result = rp.denoise_tv(M, data, alpha)
        assert M.dist(result.x, center.x).max() < 1e-7
        assert result.fun == pytest.approx(20 * center.fun)


@every_hadamard_manifold
def test_missing_samples_are_never_read(M, rng):
    data, weights = cluster(M, (6, 5), rng), rng.random((6, 5)) > 0.4
    weights[:2] = False
    holes = data.copy()
    holes[~weights] = np.nan
    result = rp.denoise_tv(M, holes, 0.1, weights=weights)
    assert_array_equal(result.x, rp.denoise_tv(M, data, 0.1, weights=weights).x)
    power, present = rp.Power(M, 6, 5), data[weights]
    nearby = power.exp(result.x, 1e-3 * power.random_tangent(result.x, 20, rng=rng))
    costs = [
        np.sum(M.dist(x[weights], present) ** 2) / 2 + rp.TotalVariation(0.1).value(power, x)
        for x in (result.x, *nearby)
    ]
    assert result.fun == pytest.approx(costs[0])
    assert np.argmin(costs) == 0
    assert (
        rp.denoise_tv(M, holes, 0.1, weights=weights, method="cppa", stop=rp.stop.MaxIter(100)).fun
        > result.fun
    )
    with pytest.raises(ValueError, match=r"data\[0, 0\].*non-finite"):
        rp.denoise_tv(M, holes, 0.1)


@pytest.mark.parametrize(("method", "gap"), [("cppa", 1e-3), ("bundle", 2e-2)])
def test_the_papers_methods(method, gap):
    result = rp.denoise_tv(
        rp.Hyperbolic(2),
        rp.datasets.load_h2_signal(),
        0.5,
        method=method,
        stop=rp.stop.MaxIter(1000),
    )
    assert 0 < result.fun / 46.6073300727 - 1 < gap


@pytest.mark.parametrize(("spread", "alpha"), [(4, 2), (6, 5), (8, 0.5)])
def test_widely_spread_samples(spread, alpha, rng):
    M = rp.Hyperbolic(2)
    data = cluster(M, 80, rng, spread / 2)
    result = rp.denoise_tv(M, data, alpha)
    nearby = M.exp(result.x, 1e-4 * M.random_tangent(result.x, rng=rng))
    assert result.fun < reference.tv_cost(reference.Hyperboloid(), nearby, data, alpha, 1)


def test_a_batch_equals_a_loop(rng):
    M = rp.PositiveOrthant(2)
    data, weights = M.random_point((3, 12), rng=rng), rng.random(12)
    batch = rp.denoise_tv(M, data, [0.1, 0.2, 0.4], weights=weights, batch_ndim=1)
    assert_array_equal(batch.x[2], rp.denoise_tv(M, data[2], 0.4, weights=weights).x)
    assert rp.denoise_tv(M, data[:0], 0.1, batch_ndim=1).x.shape == (0, 12, 2)
    assert_array_equal(rp.denoise_tv(M, data[0, :1], 0.1).x, data[0, :1])
