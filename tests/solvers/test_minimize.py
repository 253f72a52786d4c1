"""The front door, and the trust-region method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

from benchmarks import composites
from benchmarks.objectives import graph_problems, largest_distance, smooth_problems
from cases import cluster, every_manifold

H = rp.Hyperbolic(3)
POINTS = H.random_point(12, rng=0)
G = rp.SquaredDistances(POINTS)


@pytest.mark.parametrize(
    ("f", "name", "best"),
    [
        (G, "quasi_newton", rp.mean(H, POINTS)),
        (rp.Distances(POINTS), "gradient_descent", rp.median(H, POINTS)),
        (G + rp.L1(0.1), "proximal_gradient", rp.mean(H, POINTS, penalty=rp.L1(0.1))),
        (
            G + rp.L1(0.05) + rp.L1(0.05),
            "newton",
            rp.mean(H, POINTS, penalty=rp.L1(0.1)),
        ),
        (largest_distance(H, POINTS), "quasi_newton(smooth=False)", rp.enclosing_ball(H, POINTS)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_names_a_solver_that_finishes(f, name, best):
    result = rp.minimize(H, f, POINTS[0])
    assert result.message.startswith(f"{name}: converged")
    assert result.fun == pytest.approx(best.fun, abs=1e-7)


def test_a_method_can_be_named():
    for name in "gradient_descent", "trust_regions", "augmented_lagrangian", "proximal_bundle":
        result = rp.minimize(H, G, POINTS[0], method=name)
        assert result.message.startswith(name)
        assert H.dist(result.x, rp.mean(H, POINTS).x) < 1e-6
    with pytest.raises(ValueError, match="method must be one of"):
        rp.minimize(H, G, POINTS[0], method="simplex")
    with pytest.warns(rp.ConvergenceWarning, match="quasi_newton: reached") as caught:
        rp.minimize(H, G, POINTS[0], max_iter=1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("stiffness", [1e3, 1e6])
def test_a_stiff_function_with_l1_on_stiefel(stiffness, rng):
    A = rng.standard_normal((40, 15))
    C, M = stiffness * A.T @ A / 40, rp.Stiefel(15, 4)
    g = rp.Function(lambda x: -np.vdot(x, C @ x), egrad=lambda x: -2 * C @ x)
    result = rp.minimize(M, g + rp.L1(), M.random_point(rng=rng))
    assert "then augmented_lagrangian: converged" in result.message
    assert result.solvers == ("proximal_gradient", "augmented_lagrangian")
    assert composites.l1_violation(result.x, -2 * C @ result.x, 1) < 1e-5


@every_manifold
def test_trust_regions_on_every_manifold(M, rng):
    points = cluster(M, 9, rng)
    result = rp.trust_regions(M, rp.SquaredDistances(points), points[0])
    assert M.norm(result.x, M.log(result.x, points).mean(axis=0)) <= 1.01e-8
    assert result.nit <= 8


@pytest.mark.parametrize("problem", list(smooth_problems(3)), ids=lambda problem: problem.name)
def test_trust_regions_with_differences(problem):
    M, x = problem.M, rp.trust_regions(problem.M, problem.f, problem.x0).x
    assert M.norm(x, M.riemannian_gradient(x, problem.egrad(x))) <= 1.01e-8


@pytest.mark.parametrize("hessian", ["exact", "differences", "torch", "jax"])
@pytest.mark.parametrize("M", [rp.Sphere(30), rp.Grassmann(30, 3), rp.Stiefel(30, 1)], ids=repr)
def test_convergence_is_quadratic(M, hessian, rng):
    A = np.diag(np.arange(30.0)) / 10
    if hessian in ("torch", "jax"):
        package = pytest.importorskip(hessian)
        B = package.from_numpy(A) if hessian == "torch" else A
        f = getattr(rp.Function, f"from_{hessian}")(lambda x: (x * (B @ x)).sum())
    else:
        ehess = (lambda x, v: 2 * A @ v) if hessian == "exact" else None
        f = rp.Function(lambda x: np.vdot(x, A @ x), egrad=lambda x: 2 * A @ x, ehess=ehess)
    result = rp.trust_regions(M, f, M.random_point(rng=rng), tol=1e-13, history=True)
    norms = result.history.residual
    before, after = norms[:-1], norms[1:]
    near = before < 1e-2
    assert 2 <= near.sum() <= 4
    assert (after[near] <= 30 * before[near] ** 2 + 1e-13).all()


@pytest.mark.slow
def test_large_smooth_problems():
    for problem in graph_problems(1):
        M, x = problem.M, rp.quasi_newton(problem.M, problem.f, problem.x0, tol=1e-3).x
        assert M.norm(x, M.riemannian_gradient(x, problem.egrad(x))) <= 1e-3
        assert_allclose(M.project(x), x, atol=1e-14)


def test_a_result_names_the_solvers_that_ran():
    E, points = rp.Euclidean(2), np.array([[0.0, 1.0], [2.0, 0.5], [4.0, 4.0]])
    f, x0 = rp.SquaredDistances(points), np.zeros(2)
    for solver in (rp.gradient_descent, rp.quasi_newton, rp.trust_regions, rp.augmented_lagrangian):
        assert solver(E, f, x0).solvers == (solver.__name__,)
    assert rp.minimize(E, f + rp.L1(), x0).solvers == ("proximal_gradient",)
    assert rp.median(E, [points, points]).solvers == ("newton",)
    assert rp.median(E, points, method="bundle").solvers == ("proximal_bundle",)
    assert rp.denoise_tv(E, points, 0.1).solvers == ("linearized",)


def test_method_takes_each_name_that_a_message_prints():
    f = G + rp.L1(0.1)
    best = rp.minimize(H, f, POINTS[0])
    for name in (
        "newton",
        "quasi_newton(smooth=False)",
        "proximal_gradient, then augmented_lagrangian",
    ):
        assert rp.minimize(H, f, POINTS[0], method=name).fun == pytest.approx(best.fun, abs=1e-7)


def test_a_batch_falls_back_problem_by_problem(rng):
    M, centres = rp.Euclidean(3), rng.normal(size=(20, 1, 3)) * rng.choice([0.1, 5], (20, 1, 1))
    kinked = rp.Function(lambda x: abs(x[0]), egrad=lambda x: np.sign(x) * [1, 0, 0])

    def solve(k, **options):
        return rp.minimize(M, kinked + rp.SquaredDistances(centres[k]), np.ones(3), **options)

    batch, alone = solve(slice(None)), [solve(k) for k in range(20)]
    assert 0 < sum(len(each.solvers) > 1 for each in alone) < 20
    assert_allclose(batch.x, composites.shrink(centres[:, 0], np.eye(3)[0]), atol=1e-6)
    for k, each in enumerate(alone):
        assert (batch.x[k] == each.x).all()
        assert (batch.nfev[k], batch.nit[k]) == (each.nfev, each.nit)
        assert solve(k, max_iter=20_000).success
    k = next(k for k, each in enumerate(alone) if len(each.solvers) > 1)
    with pytest.warns(rp.ConvergenceWarning):
        first = solve(k, method="quasi_newton")
    assert alone[k].nfev > first.nfev + alone[k].nit
    assert alone[k].fun <= first.fun + 1e-7


def test_proximal_runs_have_multipliers(rng):
    problem = composites.compressed_modes(rng, 32, 4)
    result = rp.minimize(problem.M, problem.f, problem.x0, method="proximal_gradient")
    assert problem.residual(result) < 1e-6
    q = rng.normal(size=(5, 1, 4))
    for h in rp.L1(0.5), rp.Bounds(-0.5, 0.2), rp.Max():
        result = rp.minimize(rp.Euclidean(4), rp.SquaredDistances(q) + h, np.zeros(4))
        assert result.solvers == ("proximal_gradient",)
        assert_allclose(result.multipliers[0], q[:, 0] - result.x, atol=1e-8)
    result = rp.minimize(
        rp.Euclidean(2), rp.SquaredDistances([[3, 4]]) + rp.Ball([0, 0], 1), [0, 0]
    )
    assert result.multipliers == [pytest.approx(4)]


def test_a_preconditioner_saves_products():
    d, M = np.geomspace(1, 1e6, 300), rp.Sphere(300)
    f = rp.Function(lambda x: x @ (d * x), egrad=lambda x: 2 * d * x, ehess=lambda x, v: 2 * d * v)
    x0 = M.project(1 / d)
    plain, helped = (
        rp.trust_regions(M, f, x0, preconditioner=p) for p in (None, lambda x, v: v / d)
    )
    assert helped.fun == pytest.approx(1, abs=1e-12)
    assert helped.nfev < plain.nfev / 5
    with pytest.raises(ValueError, match="preconditioner must be finite and positive definite"):
        rp.trust_regions(M, f, x0, preconditioner=lambda x, v: -v)


@pytest.mark.parametrize("solve", [rp.quasi_newton, rp.gradient_descent, rp.trust_regions])
def test_a_function_may_return_its_gradient_too(solve):
    d, M, calls = np.arange(1.0, 9), rp.Sphere(8), []

    def both(x):
        calls.append(x.tobytes())
        return x @ (d * x), 2 * d * x

    apart = solve(M, rp.Function(lambda x: x @ (d * x), egrad=lambda x: 2 * d * x), M.project(d))
    joined = solve(M, rp.Function(both, egrad=True), M.project(d))
    assert (joined.x == apart.x).all()
    assert len(calls) <= joined.nfev + (joined.nit if solve is rp.trust_regions else 0)
    with pytest.raises(TypeError, match=r"must return \(value, gradient\)"):
        solve(M, rp.Function(np.sum, egrad=True), M.project(d))
