"""Average and smooth a track of camera poses, given as 4 x 4 matrices."""

import numpy as np

import rprox as rp

# Half a metre counts as much as a radian.
M, rng = rp.Product(rp.Rotations(), rp.Euclidean(3), scales=[1, 2]), np.random.default_rng(0)

truth = np.tile(np.eye(4), (200, 1, 1))
truth[120:, :3] = [[0, -1, 0, 0.5], [1, 0, 0, 0], [0, 0, 1, 0.2]]  # the camera is moved once
clean = M.join(truth[:, :3, :3], truth[:, :3, 3])
track = M.exp(clean, 0.05 * M.random_tangent(clean, rng=rng))

for center in (rp.mean, rp.median):
    print(
        f"the {center.__name__} is {M.dist(center(M, track).x, clean[0]):.2f} from the first pose"
    )

smooth = rp.denoise_tv(M, track, alpha=0.5).x
print(f"error {M.dist(track, clean).mean():.3f} before, {M.dist(smooth, clean).mean():.3f} after")

matrices = np.tile(np.eye(4), (200, 1, 1))
matrices[:, :3, :3], matrices[:, :3, 3] = M.split(smooth)
