"""Each operation against its obvious counterpart, by size: ``python -m benchmarks.operations``.

The counterpart is pyRiemann's function for SPD matrices, and the closed form in NumPy otherwise.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from pyriemann.geometry import distance, geodesic, mean, median, tangentspace

import rprox as rp

from benchmarks import reference
from benchmarks.harness import against_peer, describe_run, table
from benchmarks.reference import Array

SIZES = [2, 3, 4, 8, 16, 32, 64, 128, 256, 512, 1024]
OPERATIONS = ["mean", "median", "dist", "log", "exp", "geodesic", "transport", "pairwise_dist"]
Calls = dict[str, Callable[..., Any]]


def iterate_center(geometry: reference.Geometry, squared: bool, points: Array) -> Array:
    """Karcher's or Weiszfeld's iteration, to a residual of 1e-8."""
    x = geometry.exp(points[0], geometry.log(points[0], points).mean(axis=0))
    for _ in range(200):
        logs = geometry.log(x, points)
        factors = np.ones(len(points)) if squared else 1 / reference.norm(geometry, x, logs)
        pull = factors @ logs / len(points)
        if reference.norm(geometry, x, pull) < 1e-8:
            break
        x = geometry.exp(x, pull / factors.mean())
    return x


def closed_forms(geometry: reference.Geometry, **others: Callable[..., Any]) -> Calls:
    return {
        "mean": partial(iterate_center, geometry, True),
        "median": partial(iterate_center, geometry, False),
        "log": geometry.log,
        "exp": geometry.exp,
        "geodesic": lambda p, q, t: geometry.exp(p, t * geometry.log(p, q)),
        "transport": geometry.transport,
    } | others


def row_products(p: Array, q: Array) -> Array:
    return np.einsum("ij,ij->i", p, q)


PEERS: dict[Callable[[int], rp.Manifold], Calls] = {
    rp.SPD: {
        "mean": mean.mean_riemann,
        "median": median.median_riemann,
        "dist": distance.distance_riemann,
        "log": lambda p, q: tangentspace.log_map_riemann(q, p, C12=True),
        "exp": lambda p, v: tangentspace.exp_map_riemann(v, p, Cm12=True),
        "geodesic": geodesic.geodesic_riemann,
        "transport": lambda p, q, v: tangentspace.transport_riemann(v, p, q),
        "pairwise_dist": distance.pairwise_distance,
    },
    rp.Hyperbolic: closed_forms(
        reference.Hyperboloid(),
        dist=lambda p, q: np.arccosh(2 * p[:, -1] * q[:, -1] - row_products(p, q)),
        pairwise_dist=lambda P, Q: np.arccosh(reference.minkowski_table(P, Q)),
    ),
    rp.Sphere: closed_forms(
        reference.Sphere(),
        dist=lambda p, q: np.arccos(row_products(p, q)),
        pairwise_dist=lambda P, Q: np.arccos(P @ Q.T),
    ),
    rp.Euclidean: closed_forms(
        reference.Euclidean(),
        mean=partial(np.mean, axis=0),
        dist=reference.Euclidean().dist,
        transport=lambda p, q, v: v.copy(),
        pairwise_dist=lambda P, Q: np.sqrt(
            row_products(P, P)[:, None] + row_products(Q, Q) - 2 * P @ Q.T
        ),
    ),
}


def ratios(M: Any, peers: Calls) -> Iterator[str]:
    rng, n = np.random.default_rng(2026), M.shape[0]
    count = max(3, 30_000 // n**2) if len(M.shape) == 2 else 400_000 // (n + 8)
    center = M.random_point(rng=rng)
    p, q = M.exp(center, 0.7 / M.dim**0.5 * M.random_tangent(center, (2, count), rng=rng))
    v, few = M.log(p, q), max(2, int(count**0.5)) if len(M.shape) == 2 else 1000
    arguments = [(p,), (p,), (p, q), (p, q), (p, v), (p, q, 0.3), (p, q, v), (p[:few], q[:few])]
    for name, given in zip(OPERATIONS, arguments, strict=True):
        ours = getattr(M, name, None) or partial(getattr(rp, name), M)
        (fast, _), (slow, _) = against_peer(
            partial(ours, *given), partial(peers[name], *given), seconds=0.02, rounds=2
        )
        yield f"{slow / fast:.2g}" if slow < 99 * fast else f"{slow / fast:.0f}"


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    describe_run()
    sizes = [int(word) for word in sys.argv[1:] if word.isdigit()] or SIZES
    names = [word for word in sys.argv[1:] if not word.isdigit()]
    for family, calls in PEERS.items():
        if not names or family.__name__ in names:
            rows = ([n, *ratios(family(n), calls)] for n in sizes)
            table([family.__name__, *OPERATIONS], rows)
