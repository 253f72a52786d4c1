import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rprox as rp

from benchmarks import reference
from cases import cluster, origin, seeds
from hard_points import EPS, at_radius, exact, exact_distance, minkowski

pytestmark = pytest.mark.core


@mpmath.workdps(100)
def exact_mean_residual(x, points):
    x, total = exact(x), 0
    for y in map(exact, points):
        cosh = -minkowski(x, y)
        total = total + (y - x * cosh) * (mpmath.acosh(cosh) / mpmath.sqrt(cosh**2 - 1))
    return float(mpmath.sqrt(minkowski(total, total))) / len(points)


@settings(max_examples=300)
@given(
    seeds,
    st.sampled_from([1, 2, 3, 20]),
    st.floats(0, 20),
    st.floats(-12, np.log10(30)),
    st.booleans(),
)
def test_distances_against_mpmath(seed, n, radius, exponent, inward):
    M, rng = rp.Hyperbolic(n), np.random.default_rng(seed)
    p = at_radius(M, radius, rng)
    v = M.log(p, at_radius(M, 20, rng)) if inward else M.random_tangent(p, rng=rng)
    q = M.exp(p, 10**exponent * v / max(M.norm(p, v), 1e-300))
    if q[-1] > np.cosh(20):
        q = at_radius(M, 20 * rng.random(), rng)
    d = exact_distance(p, q)
    allowed = 100 * EPS * (d + max(p[-1], q[-1]))
    for a, b in ((p, q), (q, p)):
        assert abs(M.dist(a, b) - d) <= allowed
        assert abs(M.norm(a, M.log(a, b)) - d) <= allowed * max(d / 20, 1)
        assert abs(rp.Distances([b] * 9).value(M, a) - d) <= allowed + 1e-13


@pytest.mark.parametrize("d", [1e-12, 1e-100])
def test_nothing_is_clamped(d):
    assert rp.Hyperbolic(2).dist(origin(2), [d, 0, 1]) == pytest.approx(d, rel=1e-15)
    assert rp.PoincareBall(2).dist([0, 0], [d, 0]) == pytest.approx(2 * d, rel=1e-15)
    assert rp.Sphere(3).dist(origin(2), [d, 0, 1]) == pytest.approx(d, rel=1e-15)


@given(seeds, st.floats(-12, 0), st.booleans())
def test_sphere_distances_against_mpmath(seed, exponent, near_antipode):
    M, rng = rp.Sphere(5), np.random.default_rng(seed)
    p = M.random_point(rng=rng)
    q = M.exp(p, 10**exponent * M.random_tangent(p, rng=rng)) * (-1 if near_antipode else 1)
    with mpmath.workdps(80):
        d = float(
            mpmath.acos(mpmath.fdot(p, q) / mpmath.sqrt(mpmath.fdot(p, p) * mpmath.fdot(q, q)))
        )
    assert abs(M.dist(p, q) - d) <= 10 * EPS
    assert abs(M.norm(p, M.log(p, q)) - d) <= 10 * EPS


@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.parametrize("spread", [1e-6, 0.1, 2.0])
@pytest.mark.parametrize("radius", [0, 6, 15])
def test_means_of_far_clusters(n, radius, spread, rng):
    M = rp.Hyperbolic(n)
    center = at_radius(M, radius, rng)
    points = M.exp(center, spread / np.sqrt(n) * M.random_tangent(center, 20, rng=rng))
    for method in (None, "proximal_gradient"):
        assert exact_mean_residual(rp.mean(M, points, method=method).x, points) <= 1e-8


def test_a_residual_below_the_rounding_of_the_coordinates_is_not_claimed(rng):
    M = rp.Hyperbolic(3)
    center = at_radius(M, 15, rng)
    points = M.exp(center, M.random_tangent(center, 20, rng=rng))
    with pytest.warns(rp.ConvergenceWarning, match="rounding"):
        result = rp.mean(M, points, tol=1e-12)
    assert exact_mean_residual(result.x, points) <= result.residual < 1e-8


@pytest.mark.parametrize("M", [rp.Hyperbolic(2), rp.Power(rp.Hyperbolic(2), 1)], ids=repr)
def test_distant_points_are_not_mistaken_for_a_kink(M):
    far, near = np.reshape([[np.sinh(60), 0, np.cosh(60)], origin(2)], (2, *M.shape))
    assert M.norm(far, rp.Distance(near).grad(M, far)) == pytest.approx(1)


def test_transport_far_from_the_origin(rng):
    M = rp.Hyperbolic(3)
    p = at_radius(M, 15, rng)
    q = M.exp(p, M.random_tangent(p, rng=rng))
    assert M.norm(q, M.transport(p, q, M.log(p, q)) + M.log(q, p)) < 1e-7


@pytest.mark.parametrize(
    "M", [rp.Hyperbolic(5), rp.Hyperbolic(50), rp.PoincareBall(5), rp.Sphere(5)], ids=repr
)
def test_float32_points_are_promoted(M, rng):
    single = cluster(M, 30, rng).astype(np.float32)
    result = rp.mean(M, single).x
    assert result.dtype == np.float64
    assert M.dist(result, rp.mean(M, M.project(single)).x) < 2e-8


def test_the_edge_of_the_ball(rng):
    M = rp.PoincareBall(3)
    directions = rp.Sphere(3).random_point(12, rng=rng)
    points = (1 - 1e-12) * directions
    with mpmath.workdps(60):
        expected = float(2 * mpmath.atanh(mpmath.sqrt(mpmath.fdot(points[0], points[0]))))
    assert M.dist(np.zeros(3), points[0]) == pytest.approx(expected, rel=1e-14)
    assert rp.mean(M, points).success
    assert rp.median(M, points).success
    for norm in (1.0, 1.5):
        with pytest.raises(ValueError, match=r"points\[1\].*below 1"):
            rp.mean(M, [[0, 0, 0], [norm, 0, 0]])


@pytest.mark.parametrize(
    "solve",
    [
        rp.mean,
        lambda M, x: rp.mean(M, [x, x]),
        lambda M, x: rp.SquaredDistances(x).grad(M, origin(M.n)),
    ],
)
def test_mistaken_conventions_name_the_fix(solve, rng):
    ball = rp.PoincareBall(3).random_point(20, rng=rng)
    points = reference.ball_to_hyperboloid(ball)
    for M, data, fix in [
        (rp.Hyperbolic(3), np.roll(points, 1, axis=1), 'time="first"'),
        (rp.Hyperbolic(3), -points, "lower sheet"),
        (rp.Hyperbolic(3), ball, r"PoincareBall\(3\)"),
        (rp.Hyperbolic(2), ball, r"PoincareBall\(3\)"),
        (rp.Hyperbolic(3), 1.01 * points, "curvature"),
    ]:
        with pytest.raises(ValueError, match=fix):
            solve(M, data)


@pytest.mark.parametrize("M", [rp.Hyperbolic(2), rp.Sphere(3)], ids=repr)
@pytest.mark.slow
def test_iterates_stay_on_the_manifold_for_a_million_steps(M, rng):
    points = cluster(M, 2, rng)
    f, step = rp.Distances(points, [2, 1]), rp.steps.Constant(0.3)
    result = rp.subgradient_descent(
        M, f, points[1], step=step, stop=rp.stop.MaxIter(10**6), history=True
    )
    assert result.nit == 10**6  # an iterate off the manifold would have ended the run
    assert result.history.fun[-1000:].max() < result.fun + 0.5
    x = result.x
    assert abs(x[:2] @ x[:2] + np.sign(M.curvature_bounds[0]) * (x[2] ** 2 - 1)) < 1e-14
