"""Layers for PyTorch, forward and backward: ``python -m benchmarks.networks``."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from pyriemann.geometry.mean import mean_riemann
from spd_learn import modules
from spd_learn.functional import matrix_log

import rprox as rp
import rprox.torch as rt

from benchmarks.harness import describe_run, duration, race, ratio, table
from benchmarks.workloads import SEED
from examples import spd_network

Layer = Callable[[torch.Tensor], torch.Tensor]


def both_ways(layer: Layer, X: torch.Tensor, threads: int) -> torch.Tensor:
    torch.set_num_threads(threads)
    result = layer(X)
    return torch.autograd.grad(result, X, torch.ones_like(result))[0]


def layers(n: int) -> dict[str, tuple[Layer, Layer]]:
    M = rp.SPD(n)
    ours, theirs = rt.BatchNorm(M).double(), modules.SPDBatchNormMeanVar(n, dtype=torch.float64)
    features = modules.LogEig(dtype=torch.float64)
    return {
        "`logm`, against spd-learn": (rt.logm, matrix_log.apply),
        "`mean`, against pyRiemann, both to 1e-8": (partial(rt.mean, M, tol=1e-8), mean_riemann),
        "`BatchNorm`, then `logm`, against spd-learn": (
            lambda X: rt.logm(ours(X)),
            lambda X: features(theirs(X)),
        ),
    }


def layer_rows(cores: int) -> Iterator[list[str]]:
    rows: dict[str, list[str]] = {}
    for count, n in (50, 20), (2304, 22), (64, 64):
        X = torch.tensor(
            rp.covariances(1e5 * rp.datasets.make_eeg(count, n, 500, rng=SEED).signals),
            requires_grad=True,
        )
        for name, (ours, theirs) in layers(n).items():
            calls = [
                partial(both_ways, *each)
                for each in ((ours, X, cores), (theirs, X, cores), (theirs, X, 1))
            ]
            fast, *slow = (seconds for seconds, _ in race(*calls, seconds=0.1, rounds=3))
            rows.setdefault(name, [name]).append(f"{ratio(min(slow), fast)} ({duration(fast)})")
    yield from rows.values()


def peer_network(n: int = 8, rank: int = 6, classes: int = 5) -> torch.nn.Module:
    return torch.nn.Sequential(
        modules.BiMap(n, rank),
        modules.ReEig(1e-4),
        modules.SPDBatchNormMeanVar(rank),
        modules.LogEig(upper=False),
        torch.nn.Linear(rank * rank, classes),
    )


def network_rows(cores: int) -> Iterator[list[str]]:
    for name, make in {"rprox": spd_network.Network, "spd-learn": peer_network}.items():
        seconds, scores = [], []
        for seed in range(5):
            torch.set_num_threads(1 if seed % 2 else cores)
            torch.manual_seed(seed)
            start = time.perf_counter()
            scores.append(spd_network.train(make().double()))
            seconds.append((time.perf_counter() - start) / spd_network.EPOCHS)
        yield [
            name,
            f"{np.mean(scores):.3f} ± {np.std(scores, ddof=1):.3f}",
            duration(min(seconds)),
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_run()
    cores = torch.get_num_threads()
    table(["work", "50 of size 20", "2,304 of size 22", "64 of size 64"], layer_rows(cores))
    table(["layers", "accuracy", "time per epoch"], network_rows(cores))
