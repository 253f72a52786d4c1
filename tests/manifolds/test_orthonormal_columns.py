"""Grassmann, Stiefel, and sparsity with orthonormal columns."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm, subspace_angles

import rprox as rp

from benchmarks.composites import l1_violation
from cases import cluster

pytestmark = pytest.mark.core


@pytest.mark.parametrize("family", [rp.Grassmann, rp.Stiefel])
@pytest.mark.parametrize("shape", [(2, 1), (5, 1), (5, 4), (9, 3), (40, 11)])
def test_invariants(family, shape):
    rp.testing.check_manifold(family(*shape), tol=1e-9)


def test_distances_against_scipy(rng):
    M = rp.Grassmann(12, 4)
    P, Q = M.random_point((2, 20), rng=rng)
    assert_allclose(
        M.dist(P, Q),
        [np.linalg.norm(subspace_angles(*pair)) for pair in zip(P, Q, strict=True)],
        rtol=1e-10,
    )
    assert M.dist(M.exp(P, M.log(P, Q)), Q).max() < 1e-13


@pytest.mark.parametrize(
    "angles",
    [[1e-12, 0, 3e-13], [1e-8, 1e-8, 1e-5], [1e-9, 1, np.pi / 2 - 1e-9], [0, np.pi / 2, np.pi / 2]],
)
def test_small_and_right_principal_angles(angles, rng):
    M, frame = rp.Grassmann(8, 3), rp.Stiefel(8, 6).random_point(rng=rng)
    p = frame[:, :3]
    q = (p * np.cos(angles) + frame[:, 3:] * np.sin(angles)) @ rp.Stiefel(3, 3).random_point(
        rng=rng
    )
    assert_allclose(np.linalg.svd(M.log(p, q))[1], np.sort(angles)[::-1], rtol=0, atol=5e-15)


@pytest.mark.parametrize("center", [rp.mean, rp.median])
def test_centres_do_not_depend_on_the_bases(center, rng):
    M = rp.Grassmann(10, 3)
    points = np.concatenate([M.random_point(5, rng=rng), cluster(M, 20, rng, 0.3)])
    others = points @ rp.Stiefel(3, 3).random_point(25, rng=rng)
    a, b = center(M, points).x, center(M, others).x
    assert_allclose(a @ a.T, b @ b.T, atol=1e-7)
    assert M.dist(rp.median(M, others[[7, 7, 3]]).x, points[7]) < 1e-14


def test_stiefel_says_what_it_lacks():
    M, x = rp.Stiefel(4, 2), np.eye(4, 2)
    for call in (
        lambda: M.log(x, x),
        lambda: M.dist(x, x),
        lambda: rp.mean(M, [x, -x]),
        lambda: rp.tangent_features(M, [x], x),
    ):
        with pytest.raises(NotImplementedError, match=r"log|dist"):
            call()
    with pytest.raises(ValueError, match="proximal_gradient"):
        rp.L1().prox(M, x, 0.1)
    with pytest.raises(ValueError, match=r"not orthonormal.*project"):
        M.retract(2 * x, 0 * x)
    assert_allclose(M.project(2 * x), x)


@pytest.mark.parametrize("solver", [rp.gradient_descent, rp.quasi_newton])
def test_procrustes_on_stiefel(solver, rng):
    M, A = rp.Stiefel(9, 4), rng.standard_normal((9, 4))
    U, _, V = np.linalg.svd(A, full_matrices=False)
    f = rp.Function(lambda x: -np.vdot(A, x), egrad=lambda x: -A)
    assert_allclose(solver(M, f, M.random_point(rng=rng)).x, U @ V, atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "count", "l1"),
    [((20, 60), 4, 0.9), ((50, 9), 9, 3.0), ((8, 30), 1, 0.5), ((3, 12), 5, 0.4)],
)
def test_orthogonal_sparse_pca_is_stationary(shape, count, l1, rng):
    A = rng.standard_normal(shape) / 2
    result = rp.sparse_pca(A, count, l1, orthogonal=True, rng=rng)
    x = result.x
    assert_allclose(x.T @ x, np.eye(count), atol=1e-12)
    assert (x == 0).any()
    assert result.fun == pytest.approx(l1 * np.abs(x).sum() - np.sum((A @ x) ** 2))
    assert l1_violation(x, -2 * A.T @ A @ x, l1) < 1e-6
    assert (
        rp.sparse_pca(A, count, l1, orthogonal=True, rng=0, stop=rp.stop.MaxIter(20)).x == 0
    ).any()


def test_a_batch_of_penalties(rng):
    A = rng.standard_normal((10, 15))
    batch = rp.sparse_pca(A, 3, [0, 2], orthogonal=True)
    assert batch.fun[0] == pytest.approx(-np.sum(np.linalg.svd(A)[1][:3] ** 2))
    assert_array_equal(batch.x[1], rp.sparse_pca(A, 3, 2, orthogonal=True).x)


def test_rows_vanish_under_l21(rng):
    M, A = rp.Stiefel(30, 3), rng.standard_normal((15, 30)) * np.linspace(0.1, 1, 30)
    g = rp.Function(lambda x: -np.sum((A @ x) ** 2), egrad=lambda x: -2 * A.T @ (A @ x))
    x = rp.proximal_gradient(M, g, 2 * rp.L21(2.0), M.random_point(rng=rng)).x
    norms, egrad = np.linalg.norm(x, axis=1), -2 * A.T @ A @ x
    kept = norms > 0
    assert 3 <= kept.sum() < 25
    assert np.linalg.norm(egrad[~kept], axis=1).max() <= 4
    total = egrad[kept] + 4 * x[kept] / norms[kept, None]
    assert_allclose(total, x[kept] @ total.T @ x[kept], atol=1e-6)
    rp.testing.check_gradient(M, rp.L21(0.3) + rp.L1(0.2))
    rp.testing.check_prox(rp.Euclidean(4, 3), rp.L21(2.5))


def test_the_digits():
    X = pytest.importorskip("sklearn.datasets").load_digits().data
    with pytest.warns(UserWarning, match=r"near copies.*orthogonal=True"):
        rp.sklearn.SparsePCA(20, l1=1).fit(X)
    components = rp.sklearn.SparsePCA(20, l1=1, orthogonal=True).fit(X).components_
    assert_allclose(components @ components.T, np.eye(20), atol=1e-12)
    assert (components == 0).mean() > 0.8


def assert_stationary(A, result, l1, tol):
    x = result.x
    assert result.success
    assert_allclose(x.T @ x, np.eye(x.shape[1]), rtol=0, atol=1e-12)
    assert l1_violation(x, -2 * A.T @ (A @ x) / l1, 1) < tol


@pytest.mark.parametrize(
    ("name", "centre", "count", "l1"),
    [
        ("digits", False, 20, 1),
        ("digits", True, 20, 1),
        ("digits", False, 20, 1e4),  # the proximal steps stall at their own rounding
        ("breast_cancer", False, 20, 1),  # variances from 1e-5 to 3e5
    ],
)
def test_tables_in_their_own_units(name, centre, count, l1):
    A = getattr(pytest.importorskip("sklearn.datasets"), f"load_{name}")().data
    A = A - centre * A.mean(axis=0)
    result = rp.sparse_pca(A, count, l1, orthogonal=True)
    assert_stationary(A, result, l1, 1e-5)
    # Turning the columns within their span is free, and pays until so many entries vanish.
    assert (result.x == 0).sum() > 0.9 * count * (count - 1) / 2


@given(st.integers(0, 2**32 - 1), st.integers(2, 8), st.sampled_from([1e-60, 1, 1e5, 1e40]))
@example(104, 8, 1e5)  # the start is optimal for the variance to rounding
def test_a_variance_that_dwarfs_the_penalty(seed, digits, unit):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, 12)) * 10 ** rng.uniform(2, 4, 12)
    l1 = np.linalg.norm(A, 2) ** 2 * 10.0**-digits
    # Seven digits of the penalty. In small units, tol is relative to the variance.
    tol = 1e-7 * l1 * unit**2 if unit >= 1 else 10.0 ** -min(7 + digits, 14)
    result = rp.sparse_pca(A * unit, 4, l1 * unit**2, orthogonal=True, tol=tol)
    assert_stationary(A, result, l1, 1e-5)


def test_newton_steps_obey_limits_and_claim_no_more_than_rounding_allows(rng):
    A = 1e3 * rng.standard_normal((40, 15))
    with pytest.warns(rp.ConvergenceWarning, match="limit of 210"):
        result = rp.sparse_pca(A, 6, 1, orthogonal=True, max_iter=210, history=True)
    assert len(result.history.fun) == 211
    assert np.isnan(result.history.step[201:]).all()
    assert_allclose(result.x.T @ result.x, np.eye(6), atol=1e-12)
    for l1, tol in [(1, 1e-20), (1e-6, 1e-13)]:
        with pytest.warns(rp.ConvergenceWarning):
            assert not rp.sparse_pca(A, 6, l1, orthogonal=True, tol=tol, max_iter=2000).success


@pytest.mark.parametrize("unit", [1e3, 1e8, 1e40])
def test_no_penalty_in_large_units(unit, rng):
    A = rng.standard_normal((40, 15))
    result = rp.sparse_pca(unit * A, 4, 0, orthogonal=True)
    leading = np.linalg.svd(A)[2][:4]
    assert result.success
    assert_allclose(result.x @ result.x.T, leading.T @ leading, atol=1e-12)


def test_a_heavy_penalty_does_not_hide_the_residual(rng):
    A = 1e8 * rng.standard_normal((30, 12))
    l1 = 0.01 * np.linalg.norm(A, 2) ** 2
    assert_stationary(A, rp.sparse_pca(A, 4, l1, orthogonal=True, tol=1e-7 * l1), l1, 1e-5)


@pytest.mark.parametrize(("n", "p"), [(40, 5), (95, 32), (96, 32), (400, 64)])
@pytest.mark.parametrize("length", [1e-6, 0.9, 30])
def test_retraction_is_the_polar_factor(n, p, length, rng):
    M = rp.Stiefel(n, p)
    x = M.random_point(rng=rng)
    v = M.random_tangent(x, rng=rng)
    v *= length / np.linalg.norm(v)
    U, _, V = np.linalg.svd(x + v, full_matrices=False)
    assert_allclose(M.retract(x, v), U @ V, rtol=0, atol=1e-14)


@pytest.mark.parametrize("n", [2, 7, 64, 128])
def test_large_rotations_against_scipy(n, rng):
    M = rp.Rotations(n)
    x, a = M.random_point(rng=rng), rng.standard_normal((n, n)) / np.sqrt(n)
    assert_allclose(M.exp(x, x @ (a - a.T)), x @ expm(a - a.T), rtol=0, atol=1e-13)
    with pytest.raises(ValueError, match="not tangent"):
        M.exp(x, x @ (a - a.T + 1e-2 * np.eye(n)))
