"""Real data, and seeded generators of the papers' problems.

The credits and licences of the data are in ``rprox/data/NOTICE.md``.
"""

import math
from importlib import resources
from typing import NamedTuple

import numpy as np

from rprox._input.parameters import integer, leading_shape, number
from rprox._tasks.features import covariances
from rprox._tasks.pca import standard_scale
from rprox._types import Array, Seed, Size
from rprox.manifolds._hyperbolic import Hyperbolic
from rprox.manifolds._poses import Poses
from rprox.manifolds._positive_definite import SPD

__all__ = [
    "DWI",
    "EMG",
    "ConstrainedMean",
    "People",
    "PointsAndStart",
    "Recordings",
    "Trajectory",
    "load_dti",
    "load_dti_least_squares",
    "load_dwi",
    "load_emg",
    "load_h2_signal",
    "make_brain",
    "make_constrained_mean",
    "make_eeg",
    "make_evoked",
    "make_fmri",
    "make_log_det",
    "make_people",
    "make_pose_graph",
    "make_sparse_mean",
    "make_sparse_pca",
    "make_spd",
]


class EMG(NamedTuple):
    """Covariances ``(3633, 8, 8)``, with the gesture and the recording ``(3633,)`` of each."""

    covariances: Array
    gesture: Array
    recording: Array


class DWI(NamedTuple):
    """Signals ``(10, 10, 10, 65)``, b-values ``(65,)`` in s/mm² and directions ``(65, 3)``."""

    signals: Array
    b: Array
    directions: Array


class Recordings(NamedTuple):
    """Signals ``(N, channels, times)``, and the class ``(N,)``, 0 or 1, of each."""

    signals: Array
    labels: Array


class Trajectory(NamedTuple):
    """The arguments of `synchronize`, the true poses, and two masks ``(m,)`` of the edges."""

    edges: Array
    relative: Array
    weights: Array
    truth: Array
    is_odometry: Array
    is_false: Array


class PointsAndStart(NamedTuple):
    """The data of a problem, and the point to start from."""

    points: Array
    x0: Array


class ConstrainedMean(NamedTuple):
    """Points ``(N, n + 1)``, and the ball that their mean must lie in."""

    points: Array
    center: Array
    radius: float


def _load(name: str) -> dict[str, Array]:
    with (
        (resources.files("rprox") / "data" / f"{name}.npz").open("rb") as file,
        np.load(file) as arrays,
    ):
        return dict(arrays)


def load_emg() -> EMG:
    """Load covariances of 100-sample windows of forearm EMG, labelled by hand gesture.

    The recordings and their labels are those shipped with geomstats 2.8.0 (MIT licence).

    Examples
    --------
    >>> rp.datasets.load_emg().covariances.shape
    (3633, 8, 8)
    """
    return EMG(**_load("emg"))


def load_dti() -> Array:
    """Load diffusion tensors fitted to the ``small_64D`` scan of DIPY 1.12.1 (BSD licence).

    Examples
    --------
    >>> rp.datasets.load_dti().shape
    (10, 10, 10, 3, 3)
    """
    return _load("dti")["tensors"]


def load_dti_least_squares() -> Array:
    """Load unconstrained fits to the scan of `load_dti`, packed in DIPY's order. 28 are indefinite.

    Examples
    --------
    >>> rp.datasets.load_dti_least_squares().shape
    (10, 10, 10, 6)
    """
    return _load("dti_least_squares")["packed"]


def load_dwi() -> DWI:
    """Load the diffusion-weighted signals of the scan of `load_dti`. The first has ``b = 0``.

    Examples
    --------
    >>> rp.datasets.load_dwi().signals.shape
    (10, 10, 10, 65)
    """
    arrays = _load("dwi")
    return DWI(**arrays | {"signals": arrays["signals"].astype(float)})


def load_h2_signal() -> Array:
    """Load a generated square wave on ``Hyperbolic(2)`` with tangent noise of deviation 0.3.

    Examples
    --------
    >>> rp.datasets.load_h2_signal().shape
    (496, 3)
    """
    return _load("h2_signal")["noisy"]


def make_spd(n: int, size: Size = None, *, largest: float = 100.0, rng: Seed = None) -> Array:
    """Draw ``(*size, n, n)`` matrices with random eigenvectors and eigenvalues in (0, largest).

    Examples
    --------
    >>> rp.datasets.make_spd(55, 20, rng=0).shape
    (20, 55, 55)
    """
    generator, shape = np.random.default_rng(rng), leading_shape(size) + SPD(n).shape
    vectors = np.linalg.qr(generator.standard_normal(shape))[0]
    values = generator.uniform(0, number(largest, "largest", 0), (*shape[:-2], 1, n))
    matrices = (vectors * values) @ vectors.swapaxes(-1, -2)
    return np.asarray((matrices + matrices.swapaxes(-1, -2)) / 2)


def make_brain(
    shape: tuple[int, int, int] = (96, 96, 48), *, noise: float = 0.2, rng: Seed = None
) -> Array:
    """Simulate diffusion tensors ``(*shape, 3, 3)`` in mm²/s, which are zero outside a brain.

    Three kinds of curved fibre bundle and two ventricles lie in grey matter. The noise is
    Gaussian in the tangent space, with deviation `noise` along every unit direction.

    Examples
    --------
    >>> round(float(rp.SPD(3).contains(rp.datasets.make_brain((20, 20, 10), rng=0)).mean()), 1)
    0.3
    """
    if len(shape) != 3:
        raise ValueError(f"shape must have three lengths, not {shape!r}")
    lengths = [integer(length, "shape") for length in shape]
    x, y, z = np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in lengths), indexing="ij")
    radius = np.sqrt((x / (0.8 - 0.08 * y)) ** 2 + (y / 0.95) ** 2 + (z / 0.92) ** 2)
    inside = radius < 1 - 0.04 * np.sin(7 * np.arctan2(x, y)) ** 2
    x, y, z = x[inside], y[inside], z[inside]
    side, zero, one = np.abs(x), np.zeros_like(x), np.ones_like(x)
    tensors = np.tile(0.8e-3 * np.eye(3), (len(x), 1, 1))
    for bundle, direction in (
        (np.abs(side - 0.55 + 0.45 * y**2) < 0.06, (-0.9 * y * np.sign(x), one, zero)),
        (
            (np.abs(np.abs(y) - 0.4 - 2.2 * x**2) < 0.08) & (side < 0.36),
            (one, 4.4 * x * np.sign(y), zero),
        ),
        (np.hypot((side - 0.34) / 0.08, y / 0.24) < 1, (0.4 * z * np.sign(x), zero, one)),
    ):
        axes = np.stack(direction, axis=-1)[bundle]
        axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
        tensors[bundle] = 0.35e-3 * np.eye(3) + 1.3e-3 * axes[:, :, None] * axes[:, None, :]
    tensors[((side - 0.11) / 0.07) ** 2 + (y / 0.27) ** 2 + (z / 0.4) ** 2 < 1] = 3e-3 * np.eye(3)
    M, volume = SPD(3), np.zeros((*lengths, 3, 3))
    deviation = number(noise, "noise", 0, ends="[)")
    volume[inside] = M.exp(tensors, deviation * M.random_tangent(tensors, rng=rng))
    return volume


def make_eeg(
    n_trials: int = 200, n_channels: int = 22, n_times: int = 1000, *, rng: Seed = None
) -> Recordings:
    """Simulate EEG epochs of two classes, in volts.

    Gaussian sources, whose amplitude varies by trial (log-normal, deviation 0.4), are mixed by a
    matrix whose column ``k`` has size ``1 / k``, and 1% of sensor noise is added. In class 1, the
    first three sources are 1.7 times stronger.

    Examples
    --------
    >>> rp.datasets.make_eeg(10, rng=0).signals.shape
    (10, 22, 1000)
    """
    shape = integer(n_trials, "n_trials"), integer(n_channels, "n_channels")
    generator, times = np.random.default_rng(rng), integer(n_times, "n_times")
    labels = np.arange(n_trials) % 2
    mixing = generator.standard_normal((n_channels, n_channels)) / np.arange(1, n_channels + 1)
    amplitudes = generator.lognormal(0, 0.4, shape)
    amplitudes[labels == 1, :3] *= 1.7
    signals = (mixing * amplitudes[:, None, :]) @ generator.standard_normal((*shape, times))
    signals += 0.01 * signals.std() * generator.standard_normal(signals.shape)
    return Recordings(1e-5 * signals, labels)


def make_evoked(
    n_trials: int = 400, n_channels: int = 8, n_times: int = 128, *, rng: Seed = None
) -> Recordings:
    """Simulate EEG epochs in volts, of which every fifth, class 1, holds a P300.

    The background is that of `make_eeg`, the same for both classes. The response is a Gaussian bump
    at 40% of the epoch, whose peak is as strong as the background in its direction.

    Examples
    --------
    >>> rp.datasets.make_evoked(10, rng=0).labels
    array([1, 0, 0, 0, 0, 1, 0, 0, 0, 0])
    """
    shape = integer(n_trials, "n_trials"), integer(n_channels, "n_channels")
    generator, times = np.random.default_rng(rng), integer(n_times, "n_times")
    labels = (np.arange(n_trials) % 5 == 0).astype(int)
    mixing = generator.standard_normal((n_channels, n_channels)) / np.arange(1, n_channels + 1)
    sources = generator.lognormal(0, 0.4, (*shape, 1)) * generator.standard_normal((*shape, times))
    sources[labels == 1, 0] += np.exp(-(((np.arange(times) / times - 0.4) / 0.06) ** 2))
    return Recordings(1e-5 * mixing @ sources, labels)


class People(NamedTuple):
    """Covariances ``(N, n, n)``, with the class and the person of each."""

    covariances: Array
    labels: Array
    groups: Array


def make_people(
    n_people: int = 3, n_trials: int = 100, n_channels: int = 8, *, rng: Seed = None
) -> People:
    """Simulate the covariances of `n_trials` trials for each of several people.

    Each is a run of `make_eeg`, so all have the same sources and each their own mixing of them.

    Examples
    --------
    >>> rp.datasets.make_people(2, 10, 4, rng=0).covariances.shape
    (20, 4, 4)
    """
    generator, people = np.random.default_rng(rng), np.arange(integer(n_people, "n_people"))
    runs = [make_eeg(n_trials, n_channels, 30 * n_channels, rng=generator) for _ in people]
    signals, labels = map(np.concatenate, zip(*runs, strict=True))
    return People(covariances(signals), labels, np.repeat(people, n_trials))


def make_fmri(
    n_subjects: int = 30, n_regions: int = 116, n_times: int = 200, *, rng: Seed = None
) -> Recordings:
    """Simulate the regional time series of two groups of subjects.

    Twelve networks, whose maps differ by subject, lie in noise of unit variance. In group 1, the
    first network is half as strong.

    Examples
    --------
    >>> rp.datasets.make_fmri(4, rng=0).signals.shape
    (4, 116, 200)
    """
    shape = integer(n_subjects, "n_subjects"), integer(n_regions, "n_regions")
    generator, times = np.random.default_rng(rng), integer(n_times, "n_times")
    labels = np.arange(n_subjects) % 2
    shared = generator.standard_normal((n_regions, 12))
    maps = 0.5 * (shared + 0.3 * generator.standard_normal((*shape, 12)))
    maps[labels == 1, :, 0] *= 0.5
    signals = maps @ generator.standard_normal((n_subjects, 12, times))
    return Recordings(signals + generator.standard_normal(signals.shape), labels)


def make_log_det(n: int, *, rng: Seed = None) -> PointsAndStart:
    """Draw the anchor ``(n, n)`` and the start for ``LogDetQuartic() + Distance(anchor, 0.5)``.

    Both have random eigenvectors and eigenvalues uniform in (1, 2).

    Examples
    --------
    >>> anchor, x0 = rp.datasets.make_log_det(3, rng=0)
    >>> anchor.shape
    (3, 3)
    """
    return PointsAndStart(*(make_spd(n, 2, largest=1.0, rng=rng) + np.eye(n)))


def make_sparse_mean(n: int, n_points: int = 1000, *, rng: Seed = None) -> PointsAndStart:
    """Draw points on ``Hyperbolic(n)`` with unit Gaussian noise around a random anchor.

    Examples
    --------
    >>> points, x0 = rp.datasets.make_sparse_mean(10, rng=0)
    >>> points.shape, x0.shape
    ((1000, 11), (11,))
    """
    M, generator = Hyperbolic(n), np.random.default_rng(rng)
    anchor, x0 = M.random_point(2, rng=generator)
    noise = M.random_tangent(anchor, integer(n_points, "n_points"), rng=generator)
    return PointsAndStart(M.exp(anchor, noise), x0)


def make_constrained_mean(n: int, n_points: int = 400, *, rng: Seed = None) -> ConstrainedMean:
    """Draw points on ``Hyperbolic(n)`` whose mean lies outside a small ball at the origin.

    Examples
    --------
    >>> points, center, radius = rp.datasets.make_constrained_mean(4, rng=0)
    >>> points.shape, radius
    ((400, 5), 0.5)
    """
    M = Hyperbolic(integer(n, "n", 2))
    origin, radius = np.eye(1, n + 1, n)[0], 1 / math.sqrt(n)
    noise = M.random_tangent(origin, integer(n_points, "n_points"), rng=rng)
    tangents = 1.5 / (n - 1) ** 0.25 * noise + 2 * radius * (1 - origin)
    return ConstrainedMean(M.exp(origin, tangents), origin, radius)


def make_pose_graph(
    n_poses: int = 600, n: int = 2, *, noise: float = 0.02, false: float = 0.0, rng: Seed = None
) -> Trajectory:
    """Simulate a robot that drives four laps, in steps of about 1, and recognises places.

    Parameters
    ----------
    n_poses : int
    n : int
        The poses lie on ``Poses(n)``, with an n of 2 or 3. The first is the identity.
    noise : float
        The deviation of each measured coordinate and angle.
    false : float
        The share of the loop closures that join two random poses by a random motion.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> graph = rp.datasets.make_pose_graph(100, false=0.2, rng=0)
    >>> graph.relative.shape, int(graph.is_false.sum())
    ((147, 3, 3), 10)
    """
    count, generator = integer(n_poses, "n_poses", 8), np.random.default_rng(rng)
    M, noise = (
        Poses(int(number(integer(n, "n"), "n", 2, 3, "[]"))),
        number(noise, "noise", 0, ends="[)"),
    )
    lap = count // 4
    angle = 2 * np.pi * np.arange(count) / lap
    radius = lap / 8 * (1 + 0.3 * np.cos(3 * angle)) + 0.5 * np.sin(angle / 4)
    path = radius * np.exp(1j * angle)
    heading = np.exp(1j * np.angle(np.gradient(path)))
    truth = np.tile(np.eye(n + 1), (count, 1, 1))
    truth[:, :2, :2] = np.moveaxis(
        np.array([[heading.real, -heading.imag], [heading.imag, heading.real]]), -1, 0
    )
    truth[:, :n, n] = np.stack([path.real, path.imag, lap / 20 * np.sin(2 * angle)], -1)[:, :n]
    truth = M.project(np.linalg.inv(truth[0]) @ truth)

    seen = np.sort(generator.choice(count - lap, (count - lap) // 2 + 1, replace=False))
    share = number(false, "false", 0, 1, "[)")
    wrong = round(len(seen) * share / (1 - share))
    first = np.concatenate([np.arange(count - 1), seen, generator.integers(count, size=wrong)])
    steps = np.ones(count - 1, int), np.full(len(seen), lap), generator.integers(1, count, wrong)
    edges = np.stack([first, (first + np.concatenate(steps)) % count], -1)
    exact = M.project(np.linalg.inv(truth[first]) @ truth[edges[:, 1]])
    relative = M.exp(exact, noise * M.random_tangent(exact, rng=generator))
    order = np.arange(len(edges))
    is_false = order >= len(edges) - wrong
    relative[is_false] = M.random_point(wrong, rng=generator)
    weights = np.full((len(edges), 2), (noise or 1.0) ** -2)
    return Trajectory(edges, relative, weights, truth, order < count - 1, is_false)


def make_sparse_pca(n: int, n_samples: int = 20, *, rng: Seed = None) -> Array:
    """Draw a Gaussian ``(n_samples, n)`` matrix with standardised columns and ``|A.T A| = 10``.

    Examples
    --------
    >>> A = rp.datasets.make_sparse_pca(100, rng=0)
    >>> round(float(np.linalg.norm(A.T @ A)), 10)
    10.0
    """
    A = np.random.default_rng(rng).standard_normal(
        (integer(n_samples, "n_samples", 2), integer(n, "n"))
    )
    return standard_scale((A - A.mean(axis=0)) / A.std(axis=0))
