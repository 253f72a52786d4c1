"""The smallest ball around some covariances: a nonsmooth objective written in Python."""

import numpy as np
from numpy.typing import NDArray

import rprox as rp

M = rp.SPD(8)
points = rp.datasets.load_emg().covariances[::200]


def radius(x: NDArray[np.float64]) -> float:
    return M.dist(x, points).max()


def subgradient(x: NDArray[np.float64]) -> NDArray[np.float64]:
    distances = M.dist(x, points)
    return -M.log(x, points[distances.argmax()]) / distances.max()


f = rp.Function(radius, grad=subgradient)
start = rp.mean(M, points).x
rp.testing.check_gradient(M, f, start)
result = rp.quasi_newton(M, f, start, smooth=False)
print(f"radius around the mean {radius(start):.4f}, around the best centre {result.fun:.4f}")
print(f"{result.message}, after {result.nfev} evaluations")
