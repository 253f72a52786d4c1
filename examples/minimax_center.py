"""The smallest ball around points of the hyperbolic plane, beside the one around their mean."""

import matplotlib.pyplot as plt
import numpy as np

import rprox as rp

M, rng = rp.PoincareBall(2), np.random.default_rng(0)
points = np.vstack([[-0.35, 0] + 0.1 * rng.standard_normal((60, 2)), [[0.7, 0.3], [0.2, -0.7]]])
directions = np.exp(1j * np.linspace(0, 2 * np.pi, 200))[:, None].view(float)

figure, ax = plt.subplots(figsize=(4.6, 4.6), layout="constrained")
rp.plot.disc_points(M, points, ax=ax, s=8, color="0.3")
for solve, color in (rp.mean, "tab:orange"), (rp.enclosing_ball, "tab:blue"):
    center = solve(M, points).x
    radius = M.dist(center, points).max()
    print(f"{solve.__name__}: radius {radius:.3f}")
    rp.plot.disc_points(M, center, ax=ax, color=color, marker="x", label=solve.__name__)
    ax.plot(*rp.from_tangent_features(M, radius * directions, center).T, color=color)
ax.legend(loc="upper right")
figure.savefig("minimax_center.png", dpi=90)
