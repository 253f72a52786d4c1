"""Smooth covariances that drift with age, and bootstrap their mean."""

import numpy as np
from scipy import sparse

import rprox as rp

rng, M, count = np.random.default_rng(0), rp.SPD(4), 2000
young, old = M.random_point(2, rng=rng)
age = rng.uniform(20, 80, count)
truth = M.geodesic(young, old, (age - 20) / 60)
observed = M.exp(truth, 0.05 * M.random_tangent(truth, rng=rng))

# Each row weighs the people within ten years of one age.
grid = np.linspace(20, 80, 61)
offsets = age - grid[:, None]
kernel = np.maximum(1 - (offsets / 10) ** 2, 0)
# Local linear regression corrects the kernel's bias at both ends, with negative weights.
first, second = ((kernel * offsets**power).sum(axis=1, keepdims=True) for power in (1, 2))
local_linear = kernel * (second - first * offsets)

for name, weights in ("kernel", kernel), ("local linear", local_linear):
    fit = rp.mean(M, observed, weights=sparse.csr_array(weights), signed=True)
    errors = M.dist(fit.x, M.geodesic(young, old, (grid - 20) / 60))
    print(f"{name}: error {errors[30]:.3f} at age 50, and {errors[0]:.3f} at age 20")

# A resample is a row of counts, so 500 of them are one batch.
counts = rng.multinomial(count, np.full(count, 1 / count), size=500)
means = rp.mean(M, observed, weights=sparse.csr_array(counts)).x
radius = np.quantile(M.dist(means, rp.mean(M, observed).x), 0.95)
print(f"95% of the resampled means lie within {radius:.3f} of the mean")
