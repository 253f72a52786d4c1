"""Train a small network on the EMG covariances, and test it on other recordings."""

import numpy as np
import torch
from torch import nn

import rprox as rp
import rprox.torch as rt

EPOCHS = 10


class Network(nn.Module):
    def __init__(self, n: int = 8, rank: int = 6, classes: int = 5) -> None:
        super().__init__()
        self.projection = nn.utils.parametrizations.orthogonal(nn.Linear(n, rank, bias=False))
        self.normalisation = rt.BatchNorm(rp.SPD(rank))
        self.classifier = nn.Linear(rank * rank, classes)

    def forward(self, X: torch.Tensor) -> torch.Tensor:
        W = self.projection.weight
        X = rt.clip_eigenvalues(W @ X @ W.T, 1e-4)
        return self.classifier(rt.logm(self.normalisation(X)).flatten(1))


def train(network: nn.Module) -> float:
    """Return the accuracy on the last recording."""
    covariances, gestures, recordings = rp.datasets.load_emg()
    X = torch.tensor(covariances)
    y = torch.tensor(np.unique(gestures, return_inverse=True)[1])
    is_test = torch.tensor(recordings == np.unique(recordings)[-1])
    rows = torch.nonzero(~is_test)[:, 0]
    optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(EPOCHS):
        for batch in rows[torch.randperm(len(rows))].split(128):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(X[batch]), y[batch]).backward()
            optimiser.step()
    with torch.no_grad():
        return (network.eval()(X[is_test]).argmax(1) == y[is_test]).double().mean().item()


if __name__ == "__main__":
    torch.manual_seed(0)
    print(f"accuracy {train(Network().double()):.3f}")
