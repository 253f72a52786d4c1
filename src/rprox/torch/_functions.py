"""The differentiable functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rprox._input.arrays import read_labels
from rprox._input.parameters import number
from rprox._input.weights import read_sparse
from rprox.manifolds._interface import Manifold
from rprox.torch._autograd import run
from rprox.torch._operators import describe

__all__ = [
    "clip_eigenvalues",
    "dist",
    "exp",
    "expm",
    "from_tangent_features",
    "geodesic",
    "log",
    "logm",
    "mean",
    "median",
    "powm",
    "tangent_features",
]


def _inexact(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        value = (
            torch.tensor(value, dtype=torch.float64)
            if isinstance(value, (int, float))
            else torch.tensor(np.ascontiguousarray(value)).reshape(np.shape(value))
        )
    tensor: Tensor = value if value.is_floating_point() or value.is_complex() else value.double()
    return tensor


def _call(name: str, manifold: str, *values: Any) -> Sequence[Tensor]:
    results: Sequence[Tensor] = run(name, manifold, 0.0, [_inexact(value) for value in values])
    return results


def of_matrices(name: str, X: Tensor, parameter: Tensor | float) -> Sequence[Tensor]:
    """Return the function's values, and the eigenvalues and eigenvectors."""
    X = _inexact(X)
    if X.is_complex():
        raise TypeError(
            "X is complex; for Hermitian matrices use log and exp on HPD at the identity"
        )
    if X.ndim < 2 or X.shape[-1] != X.shape[-2]:
        raise ValueError(f"X must have shape (..., n, n), but has shape {tuple(X.shape)}")
    return _call(f"matrix_{name}", "", X, parameter)


def _sparse_rows(weights: Any, count: int) -> list[Tensor]:
    """Return the entries, the columns and the bounds of the rows, or nothing for dense weights."""
    is_tensor = isinstance(weights, Tensor)
    if weights.layout == torch.strided if is_tensor else not hasattr(weights, "tocsr"):
        return []
    if tuple(weights.shape[1:]) != (count,):
        raise ValueError(
            f"sparse weights must have shape (problems, {count}), not {tuple(weights.shape)}"
        )
    if not is_tensor and (rows := read_sparse(weights)) is not None:
        return [torch.tensor(part) for part in rows[:3]]
    listed = weights.to_sparse_coo().coalesce()
    row, column = listed.indices()
    bounds = torch.searchsorted(row, torch.arange(weights.shape[0] + 1, device=row.device))
    return [_inexact(listed.values()), column, bounds]


def _center(
    name: str, M: Manifold, points: Tensor, weights: Tensor | None, groups: Any, tol: float | None
) -> Tensor:
    manifold, points = describe(M), _inexact(points)
    count = points.shape[-1 - len(M.shape)] if points.ndim > len(M.shape) else 1
    if weights is None:
        weights = torch.ones(count, dtype=torch.float64)
    rows = _sparse_rows(weights, count)
    tensors = [points, *(rows or [_inexact(weights)])]
    if rows:
        if groups is not None:
            raise ValueError("sparse weights take no groups; give each group a row of its own")
        name = f"sparse_{name}"
    elif groups is not None:
        if not isinstance(groups, Tensor):
            groups = torch.from_numpy(
                np.unique(read_labels(groups, "groups"), return_inverse=True)[1]
            )
        name, tensors = f"grouped_{name}", [*tensors, groups]
    center: Tensor = run(name, manifold, 0.0 if tol is None else number(tol, "tol", 0), tensors)[0]
    return center


def mean(
    M: Manifold,
    points: Tensor,
    *,
    weights: Tensor | None = None,
    groups: Any = None,
    tol: float | None = None,
) -> Tensor:
    """Return the point of `rprox.mean`, with the implicit gradient of the converged mean.

    Parameters
    ----------
    M : Manifold
    points : Tensor, shape (*batch, N, *M.shape)
    weights : Tensor, shape (*batch, N), optional
        Or a sparse matrix ``(problems, N)`` of PyTorch or SciPy, whose rows give a last batch axis.
    groups : array_like, shape (N,), optional
        Labels. The result gets a last batch axis, in their sorted order.
    tol : float, optional
        By default 1e-8. Up to 2,048 numbers in float64 aim at 1e-12, which ``gradcheck`` needs.

    Returns
    -------
    Tensor, shape (*batch, *M.shape)

    Examples
    --------
    >>> import torch
    >>> X = torch.eye(2).repeat(4, 1, 1).requires_grad_()
    >>> rp.torch.mean(rp.SPD(2), X).trace().backward()
    >>> X.grad[0].diag()
    tensor([0.2500, 0.2500])
    """
    return _center("mean", M, points, weights, groups, tol)


def median(
    M: Manifold,
    points: Tensor,
    *,
    weights: Tensor | None = None,
    groups: Any = None,
    tol: float | None = None,
) -> Tensor:
    """Return the point of `rprox.median`, as `mean` does. At a data point, it follows that point.

    Examples
    --------
    >>> import torch
    >>> x = torch.tensor([1.0, 2.0, 9.0], requires_grad=True)
    >>> rp.torch.median(rp.Euclidean(), x).backward()
    >>> x.grad
    tensor([0., 1., 0.])
    """
    return _center("median", M, points, weights, groups, tol)


def dist(M: Manifold, p: Tensor, q: Tensor) -> Tensor:
    """Return the distances, whose gradient at 0 is 0.

    `p` and `q` have shape ``(..., *M.shape)``, and the result ``(...)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.dist(rp.Euclidean(2), torch.zeros(2), torch.tensor([3.0, 4.0]))
    tensor(5.)
    """
    return _call("dist", describe(M), p, q)[0]


def log(M: Manifold, p: Tensor, q: Tensor) -> Tensor:
    """Return the tangent vectors at `p` that lead to `q`.

    All have shape ``(..., *M.shape)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.log(rp.Circle(period=360), torch.tensor(350.0), torch.tensor(10.0))
    tensor(20.)
    """
    return _call("log", describe(M), p, q)[0]


def exp(M: Manifold, p: Tensor, v: Tensor) -> Tensor:
    """Return the points that the tangent vectors `v` at `p` lead to.

    All have shape ``(..., *M.shape)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.exp(rp.Circle(period=360), torch.tensor(350.0), torch.tensor(20.0))
    tensor(10.)
    """
    return _call("exp", describe(M), p, v)[0]


def geodesic(M: Manifold, p: Tensor, q: Tensor, t: Tensor | float) -> Tensor:
    """Return the points a fraction `t` of the way from `p` to `q`.

    `t` is a number or has shape ``(...)``, and the others have shape ``(..., *M.shape)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.geodesic(rp.PositiveOrthant(1), torch.ones(1), 9 * torch.ones(1), 0.5)
    tensor([3.])
    """
    return _call("geodesic", describe(M), p, q, t)[0]


def tangent_features(M: Manifold, points: Tensor, reference: Tensor) -> Tensor:
    """Return `rprox.tangent_features`.

    From ``(*batch, N, *M.shape)`` and ``(*batch, *M.shape)`` to ``(*batch, N, M.dim)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.tangent_features(rp.SPD(2), torch.eye(2)[None], torch.eye(2))
    tensor([[0., 0., 0.]])
    """
    return _call("tangent_features", describe(M), points, reference)[0]


def from_tangent_features(M: Manifold, features: Tensor, reference: Tensor) -> Tensor:
    """Undo `tangent_features`.

    From ``(*batch, N, M.dim)`` and ``(*batch, *M.shape)`` to ``(*batch, N, *M.shape)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.from_tangent_features(rp.SPD(2), torch.zeros(5, 3), torch.eye(2)).shape
    torch.Size([5, 2, 2])
    """
    return _call("from_tangent_features", describe(M), features, reference)[0]


def logm(X: Tensor) -> Tensor:
    """Return the logarithms of symmetric positive definite matrices.

    `X` has shape ``(..., n, n)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.logm(torch.eye(2)).abs().sum()
    tensor(0.)
    """
    return of_matrices("log", X, 0.0)[0]


def expm(X: Tensor) -> Tensor:
    """Return the exponentials of symmetric matrices.

    `X` has shape ``(..., n, n)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.expm(torch.zeros(2, 2)).diag()
    tensor([1., 1.])
    """
    return of_matrices("exp", X, 0.0)[0]


def powm(X: Tensor, exponent: Tensor | float) -> Tensor:
    """Return real powers of symmetric positive definite matrices.

    `X` has shape ``(..., n, n)``, and `exponent` is a number or has shape ``(...)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.powm(4 * torch.eye(2), -0.5).diag()
    tensor([0.5000, 0.5000])
    """
    return of_matrices("power", X, exponent)[0]


def clip_eigenvalues(X: Tensor, lower: Tensor | float) -> Tensor:
    """Raise the eigenvalues of symmetric matrices to at least `lower`.

    `X` has shape ``(..., n, n)``, and `lower` is a number or has shape ``(...)``.

    Examples
    --------
    >>> import torch
    >>> rp.torch.clip_eigenvalues(torch.tensor([[2.0, 0], [0, -1]]), 1).diag()
    tensor([2., 1.])
    """
    return of_matrices("clip", X, lower)[0]
