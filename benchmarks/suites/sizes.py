"""The main calls, at the sizes that users have."""

import rprox as rp

from benchmarks.objectives import largest_distance, smooth_problems
from benchmarks.releases import needs
from benchmarks.workloads import (
    LARGE_MATRICES,
    MATRICES,
    embeddings,
    manifold_of,
    noisy_rotations,
    steps_in_noise,
    to_features,
    unit_columns,
)


class Centers:
    params = ([*MATRICES, *LARGE_MATRICES],)
    param_names = ("data",)

    def setup(self, name: str) -> None:
        needs("0.1.0" if "EMG" in name or "tensors" in name else "0.2.0")
        self.points = (MATRICES | LARGE_MATRICES)[name]()
        self.M = manifold_of(self.points)

    def time_mean(self, _: str) -> None:
        rp.mean(self.M, self.points)

    def time_median(self, _: str) -> None:
        rp.median(self.M, self.points)

    def track_passes(self, _: str) -> int:
        return rp.mean(self.M, self.points).nfev

    track_passes.unit = "passes"


class Tables:
    def setup(self) -> None:
        needs("0.2.0")
        self.M, self.P, self.Q = embeddings()
        self.covariances = rp.datasets.load_emg().covariances[:500]

    def time_hyperbolic(self) -> None:
        self.M.pairwise_dist(self.P, self.Q)

    def time_nearest(self) -> None:
        self.M.nearest(self.P, self.Q, 10)

    def time_covariances(self) -> None:
        rp.SPD(8).pairwise_dist(self.covariances)


class Signal:
    def setup(self) -> None:
        needs("0.2.0")
        self.signal = steps_in_noise()

    def time_denoise(self) -> None:
        rp.denoise_tv(rp.Euclidean(), self.signal, 2.0)


class Pipelines:
    def setup(self) -> None:
        needs("0.2.0")
        self.eeg, self.fmri = rp.datasets.make_eeg(150, 62, rng=0), rp.datasets.make_fmri(rng=0)
        self.emg = rp.datasets.load_emg().covariances

    def time_eeg_features(self) -> None:
        to_features("oas").fit_transform(self.eeg.signals)

    def time_fmri_features(self) -> None:
        to_features("ledoit_wolf").fit_transform(self.fmri.signals)

    def time_kmeans(self) -> None:
        rp.sklearn.KMeans(5, init=self.emg[::800]).fit(self.emg)


class Frames:
    def setup(self) -> None:
        needs("0.2.0")
        self.rotations, self.A = noisy_rotations(), unit_columns()
        self.emg, self.problems = rp.datasets.load_emg().covariances, list(smooth_problems(0))

    def time_rotation_mean(self) -> None:
        rp.mean(rp.Rotations(), self.rotations)

    def time_orthogonal_sparse_pca(self) -> None:
        rp.sparse_pca(self.A, 6, 0.9, orthogonal=True)

    def time_enclosing_ball(self) -> None:
        rp.enclosing_ball(rp.SPD(8), self.emg)

    def time_smooth_objectives(self) -> None:
        for problem in self.problems:
            rp.quasi_newton(problem.M, problem.f, problem.x0)

    def track_evaluations_at_a_kink(self) -> int:
        M, points = rp.SPD(8), self.emg[:200]
        return rp.quasi_newton(M, largest_distance(M, points), points[0], smooth=False).nfev

    track_evaluations_at_a_kink.unit = "evaluations"
