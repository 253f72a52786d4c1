import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import rprox as rp

from benchmarks import reference
from benchmarks.objectives import largest_distance, smooth_problems
from cases import cluster, every_manifold
from examples.grassmann import Grassmann as Projectors

pytestmark = pytest.mark.core


@pytest.mark.parametrize("problem", list(smooth_problems(0)), ids=lambda problem: problem.name)
def test_smooth_problems_take_fewer_evaluations_than_spectral_steps(problem):
    M, given = problem.M, (problem.M, problem.f, problem.x0)
    result = rp.quasi_newton(*given)
    assert M.norm(result.x, M.riemannian_gradient(result.x, problem.egrad(result.x))) <= 1e-8
    assert result.nfev <= 1.1 * rp.gradient_descent(*given, max_iter=50_000).nfev


@every_manifold
@pytest.mark.parametrize("smooth", [True, False])
def test_a_batch_of_means_on_any_manifold(M, smooth, rng):
    points = cluster(M, (2, 9), rng)
    result = rp.quasi_newton(M, rp.SquaredDistances(points), points[:, 0], smooth=smooth)
    assert M.dist(result.x, rp.mean(M, points).x).max() < 1e-7
    assert_array_equal(
        result.x[1],
        rp.quasi_newton(M, rp.SquaredDistances(points[1]), points[1, 0], smooth=smooth).x,
    )


@pytest.mark.parametrize("options", [{}, {"memory": 2}, {"smooth": False}])
def test_a_manifold_written_in_python(options):
    M, spectrum = Projectors(5, 2), np.diag([1.0, 2, 3, 4, 5])
    f = rp.Function(lambda p: -np.vdot(spectrum, p), egrad=lambda p: -spectrum)
    assert rp.quasi_newton(M, f, M.random_point(rng=0), **options).fun == pytest.approx(
        -9, abs=1e-12
    )


def test_the_largest_distance():
    M, points = rp.SPD(8), rp.datasets.load_emg().covariances[:200]
    result = rp.quasi_newton(M, largest_distance(M, points), points[0], smooth=False)
    assert result.nfev <= 300
    assert result.fun == pytest.approx(6.7187156, abs=5e-8)
    assert result.fun == pytest.approx(rp.enclosing_ball(M, points, tol=1e-11).fun, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_largest_eigenvalue(seed):
    """Each direction is orthogonal to a density on the triple top eigenvalue, so 0 is optimal."""
    rng = np.random.default_rng(seed)
    base, density = np.diag([1.0, 1, 1, 0.5, 0, -1, -2]), np.diag([0.2, 0.3, 0.5, 0, 0, 0, 0])
    noise = rng.standard_normal((9, 7, 7))
    directions = noise + noise.swapaxes(1, 2)
    directions -= np.tensordot(directions, density)[:, None, None] * density / np.sum(density**2)

    def subgradient(x):
        top = np.linalg.eigh(base + np.tensordot(x, directions, 1))[1][:, -1]
        return directions @ top @ top

    f = rp.Function(
        lambda x: np.linalg.eigvalsh(base + np.tensordot(x, directions, 1))[-1], egrad=subgradient
    )
    assert rp.quasi_newton(rp.Euclidean(9), f, np.ones(9), smooth=False).fun == pytest.approx(
        1, abs=1e-8
    )


@pytest.mark.parametrize("shape", [(60, 4), (100, 10), (200, 30)])
def test_an_l1_fit_on_the_sphere(shape, rng):
    """A local minimum is also the least on its tangent plane, which is a linear programme."""
    (m, n), A = shape, rng.standard_normal(shape)
    M, f = (
        rp.Sphere(n),
        rp.Function(lambda x: np.abs(A @ x).sum(), egrad=lambda x: np.sign(A @ x) @ A),
    )
    result = rp.quasi_newton(M, f, M.random_point(rng=rng), smooth=False)
    best = linprog(
        np.r_[np.zeros(n), np.ones(m)],
        np.block([[A, -np.eye(m)], [-A, -np.eye(m)]]),
        np.zeros(2 * m),
        [np.r_[result.x, np.zeros(m)]],
        [1],
        bounds=(None, None),
    )
    assert result.fun == pytest.approx(best.fun, abs=1e-7)


@pytest.mark.parametrize("smooth", [True, False])
def test_failures_are_no_success(smooth):
    E = rp.Euclidean(2)
    for f, message in (
        (rp.Function(lambda x: x @ x, egrad=lambda x: -2 * x), "stalled"),
        (
            rp.Function(lambda x: x[0] if x[0] > 0 else np.nan, egrad=lambda x: [1, 0]),
            "non-finite|stalled",
        ),
    ):
        with pytest.warns(rp.ConvergenceWarning, match=message):
            result = rp.quasi_newton(E, f, [1.0, 2.0], smooth=smooth)
        assert np.isfinite(result.x).all()


def test_a_median_is_stationary_by_numpy(rng):
    M = rp.Hyperbolic(4)
    points = cluster(M, 20, rng, 2.0)
    x = rp.quasi_newton(M, rp.Distances(points), points[0]).x
    assert reference.median_residual(reference.Hyperboloid(), x, points) <= 1e-8
    assert_allclose(x, rp.median(M, points).x, atol=1e-6)
