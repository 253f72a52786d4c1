"""Total variation on real images: ``python -m benchmarks.images``."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from skimage.data import astronaut, camera
from skimage.restoration import denoise_tv_chambolle
from TVDCondat2013 import tvd_2013

import rprox as rp

from benchmarks.harness import (
    against_peer,
    describe_run,
    duration,
    extra_array,
    extra_memory,
    table,
)
from benchmarks.workloads import SEED, directions, fringes, steps_in_noise

M, E = rp.SPD(3), rp.Euclidean()


def row(
    name: str,
    ours: Callable[[], rp.Result],
    unit: str,
    yardstick: Callable[[], Any],
    rounds: int = 3,
) -> list[object]:
    (fast, result), (slow, _) = against_peer(ours, yardstick, rounds=rounds)
    return [name, duration(fast), result.nit, f"{result.fun:.9g}", f"{fast / slow:.3g} × {unit}"]


def rows() -> Iterator[list[object]]:
    volume = partial(rp.denoise_tv, M, rp.datasets.load_dti(), 0.3)
    yield row(
        "1,000 tensors, α = 0.3",
        volume,
        '`method="primal_dual"`',
        partial(volume, method="primal_dual"),
    )
    remark, brain = extra_array(
        "brain_slice", "tensors", lambda: rp.datasets.make_brain((88, 88, 1), rng=SEED)[:, :, 0]
    )
    mask = M.contains(brain)
    for alpha in (0.1, 0.5):
        ours = partial(rp.denoise_tv, M, brain, alpha, mask=mask)
        yield row(
            f"brain slice{remark}, α = {alpha}",
            ours,
            "`eigh` of the tissue",
            partial(np.linalg.eigh, brain[mask]),
        )
    yield row(
        f"brain slice{remark}, α = 0.05, β = 0.1",
        partial(rp.denoise_tv, M, brain, 0.05, beta=0.1, mask=mask),
        "first order at α = 0.1",
        partial(rp.denoise_tv, M, brain, 0.1, mask=mask),
    )
    remark, phase = extra_array("vesuvius", "phase", fringes)
    photograph = camera() / 255 + 0.1 * np.random.default_rng(SEED).standard_normal((512, 512))
    for name, space, image, alpha, options in (
        (f"Vesuvius{remark} on `Circle`, α = 0.5", rp.Circle(), phase, 0.5, {}),
        ("the same, α = 0.25, β = 0.75", rp.Circle(), phase, 0.25, {"beta": 0.75}),
        ("512×512 photograph with noise 0.1, α = 0.1", E, photograph, 0.1, {}),
        ("the same, isotropic", E, photograph, 0.1, {"isotropic": True}),
    ):
        peer = partial(denoise_tv_chambolle, image, alpha, eps=0, max_num_iter=100)
        ours = partial(rp.denoise_tv, space, image, alpha, **options)
        yield row(name, ours, "100 iterations of scikit-image", peer)
    peer = partial(denoise_tv_chambolle, photograph, 0.1, eps=0, max_num_iter=1000)
    goal = rp.stop.Target(ours(x0=peer(), stop=rp.stop.MaxIter(0)).fun)
    name = "the same, to the cost of scikit-image's 1,000th iteration"
    yield row(name, partial(ours, stop=goal), "those iterations", peer, rounds=1)
    colour = astronaut()[::2, ::2] / 255 + np.random.default_rng(SEED).normal(0, 0.1, (256, 256, 3))
    yield row(
        "256×256 colour photograph with noise 0.1, α = 0.1",
        partial(rp.denoise_tv, rp.Euclidean(3), colour, 0.1),
        "one of its channels",
        partial(rp.denoise_tv, E, colour[..., 0], 0.1),
    )
    short, long = (
        partial(rp.denoise_tv, rp.Sphere(3), directions(n), 0, beta=4.5) for n in (10**4, 10**5)
    )
    yield row("signal of 100,000 directions, β = 4.5", long, "10,000 of them", short)
    signal = steps_in_noise()
    yield row(
        "signal of 200,000 numbers, α = 2",
        partial(rp.denoise_tv, E, signal, 2.0),
        "TVDCondat2013",
        partial(tvd_2013, signal, 2.0),
    )


def volume_rows() -> Iterator[list[object]]:
    for (alpha, beta), shape in product([(0.1, 0), (0.05, 0.1)], [(59, 59, 30), (128, 128, 64)]):
        data = rp.datasets.make_brain(shape, rng=SEED)
        mask, start = M.contains(data), time.perf_counter()
        result = rp.denoise_tv(M, data, alpha, beta=beta, mask=mask)
        assert result.success
        seconds = time.perf_counter() - start
        memory = extra_memory(
            f"data = rp.datasets.make_brain({shape}, rng={SEED}); mask = data[..., 0, 0] > 0",
            f"rp.denoise_tv(rp.SPD(3), data, {alpha}, beta={beta}, mask=mask, tol=1e-2)",
        )
        size = "×".join(map(str, shape))
        yield [
            size,
            f"{alpha}, {beta}",
            f"{mask.sum():,}",
            result.nit,
            duration(seconds),
            duration(seconds / mask.sum()),
            f"{memory:.1f}",
        ]


if __name__ == "__main__":
    describe_run()
    table(["work", "time", "iterations", "cost", "that is"], rows())
    table(
        [
            "volume",
            "α, β",
            "tissue voxels",
            "iterations",
            "time",
            "per voxel",
            "extra memory over the input",
        ],
        volume_rows(),
    )
