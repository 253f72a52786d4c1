"""Denoise a brain image of packed diffusion tensors, with a background and thick slices."""

import matplotlib.pyplot as plt

import rprox as rp

# In place of DIPY's TensorModel(gtab).fit(dwi, mask).lower_triangular()
packed = rp.pack_tensors(rp.datasets.make_brain((96, 96, 12), noise=0.3, rng=0))

M, tensors = rp.SPD(3), rp.unpack_tensors(packed, "dipy")
result = rp.denoise_tv(M, tensors, 0.5, mask=M.contains(tensors), spacing=(2, 2, 6), tol=1e-4)
print(result)

figure, axes = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
for ax, volume, title in zip(axes, (tensors, result.x), ("noisy", "denoised"), strict=True):
    rp.plot.direction_map(volume[:, :, 6], ax=ax).set_title(title)
figure.savefig("brain_denoising.png", dpi=90)
