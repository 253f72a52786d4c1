import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import numpy_solvers
from benchmarks.papers import nonconvex
from cases import run_python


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
    result, problem = rp.sparse_pca(A, 4, 0.5, rng=1), numpy_solvers.SparsePCA(A, 4, 0.5)
    assert problem.residual(result.x.T, problem.proximal_gradient_step(result.x.T)) < 1.1e-7
    assert_array_equal(result.x, rp.sparse_pca(A, 4, 0.5, rng=1).x)


@pytest.mark.core
@pytest.mark.parametrize("shape", [(700, 30), (30, 700), (6, 6)])
@pytest.mark.parametrize("rank", [0, 2, 6])
def test_the_misfit_and_the_start_match_lapack(shape, rank, rng):
    A = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    M, values = rp.Oblique(shape[1], 4), np.linalg.svd(A)[1][:4]
    X = M.random_point(rng=rng)
    misfit = np.sum((X.T @ A.T @ A @ X - np.diag(values**2)) ** 2) / 2
    assert rp.problems.PCAMisfit(A, 4).value(M, X) == pytest.approx(misfit, rel=1e-12)
    start = rp.sparse_pca(A, 4, 0.0, stop=rp.stop.MaxIter(0)).x
    assert_allclose(start.T @ start, np.eye(4), atol=1e-12)
    assert_allclose(np.sum((A @ start) ** 2, axis=0), values**2, atol=1e-12 * values[0] ** 2)


@pytest.mark.parametrize("shape", [(300, 900), (2000, 150)])
def test_the_bits_do_not_depend_on_the_threads_of_blas(shape):
    code = f"""
        A = rp.datasets.make_sparse_pca({shape[1]}, {shape[0]}, rng=0)
        print(rp.sparse_pca(A, 3, 0.1, stop=rp.stop.MaxIter(3)).x.tobytes().hex())
    """
    one, two = (run_python(code, env=os.environ | {"OMP_NUM_THREADS": n}) for n in "12")
    assert one == two


def test_a_thread_may_outlive_the_main_one():
    code = """
        import threading
        def late():
            threading.main_thread().join()
            A = rp.datasets.make_sparse_pca(6000, rng=0)
            print(rp.sparse_pca(A, 2, 0.1, stop=rp.stop.MaxIter(1)).nit)
        threading.Thread(target=late).start()
    """
    assert run_python(code) == "1"


@pytest.mark.parametrize("unit", [1e-2, 1e-6, 1e-13, 1e-30])
@pytest.mark.parametrize(("orthogonal", "power"), [(False, 4), (True, 2)])
def test_small_units_give_the_same_components(orthogonal, power, unit):
    A = rp.datasets.make_sparse_pca(100, rng=0)
    small = rp.sparse_pca(unit * A, 5, 0.1 * unit**power, orthogonal=orthogonal)
    assert small.success
    again = rp.sparse_pca(A, 5, 0.1, orthogonal=orthogonal, x0=small.x)
    assert_allclose(small.x, again.x, atol=1e-3)
    assert small.fun / unit**power == pytest.approx(again.fun, rel=1e-8)
