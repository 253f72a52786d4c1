"""A manifold of your own: subspaces, each stored as its orthogonal projector."""

import numpy as np
from numpy.typing import NDArray

import rprox as rp

Array = NDArray[np.float64]


class Grassmann(rp.Manifold):
    """The k-dimensional subspaces of R^n. Tangent vectors are symmetric matrices."""

    curvature_bounds = (0.0, 1.0)

    def __init__(self, n: int, k: int) -> None:
        self.k, self.shape, self.dim = k, (n, n), k * (n - k)

    def project(self, x: Array) -> Array:
        basis = np.linalg.eigh(x + x.T)[1][:, -self.k :]
        return basis @ basis.T

    def to_tangent(self, p: Array, v: Array) -> Array:
        across = p @ (v + v.T) / 2 @ (np.eye(len(p)) - p)
        return across + across.T

    def exp(self, p: Array, v: Array) -> Array:
        angles, planes = np.linalg.eigh(1j * (v @ p - p @ v))
        rotation = ((planes * np.exp(-1j * angles)) @ planes.conj().T).real
        return self.project(rotation @ p @ rotation.T)

    def log(self, p: Array, q: Array) -> Array:
        # The eigenvalues of q - p are the sines of the principal angles, up to sign.
        sines, directions = np.linalg.eigh(q - p)
        stretch = 1 / np.sinc(2 * np.arcsin(sines.clip(-1, 1)) / np.pi)
        return self.to_tangent(p, (directions * (stretch * sines)) @ directions.T)


def main() -> None:
    M, rng = Grassmann(6, 2), np.random.default_rng(0)
    rp.testing.check_manifold(M)

    truth = M.random_point(rng=rng)
    subspaces = [M.exp(truth, 0.03 * v) for v in M.random_tangent(truth, 20, rng=rng)]
    outliers = [M.exp(truth, 0.3 * v) for v in M.random_tangent(truth, 5, rng=rng)]
    for center in (rp.mean, rp.median):
        result = center(M, subspaces + outliers)
        print(
            f"{center.__name__:<6} is {M.dist(result.x, truth):.3f} from the truth; "
            f"{result.message}"
        )

    spectrum = np.diag([1.0, 2, 3, 4, 5, 6])
    f = rp.Function(lambda p: -np.vdot(spectrum, p), egrad=lambda p: -spectrum)
    print(f"the two largest eigenvalues sum to {-rp.gradient_descent(M, f, truth).fun:.8f}")


if __name__ == "__main__":
    main()
