"""Denoise a volume of diffusion tensors, treating its degenerate voxels as missing."""

import matplotlib.pyplot as plt
import numpy as np

import rprox as rp

tensors = rp.datasets.load_dti()
reliable = np.linalg.cond(tensors) < 1e4
result = rp.denoise_tv(rp.SPD(3), tensors, 0.15, weights=reliable, tol=1e-4)
print(f"{np.count_nonzero(~reliable)} voxels filled in\n{result}")

figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
for ax, volume, title in zip(axes, (tensors, result.x), ("measured", "denoised"), strict=True):
    rp.plot.tensor_ellipses(volume[:, :, 5], scale=2.5e-3, ax=ax).set_title(title)
figure.savefig("tensor_denoising.png", dpi=90)
