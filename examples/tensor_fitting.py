"""Fit a positive definite tensor to the signals of each voxel of a real scan."""

import numpy as np

import rprox as rp

signals, b, directions = rp.datasets.load_dwi()
M = rp.Product(rp.SPD(3), rp.Euclidean())  # the tensor in µm²/ms, and the logarithm of S0


def residuals(x, signal):
    D, log_s0 = M.split(x)
    decay = b / 1000 * np.einsum("ki,ij,kj->k", directions, D, directions)
    return np.exp(log_s0 - decay) - signal


F = rp.Map.from_numpy(residuals, data=signals, batch_ndim=3)
x0 = M.join(np.eye(3), np.log(signals.max(axis=-1)))
for loss in rp.Squares(), rp.Huber(20.0), rp.L1():
    result = rp.minimize(M, rp.Composed(loss, F), x0)
    diffusivity = np.trace(M.split(result.x)[0], axis1=-2, axis2=-1) / 3
    print(f"{type(loss).__name__}: median diffusivity {np.median(diffusivity):.3f} µm²/ms")
    print(result.message)
