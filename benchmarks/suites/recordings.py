"""Evoked responses and alignment."""

import rprox as rp

from benchmarks.releases import needs


class Recordings:
    def setup(self) -> None:
        needs("0.3.0")
        self.evoked = rp.datasets.make_evoked(1000, 4, 116, rng=0)
        self.people = rp.datasets.make_people(2, 200, 16, rng=0)

    def time_evoked_covariances(self) -> None:
        rp.sklearn.EvokedCovariances(shrinkage="oas").fit_transform(*self.evoked)

    def time_align(self) -> None:
        rp.sklearn.Align(1).fit(*self.people)
