"""Composite, constrained and large smooth objectives."""

from functools import partial

import numpy as np

import rprox as rp

from benchmarks import composites, programs, traced
from benchmarks.objectives import graph_problems
from benchmarks.releases import needs


class Composites:
    params = (
        [
            "hyperplane",
            "robust_subspace",
            "nonnegative_eigenvector",
            "fair_directions",
            "compressed_modes",
        ],
    )
    param_names = ("problem",)

    def setup(self, name: str) -> None:
        needs("0.3.0")
        problem = getattr(composites, name)(np.random.default_rng(0))
        self.solve = partial(rp.augmented_lagrangian, problem.M, problem.f, problem.x0)

    def time_solve(self, _: str) -> None:
        self.solve()

    def track_evaluations(self, _: str) -> int:
        return self.solve().nfev

    track_evaluations.unit = "evaluations"


class LargeSmooth:
    params = (["Sphere", "Grassmann", "Stiefel", "Oblique"], ["quasi_newton", "trust_regions"])
    param_names = ("manifold", "solver")

    def setup(self, name: str, solver: str) -> None:
        needs("0.2.0" if solver == "quasi_newton" else "0.3.0")
        problem = next(p for p in graph_problems(0) if type(p.M).__name__ == name)
        self.solve = partial(getattr(rp, solver), problem.M, problem.f, problem.x0, tol=1e-3)

    def time_solve(self, *_: str) -> None:
        self.solve()


class Newton:
    params = (["isotonic", "trend", "spline"],)
    param_names = ("problem",)

    def setup(self, name: str) -> None:
        needs("0.4.0")
        rng = np.random.default_rng(0)
        if name == "spline":
            self.solve = partial(rp.minimize, *programs.sphere_spline(rng)[:3])
        else:
            h, order = (rp.Bounds(0), 1) if name == "isotonic" else (rp.L1(50.0), 2)
            self.solve = programs.signal_fit(programs.rising_signal(rng, 30_000), h, order)

    def time_solve(self, _: str) -> None:
        self.solve()

    def track_steps(self, _: str) -> int:
        return self.solve().nit

    track_steps.unit = "steps"


class TracedBatches:
    params = (["squares", "l1", "huber", "scan", "tyler", "linear"],)
    param_names = ("problem",)

    def setup(self, name: str) -> None:
        needs("0.4.0")
        rng = np.random.default_rng(0)
        if name == "scan":
            scan = rp.datasets.load_dwi()
            self.solve = partial(traced.fit_scan, scan, scan.signals.reshape(1000, -1))
        elif name == "tyler":
            self.solve = partial(traced.fit_tyler, traced.heavy_tailed(rng, 500))
        elif name == "linear":
            self.solve = partial(rp.minimize, *traced.linear_l1_fits(rng, 2000))
        else:
            self.solve = partial(traced.fit_tensors, *traced.tensor_signals(rng, 5000), name)

    def time_solve(self, _: str) -> None:
        self.solve()
