"""Batch normalisation on a manifold."""

import warnings
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from rprox._input.parameters import integer, number
from rprox._tasks.centers import SMALLEST_GROUP
from rprox.manifolds import SPD, Hyperbolic, PoincareBall
from rprox.manifolds._interface import Manifold
from rprox.torch import _functions as rt
from rprox.torch._autograd import run
from rprox.torch._operators import describe, origin_of

__all__ = ["BatchNorm"]

_LEAST_VARIANCE = 1e-5


class BatchNorm(nn.Module):
    """Move a batch from its converged mean to a learnt point, and give it a learnt spread.

    The logs at the mean are transported through the origin, which on `SPD` is the identity, and
    scaled to a root mean square of `spread`. In evaluation, and for a domain with one sample in the
    batch, the running statistics stand in. Those start from the first batch. A domain that has none
    yet is normalised by its own samples. Condition numbers above 1e6 keep their digits only in
    float64, for the input and, by ``double()``, for the module.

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
        domains = self.groups or 1
        self.register_buffer("running_mean", torch.empty(domains, *M.shape))
        self.register_buffer("running_var", torch.empty(domains))
        self.register_buffer("batches", torch.empty(domains, dtype=torch.long))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget the running statistics and what was learnt, as is needed after ``to_empty``."""
        self.running_mean.copy_(self.origin)
        self.running_var.fill_(1)
        for tensor in self.batches, *self.parameters():
            tensor.zero_()

    @property
    def origin(self) -> Tensor:
        """The point ``M.shape`` to which a batch's mean is moved first."""
        return self.running_mean.new_tensor(origin_of(describe(self.manifold))).reshape(
            self.manifold.shape
        )

    def extra_repr(self) -> str:
        return f"{self.manifold!r}, momentum={self.momentum}, groups={self.groups}"

    def forward(self, X: Tensor, group: Tensor | int | None = None) -> Tensor:
        """Normalise ``(..., *M.shape)``. With `groups`, `group` ``(...)`` is each one's domain."""
        shape = self.manifold.shape
        if tuple(X.shape[X.ndim - len(shape) :]) != shape:
            raise ValueError(f"X must hold points of shape {shape}, but has shape {tuple(X.shape)}")
        if (group is None) != (self.groups is None):
            raise ValueError("group must be given exactly if the module was made with groups=")
        # Products in half precision would leave the manifold.
        is_autocast = not X.is_meta and torch.is_autocast_enabled(X.device.type)
        with torch.autocast(X.device.type, enabled=False) if is_autocast else nullcontext():
            points = X.reshape(-1, *shape)
            if X.dtype in (torch.float16, torch.bfloat16):
                points = rt.exp(
                    self.manifold, points, torch.zeros_like(points, dtype=torch.float32)
                )
            if group is None or len(points) == 0:
                Y = self._normalise(points, 0, self.training and len(points) > 1)
            else:
                labels = torch.as_tensor(group, device=X.device)
                Y = self._by_domain(points, labels.expand(X.shape[: X.ndim - len(shape)]).flatten())
            return self._shift(Y).reshape(X.shape).to(points.dtype if is_autocast else X.dtype)

    def _by_domain(self, points: Tensor, labels: Tensor) -> Tensor:
        domains = labels.unique().tolist()  # type: ignore[no-untyped-call]
        if labels.is_floating_point() or domains[0] < 0 or domains[-1] >= len(self.batches):
            raise ValueError(f"group must hold integers from 0 to {len(self.batches) - 1}")
        parts = []
        for k in domains:
            X = points[labels == k]
            is_new = self.batches[k] == 0 and torch.allclose(self.running_mean[k], self.origin)
            if is_new and len(X) < (2 if self.training else SMALLEST_GROUP):
                warnings.warn(
                    f"group {k} has no running statistics, and {len(X)} of its samples are too few "
                    f"to stand in. First pass {SMALLEST_GROUP} or more of them in train mode, "
                    "under torch.no_grad(), which needs no labels",
                    stacklevel=2,
                )
            parts.append(self._normalise(X, k, bool(self.training or is_new) and len(X) > 1))
        return torch.cat(parts)[labels.argsort(stable=True).argsort()]

    def _normalise(self, X: Tensor, domain: int, by_batch: bool) -> Tensor:
        """Return matrices around the identity, or else features."""
        M = self.manifold
        center = (
            rt.mean(M, X, tol=1e-6 if X.dtype != torch.float64 else None)
            if by_batch
            else self._stored_mean(domain, X)
        )
        variance = self.running_var[domain].to(X.dtype, copy=True)
        if isinstance(M, SPD):
            # Whitening magnifies rounding by the condition number, which float32 cannot bear.
            Y = _congruence(rt.powm(center.double(), -0.5), X.double())
            Y = (Y + Y.mT) / 2
            if self.log_spread is not None:
                logs, *spectrum = rt.of_matrices("log", Y, 0.0)
                variance = logs.flatten() @ logs.flatten() / len(X) if by_batch else variance
                Y = run("known_power", "", 0.0, [Y, self._gain(variance), *spectrum])[0]
        else:
            Y = rt.tangent_features(M, X, center)
            if self.log_spread is not None:
                variance = Y.square().sum() / len(X) if by_batch else variance
                Y = Y * self._gain(variance)
        if by_batch and self.training:
            self._remember(domain, center.detach(), variance.detach().to(X.dtype))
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
