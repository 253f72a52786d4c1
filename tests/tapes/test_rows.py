"""Traced functions that are applied to the rows of a table of sites."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import graphs

E = rp.Euclidean


@pytest.mark.core
@pytest.mark.parametrize("base", [E(), E(2), rp.Sphere(3), rp.SPD(2), rp.Poses(2)], ids=repr)
@pytest.mark.parametrize("sites", [3, 40])
def test_rows_equal_the_loop_written_out(base, sites, rng):
    M, rows = rp.Power(base, sites), rng.integers(sites, size=(sites + 7, 3))  # with repeats
    targets, y = base.random_point(sites, rng=rng), rng.random(len(rows))

    def factor(a, b, c, y):
        return 0.1 * (np.sin(np.sum(a * b)) * y + (np.sum(c * c) - y) ** 2 / 50)

    def whole(x):
        return sum(factor(*x[row], own) for row, own in zip(rows, y, strict=True))

    f, g = rp.Function.from_numpy(factor, data=y, on=rows), rp.Function.from_numpy(whole)
    stacked = rp.Function.from_numpy(lambda x, y: factor(*x, y), data=y, on=rows)
    assert_allclose([each.value(M, targets) for each in (f, stacked)], whole(targets), rtol=1e-12)
    assert_allclose(f.grad(M, targets), g.grad(M, targets), atol=1e-11)
    near = 5 * rp.SquaredDistances([targets])
    expected = rp.newton(M, g + near, targets)
    for solve in rp.newton, rp.trust_regions, rp.quasi_newton:
        assert_allclose(solve(M, f + near, targets).x, expected.x, atol=1e-6)
    assert rp.newton(M, f + near, targets).nit <= expected.nit + 1


@pytest.mark.parametrize("solve", [rp.newton, rp.augmented_lagrangian])
def test_kinks_within_rows(solve, rng):
    cp = pytest.importorskip("cvxpy")
    rows, y = rng.integers(12, size=(20, 2)), rng.standard_normal((12, 3))
    kinks = rp.Function.from_numpy(
        lambda a, b: np.linalg.norm(a - b) + np.max(a + 2 * b) + abs(a[0] - b[1]), on=rows
    )
    result = solve(rp.Power(E(3), 12), 0.2 * kinks + rp.SquaredDistances([y]), y)
    x = cp.Variable((12, 3))
    cost = sum(
        cp.norm(x[i] - x[j]) + cp.max(x[i] + 2 * x[j]) + cp.abs(x[i, 0] - x[j, 1]) for i, j in rows
    )
    best = cp.Problem(cp.Minimize(0.2 * cost + cp.sum_squares(x - y) / 2)).solve(cp.CLARABEL)
    assert_allclose(result.fun, best, rtol=1e-6)


@pytest.mark.threads
@pytest.mark.parametrize("sites", [4, 3000])
def test_a_batch_of_graphs(sites, rng):
    M, chain = rp.Power(E(2), sites), np.arange(sites - 1)[:, None] + [0, 1]
    y = rng.standard_normal((5, sites - 1, 2))

    def solve(data, **keywords):
        F = rp.Map.from_numpy(
            lambda a, b, y: b - np.sin(a) / 2 - y, data=data, on=chain, **keywords
        )
        return rp.minimize(
            M, rp.Composed(rp.Huber(1.0, rows=True), F) + rp.Squares(0.1), np.zeros(M.shape)
        ).x

    batch = solve(y, batch_ndim=1)
    with rp.limit_threads(1):
        assert_array_equal(batch[3], solve(y[3]))


def test_a_smoothing_spline_of_rotations(rng):
    M, f, noisy = graphs.rotation_spline(300, rng)
    result, R = rp.minimize(M, f, noisy), rp.Rotations()

    def cost(x):
        bends = R.log(x[1:-1], x[:-2]) + R.log(x[1:-1], x[2:])
        return np.sum(R.dist(x, noisy) ** 2) + 1e4 * np.sum(bends**2)

    assert result.solvers == ("newton",)
    assert result.nit <= 10
    assert_allclose(result.fun, cost(result.x))
    for v in 1e-6 * M.random_tangent(result.x, 5, rng=rng):
        assert abs(cost(M.exp(result.x, v)) - cost(M.exp(result.x, -v))) < 1e-10


@pytest.mark.parametrize(("sensors", "unit"), [(60, 1.0), (600, 1e4)])
def test_sensors_from_ranges_with_a_free_gauge(sensors, unit, rng):
    truth = unit * rng.random((sensors, 2))
    nearest = E(2).nearest(truth, truth, 17)[1][:, 1:]
    pairs = np.stack([np.arange(sensors).repeat(16), nearest.ravel()], -1)
    ranges = E(2).dist(*truth[pairs.T])
    is_wrong = rng.random(len(pairs)) < 0.03
    given = ranges * np.where(is_wrong, 1.5, 1)
    f = rp.Function.from_numpy(lambda a, b, r: abs(np.linalg.norm(a - b) - r), data=given, on=pairs)
    start = truth + rng.normal(0, 0.1 * np.median(ranges), truth.shape)
    result = rp.minimize(rp.Power(E(2), sensors), f, start)
    assert result.success
    assert result.solvers == ("newton",)
    assert np.quantile(abs(E(2).dist(*result.x[pairs.T]) - ranges), 0.95) < 1e-7 * unit


def test_a_hyperbolic_embedding_of_a_tree(rng):
    H, depth = rp.Hyperbolic(2), np.log2(np.arange(1, 64)).astype(int)
    pairs = np.argwhere(np.tri(63, k=-1))
    a, b, hops = pairs[:, 0] + 1, pairs[:, 1] + 1, np.zeros(len(pairs))
    while (a != b).any():
        hops += a != b
        a, b = np.where(a > b, a // 2, a), np.where(b > a, b // 2, b)
    angle = 2 * np.pi * (np.arange(1, 64) + 0.5) / 2.0**depth
    start = rp.from_tangent_features(
        H, depth[:, None] * np.c_[np.cos(angle), np.sin(angle)], [0, 0, 1.0]
    )
    f = rp.Function.from_numpy(
        lambda p, q, d: (H.dist(p, q) / d - 1) ** 2, data=1.5 * hops, on=pairs
    )
    result = rp.minimize(rp.Power(H, 63), f, start)

    def cost(x):
        return np.sum((H.dist(*x[pairs.T]) / (1.5 * hops) - 1) ** 2)

    assert result.success
    assert result.solvers == ("newton",)
    assert_allclose(result.fun, cost(result.x))
    assert result.fun < 0.1**2 * len(pairs)
    for v in 1e-4 * H.random_tangent(result.x, (5, 63), rng=rng):
        assert cost(H.exp(result.x, v)) >= result.fun


def test_rows_on_a_factor_of_a_product():
    M = rp.Product(E(), rp.Power(E(), 2, 2))
    f = rp.Function.from_numpy(
        lambda a, y: (a - y) ** 2, data=[1.0, 2, 3, 4], on=[[3], [2], [1], [0]]
    )
    result = rp.minimize(M, rp.OnFactor(1, f) + rp.OnFactor(0, rp.Squares()), np.ones(5))
    assert_allclose(result.x, [0, 4, 3, 2, 1], atol=1e-8)


@pytest.mark.parametrize(
    ("M", "keywords", "message"),
    [
        (E(3), {"on": [[0]]}, "sites of a Power"),
        (rp.Power(E(), 3), {"on": [[0], [3]]}, r"on\[1\] is \[3\].*from 0 to 2"),
        (rp.Power(E(), 3), {"on": [[-1]]}, r"on\[0\] is \[-1\]"),
        (rp.Power(E(), 3), {"on": [0, 1]}, r"shape \(rows, k\)"),
        (rp.Power(E(), 3), {"on": [[0.0]]}, "integers"),
        (rp.Power(E(), 3), {"on": [[0], [1]], "data": np.ones(3)}, "2 rows"),
    ],
)
def test_bad_tables(M, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rp.Function.from_numpy(lambda a, *_: a**2, **keywords).value(M, np.zeros(3))
