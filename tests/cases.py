"""The manifolds that shared tests run on, and small helpers."""

import ctypes
import math
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from hypothesis import strategies

import rprox as rp

from benchmarks import reference
from benchmarks.harness import EXTRA_DATA

MANIFOLDS = [
    rp.Euclidean(),
    rp.Euclidean(2, 3),
    rp.PositiveOrthant(3),
    rp.Hyperbolic(2),
    rp.Hyperbolic(9, curvature=-3, time="first"),
    rp.Hyperbolic(30, curvature=-0.2),
    rp.PoincareBall(4, curvature=-0.3),
    rp.SPD(1),
    rp.SPD(3),
    rp.SPD(6),
    rp.HPD(3),
    rp.LogEuclidean(3),
    rp.Circle(),
    rp.Circle(period=24),
    rp.Sphere(4),
    rp.Oblique(9, 3),
    rp.Rotations(),
    rp.Rotations(2),
    rp.Rotations(5),
    rp.Poses(scale=2),
    rp.Poses(2),
    rp.Grassmann(6, 2),
    rp.Power(rp.SPD(2), 3, 4),
    rp.Power(rp.Hyperbolic(2), 5),
    rp.Product(rp.Rotations(), rp.Euclidean(3), scales=[2, 0.5]),
    rp.Product(rp.HPD(2), rp.Product(rp.Hyperbolic(2), rp.Euclidean(), scales=[0.7, 3])),
    rp.Product(rp.Sphere(3), rp.Euclidean(2)),
]
CIRCLES = [rp.Circle(), rp.Circle(period=24), rp.Rotations(2)]
HADAMARD = [M for M in MANIFOLDS if M.curvature_bounds[1] <= 0 and M not in [*CIRCLES, rp.Poses(2)]]

# Those on which data that are aligned with the axes meet ridges and saddles.
SYMMETRIC = [
    rp.Circle(),
    rp.Sphere(3),
    rp.Rotations(),
    rp.Grassmann(2, 1),
    rp.Grassmann(4, 2),
    rp.Oblique(3, 2),
    rp.Power(rp.Circle(), 2),
    rp.Power(rp.Sphere(3), 2),
]

# Manifolds with an independent implementation.
WITH_REFERENCE = [
    (rp.Euclidean(3), reference.Euclidean()),
    (rp.Hyperbolic(3), reference.Hyperboloid()),
    (rp.Hyperbolic(29), reference.Hyperboloid()),
    (rp.SPD(3), reference.SPD()),
    (rp.SPD(5), reference.SPD()),
    (rp.HPD(2), reference.SPD()),
    (rp.Sphere(4), reference.Sphere()),
]

every_manifold = pytest.mark.parametrize("M", MANIFOLDS, ids=repr)
every_hadamard_manifold = pytest.mark.parametrize("M", HADAMARD, ids=repr)
every_reference = pytest.mark.parametrize(
    ("M", "geometry"), WITH_REFERENCE, ids=[repr(M) for M, _ in WITH_REFERENCE]
)
DOUBLES, SIZE = ctypes.POINTER(ctypes.c_double), ctypes.c_size_t
VALUE = ctypes.CFUNCTYPE(ctypes.c_int, DOUBLES, SIZE, SIZE, ctypes.c_void_p, DOUBLES)
seeds = strategies.integers(0, 2**32 - 1)


def cluster(M, size, rng, spread=0.5):
    """Points at a typical distance `spread` from one random centre."""
    center = M.random_point(rng=rng)
    return M.exp(center, spread / math.sqrt(M.dim) * M.random_tangent(center, size, rng=rng))


def quantised(M, size, rng):
    """Points on the axes, at quarter turns, or with whole coordinates."""
    if isinstance(M, rp.Power):
        return quantised(M.manifold, size * M.shape[0], rng).reshape(size, *M.shape)
    if isinstance(M, rp.Circle):
        return np.pi / 2 * rng.integers(-2, 2, size)
    if M.curvature_bounds[1] <= 0 and M not in SYMMETRIC:
        points = M.random_point(3, rng=rng)[rng.integers(3, size=size)]
        return np.round(points) if isinstance(M, rp.Euclidean) else points
    n = M.shape[0]
    frames = np.array([rng.permutation(np.eye(n)) * rng.choice([-1, 1], n) for _ in range(size)])
    if isinstance(M, rp.Rotations):
        return frames * np.linalg.det(frames)[:, None, None]
    return frames[:, :, : M.shape[1]] if M.shape[1:] else frames[:, 0]


def origin(n):
    return np.eye(1, n + 1, n)[0]


def extra_data(name, key):
    path = EXTRA_DATA / f"{name}.npz"
    if not path.exists():
        pytest.skip(f"{name}.npz is not distributed with rprox")
    return np.load(path)[key]


def run_python(code, **options):
    """Run code in a fresh interpreter that has np and rp, and return what it printed."""
    program = "import numpy as np, rprox as rp\n" + textwrap.dedent(code)
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
