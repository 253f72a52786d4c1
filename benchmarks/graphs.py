"""Pose graphs and rotations, against GTSAM and pycolmap: ``python -m benchmarks.graphs``."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import rprox as rp

from benchmarks.harness import EXTRA_DATA, describe_run, duration, race, ratio, table
from benchmarks.reference import Array
from benchmarks.workloads import SEED

# The least sums of squared errors, which are twice our cost.
OPTIMA = {
    "CSAIL": 31.703716,
    "intel": 52.348227,
    "manhattan": 6431.3914,
    "kitti_00": 125.69351,
    "city10000": 638.62462,
    "parking-garage": 1.2625244,
    "sphere2500": 1687.0058,
    "torus3D": 24227.046,
    "cubicle": 717.12599,
}


class Graph(NamedTuple):
    M: Any
    edges: Array
    relative: Array
    weights: Array | None

    def solve(self, **keywords: Any) -> rp.Result:
        return rp.synchronize(*self[:3], weights=self.weights, **keywords)


def load(name: str) -> Graph:
    from scipy.spatial.transform import Rotation

    data = np.load(EXTRA_DATA / "graphs" / f"{name}.npz")
    if "angles" in data:
        turns = Rotation.from_rotvec(np.outer(data["angles"], [0, 0, 1])).as_matrix()[:, :2, :2]
    else:
        turns = Rotation.from_quat(data["quaternions"]).as_matrix()
    if "translations" not in data:
        return Graph(rp.Rotations(), data["edges"], turns, None)
    d = turns.shape[-1]
    relative = np.tile(np.eye(d + 1), (len(turns), 1, 1))
    relative[:, :d, :d], relative[:, :d, d] = turns, data["translations"]
    return Graph(rp.Poses(d), data["edges"], relative, data["weights"])


def with_false_closures(
    graph: Graph, share: float, rng: np.random.Generator
) -> tuple[Graph, Array]:
    """Make that share of the closures false. Also returns the edges between consecutive poses."""
    M, edges, relative, weights = graph
    is_odometry = abs(edges[:, 1].astype(int) - edges[:, 0]) == 1
    count = round(np.count_nonzero(~is_odometry) * share / (1 - share))
    ends = np.array([rng.choice(edges.max() + 1, 2, replace=False) for _ in range(count)])
    false = M.random_point(count, rng=rng)
    false[:, :-1, -1] = rng.uniform(-1, 1, (count, M.n))
    added = ends, false, rng.choice(weights[~is_odometry], count), np.zeros(count, bool)
    *joined, trusted = map(
        np.concatenate, zip((edges, relative, weights, is_odometry), added, strict=True)
    )
    return Graph(M, *joined), trusted


def solve_robustly(graph: Graph, trusted: Array) -> rp.Result:
    return graph.solve(loss=rp.GemanMcClure(3.5 if graph.M.n == 2 else 4.9), trusted=trusted)


def position_error(x: Array, y: Array) -> float:
    """The RMS distance after the best rigid motion."""
    p, q = (each[:, :-1, -1] - each[:, :-1, -1].mean(axis=0) for each in (x, y))
    return float(
        np.sqrt(np.mean(np.sum((p @ rp.Rotations(p.shape[1]).project(p.T @ q) - q) ** 2, axis=1)))
    )


def median_angle(x: Array, truth: Array) -> float:
    """In degrees, after the best common rotation. Cameras without a truth are left out."""
    M, known = rp.Rotations(), ~np.isnan(truth).any(axis=(1, 2))
    turn = rp.median(M, truth[known] @ x[known].swapaxes(1, 2)).x
    return float(np.degrees(np.median(M.dist(turn @ x[known], truth[known]))))


def ellis_truth() -> Array:
    from scipy.spatial.transform import Rotation

    truth = np.load(EXTRA_DATA / "graphs" / "ellis_island.npz")["truth"]
    known = ~np.isnan(truth).any(axis=1)
    matrices = np.full((len(truth), 3, 3), np.nan)
    matrices[known] = Rotation.from_quat(truth[known]).as_matrix()
    return matrices


def gtsam_solver(graph: Graph, start: Array, trusted: Array | None = None) -> Callable[[], Any]:
    """Levenberg and Marquardt's method, or with `trusted` graduated non-convexity."""
    import gtsam

    M, factors, values = graph.M, gtsam.NonlinearFactorGraph(), gtsam.Values()
    if M.n == 2:
        between, prior = gtsam.BetweenFactorPose2, gtsam.PriorFactorPose2
        precisions = graph.weights[:, [1, 1, 0]]
    else:
        between, prior = gtsam.BetweenFactorPose3, gtsam.PriorFactorPose3
        precisions = graph.weights.repeat(3, axis=1)

    def pose(m: Array) -> Any:
        return gtsam.Pose2(*m[:2, 2], np.arctan2(m[1, 0], m[0, 0])) if M.n == 2 else gtsam.Pose3(m)

    for (i, j), m, own in zip(graph.edges.tolist(), graph.relative, precisions, strict=True):
        factors.add(between(i, j, pose(m), gtsam.noiseModel.Diagonal.Precisions(own)))
    factors.add(prior(0, pose(start[0]), gtsam.noiseModel.Diagonal.Precisions(precisions.max(0))))
    for k, m in enumerate(start):
        values.insert(k, pose(m))
    if trusted is None:
        return lambda: gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    settings = gtsam.GncLMParams()
    settings.setKnownInliers([*np.flatnonzero(trusted).tolist(), len(trusted)])
    return lambda: gtsam.GncLMOptimizer(factors, values, settings).optimize()


def colmap_solver(graph: Graph) -> Callable[[], Array]:
    """Its rotations take the world to the cameras, and so are the inverses of ours."""
    import pycolmap

    pycolmap.logging.minloglevel = 2
    pairs, scene = pycolmap.PoseGraph(), pycolmap.Reconstruction()
    scene.add_camera_with_trivial_rig(pycolmap.Camera.create_from_model_name(1, "PINHOLE", 1, 2, 2))
    ids = range(1, int(graph.edges.max()) + 2)
    for k in ids:
        scene.add_image_with_trivial_frame(pycolmap.Image(name=str(k), camera_id=1, image_id=k))
    for (i, j), m in zip(graph.edges.tolist(), graph.relative, strict=True):
        edge = pycolmap.PoseGraphEdge()
        edge.cam2_from_cam1 = pycolmap.Rigid3d(pycolmap.Rotation3d(m.T), np.zeros(3))
        edge.num_matches = 100
        pairs.add_edge(i + 1, j + 1, edge)
    options = pycolmap.RotationEstimatorOptions(max_rotation_error_deg=0, random_seed=0)

    def solve() -> Array:
        own = pycolmap.Reconstruction(scene)
        pycolmap.run_rotation_averaging(options, pairs, own, [])
        return np.array([own.image(k).cam_from_world().rotation.matrix().T for k in ids])

    return solve


def rotation_row() -> list[object]:
    graph, truth = load("ellis_island"), ellis_truth()
    ours = partial(graph.solve, loss=rp.GemanMcClure(np.radians(5)))
    (fast, result), (slow, other) = race(ours, colmap_solver(graph), rounds=3)
    assert result.success
    errors = " / ".join(f"{median_angle(x, truth):.2f}°" for x in (result.x, other))
    return ["ellis_island", errors, duration(fast), duration(slow), ratio(slow, fast)]


def rotation_spline(
    knots: int, seed: Any, stiffness: float = 1e4
) -> tuple[rp.Manifold, rp.Term, Array]:
    M, t, sites = rp.Rotations(), np.arange(knots)[:, None] / 100, np.arange(knots)[:, None]
    clean = rp.from_tangent_features(M, np.sin(t * [1, 1.7, 0.6]), np.eye(3))
    noisy = M.exp(clean, 0.1 * M.random_tangent(clean, rng=seed))
    fit = rp.Function.from_numpy(lambda a, y: M.dist(a, y) ** 2, data=noisy, on=sites)
    bend = rp.Function.from_numpy(
        lambda a, b, c: np.sum((M.log(b, a) + M.log(b, c)) ** 2), on=sites[:-2] + np.arange(3)
    )
    return rp.Power(M, knots), fit + stiffness * bend, noisy


def spline_rows() -> Iterator[list[object]]:
    counts = 1000, 10_000, 100_000
    calls = [lambda knots=knots: rp.minimize(*splines[knots]) for knots in counts]
    splines = {knots: rotation_spline(knots, SEED) for knots in counts}
    for knots, (seconds, result) in zip(counts, race(*calls, rounds=2), strict=True):
        assert result.success
        yield [f"{knots:,}", result.nit, duration(seconds)]


def linear_start(graph: Graph, **keywords: Any) -> Array:
    return graph.solve(stop=rp.stop.MaxIter(0), **keywords).x


def pose_rows() -> Iterator[list[object]]:
    ratios = {}
    for name, optimum in OPTIMA.items():
        graph = load(name)
        (fast, result), (slow, _) = race(
            graph.solve, gtsam_solver(graph, linear_start(graph)), rounds=2
        )
        assert result.is_global
        assert abs(2 * result.fun / optimum - 1) < 1e-6
        ratios[name] = slow / fast, graph.M.n == 3
        sizes = f"{len(result.x):,}", f"{len(graph.edges):,}"
        yield [name, *sizes, result.nit, duration(fast), duration(slow), ratio(slow, fast)]
    gains, in_space = np.array(list(ratios.values())).T
    for name, own in ("geometric mean", gains), ("of those in space", gains[in_space > 0]):
        yield [name, *[""] * 5, ratio(np.exp(np.log(own).mean()), 1)]


def false_closure_rows(rng: np.random.Generator) -> Iterator[list[object]]:
    cases = [(name, share) for name in ("intel", "CSAIL") for share in (0.1, 0.3)]
    for name, share in [*cases, ("sphere2500", 0.1), ("manhattan", 0.1), ("parking-garage", 0.1)]:
        clean = load(name)
        graph, trusted = with_false_closures(clean, share, rng)
        calls = [partial(solve_robustly, graph, trusted)]
        if (name, share) in cases:
            calls.append(
                gtsam_solver(graph, linear_start(graph, loss=rp.L1(), trusted=trusted), trusted)
            )
        (fast, result), *others = race(*calls, rounds=1)
        error = f"{position_error(result.x, clean.solve().x):.3f} m"
        peer = [duration(others[0][0]), ratio(others[0][0], fast)] if others else ["", ""]
        yield [f"{name}, {share:.0%}", error, result.success, duration(fast), *peer]


if __name__ == "__main__":
    describe_run()
    table(["knots of a spline of rotations", "steps", "time"], spline_rows())
    if not (EXTRA_DATA / "graphs").exists():
        raise SystemExit(
            f"The real graphs are not distributed with rprox; put them in {EXTRA_DATA / 'graphs'}."
        )
    table(["graph", "poses", "edges", "steps", "rprox", "GTSAM", "times faster"], pose_rows())
    header = [
        "false closures",
        "from the clean answer",
        "success",
        "rprox",
        "GTSAM's GNC",
        "times faster",
    ]
    table(header, false_closure_rows(np.random.default_rng(SEED)))
    table(["view graph", "median errors", "rprox", "pycolmap", "times faster"], [rotation_row()])
