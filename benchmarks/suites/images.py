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


class Inpainting:
    params = ([1e-2, 1e-8],)
    param_names = ("alpha",)

    def setup(self, alpha: float) -> None:
        needs("0.4.0")
        weights = np.ones((192, 192))
        weights[60:130, 50:140] = 0
        self.solve = partial(rp.denoise_tv, rp.Euclidean(), patches(), alpha, weights=weights)

    def time_solve(self, _: float) -> None:
        self.solve()


class DataTerms:
    params = (["tensors", "numbers", "directions"],)
    param_names = ("problem",)

    def setup(self, name: str) -> None:
        needs("0.4.0")
        from benchmarks import inverse

        rng = np.random.default_rng(SEED)
        if name == "tensors":
            self.solve = partial(inverse.fit_tensors, *inverse.tensor_image(48, rng), 0.05)
            return
        is_flat = name == "numbers"
        M = rp.Power(rp.Euclidean() if is_flat else rp.Sphere(3), 32, 32)
        g, seen = inverse.blurred((inverse.shapes if is_flat else inverse.direction_image)(32), rng)
        self.solve = partial(rp.proximal_gradient, M, g, rp.TotalVariation(0.005), M.project(seen))

    def time_solve(self, _: str) -> None:
        self.solve()

    def track_steps(self, _: str) -> int:
        return self.solve().nit

    track_steps.unit = "steps"
