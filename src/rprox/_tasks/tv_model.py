"""Which norms total-variation denoising adds up."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.parameters import nonnegative
from rprox._tasks.neighbors import Neighbors
from rprox._types import Array
from rprox.manifolds._interface import Manifold


class TvModel(NamedTuple):
    """The weights of the differences, and the form of the norms."""

    alpha: float | Array
    beta: float | Array
    isotropic: bool
    distance_fidelity: bool

    @property
    def batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(np.shape(self.alpha), np.shape(self.beta))

    @property
    def options(self) -> list[str]:
        """Name what departs from first-order differences with a squared fidelity."""
        names = ("beta", "isotropic=True", 'fidelity="distance"')
        used = (np.any(self.beta), self.isotropic, self.distance_fidelity)
        return [name for name, is_used in zip(names, used, strict=True) if is_used]

    def pick(self, batch: tuple[int, ...], index: tuple[int, ...]) -> "TvModel":
        alpha, beta = (float(np.broadcast_to(each, batch)[index]) for each in self[:2])
        return self._replace(alpha=alpha, beta=beta)


def read_model(
    M: Manifold,
    neighbors: Neighbors,
    method: str,
    alpha: ArrayLike,
    beta: ArrayLike,
    isotropic: bool,
    fidelity: str,
) -> TvModel:
    if not isinstance(fidelity, str) or fidelity not in ("squared", "distance"):
        raise ValueError(f"fidelity must be 'squared' or 'distance', not {fidelity!r}")
    if not isinstance(isotropic, bool | np.bool_):
        raise TypeError(f"isotropic must be True or False, not {isotropic!r}")
    is_grid = neighbors.edges is None
    is_line = is_grid and sum(length > 1 for length in neighbors.grid) <= 1
    model = TvModel(
        nonnegative(alpha, "alpha"),
        nonnegative(beta, "beta"),
        bool(isotropic) and not is_line,
        fidelity == "distance",
    )
    try:
        _ = np.ndim(model.beta) and model.batch
    except ValueError:
        raise ValueError(
            f"the shapes of alpha {np.shape(alpha)} and beta {np.shape(beta)} do not broadcast"
        ) from None
    if not model.options:
        return model
    if not is_grid and np.any(model.beta):
        raise ValueError("beta needs the axes of a grid, and edges have none; pass beta=0")
    options = " and ".join(model.options)
    if method != "linearized":
        raise ValueError(f"method={method!r} cannot take {options}; leave method out")
    if not core.has_derivatives(M):
        raise ValueError(
            f"{M!r} has no derivatives of its log, so it cannot take {options}; "
            "first-order differences with the squared fidelity need none"
        )
    return model
