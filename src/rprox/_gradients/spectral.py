"""Functions of symmetric matrices, through a decomposition that their gradients reuse."""

import numpy as np

from rprox._compiled import core
from rprox._input import spectra
from rprox._input.errors import format_index, points_named, refuse_non_finite, refuse_result
from rprox._types import Array
from rprox.manifolds import SPD

ALLOWED_ASYMMETRY = 1.2e-5  # that of float32


def decompose(X: Array, is_positive: bool) -> tuple[Array, Array]:
    """Return the eigenvalues, and the eigenvectors as rows."""
    values, vectors, gaps = core.decompose(X)
    least, greatest, n = values.min(axis=-1), values.max(axis=-1), X.shape[-1]
    if not np.all(sound := gaps <= ALLOWED_ASYMMETRY * np.maximum(greatest, -least)):
        first = int(np.argmin(sound))
        if not np.isfinite(gaps.flat[first]):
            refuse_non_finite("X", first, gaps.shape)
        raise ValueError(
            f"X{format_index(first, gaps.shape)} is not symmetric (entries differ by "
            f"{gaps.flat[first]:.3g}); pass (X + X.mT) / 2"
        )
    # Small eigenvalues are lost beside large ones, but not beside their logarithms.
    if is_positive and np.any(hard := least <= 2e-9 * greatest):
        M, symmetric = SPD(n), spectra.symmetrized(X)
        with points_named("X", "q"):  # an error names the index among all
            logs = M.log(
                np.eye(n), symmetric[hard] if M.contains(symmetric[hard]).all() else symmetric
            )
        own, vectors[hard], _ = core.decompose(logs)
        values[hard] = np.exp(own)
    return values, vectors


def _broadcast(values: Array, vectors: Array, parameter: Array) -> tuple[Array, Array, Array]:
    if parameter.shape == values.shape[:-1]:
        return values, vectors, parameter
    if parameter.ndim == 0:
        return values, vectors, np.full(values.shape[:-1], parameter)
    batch, n = np.broadcast_shapes(values.shape[:-1], parameter.shape), values.shape[-1]
    return (
        np.broadcast_to(values, (*batch, n)),
        np.broadcast_to(vectors, (*batch, n, n)),
        np.broadcast_to(parameter, batch),
    )


def apply(name: str, values: Array, vectors: Array, parameter: Array) -> Array:
    if not np.all(finite := np.isfinite(parameter)):
        refuse_non_finite(
            "lower" if name == "clip" else "exponent", int(np.argmin(finite)), parameter.shape
        )
    result: Array = core.matrix_function(name, *_broadcast(values, vectors, parameter), None)
    if name in ("exp", "power") and not np.all(finite := np.isfinite(result.trace(0, -2, -1))):
        refuse_result("expm" if name == "exp" else "powm", int(np.argmin(finite)), finite.shape)
    return result


def pull_back(
    name: str, values: Array, vectors: Array, parameter: Array, G: Array
) -> tuple[Array, Array]:
    of_matrices, of_parameter = core.matrix_function(
        name, *_broadcast(values, vectors, parameter), G
    )
    return of_matrices, of_parameter
