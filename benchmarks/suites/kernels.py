"""Manifold operations and single passes over the data."""

import rprox as rp

MANIFOLDS = {
    repr(M): M
    for M in (rp.Hyperbolic(10), rp.Sphere(10), rp.SPD(3), rp.SPD(8), rp.SPD(28), rp.HPD(4))
}


class Operations:
    params = (list(MANIFOLDS), [1, 1000])
    param_names = ("manifold", "count")

    def setup(self, name: str, count: int) -> None:
        self.M = MANIFOLDS[name]
        self.p, self.q = self.M.random_point((2, count), rng=0)
        self.v = self.M.log(self.p, self.q)

    def time_exp(self, *_: object) -> None:
        self.M.exp(self.p, self.v)

    def time_log(self, *_: object) -> None:
        self.M.log(self.p, self.q)

    def time_transport(self, *_: object) -> None:
        self.M.transport(self.p, self.q, self.v)

    def time_pairwise_dist(self, *_: object) -> None:
        self.M.pairwise_dist(self.p[:100])


class MatrixPass:
    """Ordinary large matrices must not fall on the careful path, which is many times slower."""

    def setup(self) -> None:
        self.M, self.points = rp.SPD(100), rp.datasets.make_spd(100, 8, rng=0)

    def time_value_and_gradient(self) -> None:
        rp.SquaredDistances(self.points).value_and_grad(self.M, self.points.mean(axis=0))

    def time_without_a_tolerance(self) -> None:
        rp.mean(self.M, self.points, stop=rp.stop.MaxIter(2))


class HyperbolicPass:
    params = ([2, 10, 100], [1000, 100_000])
    param_names = ("dimension", "points")

    def setup(self, n: int, count: int) -> None:
        points, self.x = rp.datasets.make_sparse_mean(n, count, rng=0)
        self.M, self.g = rp.Hyperbolic(n), rp.SquaredDistances(points)

    def time_value_and_gradient(self, *_: object) -> None:
        self.g.value_and_grad(self.M, self.x)
