"""Denoise a wrapped phase image, like the fringes that radar shows around a mountain."""

import matplotlib.pyplot as plt
import numpy as np

import rprox as rp

M, (x, y) = rp.Circle(), np.ogrid[-1:1:256j, -1:1:256j]
height = 25 * np.exp(-4 * (x**2 + y**2)) - 8 * np.exp(-60 * ((x - 0.1) ** 2 + y**2)) + 5 * y
phase = M.project(height + 0.8 * np.random.default_rng(0).standard_normal(height.shape))
images = {
    "data": phase,
    "first order": rp.denoise_tv(M, phase, alpha=0.6).x,
    "second order": rp.denoise_tv(M, phase, alpha=0, beta=0.8).x,
}

figure, axes = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
for ax, (title, image) in zip(axes, images.items(), strict=True):
    print(f"{title}: mean error {M.dist(image, height).mean():.2f} rad")
    ax.imshow(image, cmap="twilight", vmin=-np.pi, vmax=np.pi, interpolation="nearest")
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("phase_denoising.png", dpi=70)
