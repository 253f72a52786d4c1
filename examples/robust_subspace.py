"""Combine the principal subspaces of 30 batches of data, 9 of which are corrupted."""

import numpy as np

import rprox as rp

M, rng = rp.Grassmann(20, 3), np.random.default_rng(0)
truth = M.random_point(rng=rng)
batches = truth @ rng.standard_normal((30, 3, 200)) + 0.1 * rng.standard_normal((30, 20, 200))
batches[:9] += rng.standard_normal((20, 2)) @ rng.standard_normal((9, 2, 200))
subspaces = np.linalg.svd(batches, full_matrices=False)[0][..., :3]

for name, estimate in {
    "PCA of all the data": np.linalg.svd(np.hstack(batches), full_matrices=False)[0][:, :3],
    "mean of the subspaces": rp.mean(M, subspaces).x,
    "median of the subspaces": rp.median(M, subspaces).x,
}.items():
    print(f"{name}: {np.degrees(M.dist(estimate, truth)):.1f} degrees off")
