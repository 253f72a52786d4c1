"""``python -m rprox demo``"""

import argparse
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

import rprox as rp
from rprox._compiled import core
from rprox._types import Array

_T = TypeVar("_T")


def _timed(title: str, work: Callable[[], _T]) -> _T:
    start = time.perf_counter()
    result = work()
    print(f"  {title:<52}{1e3 * (time.perf_counter() - start):7.1f} ms")
    return result


def _accuracy(M: rp.Manifold, points: Array, labels: Array) -> float:
    """Return that of the nearest class mean, in five-fold cross-validation."""
    folds, hits = np.arange(len(labels)) % 5, 0
    for fold in range(5):
        train, test = folds != fold, folds == fold
        centers = rp.mean(M, points[train], groups=labels[train]).x
        hits += np.sum(np.unique(labels)[M.nearest(points[test], centers)[1][:, 0]] == labels[test])
    return hits / len(labels)


def _demo() -> bool:
    print(
        f"rprox {rp.__version__}, instruction set {rp.instruction_set()}, "
        f"{core.default_thread_count()} threads"
    )

    print("\nFrom signals to a score: 200 simulated EEG trials of 64 channels, in two classes")
    M, (signals, labels) = rp.SPD(64), rp.datasets.make_eeg(200, 64, 500, rng=0)
    C = _timed("covariances with OAS shrinkage", lambda: rp.covariances(signals, shrinkage="oas"))
    center = _timed("their Riemannian mean", lambda: rp.mean(M, C))
    _timed(f"{M.dim:,} tangent features each", lambda: rp.tangent_features(M, C, center.x))
    score = _timed("nearest class mean, cross-validated", lambda: _accuracy(M, C, labels))
    print(f"  accuracy {score:.0%}; the mean {center.message}")

    print("\nA simulated brain slice of diffusion tensors, with a background")
    tensors = rp.datasets.make_brain((96, 96, 1), rng=0)
    mask = rp.SPD(3).contains(tensors)
    smooth = _timed(
        f"total-variation denoising of {mask.sum():,} voxels",
        lambda: rp.denoise_tv(rp.SPD(3), tensors, 0.1, mask=mask),
    )
    print(f"  {smooth.message}")

    print("\nMany problems in one call")
    draws = np.random.default_rng(0).choice(tensors[mask], (20_000, 16))
    batch = _timed("20,000 means of 16 tensors each", lambda: rp.mean(rp.SPD(3), draws))
    print(f"  {batch.message}")
    return bool(center.success and smooth.success and batch.success.all())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m rprox", description="rprox on the command line"
    )
    parser.add_argument("command", choices=["demo"], help="run three examples")
    parser.parse_args()
    raise SystemExit(0 if _demo() else 1)
