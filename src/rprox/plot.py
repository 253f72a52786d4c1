"""Matplotlib pictures. Needs the ``plot`` extra.

Every function draws on `ax`, or on new axes, and returns the axes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._extras import require
from rprox._input.arrays import clean
from rprox._types import Array
from rprox.manifolds._hyperbolic import Hyperbolic, PoincareBall
from rprox.manifolds._positive_definite import SPD
from rprox.result import History, Result

_pyplot = require("matplotlib.pyplot", "plot")
_collections = require("matplotlib.collections", "plot")

__all__ = ["convergence", "direction_map", "disc_geodesics", "disc_points", "tensor_ellipses"]


def _axes(ax: Any) -> Any:
    return _pyplot.subplots()[1] if ax is None else ax


def convergence(
    results: Result | Mapping[str, Result], *, optimum: float | None = None, ax: Any = None
) -> Any:
    """Plot the residual, or the cost above `optimum`, against the iteration.

    Parameters
    ----------
    results : Result or mapping from label to Result
        Single problems, solved with ``history=True``.
    optimum : float, optional
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> result = rp.median(rp.SPD(3), rp.datasets.make_spd(3, 20, rng=0), history=True)
    >>> rp.plot.convergence(result).get_ylabel()
    'residual'
    """
    labelled = results if isinstance(results, Mapping) else {"": results}
    if not all(isinstance(result.history, History) for result in labelled.values()):
        raise ValueError("results must be single problems, solved with history=True")
    ax = _axes(ax)
    for label, result in labelled.items():
        values = result.history.residual if optimum is None else result.history.fun - optimum
        ax.plot(
            np.where(values > 0, values, np.nan),
            label=label,
            marker="." if len(values) < 30 else "",
        )
    ax.set(
        yscale="log",
        xlabel="iteration",
        ylabel="residual" if optimum is None else "cost above the optimum",
    )
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def _in_unit_disc(M: Hyperbolic | PoincareBall, points: ArrayLike) -> Array:
    if not isinstance(M, (Hyperbolic, PoincareBall)) or M.n != 2:
        raise ValueError(f"M must be Hyperbolic(2) or PoincareBall(2), not {M!r}")
    if not np.all(M.contains(points)):
        raise ValueError(f"points must lie on {M!r}")
    scaled = clean(points, "points")[0] / M._radius
    if isinstance(M, PoincareBall):
        return scaled
    scaled = scaled if M.time == "last" else np.roll(scaled, -1, axis=-1)
    return np.asarray(scaled[..., :2] / (1 + scaled[..., 2:]))


def _disc(ax: Any) -> Any:
    ax = _axes(ax)
    if not any(patch.get_gid() == "disc" for patch in ax.patches):
        ax.add_patch(_pyplot.Circle((0, 0), 1, fill=False, color="0.4", gid="disc"))
        ax.set(xlim=(-1.03, 1.03), ylim=(-1.03, 1.03), aspect="equal")
        ax.set_axis_off()
    return ax


def disc_points(
    M: Hyperbolic | PoincareBall, points: ArrayLike, *, ax: Any = None, **style: Any
) -> Any:
    """Draw points ``(..., *M.shape)`` of the hyperbolic plane in the Poincaré disc.

    `style` goes to ``scatter``.

    Examples
    --------
    >>> ax = rp.plot.disc_points(rp.Hyperbolic(2), rp.datasets.load_h2_signal(), s=4)
    """
    x, y = _in_unit_disc(M, points).reshape(-1, 2).T
    ax = _disc(ax)
    ax.scatter(x, y, **style)
    return ax


def disc_geodesics(
    M: Hyperbolic | PoincareBall, p: ArrayLike, q: ArrayLike, *, ax: Any = None, **style: Any
) -> Any:
    """Draw the geodesics from `p` to `q`, which broadcast, in the Poincaré disc.

    `style` goes to ``LineCollection``.

    Examples
    --------
    >>> ax = rp.plot.disc_geodesics(rp.PoincareBall(2), [0.5, 0.0], [[0.0, 0.5], [-0.5, 0.2]])
    """
    ends = (np.expand_dims(clean(end, name)[0], -2) for end, name in ((p, "p"), (q, "q")))
    curves = _in_unit_disc(M, M.geodesic(next(ends), next(ends), np.linspace(0, 1, 48)))
    ax = _disc(ax)
    ax.add_collection(_collections.LineCollection(curves.reshape(-1, 48, 2), **style))
    return ax


def direction_map(tensors: ArrayLike, *, ax: Any = None) -> Any:
    """Draw a slice of diffusion tensors, ``(rows, columns, 3, 3)``, in the usual colours.

    Red, green and blue are the x, y and z of the main direction, times the fractional
    anisotropy. The first axis runs to the right and the second up. Invalid tensors are black.

    Examples
    --------
    >>> ax = rp.plot.direction_map(rp.datasets.load_dti()[:, :, 5])
    """
    array = clean(tensors, "tensors")[0]
    if array.ndim != 4 or array.shape[2:] != (3, 3):
        raise ValueError(f"tensors must have shape (rows, columns, 3, 3), not {array.shape}")
    valid, colors = SPD(3).contains(tensors), np.zeros((*array.shape[:2], 3))
    values, vectors = np.linalg.eigh(array[valid])
    anisotropy = np.sqrt(1.5 * values.var(axis=-1) / (values**2).mean(axis=-1))
    colors[valid] = np.minimum(anisotropy[:, None] * np.abs(vectors[..., -1]), 1)
    ax = _axes(ax)
    ax.imshow(colors.swapaxes(0, 1), origin="lower", interpolation="nearest")
    ax.set_axis_off()
    return ax


def tensor_ellipses(tensors: ArrayLike, *, scale: float | None = None, ax: Any = None) -> Any:
    """Draw an image of SPD matrices as ellipses, coloured by anisotropy.

    Parameters
    ----------
    tensors : array_like, shape (rows, columns, n, n)
        With ``n >= 2``. The leading 2 x 2 block is drawn, with its first axis along the rows.
    scale : float, optional
        The eigenvalue that fills a cell; by default the largest. Axes go with its square root.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = rp.plot.tensor_ellipses(rp.datasets.load_dti()[:, :, 5])
    """
    array = clean(tensors, "tensors")[0]
    if array.ndim != 4 or array.shape[-1] < 2 or not SPD(array.shape[-1]).contains(array).all():
        raise ValueError("tensors must be SPD matrices of shape (rows, columns, n, n) with n >= 2")
    values, vectors = np.linalg.eigh(array[..., :2, :2].reshape(-1, 2, 2))
    minor, major = np.sqrt(values / (scale or values.max())).T
    rows, columns = np.indices(array.shape[:2]).reshape(2, -1)
    ax = _axes(ax)
    ellipses = _collections.EllipseCollection(
        major,
        minor,
        np.degrees(np.arctan2(vectors[:, 0, 1], vectors[:, 1, 1])),
        units="xy",
        offsets=np.column_stack([columns, rows]),
        offset_transform=ax.transData,
        array=1 - minor / major,
        clim=(0, 1),
    )
    ax.add_collection(ellipses)
    ax.set(xlim=(-0.6, array.shape[1] - 0.4), ylim=(-0.6, array.shape[0] - 0.4), aspect="equal")
    ax.set_axis_off()
    return ax
