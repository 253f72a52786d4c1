import numpy as np
import pytest

import rprox as rp
from rprox.stop import MaxIter

from benchmarks import reference
from cases import cluster
from examples.grassmann import Grassmann


class Orthant(rp.Manifold):
    """The least that a manifold with its own metric needs."""

    shape, dim, curvature_bounds = (3,), 3, (0.0, 0.0)

    def exp(self, p, v):
        return p * np.exp(v / p)

    def log(self, p, q):
        return p * np.log(q / p)

    def inner(self, p, u, v):
        return np.sum(u * v / p**2)

    def riemannian_gradient(self, p, egrad):
        return p**2 * egrad


POINTS = cluster(rp.PositiveOrthant(3), 7, np.random.default_rng(0), 1.5)
G, D, X0, FEW = rp.SquaredDistances(POINTS), rp.Distances(POINTS), POINTS[0], MaxIter(5)


@pytest.mark.parametrize(
    "solve",
    [
        lambda M: rp.mean(M, [POINTS, POINTS**2]),
        lambda M: rp.median(M, POINTS),
        lambda M: rp.gradient_descent(M, G + rp.Function(np.sum, egrad=np.ones_like), X0),
        lambda M: rp.proximal_gradient(M, G, rp.Distance(X0, 0.2), POINTS[1]),
        lambda M: rp.projected_gradient(M, G, rp.Ball(X0, 0.1), X0),
        lambda M: rp.proximal_bundle(M, D, X0, stop=FEW),
        lambda M: rp.subgradient_descent(M, D, X0, stop=FEW),
        lambda M: rp.cyclic_proximal_point(M, D, X0, stop=FEW),
        lambda M: rp.denoise_tv(M, POINTS, 0.3, tol=1e-9),
        lambda M: rp.denoise_tv(M, POINTS, 0.3, method="primal_dual"),
        lambda M: rp.denoise_tv(M, POINTS, 0.3, method="bundle", stop=FEW),
    ],
)
def test_every_solver_matches_the_built_in_manifold(solve):
    np.testing.assert_allclose(solve(Orthant()).x, solve(rp.PositiveOrthant(3)).x, rtol=1e-7)


def test_the_default_transport_is_exact_on_a_symmetric_space(rng):
    class Hyperboloid(reference.Hyperboloid, rp.Manifold):
        shape = (3,)

    p, q = rp.Hyperbolic(2).random_point(2, rng=rng)
    v = rp.Hyperbolic(2).random_tangent(p, rng=rng)
    np.testing.assert_allclose(
        rp.Manifold.transport(Hyperboloid(), p, q, v),
        rp.Hyperbolic(2).transport(p, q, v),
        rtol=1e-10,
    )


def test_grassmann_finds_the_dominant_subspace(rng):
    M, A = Grassmann(6, 2), rp.datasets.make_spd(6, rng=rng)
    rp.testing.check_manifold(M)
    rp.testing.check_manifold(rp.Power(M, 2), trials=1)
    result = rp.gradient_descent(
        M, rp.Function(lambda p: -np.vdot(A, p), egrad=lambda p: -A), M.random_point(rng=rng)
    )
    assert -result.fun == pytest.approx(np.linalg.eigvalsh(A)[-2:].sum())


def test_mistakes_in_a_subclass_are_named():
    class Unfinished(rp.Manifold):
        shape = (3,)

    class WrongShape(Orthant):
        def log(self, p, q):
            return np.zeros(2)

    class Strict(Orthant):
        def contains(self, x):
            return (x > 0).all()

    with pytest.raises(NotImplementedError, match="log"):
        rp.mean(Unfinished(), POINTS)
    with pytest.raises(ValueError, match="result of log must have shape"):
        rp.mean(WrongShape(), POINTS)
    with pytest.raises(ValueError, match=r"points\[0\].*contains"):
        rp.mean(Strict(), -POINTS)
    with pytest.raises(TypeError, match="shape"):
        rp.mean(rp.Manifold(), POINTS)
    with pytest.raises(ValueError, match="curvature"):
        rp.proximal_bundle(Unfinished(), D, X0)


class RetractedSphere(rp.Manifold):
    """Normalisation as the retraction, and no geodesics."""

    shape, dim = (5,), 4

    def retract(self, p, v):
        return self.project(p + v)

    def inverse_retract(self, p, q):
        return q / (p @ q) - p

    def transport(self, p, q, v):
        return self.to_tangent(q, v)

    def to_tangent(self, p, v):
        return v - (p @ v) * p

    def project(self, x):
        return x / np.linalg.norm(x)


A = rp.datasets.make_spd(5, largest=2.0, rng=0)
RAYLEIGH = rp.Function(lambda x: -x @ A @ x, egrad=lambda x: -2 * A @ x)
START = np.ones(5) / np.sqrt(5)


@pytest.mark.parametrize(
    "step",
    [
        None,
        rp.steps.Armijo(),
        rp.steps.Adaptive(),
        rp.steps.Constant(0.1),
        rp.steps.Backtracking(0.2),
    ],
)
def test_a_retraction_is_enough_for_the_gradient_method(step):
    result = rp.gradient_descent(RetractedSphere(), RAYLEIGH, START, step=step)
    assert -result.fun == pytest.approx(np.linalg.eigvalsh(A)[-1], rel=1e-12)


@pytest.mark.parametrize("solver", [rp.proximal_gradient, rp.projected_gradient])
def test_a_retraction_is_enough_with_a_prox(solver):
    M = RetractedSphere()
    equator = rp.Function(
        lambda x: 0.0 if abs(x[0]) < 1e-14 else np.inf,
        prox=lambda x, t: M.project(x * (np.arange(5) > 0)),
    )
    result = solver(M, RAYLEIGH, equator, START)
    assert -result.fun == pytest.approx(np.linalg.eigvalsh(A[1:, 1:])[-1], rel=1e-12)


def test_the_checks_know_what_a_manifold_offers():
    class WrongInverse(RetractedSphere):
        def inverse_retract(self, p, q):
            return p - q

    rp.testing.check_manifold(RetractedSphere())
    rp.testing.check_manifold(rp.Power(RetractedSphere(), 2), trials=1)
    rp.testing.check_gradient(RetractedSphere(), RAYLEIGH)
    with pytest.raises(AssertionError, match="undone"):
        rp.testing.check_manifold(WrongInverse())


@pytest.mark.parametrize(
    "call",
    [
        lambda M, X: rp.mean(M, X),
        lambda M, X: rp.median(M, X[:2]),
        lambda M, X: rp.denoise_tv(M, X, 0.1),
        lambda M, X: rp.proximal_gradient(M, RAYLEIGH, rp.Ball(X[0], 0.1), X[1]),
        lambda M, X: rp.cyclic_proximal_point(M, rp.Distances(X), X[1]),
        lambda M, X: M.pairwise_dist(X),
        lambda M, X: M.geodesic(X[0], X[1], 0.5),
    ],
)
def test_what_needs_geodesics_says_so(call):
    with pytest.raises(NotImplementedError, match="RetractedSphere does not define log"):
        call(RetractedSphere(), np.eye(5))


def test_a_mean_does_not_start_from_averaged_coordinates():
    class Angle(rp.Manifold):
        shape = (1,)

        def exp(self, p, v):
            return p + v

        def log(self, p, q):
            return (q - p + np.pi) % (2 * np.pi) - np.pi

    assert rp.mean(Angle(), [[3.0], [-3.0], [2.9], [-2.9]]).x == pytest.approx(np.pi)


def test_solvers_refuse_a_built_in_manifold_with_another_geometry():
    class Flat(rp.SPD):
        def exp(self, p, v):
            return p + v

        def log(self, p, q):
            return q - p

    class Described(rp.SPD):
        def describe(self):
            return "covariances"

    class Remedy(rp.Manifold):
        shape, exp, log = (2, 2), Flat.exp, Flat.log

    X = rp.datasets.make_spd(2, 3, rng=0)
    for call in (
        lambda M: rp.mean(M, X),
        lambda M: rp.denoise_tv(M, X, 0.1),
        lambda M: rp.gradient_descent(M, rp.SquaredDistances(X), X[0]),
        lambda M: rp.mean(rp.Power(M, 3), [X]),
    ):
        with pytest.raises(TypeError, match=r"Flat overrides exp and log.*rprox\.Manifold"):
            call(Flat(2))
        assert call(Described(2)).success
    np.testing.assert_allclose(rp.mean(Remedy(), X).x, X.mean(axis=0))
