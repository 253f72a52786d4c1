"""Composite terms and constraints, against optimality conditions in NumPy and against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import rprox as rp

from benchmarks import composites, reference
from cases import seeds

solve = rp.augmented_lagrangian


def linear(c):
    return rp.Function(lambda x: np.vdot(c, x), egrad=lambda x: c)


@pytest.mark.slow
def test_the_trial_problems(rng):
    ratios = []
    for make, products in composites.TRIALS.values():
        problem = make(rng)
        result = solve(problem.M, problem.f, problem.x0)
        assert result.success
        assert problem.residual(result) <= 1e-7
        ratios.append(result.nfev / products)
    assert np.exp(np.log(ratios).mean()) <= 2


@given(
    seeds,
    st.sampled_from(
        [
            (composites.hyperplane, (200, 8)),
            (composites.robust_subspace, (80, 12, 3)),
            (composites.nonnegative_eigenvector, (50,)),
            (composites.fair_directions, (6, 12, 2)),
            (composites.sparse_fit, (400, 30)),
            (composites.compressed_modes, (24, 3)),
        ]
    ),
)
def test_small_problems_meet_their_conditions(seed, case):
    problem = case[0](np.random.default_rng(seed), *case[1])
    result = solve(problem.M, problem.f, problem.x0)
    assert result.success
    assert problem.residual(result) <= 1.01e-7


@given(seeds, st.integers(2, 40), st.sampled_from([1e-12, 1e-3, 1, 1e6, 1e15]))
def test_linear_programs(seed, n, unit):
    rng = np.random.default_rng(seed)
    A, E, inside = rng.standard_normal((2 * n, n)), rng.standard_normal((n // 2, n)), rng.random(n)
    b, c = A @ inside + rng.random(2 * n), rng.standard_normal(n)
    rows = unit * 10 ** rng.uniform(-3, 3, (2 * n, 1))
    f = linear(c) + rp.Composed(rp.Bounds(upper=0), rp.Map.linear(rows * A, rows[:, 0] * b))
    f += rp.Composed(rp.Bounds(E @ inside, E @ inside), rp.Map.linear(E)) + rp.Bounds(0, 2)
    result = solve(rp.Euclidean(n), f, np.zeros(n))
    best = linprog(c, A, b, E, E @ inside, (0, 2))
    assert result.success
    assert_allclose(result.x, best.x, atol=1e-5)
    y, z, w = result.multipliers
    assert np.linalg.norm(c + (rows * A).T @ y + E.T @ z + w) <= 1.01e-7
    assert (y >= 0).all()


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_a_mean_with_a_given_trace(unit):
    M, points = rp.SPD(8), unit * rp.datasets.load_emg().covariances
    trace = 2 * np.trace(rp.mean(M, points).x)
    given_trace = rp.Composed(rp.Bounds(trace, trace), rp.Map.linear(np.eye(8).ravel()))
    result = solve(M, rp.SquaredDistances(points) + given_trace, points[0])
    x, (y,) = result.x, result.multipliers
    gradient = reference.mean_gradient(reference.SPD(), x, points) + y * x @ x
    assert np.sqrt(reference.SPD().inner(x, gradient, gradient)) <= 1.01e-7
    assert np.trace(x) == pytest.approx(trace, rel=1e-7)


def spectral_prox(Z, step):
    U, s, V = np.linalg.svd(Z, full_matrices=False)
    return U * (s - step * composites.on_simplex(s / step)) @ V


@pytest.mark.parametrize("seed", range(3))
def test_a_spectral_norm_with_a_prox(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((12, 9, 7)), rng.standard_normal((9, 7))
    F = rp.Map(lambda x: np.tensordot(x, A, 1) - B, lambda x, Y: np.tensordot(A, Y, 2))
    norm = rp.Function(lambda Z: np.linalg.norm(Z, 2), prox=spectral_prox)
    result = solve(rp.Euclidean(12), rp.Composed(norm, F), np.zeros(12))
    (Y,) = result.multipliers
    assert np.linalg.norm(np.tensordot(A, Y, 2)) <= 1.01e-7
    assert np.linalg.norm(Y, "nuc") <= 1 + 1e-7
    assert result.fun == pytest.approx(-np.vdot(Y, B), abs=1e-6)  # the dual value


@pytest.mark.parametrize("M", [rp.SPD(5), rp.Rotations(), rp.Rotations(4)], ids=repr)
@pytest.mark.parametrize("method", ["augmented_lagrangian", "newton"])
def test_l1_where_it_has_no_prox(M, method, rng):
    center = np.eye(M.shape[0])
    points = M.exp(center, 0.3 * M.random_tangent(center, 9, rng=rng))
    result = rp.minimize(M, rp.SquaredDistances(points) + rp.L1(0.1), points[0], method=method)
    x, (y,) = result.x, result.multipliers
    assert result.message.startswith(f"{method}: converged")
    assert M.norm(x, M.riemannian_gradient(x, y) - M.log(x, points).mean(axis=0)) <= 1.01e-7
    assert_allclose(x, composites.shrink(x + y, 0.1), atol=1e-7)
    assert (x == 0).any()
    assert M.contains(x)


@pytest.mark.parametrize("factor", [1e-30, 1e-8, 1e7, 1e30])
def test_the_units_of_a_map_do_not_matter(factor, rng):
    Y, M = composites.hyperplane_rows(rng, 90, 5), rp.Sphere(5)
    x0 = np.linalg.svd(Y)[2][-1]

    def fit(unit):
        return solve(M, rp.Composed(rp.L1(), rp.Map.linear(unit * Y)), x0).x

    def bounded(unit):
        F = rp.Map(lambda x: unit * x**2, lambda x, y: 2 * unit * x * y)
        return solve(
            M,
            linear(np.arange(5.0)) + rp.Composed(rp.Bounds(upper=0.3 * unit), F),
            -np.ones(5) / 5**0.5,
        ).x

    assert_allclose(fit(factor), fit(1), atol=1e-6)
    assert_allclose(bounded(factor), bounded(1), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_infeasible_constraints(unit):
    beyond = rp.Composed(rp.Bounds(2 * unit), rp.Map.linear([unit, 0, 0]))
    apart = rp.Composed(
        rp.Bounds([unit, -np.inf], [np.inf, -unit]), rp.Map.linear(np.full((2, 3), unit))
    )
    for M, constraint in (rp.Sphere(3), beyond), (rp.Euclidean(3), apart):
        with pytest.warns(rp.ConvergenceWarning, match="infeasible.*violated by") as caught:
            result = solve(M, rp.SquaredDistances([[0, 1, 0]]) + constraint, [0.6, 0, 0.8])
        assert (result.success, result.status) == (False, rp.Status.INFEASIBLE)
        violation = str(caught[0].message).split("violated by ")[1].split()[0]
        assert float(violation) == pytest.approx(unit, rel=0.02)


def test_an_unbounded_problem_is_no_success():
    with pytest.warns(rp.ConvergenceWarning):
        assert not solve(
            rp.Euclidean(2), linear(np.array([1.0, -1])) + rp.Bounds(0), [1, 1]
        ).success


def test_every_kind_of_matrix_gives_the_same_fit(rng):
    A, B = rng.standard_normal((40, 6)) * (rng.random((40, 6)) < 0.6), rng.standard_normal((40, 2))
    program = linprog(np.zeros(40) - B[:, 0], A_eq=A.T, b_eq=np.zeros(6), bounds=(-1, 1))
    for matrix in A, sparse.csc_array(A), sparse.coo_matrix(A), aslinearoperator(A):
        fit = rp.Composed(rp.L1(), rp.Map.linear(matrix, B[:, 0]))
        result = solve(rp.Euclidean(6), fit, np.zeros(6))
        assert result.fun == pytest.approx(-program.fun, abs=1e-6)
        both = solve(
            rp.Euclidean(6, 2), rp.Composed(rp.L1(), rp.Map.linear(matrix, B)), np.zeros((6, 2))
        )
        assert_allclose(both.x[:, 0], result.x, atol=1e-5)


@pytest.mark.threads
def test_a_batch_equals_its_problems(rng):
    M, A, b = rp.Euclidean(4), rng.standard_normal((3, 1, 20, 4)), rng.standard_normal((2, 20))

    def fit(A, b, **options):
        return solve(
            M, rp.Composed(rp.L1(), rp.Map.linear(A, b)) + rp.Bounds(0), np.ones(4), **options
        )

    batch = fit(A, b, threads=2)
    assert batch.is_global.all()
    assert [y.shape for y in batch.multipliers] == [(3, 2, 20), (3, 2, 4)]
    for i, j in np.ndindex(3, 2):
        alone = fit(A[i, 0], b[j], threads=1)
        assert_array_equal(batch.x[i, j], alone.x)
        assert_array_equal(batch.multipliers[0][i, j], alone.multipliers[0])


def test_terms_with_a_prox_agree_with_their_own_solvers(rng):
    M = rp.Hyperbolic(4)
    points = M.random_point(20, rng=rng)
    for h in rp.Ball(points[0], 0.2), rp.L1(0.1):
        result = solve(M, rp.SquaredDistances(points) + h, points[1])
        assert M.dist(result.x, rp.mean(M, points, penalty=h).x) < 1e-6
    signal, P = rng.standard_normal(30), rp.Power(rp.Euclidean(), 30)
    result = solve(P, rp.SquaredDistances([signal]) + rp.TotalVariation(0.5), signal)
    assert_allclose(result.x, rp.denoise_tv(rp.Euclidean(), signal, 0.5).x, atol=1e-6)


@pytest.mark.parametrize(
    ("F", "message"),
    [
        (rp.Map(np.sin, lambda x, y: np.sin(x) * y), "vjp does not match"),
        (rp.Map(np.sin, lambda x, y: 1.1 * np.cos(x) * y), "vjp does not match"),
        (rp.Map(np.sin, lambda x, y: np.cos(x) * y, lambda x, v: v), "jvp does not match"),
        (rp.Map(np.sin, lambda x, y: y[:2]), r"vjp must have shape \(3,\)"),
        (rp.Map(np.sin, lambda x, y: np.cos(x) * y, lambda x, v: v[0]), "jvp must have shape"),
    ],
)
def test_wrong_derivatives_are_named(F, message):
    with pytest.raises(ValueError, match=message):
        solve(rp.Sphere(3), rp.Composed(rp.L1(), F), [0.6, 0, 0.8])
    with pytest.raises((AssertionError, ValueError), match=message):
        rp.testing.check_map(rp.Sphere(3), F)


def test_bad_arguments():
    for call, message in [
        (lambda: rp.Bounds(1, 0), "no number lies between"),
        (lambda: rp.Bounds(np.nan), "no number lies between"),
        (lambda: rp.Composed(rp.L1(), np.eye(2)), "use Map.linear"),
        (lambda: rp.Map.linear([[np.nan]]), "non-finite"),
        (
            lambda: solve(rp.Sphere(2), rp.Composed(rp.L1(), rp.Map.linear(np.eye(3))), [1, 0]),
            "cannot multiply",
        ),
        (lambda: solve(rp.Sphere(2), rp.Bounds([0, 0, 0]), [1, 0]), "lower"),
        (lambda: rp.quasi_newton(rp.Sphere(2), rp.Bounds(0), [1, 0]), "pass the sum to minimize"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize("package", ["torch", "jax"])
def test_automatic_maps(package, rng):
    pytest.importorskip(package)
    F = getattr(rp.Map, f"from_{package}")(lambda x: x[1:] * x[:-1] - 0.1)
    M, g = rp.Sphere(5), linear(rng.standard_normal(5))
    rp.testing.check_map(M, F)
    own = rp.Map(
        lambda x: x[1:] * x[:-1] - 0.1,
        lambda x, y: np.append(y * x[1:], 0) + np.append(0, y * x[:-1]),
    )
    found = [solve(M, g + rp.Composed(rp.Max(), each), np.ones(5) / 5**0.5).x for each in (F, own)]
    assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_a_start_in_other_units(unit, rng):
    S = np.cov(rng.standard_normal((6, 20)))

    def precision(unit):
        g = rp.Function(
            lambda X: unit * np.vdot(S, X) - np.linalg.slogdet(X)[1],
            egrad=lambda X: unit * S - np.linalg.inv(X),
        )
        return unit * solve(rp.SPD(6), g + rp.L1(0.1 * unit), np.eye(6)).x

    assert_allclose(precision(unit), precision(1), atol=1e-6)


def test_columns_in_their_own_units(rng):
    A, b, units = (
        rng.standard_normal((100, 20)),
        rng.standard_normal(100),
        np.geomspace(1e-3, 1e3, 20),
    )
    fit = rp.Composed(rp.L1(), rp.Map.linear(A * units, b))
    best = -linprog(-b, A_eq=A.T, b_eq=np.zeros(20), bounds=(-1, 1)).fun
    assert solve(rp.Euclidean(20), fit, np.zeros(20)).fun == pytest.approx(best, abs=1e-6)
