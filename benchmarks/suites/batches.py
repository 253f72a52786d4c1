"""Many problems at once, and the memory of large ones."""

import numpy as np

import rprox as rp

from benchmarks.releases import needs


class Batches:
    params = (["mean", "median"], [1, 2])
    param_names = ("center", "threads")

    def setup(self, center: str, threads: int) -> None:
        self.center = getattr(rp, center)
        self.emg = rp.datasets.load_emg().covariances[:3632].reshape(227, 16, 8, 8)
        self.tensors = np.resize(rp.datasets.load_dti(), (10_000, 16, 3, 3))

    def time_emg(self, _: str, threads: int) -> None:
        self.center(rp.SPD(8), self.emg, threads=threads)

    def time_tensors(self, _: str, threads: int) -> None:
        self.center(rp.SPD(3), self.tensors, threads=threads)


class SparseWeights:
    params = ([False, True],)
    param_names = ("signed",)

    def setup(self, signed: bool) -> None:
        needs("0.4.0")
        from benchmarks.weights import windows

        self.emg = rp.datasets.load_emg().covariances
        self.weights = windows(len(self.emg), np.hanning(17)[1:-1] - 0.2 * signed)[0]

    def time_mean(self, signed: bool) -> None:
        rp.mean(rp.SPD(8), self.emg, weights=self.weights, signed=signed)


class BuresWasserstein:
    params = ([22, 62],)
    param_names = ("channels",)

    def setup(self, n: int) -> None:
        needs("0.4.0")
        self.M, self.points = (
            rp.BuresWasserstein(n),
            rp.covariances(rp.datasets.make_eeg(200, n, rng=0)[0]),
        )

    def time_mean(self, _: int) -> None:
        rp.mean(self.M, self.points)

    def time_table(self, _: int) -> None:
        self.M.pairwise_dist(self.points[:40])


class Memory:
    def peakmem_batch_of_means(self) -> None:
        rp.mean(rp.SPD(3), np.resize(rp.datasets.load_dti(), (100_000, 16, 3, 3)))

    def peakmem_denoise_tv(self) -> None:
        volume = np.resize(rp.datasets.load_dti(), (64, 64, 64, 3, 3))
        rp.denoise_tv(rp.SPD(3), volume, 0.3, stop=rp.stop.MaxIter(2))

    def peakmem_sparse_pca(self) -> None:
        rp.sparse_pca(
            rp.datasets.make_sparse_pca(10_000, 100, rng=0), 5, 0.1, stop=rp.stop.MaxIter(10)
        )
