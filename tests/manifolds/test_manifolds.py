import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import reference
from cases import cluster, every_manifold, every_reference, origin

pytestmark = pytest.mark.core


@every_manifold
def test_invariants(M):
    rp.testing.check_manifold(M, tol=1e-9)


@pytest.mark.parametrize("n", [1, 3, 4, 21])
def test_transport_on_the_orthant_keeps_relative_changes(n, rng):
    M = rp.PositiveOrthant(n)
    p, q = 10 ** rng.uniform(-200, 200, (2, 19, n))
    change = rng.standard_normal((19, n))
    assert_allclose(M.transport(p, q, p * change), q * change, rtol=1e-15)
    assert_allclose(M.transport(p[0], q, p[0] * change), q * change, rtol=1e-15)


@every_reference
@pytest.mark.parametrize("count", [1, 3, 19])
def test_against_numpy(M, geometry, count, rng):
    p, q = cluster(M, (2, count), rng, 1.0)
    u, v = M.random_tangent(p, (2, count), rng=rng) / np.sqrt(M.dim)
    close = {"rtol": 1e-9, "atol": 1e-10}
    assert_allclose(M.exp(p, v), geometry.exp(p, v), **close)
    assert_allclose(M.log(p, q), geometry.log(p, q), **close)
    assert_allclose(M.dist(p, q), geometry.dist(p, q), **close)
    assert_allclose(M.inner(p, u, v), geometry.inner(p, u, v), **close)
    assert_allclose(M.transport(p, q, v), geometry.transport(p, q, v), **close)
    assert_allclose(M.geodesic(p, q, 0.7), geometry.exp(p, 0.7 * geometry.log(p, q)), **close)


@pytest.mark.parametrize("n", [*range(1, 19), 23, 31, 33, 48, 63, 65, 97, 130])
def test_every_matrix_size(n, rng):
    M, geometry = rp.SPD(n), reference.SPD()
    p, q = cluster(M, (2, 11 if n < 70 else 2), rng, 3.0)
    v = M.log(p, q)
    assert_allclose(v, geometry.log(p, q), atol=1e-10 * np.abs(v).max())
    assert_allclose(M.exp(p, v), q, atol=1e-10 * np.abs(q).max())


def test_matrices_beyond_the_unblocked_product(rng):
    M = rp.SPD(601)
    p, q = np.eye(601) + rp.datasets.make_spd(601, 2, largest=1, rng=rng)
    assert_allclose(M.log(p, q), reference.SPD().log(p, q), atol=1e-11)


@pytest.mark.parametrize("n", [2, 3, 4, 7, 12])
def test_structured_spectra_share_lanes(n, rng):
    """Repeated eigenvalues, blocks and tiny couplings, which deflate at different times."""
    block = np.eye(n)
    block[-2:, -2:] = [[2, 1], [1, 2]]
    chain = np.diag(np.abs(np.arange(n) - n // 2) + 3.0) + np.eye(n, k=1) + np.eye(n, k=-1)
    graded = np.eye(n) + 1e-9 ** np.add.outer(np.arange(n), np.arange(n))
    special = [
        np.eye(n),
        3 * np.eye(n),
        np.diag(np.arange(1.0, n + 1)),
        np.eye(n) + 1,
        block,
        block[::-1, ::-1],
        chain,
        graded,
    ]
    matrices = np.array([*special, *rp.SPD(n).random_point(5, rng=rng)])
    for order in (np.arange(13), rng.permutation(13)):
        expected = reference.matrix_function(matrices[order], np.log)
        assert_allclose(rp.SPD(n).log(np.eye(n), matrices[order]), expected, atol=1e-13)


@pytest.mark.parametrize("n", [2, 3, 5, 8])
def test_double_eigenvalues_always_deflate(n, rng):
    """In its real form, every eigenvalue of a Hermitian matrix is double."""
    v = rp.HPD(n).random_tangent(np.eye(n), 5000, rng=rng) / n
    assert_allclose(rp.HPD(n).exp(np.eye(n), v), reference.matrix_function(v, np.exp), atol=1e-12)


@every_manifold
def test_broadcasting_equals_a_loop(M, rng):
    points = cluster(M, 7, rng)
    p, q, t = points[:3, None], points[3:], np.linspace(-0.2, 1.2, 4)
    v = M.random_tangent(p, rng=rng)
    logs, moved, between = M.log(p, q), M.transport(p, q, v), M.geodesic(p, q, t)
    for i, j in np.ndindex(3, 4):
        assert_allclose(logs[i, j], M.log(p[i, 0], q[j]), atol=1e-11)
        assert_allclose(moved[i, j], M.transport(p[i, 0], q[j], v[i, 0]), atol=1e-11)
        assert_allclose(between[i, j], M.geodesic(p[i, 0], q[j], t[j]), atol=1e-11)
    assert_allclose(M.norm(p, logs), M.dist(p, q), rtol=1e-11)


@pytest.mark.parametrize(
    "M",
    [
        rp.Hyperbolic(2),
        rp.Hyperbolic(11, curvature=-2, time="first"),
        rp.PoincareBall(3),
        rp.Sphere(9),
    ],
    ids=repr,
)
def test_a_vector_gets_the_same_bits_alone(M, rng):
    p, q = cluster(M, (2, 19), rng, 2.0)
    v = M.log(p, q)
    for method, arguments in (
        (M.dist, (p, q)),
        (M.log, (p, q)),
        (M.exp, (p, v)),
        (M.transport, (p, q, v)),
    ):
        assert_array_equal(method(*arguments), list(map(method, *arguments)))


@every_manifold
def test_a_prox_follows_the_geodesic(M, rng):
    p, q = cluster(M, 2, rng, 1.0)
    for step in (1e-6, 0.4, 5.0):
        expected = M.exp(p, step / (1 + step) * M.log(p, q))
        assert M.dist(rp.SquaredDistances(q[None]).prox(M, p, step), expected) < 1e-12


@every_manifold
def test_random_tangents_are_standard_normal(M, rng):
    p = M.random_point(rng=rng)
    squares = M.norm(p, M.random_tangent(p, 4000, rng=rng)) ** 2
    assert squares.mean() == pytest.approx(M.dim, rel=0.1)
    assert_array_equal(M.random_point(3, rng=5), M.random_point(3, rng=5))


@every_manifold
def test_project_gives_points(M, rng):
    assert M.contains(M.project(3 * rng.standard_normal((10, *M.shape)))).all()


def test_hyperbolic_models_are_isometric(rng):
    ball = rp.PoincareBall(3).random_point(6, rng=rng)
    points = reference.ball_to_hyperboloid(ball)
    expected = reference.Hyperboloid().dist(points[0], points)
    assert_allclose(rp.PoincareBall(3).dist(ball[0], ball), expected, atol=1e-13)
    assert_allclose(
        2 * rp.PoincareBall(3, curvature=-4).dist(ball[0] / 2, ball / 2), expected, atol=1e-13
    )
    first = np.roll(points, 1, axis=1) / 2
    assert_allclose(
        2 * rp.Hyperbolic(3, curvature=-4, time="first").dist(first[0], first), expected, atol=1e-13
    )


def test_orthant_is_the_diagonal_of_spd(rng):
    p, q = rp.PositiveOrthant(4).random_point(2, rng=rng)
    expected = np.diag(reference.SPD().log(np.diag(p), np.diag(q)))
    assert_allclose(rp.PositiveOrthant(4).log(p, q), expected)


def test_oblique_is_a_product_of_spheres(rng):
    p, q = rp.Oblique(11, 9).random_point(2, rng=rng)
    assert_allclose(rp.Oblique(11, 9).log(p, q), reference.Sphere().log(p.T, q.T).T, atol=1e-12)


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (11, 9), (2, 32), (7, 45)])
@pytest.mark.parametrize("angle", [0, 1e-12, 1e-6, 1, 3, np.pi - 1e-3])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_oblique_distances_and_transport_by_column(shape, angle, dtype, rng):
    M, S = rp.Oblique(*shape), rp.Sphere(shape[0])
    p = M.random_point(rng=rng)
    way, v = M.random_tangent(p, 2, rng=rng)
    angles = angle * np.append([1, 0], rng.random(shape[1] - 2))
    q = np.cos(angles) * p + np.sin(angles) * way / np.linalg.norm(way, axis=0)
    if dtype is np.float64:
        assert M.dist(p, q) == pytest.approx(np.linalg.norm(angles), abs=1e-14)
    p, q = p.astype(dtype), q.astype(dtype)
    assert M.dist(p, q) == pytest.approx(np.linalg.norm(S.dist(p.T, q.T)), abs=1e-14)
    assert_allclose(M.transport(p, q, v), S.transport(p.T, q.T, v.T).T, atol=1e-12)


def test_antipodal_points_are_an_error():
    M, p = rp.Sphere(3), np.array([0.6, 0.0, 0.8])
    assert M.dist(p, -p) == pytest.approx(np.pi)
    for call in (
        lambda: M.log(p, -p),
        lambda: M.transport(p, -p, [0, 1, 0]),
        lambda: M.geodesic(p, -p, 0.5),
        lambda: rp.Power(M, 2).log([p, p], [p, -p]),
        lambda: rp.Oblique(3, 1).log(p[:, None], -p[:, None]),
    ):
        with pytest.raises(ValueError, match="antipodal"):
            call()


def test_results_off_the_manifold_are_errors():
    with pytest.raises(ValueError, match=r"retract at index \[1\]"):
        rp.SPD(2).retract(np.eye(2), [np.eye(2), -2 * np.eye(2)])
    with pytest.raises(ValueError, match="exp"):
        rp.Hyperbolic(2).exp(origin(2), [1e4, 0, 0])
    with pytest.raises(ValueError, match="exp"):
        rp.PoincareBall(2).exp([0, 0], [50, 0])
    with pytest.raises(ValueError, match="project"):
        rp.Sphere(2).project([0, 0])


def test_manifolds_are_immutable_values():
    assert {rp.SPD(3), rp.SPD(np.int64(3)), rp.HPD(3)} == {rp.SPD(3), rp.HPD(3)}
    assert rp.Hyperbolic(2) != rp.Hyperbolic(2, time="first")
    assert rp.Power(rp.Sphere(3), 2).curvature_bounds == (0, 1)
    for name in ("n", "shape", "dim", "curvature_bounds"):
        with pytest.raises(AttributeError):
            setattr(rp.SPD(3), name, 4)


@pytest.mark.parametrize(("n", "p"), [(5, 1), (9, 4), (30, 12), (130, 60)])
@pytest.mark.parametrize("largest", [1e-9, 0.5, np.pi / 2 - 1e-5, np.pi / 2 - 1e-10])
def test_subspaces_with_known_angles(n, p, largest, rng):
    M, frame = rp.Grassmann(n, p), np.linalg.qr(rng.standard_normal((n, 2 * p)))[0]
    angles = largest * np.append(1, rng.choice([0, 0.3, 1 - 1e-7, 1], p - 1))
    x, across = frame[:, :p], frame[:, p:]
    turns = np.linalg.qr(rng.standard_normal((5, p, p)))[0]
    y = (x * np.cos(angles) + across * np.sin(angles)) @ turns
    assert_allclose(M.dist(x, y), np.linalg.norm(angles), rtol=1e-14, atol=2e-15 * np.sqrt(p))
    assert np.abs(M.log(x, y) - across * angles).max() < 5e-15 / np.cos(largest)


@pytest.mark.parametrize("M", [rp.Grassmann(4, 2), rp.Power(rp.Stiefel(3, 2), 2)], ids=repr)
def test_a_missing_part_of_the_connection_is_an_error(M):
    p = M.random_point(rng=0)
    for call in (
        lambda: M._through_projection(p, p),
        lambda: M._drift(p, p, p),
        lambda: M._turn(p, p, p),
    ):
        with pytest.raises(NotImplementedError, match="does not supply"):
            call()
