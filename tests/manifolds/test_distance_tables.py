import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import reference
from benchmarks.harness import extra_memory
from cases import cluster, every_manifold, every_reference, seeds
from hard_points import EPS, at_radius, exact_distance

pytestmark = pytest.mark.core


@every_manifold
def test_pairwise_distances(M, rng):
    P = cluster(M, (2, 21), rng)
    table = M.pairwise_dist(P)
    assert_allclose(table, M.dist(P[:, :, None], P[:, None]), atol=1e-12)
    assert_array_equal(table, table.swapaxes(1, 2))
    assert_array_equal(table[:, range(21), range(21)], 0)
    assert_allclose(M.pairwise_dist(P, P[0, :5])[0], table[0, :, :5], atol=1e-12)


@pytest.mark.parametrize("count", [193, 1700])
def test_pairwise_distances_across_tiles(count, rng):
    M, P = rp.Euclidean(2), rng.standard_normal((count, 2))
    expected = np.linalg.norm(P[:, None] - P, axis=-1)
    assert_allclose(M.pairwise_dist(P), expected, rtol=2e-13)
    assert_allclose(M.pairwise_dist(P, P.copy()), expected, rtol=2e-13)


@every_reference
@pytest.mark.parametrize(("rows", "columns", "k"), [(1, 900, 3), (5, 2000, 1), (200, 40, 40)])
def test_nearest_against_a_sorted_table(M, geometry, rows, columns, k, rng):
    P, Q = np.split(cluster(M, rows + columns, rng, 1.0), [rows])
    table = np.array([geometry.dist(p, Q) for p in P])
    distances, indices = M.nearest(P, Q, k)
    assert_array_equal(indices, np.argsort(table, axis=1)[:, :k])
    assert_allclose(distances, np.sort(table, axis=1)[:, :k], rtol=1e-9)


@every_manifold
def test_nearest_finds_copies_in_order(M, rng):
    P = cluster(M, (2, 9), rng)
    distances, indices = M.nearest(P, np.concatenate([P, P, P], axis=1), 2)
    assert_array_equal(distances, np.zeros((2, 9, 2)))
    assert_array_equal(indices, np.broadcast_to(np.arange(9)[:, None] + [0, 9], (2, 9, 2)))


def test_nearest_on_a_python_manifold():
    class Line(rp.Manifold):
        shape = (1,)

        def log(self, p, q):
            return q - p

    assert_array_equal(Line().nearest([[0.0]], [[3.0], [-1.0], [2.0]], 2), [[[1, 2]], [[1, 2]]])


def test_nearest_refuses_bad_counts():
    M = rp.Euclidean()
    with pytest.raises(ValueError, match="k is 3, but Q has 2 points"):
        M.nearest([0.0], [1.0, 2.0], 3)
    with pytest.raises(ValueError, match="k must be at least 1"):
        M.nearest([0.0], [1.0, 2.0], 0)
    assert M.nearest([], [1.0])[1].shape == (0, 1)


@given(seeds, st.sampled_from([1, 2, 50]), st.floats(0, 19), st.floats(-12, 0.5))
def test_hyperbolic_tables_against_mpmath(seed, n, radius, exponent):
    M, rng = rp.Hyperbolic(n), np.random.default_rng(seed)
    p = at_radius(M, radius, rng)
    close = M.exp(p, 10**exponent / n**0.5 * M.random_tangent(p, 4, rng=rng))
    P = np.array([*close, *(at_radius(M, radius * rng.random(), rng) for _ in range(3))])
    exact = np.array([[exact_distance(a, b) for b in P] for a in P])
    allowed = 100 * EPS * (exact + np.maximum.outer(P[:, -1], P[:, -1]))
    assert (np.abs(M.pairwise_dist(P) - exact) <= allowed).all()
    distances, indices = M.nearest(P, P, 3)
    assert (
        np.abs(distances - np.sort(exact)[:, :3]) <= np.take_along_axis(allowed, indices, 1)
    ).all()


@mpmath.workdps(50)
def exact_angles(P):
    units = [row / mpmath.norm(row) for row in map(mpmath.matrix, P.tolist())]
    angle = lambda a, b: 2 * mpmath.atan2(mpmath.norm(a - b), mpmath.norm(a + b))  # noqa: E731
    return np.array([[float(angle(a, b)) for b in units] for a in units])


@given(seeds, st.sampled_from([2, 3, 40, 300]), st.floats(-12, 0.3), st.booleans())
def test_spherical_tables_against_mpmath(seed, n, exponent, single):
    M, rng = rp.Sphere(n), np.random.default_rng(seed)
    P = cluster(M, 6, rng, 10**exponent) * rng.choice([1, 1, -1], (6, 1))
    P = P.astype(np.float32) if single else P
    exact = exact_angles(P)
    assert_allclose(M.pairwise_dist(P), exact, rtol=0, atol=10 * EPS)
    assert_allclose(M.dist(P[:, None], P), exact, rtol=0, atol=10 * EPS)


@pytest.mark.parametrize("scale", [1e-200, 1e-13, 1, 1e200])
def test_flat_tables_keep_close_pairs_in_any_units(scale, rng):
    M, P = rp.Euclidean(7), rng.standard_normal((30, 7)) + 1e6
    P[10:20] = P[:10] + 1e-8 * rng.standard_normal((10, 7))
    P *= 2.0 ** np.round(np.log2(scale))
    expected = reference.Euclidean().dist(0, (P[:, None] - P) / scale) * scale
    assert_allclose(M.pairwise_dist(P), expected, rtol=2e-13)
    assert_array_equal(M.nearest(P, P, 4)[1], np.argsort(expected)[:, :4])


@pytest.mark.threads
def test_tables_do_not_depend_on_threads(rng):
    M = rp.PoincareBall(5)
    P, Q = M.random_point(400, rng=rng), M.random_point(3000, rng=rng)
    results = []
    for count in (1, 3):
        with rp.limit_threads(count):
            results.append([M.pairwise_dist(P, Q), *M.nearest(P, Q, 5)])
    for one, three in zip(*results, strict=True):
        assert_array_equal(one, three)


@pytest.mark.memory
@pytest.mark.parametrize("sets", ["data, data[:1000]", "data[:1000], data"])
def test_nearest_never_holds_the_table(sets):
    setup = "data = np.random.default_rng(0).standard_normal((300_000, 10))"
    assert extra_memory(setup, f"rp.Euclidean(10).nearest({sets})") < 0.5
