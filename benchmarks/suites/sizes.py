"""Centres and distance tables at the sizes that users have."""

import rprox as rp

from benchmarks.workloads import MATRICES, embeddings, manifold_of


class Centers:
    params = (list(MATRICES),)
    param_names = ("data",)

    def setup(self, name: str) -> None:
        self.points = MATRICES[name]()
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
        self.M, self.P, self.Q = embeddings()
        self.covariances = rp.datasets.load_emg().covariances[:500]

    def time_hyperbolic(self) -> None:
        self.M.pairwise_dist(self.P, self.Q)

    def time_nearest(self) -> None:
        self.M.nearest(self.P, self.Q, 10)

    def time_covariances(self) -> None:
        rp.SPD(8).pairwise_dist(self.covariances)
