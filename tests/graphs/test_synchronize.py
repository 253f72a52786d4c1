"""Rotation averaging and pose graphs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from benchmarks import graphs
from benchmarks.harness import EXTRA_DATA
from cases import seeds

GROUPS = [rp.Rotations(2), rp.Rotations(), rp.Poses(2), rp.Poses()]
every_group = pytest.mark.parametrize("M", GROUPS, ids=repr)
real_graphs = pytest.mark.skipif(
    not (EXTRA_DATA / "graphs").exists(), reason="the graphs are not distributed with rprox"
)


def sparse_graph(M, nodes, extra, rng, noise=0.0):
    """A random tree and further edges, which may repeat or be loops."""
    truth = M.random_point(nodes, rng=rng)
    truth = M.project(np.linalg.inv(truth[0]) @ truth)
    tree = np.stack([rng.integers(np.arange(1, nodes)), np.arange(1, nodes)], -1)
    edges = rng.permuted(np.concatenate([tree, rng.integers(nodes, size=(extra, 2))]), axis=1)
    exact = M.project(np.linalg.inv(truth[edges[:, 0]]) @ truth[edges[:, 1]])
    return edges, M.exp(exact, noise * M.random_tangent(exact, rng=rng)), truth


def errors(M, x, edges, relative, weights):
    gap, d = (x[edges[:, 1]] - x[edges[:, 0]] @ relative) ** 2, M.n
    return np.sqrt(
        weights[:, 0] * gap[:, :d, :d].sum((1, 2)) / 2 + weights[:, 1] * gap[:, :d, d:].sum((1, 2))
    )


@pytest.mark.core
@given(seeds, st.sampled_from(GROUPS), st.integers(2, 150), st.integers(0, 20))
def test_without_noise_it_is_exact(seed, M, nodes, extra):
    edges, relative, truth = sparse_graph(M, nodes, extra, np.random.default_rng(seed))
    result = rp.synchronize(M, edges, relative)
    assert result.is_global
    assert_allclose(result.x, truth, atol=1e-9)
    assert_array_equal(result.x[0], np.eye(len(truth[0])))


@pytest.mark.core
@every_group
@pytest.mark.parametrize(
    ("loss", "formula"),
    [
        (None, lambda e: e**2 / 2),
        (rp.L1(2.0), lambda e: 2 * e),
        (rp.Huber(0.2), lambda e: np.where(e < 0.2, e**2 / 2, 0.2 * (e - 0.1))),
        (rp.Cauchy(0.3), lambda e: 0.045 * np.log1p(e**2 / 0.09)),
        (rp.GemanMcClure(0.3), lambda e: e**2 / 2 / (1 + e**2 / 0.09)),
    ],
)
def test_no_nearby_point_costs_less(M, loss, formula, rng):
    edges, relative, _ = sparse_graph(M, 40, 150, rng, noise=0.05)
    relative[-15:] = M.random_point(15, rng=rng)
    weights, trusted = rng.uniform(0.5, 2, (len(edges), 2)), np.arange(len(edges)) < 10
    given = weights if isinstance(M, rp.Poses) else weights[:, 0]
    result = rp.synchronize(M, edges, relative, weights=given, loss=loss, trusted=trusted)

    def cost(x):
        e = errors(M, x, edges, relative, weights)
        return np.where(trusted, e**2 / 2, formula(e)).sum()

    assert result.success
    assert_allclose(result.fun, cost(result.x), rtol=1e-10)
    assert loss is None or not result.is_global
    for v in 1e-5 * M.random_tangent(result.x, (10, 40), rng=rng):
        assert min(cost(M.exp(result.x, v)), cost(M.exp(result.x, -v))) >= result.fun - 1e-10


@pytest.mark.parametrize("M", [rp.Circle(), rp.Rotations(2), rp.Poses(2), rp.Rotations()], ids=repr)
def test_the_certificate_refuses_a_ring_with_a_twist(M):
    angles = 2 * np.pi * np.arange(30) / 30
    edges = np.stack([np.arange(30), np.arange(1, 31) % 30], -1)
    if isinstance(M, rp.Circle):
        still, twisted = np.zeros(30), angles
    else:
        still = np.tile(np.eye(M.shape[0]), (30, 1, 1))
        twisted, (c, s) = still.copy(), (np.cos(angles), np.sin(angles))
        twisted[:, :2, :2] = np.moveaxis([[c, -s], [s, c]], -1, 0)
    stuck = rp.synchronize(M, edges, still, x0=twisted)
    assert stuck.success
    assert not stuck.is_global
    assert "certificate fails" in stuck.message
    assert_allclose(stuck.fun, 30 * (1 - np.cos(angles[1])))
    best = rp.synchronize(M, edges, still)
    assert best.is_global
    assert best.fun < 1e-20


def test_an_unconverged_point_is_not_certified(rng):
    edges, relative, _ = sparse_graph(rp.Poses(), 50, 100, rng, noise=0.2)
    early = rp.synchronize(rp.Poses(), edges, relative, stop=rp.stop.CostChange(1e9))
    best = rp.synchronize(rp.Poses(), edges, relative)
    assert early.fun > (1 + 1e-5) * best.fun
    assert (early.success, early.is_global, best.is_global) == (True, False, True)


@pytest.mark.parametrize(("length", "weight"), [(1e-6, 1e-9), (1e6, 1e9), (1e3, 1)])
@pytest.mark.parametrize("n", [2, 3])
def test_units_do_not_matter(n, length, weight):
    M, (edges, relative, weights, *_) = rp.Poses(n), rp.datasets.make_pose_graph(200, n, rng=1)
    plain = rp.synchronize(M, edges, relative, weights=weights)
    relative[:, :n, n] *= length
    other = rp.synchronize(M, edges, relative, weights=weight * weights * [1, length**-2])
    other.x[:, :n, n] /= length
    assert other.is_global
    assert_allclose(other.x, plain.x, atol=1e-5)


@pytest.mark.parametrize("step", [0.0, 1.0])
def test_poses_on_a_line_or_in_one_place(step, rng):
    M, edges = rp.Poses(), np.argwhere(np.tri(12, k=-1))
    relative = np.tile(np.eye(4), (len(edges), 1, 1))
    relative[:, 0, 3] = step * (edges[:, 1] - edges[:, 0] + 0.1 * rng.standard_normal(len(edges)))
    assert rp.synchronize(M, edges, relative).is_global
    relative[:, :3, :3] = rp.from_tangent_features(
        rp.Rotations(), rng.normal(0, 0.05, (len(edges), 3)), np.eye(3)
    )
    assert rp.synchronize(M, edges, relative).is_global


@pytest.mark.threads
@pytest.mark.parametrize("nodes", [4, 60])
@pytest.mark.parametrize("loss", [None, rp.GemanMcClure(0.05)])
def test_a_batch_gets_the_bits_of_single_graphs(nodes, loss, rng):
    M = rp.Poses()
    edges, exact, _ = sparse_graph(M, nodes, 3 * nodes, rng)
    spread = np.reshape([0.01, 0.03, 0.1, 0.2, 0.05], (5, 1, 1, 1))
    relative = M.exp(exact, spread * M.random_tangent(exact, (5, len(edges)), rng=rng))
    batch = rp.synchronize(M, edges, relative, loss=loss)
    for k in range(5):
        alone = rp.synchronize(M, edges, relative[k], loss=loss, threads=1)
        assert_array_equal(batch.x[k], alone.x)
        assert batch.is_global[k] == alone.is_global == (loss is None)


@pytest.mark.threads
def test_threads_do_not_change_a_large_factor(rng):
    edges, relative, _ = sparse_graph(rp.Poses(), 400, 900, rng, noise=0.02)
    one, two = (rp.synchronize(rp.Poses(), edges, relative, threads=k) for k in (1, 2))
    assert two.is_global
    assert_array_equal(one.x, two.x)


@pytest.mark.parametrize("n", [2, 3])
def test_false_closures_of_a_simulated_robot(n, rng):
    M, graph = rp.Poses(n), rp.datasets.make_pose_graph(n=n, noise=0.01, false=0.3, rng=rng)
    real = ~graph.is_false
    clean = rp.synchronize(M, graph.edges[real], graph.relative[real], weights=graph.weights[real])
    found = graphs.solve_robustly(graphs.Graph(M, *graph[:3]), graph.is_odometry)
    assert found.success
    assert graphs.position_error(found.x, clean.x) < 0.05
    assert_array_equal(errors(M, found.x, *graph[:3]) > 10, graph.is_false)


def test_a_callback_sees_the_answers_own_form():
    seen = []
    result = rp.synchronize(
        rp.Circle(360),
        [[0, 1], [1, 2], [2, 0]],
        [100, 130, 160],
        callback=lambda s: seen.append(s.x),
        history=True,
    )
    assert_allclose(result.x, [0, 90, -150], atol=1e-6)
    assert seen
    assert all(x.shape == (3,) and x[0] == 0 for x in seen)
    assert len(result.history.fun) == result.nit + 1


TRIANGLE, EYES = [[0, 1], [1, 2], [2, 0]], np.tile(np.eye(3), (3, 1, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"edges": [[0, 1], [1, 2], [3, 4]]},
            "2 components, of sizes 3 with node 0, 2 with node 3",
        ),
        ({"edges": [[0, 1], [1, 3], [3, 0]]}, "1 with node 2"),
        ({"weights": [1, 0, 0]}, "of positive weights leave 2 components"),
        ({"edges": [[0, 1], [1, -2], [2, 0]]}, r"edges\[1\] is \[1, -2\]"),
        ({"edges": [[0, 1], [1, 2], [2, 10**12]]}, r"edges\[2\].*return_inverse"),
        ({"edges": np.array(TRIANGLE, float)}, "integers"),
        ({"edges": [[0, 1, 2]] * 3}, r"\(rows, 2\)"),
        ({"weights": [1, -1, 1]}, r"weights\[1\] is -1"),
        ({"weights": [1, 1, np.nan]}, r"weights\[2\] is nan"),
        ({"weights": np.ones((3, 2))}, r"weights must have shape \(..., 3\)"),
        ({"relative": EYES * [[[1]], [[1]], [[np.nan]]]}, r"relative\[2\].*non-finite"),
        ({"relative": EYES * [[[1]], [[-1]], [[1]]]}, r"relative\[1\].*reflection"),
        ({"relative": EYES[:2]}, "3 edges, but relative has 2"),
        ({"relative": np.tile(np.eye(4), (3, 1, 1))}, r"Poses\(3\)"),
        ({"x0": EYES[:2]}, "3 nodes, but x0 has 2"),
        ({"trusted": [0, 1]}, "a bool for each of the 3 edges"),
        ({"loss": rp.Max()}, "loss must be"),
        ({"M": rp.Sphere(3)}, "on=edges"),
    ],
)
def test_errors_name_the_edge_or_the_components(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rp.synchronize(**{"M": rp.Rotations(), "edges": TRIANGLE, "relative": EYES} | changes)


@real_graphs
@pytest.mark.slow
@pytest.mark.parametrize(("name", "optimum"), graphs.OPTIMA.items())
def test_the_standard_pose_graphs(name, optimum):
    result = graphs.load(name).solve()
    assert result.is_global
    assert_allclose(2 * result.fun, optimum, rtol=1e-6)


@real_graphs
@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "degrees"), [(rp.L1(), 0.8), (rp.GemanMcClure(np.radians(5)), 0.6)]
)
def test_a_real_view_graph(loss, degrees):
    result = graphs.load("ellis_island").solve(loss=loss)
    assert result.success
    assert graphs.median_angle(result.x, graphs.ellis_truth()) <= degrees


@real_graphs
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share", "draws"),
    [
        ("intel", 0.1, 10),
        ("intel", 0.3, 10),
        ("CSAIL", 0.1, 10),
        ("CSAIL", 0.3, 10),
        ("sphere2500", 0.1, 1),
    ],
)
def test_false_closures_in_real_graphs(name, share, draws, rng):
    """Now and then a false closure happens to fit. Then even the clean answer slides away."""
    clean, misses = graphs.load(name), 0
    truth, loss = clean.solve().x, rp.GemanMcClure(3.5 if clean.M.n == 2 else 4.9)
    for _ in range(draws):
        graph, trusted = graphs.with_false_closures(clean, share, rng)
        result = graphs.solve_robustly(graph, trusted)
        assert result.success
        if (distance := graphs.position_error(result.x, truth)) > 0.05:
            nearest = graph.solve(loss=loss, trusted=trusted, x0=truth)
            assert result.fun <= nearest.fun + 1e-6
            assert distance < 0.5
            misses += 1
    assert misses <= 0.3 * draws
