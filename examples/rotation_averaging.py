"""Average estimates of a camera's orientation, 40% of which come from wrong matches."""

import numpy as np

import rprox as rp

M, rng = rp.Rotations(), np.random.default_rng(0)
truth = M.random_point(rng=rng)
errors = np.radians(2) * rng.standard_normal((200, 3))  # rotation vectors
errors[:80] = [1.5, 0, 0] + 0.5 * rng.standard_normal((80, 3))
estimates = rp.from_tangent_features(M, errors, truth)

for center in (rp.mean, rp.median):
    error = np.degrees(M.dist(center(M, estimates).x, truth))
    print(f"the {center.__name__} is {error:.1f} degrees off")
