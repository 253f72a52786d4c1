"""Layers for PyTorch, forward and backward."""

from functools import partial

import rprox as rp

from benchmarks.releases import needs


class Layers:
    params = (["logm", "mean", "BatchNorm"], [20, 64])
    param_names = ("layer", "size")

    def setup(self, name: str, n: int) -> None:
        needs("0.3.0")
        try:
            import torch

            import rprox.torch as rt
        except ImportError as error:
            raise NotImplementedError from error  # asv then skips it
        M = rp.SPD(n)
        layers = {
            "logm": rt.logm,
            "mean": partial(rt.mean, M),
            "BatchNorm": rt.BatchNorm(M).double(),
        }
        self.layer, self.X = (
            layers[name],
            torch.tensor(M.random_point(64, rng=0), requires_grad=True),
        )

    def time_both_ways(self, *_: object) -> None:
        self.layer(self.X).sum().backward()
