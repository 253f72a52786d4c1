"""Average and smooth a track of camera poses, given as 4 x 4 matrices."""

import numpy as np

import rprox as rp

M, rng = rp.Poses(scale=0.5), np.random.default_rng(0)  # half a metre counts as much as a radian

truth = np.tile(np.eye(4), (200, 1, 1))
truth[120:, :3] = [[0, -1, 0, 0.5], [1, 0, 0, 0], [0, 0, 1, 0.2]]  # the camera is moved once
track = M.exp(truth, 0.025 * M.random_tangent(truth, rng=rng))

for center in (rp.mean, rp.median):
    distance = M.dist(center(M, track).x, truth[0])
    print(f"the {center.__name__} is {distance:.2f} from the first pose")

smooth = rp.denoise_tv(M, track, alpha=0.25).x
print(f"error {M.dist(track, truth).mean():.3f} before, {M.dist(smooth, truth).mean():.3f} after")
