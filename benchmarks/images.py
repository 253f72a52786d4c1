"""Total variation on real images: ``python -m benchmarks.images``."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from skimage.data import camera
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
from benchmarks.workloads import SEED, fringes, steps_in_noise

M, E = rp.SPD(3), rp.Euclidean()


def row(
    name: str, ours: Callable[[], rp.Result], unit: str, yardstick: Callable[[], Any]
) -> list[object]:
    (fast, result), (slow, _) = against_peer(ours, yardstick)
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
    remark, phase = extra_array("vesuvius", "phase", fringes)
    photograph = camera() / 255 + 0.1 * np.random.default_rng(SEED).standard_normal((512, 512))
    for name, space, image, alpha in (
        (f"Vesuvius{remark} on `Circle`", rp.Circle(), phase, 0.5),
        ("512×512 photograph with noise 0.1", E, photograph, 0.1),
    ):
        peer = partial(denoise_tv_chambolle, image, alpha, eps=0, max_num_iter=100)
        ours = partial(rp.denoise_tv, space, image, alpha)
        yield row(f"{name}, α = {alpha}", ours, "100 iterations of scikit-image", peer)
    signal = steps_in_noise()
    yield row(
        "signal of 200,000 numbers, α = 2",
        partial(rp.denoise_tv, E, signal, 2.0),
        "TVDCondat2013",
        partial(tvd_2013, signal, 2.0),
    )


def volume_rows() -> Iterator[list[object]]:
    for shape in (59, 59, 30), (128, 128, 64):
        data = rp.datasets.make_brain(shape, rng=SEED)
        mask, start = M.contains(data), time.perf_counter()
        result = rp.denoise_tv(M, data, 0.1, mask=mask)
        seconds = time.perf_counter() - start
        memory = extra_memory(
            f"data = rp.datasets.make_brain({shape}, rng={SEED}); mask = data[..., 0, 0] > 0",
            "rp.denoise_tv(rp.SPD(3), data, 0.1, mask=mask, stop=rp.stop.MaxIter(2))",
        )
        size = "×".join(map(str, shape))
        yield [
            size,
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
            "tissue voxels",
            "iterations",
            "time",
            "per voxel",
            "extra memory over the input",
        ],
        volume_rows(),
    )
