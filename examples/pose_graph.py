"""Correct a robot's drifting trajectory with loop closures, of which 30% are false."""

import matplotlib.pyplot as plt
import numpy as np

import rprox as rp

M = rp.Poses(2)
edges, relative, weights, truth, is_odometry, _ = rp.datasets.make_pose_graph(false=0.3, rng=0)
results = {
    "odometry alone": rp.synchronize(M, edges[is_odometry], relative[is_odometry]),
    "least squares": rp.synchronize(M, edges, relative, weights=weights),
    "Geman-McClure": rp.synchronize(
        M, edges, relative, weights=weights, loss=rp.GemanMcClure(3.5), trusted=is_odometry
    ),
}

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), sharex=True, sharey=True, layout="constrained")
for ax, (title, result) in zip(axes, results.items(), strict=True):
    error = np.linalg.norm(result.x[:, :2, 2] - truth[:, :2, 2], axis=1).mean()
    print(f"{title}: mean error {error:.2f}; {result.message}")
    ax.plot(*truth[:, :2, 2].T, color="0.8")
    ax.plot(*result.x[:, :2, 2].T, linewidth=1)
    ax.set(title=title, aspect="equal")
figure.savefig("pose_graph.png", dpi=90)
