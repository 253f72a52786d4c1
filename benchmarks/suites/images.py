"""The models of total variation."""

from functools import partial

import numpy as np

import rprox as rp

from benchmarks.releases import needs
from benchmarks.workloads import SEED, directions, fringes


def patches(*channels: int) -> np.ndarray:
    rng = np.random.default_rng(SEED)
    levels = rng.random((8, 8, *channels)).repeat(24, axis=0).repeat(24, axis=1)
    return levels + 0.1 * rng.standard_normal(levels.shape)


def brain(alpha: float, **options: object) -> partial[rp.Result]:
    M, data = rp.SPD(3), rp.datasets.make_brain((88, 88, 1), rng=SEED)
    return partial(rp.denoise_tv, M, data, alpha, mask=M.contains(data), **options)


PROBLEMS = {
    "grey": lambda: partial(rp.denoise_tv, rp.Euclidean(), patches(), 0.1),
    "colour": lambda: partial(rp.denoise_tv, rp.Euclidean(3), patches(3), 0.1),
    "isotropic": lambda: partial(rp.denoise_tv, rp.Euclidean(), patches(), 0.1, isotropic=True),
    "phase": lambda: partial(rp.denoise_tv, rp.Circle(), fringes()[:200, :200], 0.5),
    "phase, beta": lambda: partial(
        rp.denoise_tv, rp.Circle(), fringes()[:200, :200], 0.25, beta=0.75
    ),
    "directions, beta": lambda: partial(
        rp.denoise_tv, rp.Sphere(3), directions(10**4), 0, beta=4.5
    ),
    "tensors": lambda: brain(0.1),
    "tensors, beta": lambda: brain(0.05, beta=0.1),
    "tensors, distance": lambda: brain(0.6, fidelity="distance"),
}
FIRST_RELEASES = dict.fromkeys(["grey", "colour", "phase", "tensors"], "0.2.0")


class Denoising:
    params = (list(PROBLEMS),)
    param_names = ("problem",)

    def setup(self, name: str) -> None:
        needs(FIRST_RELEASES.get(name, "0.3.0"))
        self.solve = PROBLEMS[name]()

    def time_solve(self, _: str) -> None:
        self.solve()

    def track_cost(self, _: str) -> float:
        return self.solve().fun

    track_cost.unit = "cost"
