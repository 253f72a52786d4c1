"""Pose graphs, and factors on the rows of a table."""

from functools import partial

import rprox as rp

from benchmarks.releases import needs


class Synchronize:
    params = ([2, 3], [0.0, 0.3])
    param_names = ("dimensions", "false closures")

    def setup(self, n: int, false: float) -> None:
        needs("0.4.0")
        graph = rp.datasets.make_pose_graph(2000, n, noise=0.005, false=false, rng=0)
        robust = {"loss": rp.GemanMcClure(4.9), "trusted": graph.is_odometry} if false else {}
        self.solve = partial(
            rp.synchronize, rp.Poses(n), *graph[:2], weights=graph.weights, **robust
        )

    def time_solve(self, *_: object) -> None:
        self.solve()


class RotationSpline:
    params = ([1000, 10_000],)
    param_names = ("knots",)

    def setup(self, knots: int) -> None:
        needs("0.4.0")
        from benchmarks.graphs import rotation_spline

        self.solve = partial(rp.minimize, *rotation_spline(knots, 0))

    def time_solve(self, _: int) -> None:
        self.solve()
