"""Time, iterations and evaluations of every solver."""

from collections.abc import Callable
from functools import partial

import numpy as np

import rprox as rp


def problems() -> dict[str, Callable[[], rp.Result]]:
    tensors, plane = rp.datasets.load_dti(), rp.datasets.make_sparse_mean(2, rng=0)
    H, (points, x0) = rp.Hyperbolic(100), rp.datasets.make_sparse_mean(100, rng=0)
    g, few = rp.SquaredDistances(points), rp.stop.MaxIter(20)
    S, large = rp.SPD(55), rp.datasets.make_spd(55, 20, rng=0)
    return {
        "mean, size 55": partial(rp.mean, S, large),
        "sparse mean": partial(rp.mean, H, points, penalty=rp.L1(0.5)),
        "median, hyperbolic": partial(rp.median, H, points),
        "gradient_descent": partial(
            rp.gradient_descent,
            rp.PositiveOrthant(100),
            rp.problems.Problem1(3.77, 8.17, 11.1, 5.92),
            np.linspace(1, 20, 100),
        ),
        "projected_gradient": partial(rp.projected_gradient, H, g, rp.Ball(x0, 0.1), x0),
        "proximal_bundle": partial(rp.proximal_bundle, S, rp.Distances(large), large[0], tol=1e-4),
        "subgradient_descent": partial(
            rp.subgradient_descent, H, g + rp.L1(0.5), x0, step=rp.steps.Diminishing(0.1), stop=few
        ),
        "cyclic_proximal_point": partial(rp.cyclic_proximal_point, H, g + rp.L1(0.5), x0, stop=few),
        "cyclic_proximal_point, plane": partial(
            rp.mean, rp.Hyperbolic(2), plane.points, penalty=rp.L1(0.5), method="cppa", stop=few
        ),
        "denoise_tv, signal": partial(
            rp.denoise_tv, rp.Hyperbolic(2), rp.datasets.load_h2_signal(), 0.5
        ),
        "denoise_tv, tensors": partial(rp.denoise_tv, rp.SPD(3), tensors, 0.3),
        "sparse_pca": partial(rp.sparse_pca, rp.datasets.make_sparse_pca(300, rng=0), 5, 0.5),
    }


class Solvers:
    params = (list(problems()),)
    param_names = ("problem",)

    def setup(self, name: str) -> None:
        self.solve = problems()[name]

    def time_solve(self, _: str) -> None:
        self.solve()

    def track_iterations(self, _: str) -> int:
        return self.solve().nit

    def track_evaluations(self, _: str) -> int:
        return self.solve().nfev

    track_iterations.unit = "iterations"
    track_evaluations.unit = "evaluations"
