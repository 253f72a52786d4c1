"""A growing l1 penalty moves a hyperbolic mean onto an axis, and then to the origin."""

import matplotlib.pyplot as plt
import numpy as np

import rprox as rp

M = rp.Hyperbolic(2)
anchor = M.project([2.2, 0.9, 0.0])
points = M.exp(anchor, 0.6 * M.random_tangent(anchor, 150, rng=0))

weights = np.linspace(0, 1.6, 33)
path = rp.mean(M, points, penalty=rp.L1(weights))  # one problem per weight
print("zero coordinates along the path:", (path.x == 0).sum(axis=1))

figure, (disc, curves) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
rp.plot.disc_geodesics(M, path.x[0], points, ax=disc, color="0.85", linewidth=0.5, zorder=0)
rp.plot.disc_points(M, points, ax=disc, s=6, color="0.45", label="data")
rp.plot.disc_points(M, path.x, ax=disc, s=14, color="crimson", label="means as the penalty grows")
disc.legend(loc="lower center")

g, x0 = rp.SquaredDistances(points), M.project([-1.0, -1.0, 0.0])
size = 1 / rp.theory.mean_smoothness(M, points, x0)
rules = {
    "constant step": rp.steps.Constant(size),
    "backtracking": rp.steps.Backtracking(1.5 * size, grow=2.0),
    "spectral (default)": rp.steps.Spectral(),
}
runs = {
    name: rp.proximal_gradient(M, g, rp.L1(0.3), x0, step=rule, history=True)
    for name, rule in rules.items()
}
rp.plot.convergence(runs, ax=curves)
figure.savefig("sparse_hyperbolic_mean.png", dpi=90)
