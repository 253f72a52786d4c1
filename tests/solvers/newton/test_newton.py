"""Newton's method, against closed forms, SciPy and optimality conditions in NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import rprox as rp

from benchmarks import composites, programs
from cases import cluster, every_manifold, seeds

E = rp.Euclidean


def near(q):
    return rp.SquaredDistances([np.asarray(q, float)])


def fit(h, A, b=0):
    return rp.Composed(h, rp.Map.linear(A, b))


def least_l1(A, b):
    return -optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).fun


@pytest.mark.core
@every_manifold
def test_a_mean_on_every_manifold(M, rng):
    points = cluster(M, 9, rng)
    result = rp.newton(M, rp.SquaredDistances(points), points[0])
    assert M.norm(result.x, M.log(result.x, points).mean(axis=0)) <= 1e-7
    assert result.nit <= 12


@pytest.mark.core
@given(
    seeds,
    st.sampled_from(
        [
            (composites.hyperplane, (200, 8)),
            (composites.robust_subspace, (40, 7, 2)),
            (composites.nonnegative_eigenvector, (50,)),
            (composites.fair_directions, (6, 12, 2)),
            (composites.sparse_fit, (600, 80)),
            (composites.compressed_modes, (12, 2)),
        ]
    ),
)
def test_small_problems_meet_their_conditions(seed, case):
    problem = case[0](np.random.default_rng(seed), *case[1])
    result = rp.newton(problem.M, problem.f, problem.x0)
    assert result.success
    assert problem.residual(result) <= 1e-7


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("name", ["linear", "huber", "cauchy"])
def test_losses_agree_with_scipy(name, unit, rng):
    t = np.linspace(0, 4, 60)
    y = 3 * np.exp(-0.8 * t) + 0.05 * rng.standard_t(2, 60)

    def residual(x):
        return x[0] * np.exp(x[1] * t) - y

    def jacobian(x):
        return np.exp(x[1] * t)[:, None] * np.c_[np.ones(60), x[0] * t]

    loss = {"linear": rp.Squares(), "huber": rp.Huber(0.1 * unit), "cauchy": rp.Cauchy(0.1 * unit)}
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    best = optimize.least_squares(residual, [2, -1], jacobian, loss=name, f_scale=0.1, **tight)
    for F in (
        rp.Map.from_jacobian(lambda x: unit * residual(x), lambda x: unit * jacobian(x)),
        rp.Map(lambda x: unit * residual(x), lambda x, y: unit * y @ jacobian(x)),
    ):
        result = rp.newton(E(2), rp.Composed(loss[name], F), [2.0, -1.0])
        assert result.fun == pytest.approx(unit**2 * best.cost, rel=1e-10)
        assert_allclose(result.x, best.x, rtol=1e-6)


@pytest.mark.parametrize("loss", [rp.Huber, rp.Cauchy, rp.GemanMcClure])
def test_losses_of_rows_with_factors(loss, rng):
    A, B, w = rng.normal(size=(40, 3)), rng.standard_t(2, (40, 2)), rng.random(40)
    f = fit(loss(2.0, rows=True, per_row=w), A, B)
    result = rp.newton(E(3, 2), f, np.zeros((3, 2)))
    R = A @ result.x - B
    r = np.linalg.norm(R, axis=1)
    value, secant = {
        rp.Huber: (np.where(r < 2, r**2 / 2, 2 * r - 2), np.minimum(1, 2 / r)),
        rp.Cauchy: (2 * np.log1p(r**2 / 4), 1 / (1 + r**2 / 4)),
        rp.GemanMcClure: (r**2 / 2 / (1 + r**2 / 4), 1 / (1 + r**2 / 4) ** 2),
    }[loss]
    assert result.fun == pytest.approx(w @ value)
    assert np.linalg.norm(A.T @ ((w * secant)[:, None] * R)) < 1e-7
    rp.testing.check_gradient(E(3, 2), f)


@pytest.mark.parametrize("solve", [rp.newton, rp.augmented_lagrangian, rp.minimize])
def test_factors_for_each_entry_and_row(solve, rng):
    q, w = rng.normal(size=(8, 3)), rng.random((8, 3)) * (rng.random((8, 3)) < 0.8)
    x = solve(E(8, 3), near(q) + rp.L1(2.0, per_entry=w), q).x
    assert_allclose(x, composites.shrink(q, 2 * w), atol=1e-6)
    assert_array_equal(x == 0, abs(q) < 2 * w)
    x = solve(E(8, 3), near(q) + rp.L21(3.0, per_row=w[:, 0]), q).x
    kept = np.maximum(1 - 3 * w[:, :1] / np.linalg.norm(q, axis=1, keepdims=True), 0)
    assert_allclose(x, kept * q, atol=1e-6)
    assert_array_equal(x == 0, kept * q == 0)
    x = solve(E(8, 3), near(q) + rp.Squares(2.0, per_entry=w), q).x
    assert_allclose(x, q / (1 + 2 * w), atol=1e-6)


@pytest.mark.parametrize("degree", [7, 11])
def test_an_ill_conditioned_l1_fit(degree):
    t = np.linspace(0, 1, 30)
    A, b = np.vander(t, degree + 1), np.cos(20 * t)
    result = rp.minimize(E(degree + 1), fit(rp.L1(), A, b), np.zeros(degree + 1))
    assert result.is_global
    assert result.fun == pytest.approx(least_l1(np.linalg.qr(A)[0], b), abs=1e-6)


@pytest.mark.parametrize("n", [3000, 30000])
def test_isotonic_regression(n, rng):
    q = programs.rising_signal(rng, n)
    result = programs.signal_fit(q, rp.Bounds(0), 1)()
    assert_allclose(result.x, optimize.isotonic_regression(q).x, atol=1e-7)
    assert result.solvers == ("newton",)


@pytest.mark.parametrize("n", [300, 3000])
@pytest.mark.parametrize("h", [rp.Bounds(0), rp.L1(20.0)], ids=["convex", "trend"])
def test_second_differences(h, n, rng):
    q, D = programs.rising_signal(rng, n), programs.differences(n, 2)
    result = programs.signal_fit(q, h, 2)()
    (y,) = result.multipliers
    assert (
        (y <= 0).all() and (D @ result.x).min() > -1e-9
        if isinstance(h, rp.Bounds)
        else abs(y).max() <= 20
    )
    assert result.fun == pytest.approx(
        y @ (D @ q) - np.sum((D.T @ y) ** 2) / 2, rel=1e-7
    )  # the dual


def test_a_stiff_spline_on_the_sphere(rng):
    M, f, x0, egrad = programs.sphere_spline(rng)
    result = rp.minimize(M, f, x0)
    assert result.message.startswith("newton: converged")
    assert result.nit <= 15
    assert abs(M.to_tangent(result.x, egrad(result.x))).max() < 1e-6


@pytest.mark.parametrize("n", [50, 5000])
def test_a_sparse_jacobian_whose_pattern_grows(n):
    def jacobian(x):
        J = sparse.diags(
            [3 - 4 * x, -(x[:-1] ** 2), np.full(n - 1, -2.0)], [0, -1, 1], format="csr"
        )
        J.eliminate_zeros()
        return J

    def residual(x):
        return (3 - 2 * x) * x - np.r_[0, x[:-1] ** 3 / 3] - 2 * np.r_[x[1:], 0] + 1

    x0 = -1.0 * (np.arange(n) % 7 > 0)
    f = rp.Composed(rp.Squares(), rp.Map.from_jacobian(residual, jacobian))
    result = rp.minimize(E(n), f + near(-np.ones(n)), x0)
    x = result.x
    assert result.solvers == ("newton",)
    assert abs(jacobian(x).T @ residual(x) + x + 1).max() < 1e-8
    assert result.nfev < 100


@pytest.mark.core
@given(seeds, st.integers(33, 400), st.sampled_from([1, 2, 6]))
def test_the_sparse_factor_solves_linear_least_squares(seed, n, degree):
    rng = np.random.default_rng(seed)
    A = sparse.vstack([sparse.random(n, n, degree / n, random_state=rng), sparse.eye(n)])
    b = rng.normal(size=2 * n)
    result = rp.newton(E(n), fit(rp.Squares(), A, b), np.zeros(n))
    assert result.nit == 1
    assert abs(A.T @ (A @ result.x - b)).max() < 1e-11


@pytest.mark.parametrize("n", [20, 200])
@pytest.mark.parametrize("start", [0.05, -3.0, 1e6])
def test_nothing_is_evaluated_outside_the_bounds(n, start, rng):
    c = 3 * rng.normal(size=n)

    def inside(p):
        assert (p >= 0).all()
        return p

    entropy = rp.Function(
        lambda p: inside(p) @ (np.log(p + 1e-300) + c),
        egrad=lambda p: np.log(inside(p) + 1e-300) + 1 + c,
    )
    total = rp.Map(lambda p: inside(p).sum(), lambda p, y: y + 0 * inside(p))
    f = entropy + rp.Bounds(0) + rp.Composed(rp.Bounds(1, 1), total)
    result = rp.newton(E(n), f, np.full(n, start))
    assert_allclose(result.x, np.exp(-c) / np.exp(-c).sum(), atol=1e-8)


def test_bounds_on_a_sphere_are_kept_and_met_exactly(rng):
    c = rng.normal(size=12)

    def cost(x):
        assert (x >= 0).all()
        return c @ x

    M = rp.Sphere(12)
    x = rp.newton(M, rp.Function(cost, egrad=lambda x: c) + rp.Bounds(0), M.random_point(rng=rng)).x
    assert_allclose(x, M.project(np.maximum(-c, 0)), atol=1e-8)
    assert_array_equal(x == 0, c > 0)


def test_equal_bounds_hold_a_coordinate():
    result = rp.newton(E(3), near([1, 2, 3]) + rp.Bounds([0, -1, 4], [0, 1, 4]), [5.0, 5, 5])
    assert result.x.tolist() == [0, 1, 4]
    assert_allclose(result.multipliers[0], [1, 1, -1], atol=1e-8)


@pytest.mark.core
@pytest.mark.threads
@pytest.mark.parametrize("M", [E(6), rp.Sphere(6), rp.PositiveOrthant(6), E(40)], ids=repr)
@pytest.mark.parametrize("h", [rp.L1(), rp.Cauchy(0.5), rp.Max(), rp.Squares()], ids=repr)
def test_each_problem_of_a_batch_gets_its_own_bits(M, h, rng):
    n = M.shape[0]
    A, b = (
        rng.normal(size=(5 * n, n)),
        rng.normal(size=(37, 5 * n)) * 10 ** rng.uniform(-1, 1, (37, 1)),
    )
    x0, upper = M.random_point(rng=rng), np.where(rng.random((37, 1)) < 0.5, np.inf, 0.5)
    cap = np.ones(n) / n

    def solve(k, **options):
        f = fit(h, A, b[k]) + fit(rp.Bounds(upper=upper[k]), [cap])
        return rp.minimize(M, f, x0, **options)

    batch = solve(slice(None), threads=2)
    for k in range(37):
        alone = solve(k, threads=1)
        assert_array_equal(batch.x[k], alone.x)
        assert_array_equal(batch.multipliers[-1][k], alone.multipliers[-1])
        assert (batch.nit[k], batch.nfev[k]) == (alone.nit, alone.nfev)


def test_a_factor_that_cannot_fit_is_refused(rng):
    n = 200_000
    f = near(np.ones(n)) + fit(rp.Bounds(upper=0.5), np.ones(n) / n)
    with pytest.raises(ValueError, match=r"too large for newton.*augmented_lagrangian"):
        rp.newton(E(n), f, np.zeros(n))
    result = rp.minimize(E(n), f, np.zeros(n))
    assert result.solvers == ("augmented_lagrangian",)
    assert abs(result.x - 0.5).max() < 1e-6


def test_bad_arguments():
    def solve(F):
        return rp.newton(E(3), rp.Composed(rp.Squares(), F), np.ones(3))

    norm = rp.Function(np.linalg.norm, prox=lambda x, t: x)
    wrong = rp.Function(np.sum, egrad=np.ones_like, hessian=lambda x: np.eye(2))
    for call, message in [
        (
            lambda: solve(rp.Map.from_jacobian(np.sin, lambda x: np.eye(3))),
            "Jacobian does not match",
        ),
        (lambda: solve(rp.Map.from_jacobian(np.sin, lambda x: np.eye(2))), "a column for each"),
        (lambda: solve(rp.Map.from_jacobian(np.sin, lambda x: np.ones((2, 3)))), "a row for each"),
        (
            lambda: rp.newton(E(3), wrong, np.ones(3)),
            "Hessian must be real, with a column and a row",
        ),
        (lambda: rp.newton(E(3), norm, np.ones(3)), "cannot take this Function"),
        (lambda: rp.Function(np.sum, hessian=np.diag), "hessian needs egrad"),
        (lambda: rp.Huber(0.0), "scale must be positive"),
        (lambda: rp.Huber(1.0, per_row=[1.0]), "per_row goes with rows=True"),
        (lambda: rp.L1(per_entry=[-1.0]), "per_entry must be finite and not negative"),
        (lambda: rp.L1(per_entry=[1.0, 2]).value(E(3), np.ones(3)), "per_entry must broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_good_start_is_never_left_for_a_worse_minimum(rng):
    M, Y = rp.Sphere(10), rng.normal(size=(40, 60, 10))
    f = fit(rp.L1(), Y)
    tries = rp.augmented_lagrangian(M, f, M.random_point((8, 40), rng=rng))
    best = tries.x[tries.fun.argmin(axis=0), np.arange(40)]
    assert (rp.newton(M, f, best).fun <= tries.fun.min(axis=0) * (1 + 1e-3)).all()
