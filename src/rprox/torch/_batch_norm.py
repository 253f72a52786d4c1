"""Batch normalisation on a manifold."""

import numpy as np
import torch
from torch import Tensor, nn

from rprox._input.parameters import integer, number
from rprox.manifolds import SPD, Hyperbolic, PoincareBall
from rprox.manifolds._interface import Manifold
from rprox.torch import _functions as rt
from rprox.torch._autograd import run
from rprox.torch._operators import describe

__all__ = ["BatchNorm"]

_LEAST_VARIANCE = 1e-5


class BatchNorm(nn.Module):
    """Move a batch from its converged mean to a learnt point, and give it a learnt spread.

    The logs at the mean are transported through the origin, which on `SPD` is the identity, and
    scaled to a root mean square of `spread`. In evaluation, and for a domain with one sample in the
    batch, the running statistics stand in. Those start from the first batch. Condition
    numbers above 1e6 need float64, for the input and, by ``double()``, for the module.

    Parameters
    ----------
    M : SPD, Hyperbolic or PoincareBall
    momentum : float
        The fraction of the way that the running statistics move toward those of a batch.
    scale, bias : bool
        Whether to set the spread, and whether to move on from the origin.
    groups : int, optional
        The number of domains, such as sessions, which each have their own statistics.

    Attributes
    ----------
    bias : Parameter, shape (M.dim,)
        The tangent features of the learnt point at the origin.
    log_spread : Parameter, shape ()
    running_mean, running_var : Tensor, shapes (domains, *M.shape) and (domains,)

    Examples
    --------
    >>> import torch
    >>> M = rp.SPD(3)
    >>> Y = rp.torch.BatchNorm(M)(torch.from_numpy(M.random_point(20, rng=0)))
    >>> np.allclose(rp.mean(M, Y).x, np.eye(3), atol=1e-6)
    True
    """

    running_mean: Tensor
    running_var: Tensor
    batches: Tensor
    origin: Tensor

    def __init__(
        self,
        M: Manifold,
        *,
        momentum: float = 0.1,
        scale: bool = True,
        bias: bool = True,
        groups: int | None = None,
    ) -> None:
        super().__init__()
        describe(M)
        if not isinstance(M, (SPD, Hyperbolic, PoincareBall)):
            raise NotImplementedError(f"BatchNorm takes SPD, Hyperbolic or PoincareBall, not {M!r}")
        self.manifold, self.momentum = M, number(momentum, "momentum", 0, 1, "[]")
        self.groups = None if groups is None else integer(groups, "groups")
        self.bias = nn.Parameter(torch.zeros(M.dim)) if bias else None
        self.log_spread = nn.Parameter(torch.zeros(())) if scale else None
        origin = torch.tensor(
            np.asarray(M._center_and_spread()[0]), dtype=torch.get_default_dtype()
        )
        domains = self.groups or 1
        self.register_buffer("origin", origin, persistent=False)
        self.register_buffer("running_mean", origin.expand(domains, *M.shape).clone())
        self.register_buffer("running_var", torch.ones(domains))
        self.register_buffer("batches", torch.zeros(domains, dtype=torch.long))

    def extra_repr(self) -> str:
        return f"{self.manifold!r}, momentum={self.momentum}, groups={self.groups}"

    def forward(self, X: Tensor, group: Tensor | int | None = None) -> Tensor:
        """Normalise ``(..., *M.shape)``. With `groups`, `group` ``(...)`` is each one's domain."""
        shape = self.manifold.shape
        if tuple(X.shape[X.ndim - len(shape) :]) != shape:
            raise ValueError(f"X must hold points of shape {shape}, but has shape {tuple(X.shape)}")
        if (group is None) != (self.groups is None):
            raise ValueError("group must be given exactly if the module was made with groups=")
        points = X.reshape(-1, *shape)
        if group is None or len(points) == 0:
            return self._shift(self._normalise(points, 0)).reshape(X.shape)
        labels = (
            torch.as_tensor(group, device=X.device).expand(X.shape[: X.ndim - len(shape)]).flatten()
        )
        domains = labels.unique().tolist()  # type: ignore[no-untyped-call]
        if labels.is_floating_point() or domains[0] < 0 or domains[-1] >= len(self.batches):
            raise ValueError(f"group must hold integers from 0 to {len(self.batches) - 1}")
        parts = torch.cat([self._normalise(points[labels == k], k) for k in domains])
        return self._shift(parts[labels.argsort(stable=True).argsort()]).reshape(X.shape)

    def _normalise(self, X: Tensor, domain: int) -> Tensor:
        """Return matrices around the identity, or else features."""
        M, learns = self.manifold, self.training and len(X) > 1
        center = (
            rt.mean(M, X, tol=1e-6 if X.dtype != torch.float64 else None)
            if learns
            else self._stored_mean(domain, X)
        )
        variance = self.running_var[domain].to(X.dtype, copy=True)
        if isinstance(M, SPD):
            Y = _congruence(rt.powm(center, -0.5), X)
            if self.log_spread is not None:
                logs, *spectrum = rt.of_matrices("log", Y, 0.0)
                variance = logs.flatten() @ logs.flatten() / len(X) if learns else variance
                Y = run("known_power", "", 0.0, [Y, self._gain(variance), *spectrum])[0]
        else:
            Y = rt.tangent_features(M, X, center)
            if self.log_spread is not None:
                variance = Y.square().sum() / len(X) if learns else variance
                Y = Y * self._gain(variance)
        if learns:
            self._remember(domain, center.detach(), variance.detach())
        return Y

    def _stored_mean(self, domain: int, like: Tensor) -> Tensor:
        return self.running_mean[domain].to(like.dtype, copy=True)

    def _gain(self, variance: Tensor) -> Tensor:
        assert self.log_spread is not None
        return self.log_spread.to(variance.dtype).exp() / (variance + _LEAST_VARIANCE).sqrt()

    def _shift(self, Y: Tensor) -> Tensor:
        M, point = self.manifold, self.origin.to(Y.dtype)
        is_matrix = isinstance(M, SPD)
        if self.bias is not None and is_matrix:
            rows, columns = torch.triu_indices(*M.shape, device=Y.device)
            entries = self.bias.to(Y.dtype) * torch.where(rows == columns, 0.5, 0.5**0.5)
            half = torch.zeros_like(point).index_put((rows, columns), entries)
            return _congruence(rt.expm((half + half.mT) / 2), Y)
        if self.bias is not None:
            point = rt.from_tangent_features(M, self.bias.to(Y.dtype)[None], point)[0]
        return Y if is_matrix else rt.from_tangent_features(M, Y, point)

    @torch.no_grad()
    def _remember(self, domain: int, center: Tensor, variance: Tensor) -> None:
        share = torch.where(self.batches[domain] > 0, self.momentum, 1.0).to(center.dtype)
        self.running_mean[domain] = rt.geodesic(
            self.manifold, self._stored_mean(domain, center), center, share
        )
        self.running_var[domain] = torch.lerp(
            self.running_var[domain].to(variance), variance, share
        )
        self.batches[domain] += 1


def _congruence(root: Tensor, X: Tensor) -> Tensor:
    return torch.bmm(root.expand_as(X), X @ root)
