"""Each operation against its obvious counterpart, by size: ``python -m benchmarks.operations``.

The counterpart is pyRiemann's function for SPD matrices, and the closed form in NumPy otherwise.
Arguments choose manifolds and other sizes, as in ``Sphere Oblique 16 1024``.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from pyriemann.geometry import distance, geodesic, mean, median, tangentspace

import rprox as rp

from benchmarks import closed_forms as forms
from benchmarks import reference
from benchmarks.harness import against_peer, describe_run, table
from benchmarks.reference import Array

SIZES = [2, 3, 8, 32, 128, 512]
OPERATIONS = ["mean", "median", "dist", "log", "exp", "geodesic", "transport", "pairwise_dist"]
OPERATIONS += ["retract", "to_tangent"]
Calls = dict[str, Callable[..., Any]]


def iterate_center(geometry: reference.Geometry, squared: bool, points: Array) -> Array:
    """Karcher's or Weiszfeld's iteration, to a residual of 1e-8."""
    x = geometry.exp(points[0], geometry.log(points[0], points).mean(axis=0))
    for _ in range(200):
        logs = geometry.log(x, points)
        factors = np.ones(len(points)) if squared else 1 / reference.norm(geometry, x, logs)
        pull = np.tensordot(factors, logs, 1) / len(points)
        if reference.norm(geometry, x, pull) < 1e-8:
            break
        x = geometry.exp(x, pull / factors.mean())
    return x


def closed_forms(geometry: Any, **others: Callable[..., Any]) -> Calls:
    calls = {name: getattr(geometry, name) for name in OPERATIONS if hasattr(geometry, name)}
    if "log" in calls:
        calls["geodesic"] = lambda p, q, t: geometry.exp(p, t * geometry.log(p, q))
        calls["pairwise_dist"] = lambda P, Q: np.array([geometry.dist(p, Q) for p in P])
    if hasattr(geometry, "inner"):
        calls["mean"] = partial(iterate_center, geometry, True)
        calls["median"] = partial(iterate_center, geometry, False)
    return calls | others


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


# By name: the manifold of size n, and its counterparts.
FAMILIES: dict[str, tuple[Callable[[int], rp.Manifold], Calls]] = {
    **{family.__name__: (family, calls) for family, calls in PEERS.items()},
    "HPD": (rp.HPD, closed_forms(reference.SPD())),
    "LogEuclidean": (rp.LogEuclidean, closed_forms(forms.LogEuclidean())),
    "PoincareBall": (rp.PoincareBall, closed_forms(forms.PoincareBall())),
    "PositiveOrthant": (rp.PositiveOrthant, closed_forms(forms.PositiveOrthant())),
    "Circle": (lambda _: rp.Circle(), closed_forms(forms.Circle())),
    "Oblique": (lambda n: rp.Oblique(n, n), closed_forms(forms.Spheres(-2))),
    "Rotations": (rp.Rotations, closed_forms(forms.Rotations())),
    "Grassmann": (lambda n: rp.Grassmann(n, max(n // 5, 1)), closed_forms(forms.Grassmann())),
    "Stiefel": (lambda n: rp.Stiefel(n, max(n // 5, 1)), closed_forms(forms.Stiefel())),
    "Power": (lambda n: rp.Power(rp.Sphere(3), n), closed_forms(forms.Spheres(-1))),
    "Product": (
        lambda n: rp.Product(rp.Sphere(n), rp.Euclidean(n)),
        closed_forms(forms.Pair(reference.Sphere(), reference.Euclidean())),
    ),
}


def ratios(M: Any, peers: Calls) -> Iterator[str]:
    rng, size = np.random.default_rng(2026), int(np.prod(M.shape))
    count = max(3, 30_000 // size) if len(M.shape) == 2 else 400_000 // (size + 8)
    center = M.random_point(rng=rng)
    steps = 0.7 / M.dim**0.5 * M.random_tangent(center, (2, count), rng=rng)
    p, q = (M.exp if "exp" in peers else M.retract)(center, steps)
    v = M.log(p, q) if "log" in peers else M.to_tangent(p, q)
    few = max(2, int(count**0.5)) if len(M.shape) == 2 else min(count, 1000 if size < 64 else 300)
    arguments = [(p,), (p,), (p, q), (p, q), (p, v), (p, q, 0.3), (p, q, v), (p[:few], q[:few])]
    for name, given in zip(OPERATIONS, [*arguments, (p, v), (p, q)], strict=True):
        if name not in peers:
            continue
        ours = getattr(M, name, None) or partial(getattr(rp, name), M)
        (fast, result), (slow, expected) = against_peer(
            partial(ours, *given), partial(peers[name], *given), seconds=0.02, rounds=2
        )
        if name not in ("mean", "median"):
            np.testing.assert_allclose(result, expected, rtol=1e-5, atol=1e-6, err_msg=name)
        yield f"{slow / fast:.2g}" if slow < 99 * fast else f"{slow / fast:.0f}"


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    describe_run()
    sizes = [int(word) for word in sys.argv[1:] if word.isdigit()] or SIZES
    names = [word for word in sys.argv[1:] if not word.isdigit()]
    for name, (family, calls) in FAMILIES.items():
        if not names or name in names:
            rows = (
                [n, *ratios(family(n), calls)] for n in sizes[: 1 if name == "Circle" else None]
            )
            table([name, *filter(calls.__contains__, OPERATIONS)], rows)
