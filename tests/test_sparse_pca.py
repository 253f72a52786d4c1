import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import numpy_solvers
from benchmarks.papers import nonconvex


# Published means of other random problems than those behind nonconvex.TABLE.
@pytest.mark.parametrize(
    ("mu", "n", "cost", "zeros"),
    [
        (0.1, 100, 3.227, 0.467),
        (0.1, 300, 5.226, 0.553),
        (0.5, 100, 13.04, 0.735),
        (0.5, 300, 19.18, 0.874),
        (1.0, 100, 22.03, 0.875),
        (1.0, 200, 25.44, 0.979),
    ],
)
@pytest.mark.slow
def test_the_published_table(mu, n, cost, zeros):
    results = nonconvex.solve_with_each_rule(*nonconvex.instances(n, 10), mu)
    for name in ("constant", "backtracking"):
        assert results[name].fun.mean() == pytest.approx(cost, rel=0.03)
        assert (results[name].x == 0).mean() == pytest.approx(zeros, abs=0.03)
    assert results["default"].fun.mean() <= 1.01 * results["constant"].fun.mean()
    assert results["default"].nit.mean() <= results["constant"].nit.mean() / 5


@pytest.mark.core
@pytest.mark.parametrize("shape", [(20, 60), (50, 12), (3, 30)])
def test_the_result_is_stationary(shape):
    A = rp.datasets.make_sparse_pca(shape[1], shape[0], rng=0)
    result, problem = rp.sparse_pca(A, 3, 0.3), numpy_solvers.SparsePCA(A, 3, 0.3)
    rows = result.x.T
    assert result.fun == pytest.approx(problem.cost(rows))
    assert problem.residual(rows, problem.proximal_gradient_step(rows)) < 1.1e-7


def test_without_a_penalty_it_is_pca(rng):
    A = rng.standard_normal((10, 25))
    assert_allclose(
        np.abs(np.linalg.svd(A)[2][:3] @ rp.sparse_pca(A, 3, 0).x), np.eye(3), atol=1e-10
    )


def test_a_batch_equals_a_loop():
    A = np.array([rp.datasets.make_sparse_pca(30, rng=k) for k in range(3)])
    batch = rp.sparse_pca(A, 2, [0.2, 0.5, 1.0])
    assert_array_equal(batch.x[1], rp.sparse_pca(A[1], 2, 0.5).x)


def test_more_components_than_samples():
    A = rp.datasets.make_sparse_pca(12, 3, rng=0)
    assert_array_equal(rp.sparse_pca(A, 4, 0.5, rng=1).x, rp.sparse_pca(A, 4, 0.5, rng=1).x)
