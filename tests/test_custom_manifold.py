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
        lambda M: rp.denoise_tv(M, POINTS, 0.3),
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
