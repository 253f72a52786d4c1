"""Simulated data of the sizes that users have, for the scripts and the asv suites."""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.pipeline import Pipeline, make_pipeline

import rprox as rp

from benchmarks.reference import Array

SEED = 2026


def eeg_covariances(trials: int, channels: int) -> Array:
    return rp.covariances(rp.datasets.make_eeg(trials, channels, rng=SEED).signals)


def cross_spectra(trials: int, channels: int) -> Array:
    """The covariances of signals whose real and imaginary parts are two simulated EEGs."""
    first, second = (rp.datasets.make_eeg(trials, channels, rng=SEED + k).signals for k in (0, 1))
    return rp.covariances(first + 1j * second)


def fmri_covariances(subjects: int, regions: int) -> Array:
    series = rp.datasets.make_fmri(subjects, regions, rng=SEED).signals
    return rp.covariances(series, shrinkage="ledoit_wolf")


def manifold_of(matrices: Array) -> rp.Manifold:
    return (rp.HPD if np.iscomplexobj(matrices) else rp.SPD)(matrices.shape[-1])


def embeddings() -> tuple[rp.Manifold, Array, Array]:
    M = rp.Hyperbolic(50)
    return M, *np.split(M.random_point(6500, rng=SEED), [3500])


def to_features(shrinkage: str) -> Pipeline:
    return make_pipeline(rp.sklearn.Covariances(shrinkage), rp.sklearn.TangentSpace())


def fringes() -> Array:
    x, y = np.ogrid[-1:1:426j, -1:1:432j]
    noise = np.random.default_rng(SEED).standard_normal((426, 432))
    return rp.Circle().project(50 * np.exp(-3 * (x**2 + y**2)) + noise)


def directions(count: int) -> Array:
    """A figure of eight on the sphere, once in 512 samples, with noise."""
    M, t = rp.Sphere(3), np.arange(count) * np.pi / 256
    wide = np.pi / 2 * np.cos(t) / (1 + np.sin(t) ** 2)
    curve = M.exp([0.0, 0.0, 1.0], np.column_stack([wide, wide * np.sin(t), 0 * t]))
    return M.exp(curve, 0.1 * M.random_tangent(curve, rng=SEED))


def noisy_rotations() -> Array:
    M, rng = rp.Rotations(), np.random.default_rng(SEED)
    center = M.random_point(rng=rng)
    return rp.from_tangent_features(M, 0.4 * rng.standard_normal((10**6, 3)), center)


def unit_columns(seed: int = SEED) -> Array:
    A = np.random.default_rng(seed).standard_normal((50, 1200))
    A -= A.mean(axis=0)
    return A / np.linalg.norm(A, axis=0)


def steps_in_noise() -> Array:
    rng = np.random.default_rng(SEED)
    return np.repeat(rng.standard_normal(200), 1000) + 0.5 * rng.standard_normal(200_000)


MATRICES: dict[str, Callable[[], Array]] = {
    "1,000 tensors, 3×3": lambda: rp.datasets.load_dti().reshape(-1, 3, 3),
    "3,633 EMG covariances, 8×8": lambda: rp.datasets.load_emg().covariances,
    "570 EEG trials, 22 channels": partial(eeg_covariances, 570, 22),
    "150 EEG trials, 62 channels": partial(eeg_covariances, 150, 62),
    "60 EEG trials, 128 channels": partial(eeg_covariances, 60, 128),
    "300 Hermitian matrices, 16×16": partial(cross_spectra, 300, 16),
    "80 Hermitian matrices, 64×64": partial(cross_spectra, 80, 64),
}
LARGE_MATRICES: dict[str, Callable[[], Array]] = {
    "24 subjects, 200 regions": partial(fmri_covariances, 24, 200),
    "12 subjects, 400 regions": partial(fmri_covariances, 12, 400),
}
