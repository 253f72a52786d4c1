"""Ill-conditioned matrices and far hyperbolic points, with their geometry in mpmath."""

import mpmath
import numpy as np

from benchmarks import reference

EPS = np.finfo(float).eps


def conditioned(n, count, condition, rng, dtype=float):
    noise = rng.standard_normal((count, n, n)) + (
        1j * rng.standard_normal((count, n, n)) if dtype is complex else 0
    )
    vectors = np.linalg.qr(noise)[0]
    matrices = (vectors * np.geomspace(1, 1 / condition, n)) @ reference.adjoint(vectors)
    return (matrices + reference.adjoint(matrices)) / 2


@mpmath.workdps(60)
def exact_logs(x, points):
    """The whitened logs of the points, rounded only at the end."""
    inverse = mpmath.inverse(mpmath.cholesky(mpmath.matrix(x.tolist()), tol=0))
    logs = []
    for y in points:
        values, vectors = mpmath.eigh(inverse * mpmath.matrix(y.tolist()) * inverse.H)
        logs.append((vectors * mpmath.diag([mpmath.log(v) for v in values]) * vectors.H).tolist())
    return np.array(logs, dtype=complex)


def exact(x):
    s = [mpmath.mpf(float(entry)) for entry in x[:-1]]
    return np.array([*s, mpmath.sqrt(1 + mpmath.fdot(s, s))])


def minkowski(x, y):
    return x[:-1] @ y[:-1] - x[-1] * y[-1]


@mpmath.workdps(100)
def exact_distance(p, q):
    return float(mpmath.acosh(max(-minkowski(exact(p), exact(q)), 1)))


def at_radius(M, radius, rng):
    direction = rng.standard_normal(M.n)
    return M.project(np.append(np.sinh(radius) * direction / np.linalg.norm(direction), 0))
