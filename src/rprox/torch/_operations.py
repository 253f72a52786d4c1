"""Each operation in NumPy: its shapes, its values and its pull-back."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rprox._compiled import core
from rprox._gradients import geometry, spectral
from rprox._input.errors import OffManifoldError
from rprox._input.weights import SparseRows
from rprox._solvers.run import solve
from rprox._tasks import centers, features
from rprox._types import Array
from rprox.manifolds._interface import Manifold, per_point
from rprox.manifolds._positive_definite import SPD
from rprox.result import ConvergenceWarning

Shape = tuple[Any, ...]  # its lengths may be symbolic

# Differences of a centre, as in gradcheck, need more digits than its use does. They are only
# practical for few numbers.
_WANTED, _NEEDED, _FEW_NUMBERS = 1e-12, 1e-8, 2048


class Operation(NamedTuple):
    """The letters stand for what follows the batch axes of each argument and result.

    p: a point, v: a tangent vector, P: N points, F: N features, n: N numbers, s: one number,
    m: a matrix, g: integers without batch axes, G: a point for each group or sparse row.
    """

    arguments: str
    results: str
    forward: Callable[..., Any]  # (M, tol, *arguments)
    backward: Callable[..., Sequence[Array]]  # (M, tol, *arguments, *results, gradient)


def core_ndim(M: Manifold | None, letter: str) -> int:
    own = len(M.shape) if M is not None and letter in "pvPG" else 0
    return own + {"P": 1, "G": 1, "F": 2, "n": 1, "g": 1, "m": 2}.get(letter, 0)


def with_tidy_points(
    M: Any, letters: str, arrays: Sequence[Array], call: Callable[..., Any]
) -> Any:
    """Call again with projected points, if some were off the manifold by little."""
    try:
        return call(*arrays)
    except OffManifoldError as error:
        if error.defect not in ("asymmetric", "outside"):
            raise
    tidy = list(arrays)
    for k, letter in enumerate(letters):
        if letter in "pP":
            near = per_point(
                M, M.contains(tidy[k].astype(np.complex64 if M._is_complex else np.float32))
            )
            stand_in = M.random_point(rng=0)
            tidy[k] = np.where(near, M.project(np.where(near, tidy[k], stand_in)), tidy[k])
    return call(*tidy)


def definite_in_single(matrices: Array) -> Array:
    """Round to float32. Positive definite matrices that would not stay so get a larger diagonal."""
    n = matrices.shape[-1]
    with np.errstate(over="ignore"):
        M, rounded = SPD(n), matrices.astype(np.float32)
    if np.any(lost := ~np.asarray(M.contains(rounded))):
        lost &= M.contains(matrices)
        # Rounding moves the eigenvalues of the correlations by at most n eps / 2.
        rounded[lost] = matrices[lost] * (1 + 2 * n * np.finfo(np.float32).eps * np.eye(n))
    return rounded


def _double(M: Manifold, letter: str, array: Array) -> Array:
    """Points are projected, since double precision is checked more strictly."""
    if letter in "pP" and np.finfo(array.dtype).eps > 1e-10:
        return M.project(array)
    return array.astype(complex if M._is_complex and letter in "pvP" else float, copy=False)


def _geometric(
    arguments: str, result: str, forward: Callable[..., Any], pull_back: Callable[..., Any]
) -> Operation:
    def backward(M: Manifold, _: float, *arrays: Array) -> Sequence[Array]:
        *given, out, G = arrays
        given = [_double(M, *each) for each in zip(arguments, given, strict=True)]
        if np.finfo(out.dtype).eps > 1e-10:
            out = np.asarray(forward(M, *given))
        return tuple(pull_back(M, *given, out, G.astype(out.dtype, copy=False)))

    return Operation(arguments, result, lambda M, _, *given: (forward(M, *given),), backward)


def _exp(M: Manifold, p: Array, v: Array) -> Array:
    """A normal part as small as the rounding of float32 is dropped."""
    try:
        return M.exp(p, v)
    except ValueError:
        tangent = core.exp_in_vector(M, p, np.zeros(M.shape), v)  # the part that exp reads
        if not np.abs(tangent - v).max() <= 1e-5 * np.abs(p).max():
            raise
    return M.exp(p, tangent)


def _center(squared: bool, arguments: str) -> Operation:
    """After the weights come nothing, the labels of groups, or sparse rows' columns and bounds."""

    def forward(
        M: Manifold, tol: float, points: Array, weights: Any, *layout: Array
    ) -> tuple[Array]:
        is_single = np.finfo(points.dtype).eps > 1e-10
        if len(layout) == 2:
            weights = SparseRows(weights, layout[0], layout[1], points.shape[-1 - len(M.shape)])
        groups = layout[0] if len(layout) == 1 else None
        distances = centers.distance_sum("mean" if squared else "median", points, weights, groups)
        goal = tol or (_NEEDED if is_single or points.size > _FEW_NUMBERS else _WANTED)
        plan = centers.center_plan(M, distances, None, None, None)
        result = solve(M, plan, None, goal, 5000, None, None, False, None, False, lambda _: None)
        if not np.all(result.success | (result.residual <= (tol or _NEEDED))):
            warnings.warn(result.message, ConvergenceWarning, stacklevel=1)
        return (result.x,)

    def backward(
        M: Manifold, tol: float, points: Array, weights: Array, *rest: Array
    ) -> Sequence[Array]:
        *layout, x, G = rest
        least = 1e-10 if points.size <= _FEW_NUMBERS else _NEEDED
        accuracy = 1e-6 if np.finfo(x.dtype).eps > 1e-10 else min(tol or least, 1e-4)
        options: dict[str, Any] = {"squared": squared, "accuracy": max(accuracy, 1e-12)}
        if not layout:
            return geometry.center(M, points, weights, x, G, **options)
        if len(layout) == 2:
            return geometry.centers_of_rows(
                M, points, weights, layout[0], layout[1], x, G, **options
            )
        order, bounds = centers.grouping(layout[0])
        of_points, of_entries = geometry.centers_of_rows(
            M, points, weights[..., order], order, bounds, x, G, **options
        )
        return of_points, of_entries[..., np.argsort(order)]

    return Operation(arguments, "G" if "g" in arguments else "p", forward, backward)


def _spectral(name: str) -> Operation:
    def forward(_: None, __: float, X: Array, parameter: Array) -> tuple[Array, Array, Array]:
        values, vectors = spectral.decompose(X, name in ("log", "power"))
        return spectral.apply(name, values, vectors, parameter), values, vectors

    def backward(_: None, __: float, X: Array, parameter: Array, *rest: Array) -> Sequence[Array]:
        *_others, values, vectors, G = rest
        return spectral.pull_back(name, values, vectors, parameter, G)

    return Operation("ms", "mnm", forward, backward)


OPERATIONS = {
    "dist": _geometric("pp", "s", lambda M, p, q: M.dist(p, q), geometry.dist),
    "log": _geometric("pp", "v", lambda M, p, q: M.log(p, q), geometry.log),
    "exp": _geometric("pv", "p", _exp, geometry.exp),
    "geodesic": _geometric("pps", "p", lambda M, p, q, t: M.geodesic(p, q, t), geometry.geodesic),
    "tangent_features": _geometric("Pp", "F", features.tangent_features, geometry.tangent_features),
    "from_tangent_features": _geometric(
        "Fp", "P", features.from_tangent_features, geometry.from_tangent_features
    ),
    **{
        prefix + name: _center(name == "mean", arguments)
        for prefix, arguments in (("", "Pn"), ("grouped_", "Png"), ("sparse_", "Pngg"))
        for name in ("mean", "median")
    },
    **{f"matrix_{name}": _spectral(name) for name in ("log", "exp", "power", "clip")},
    # Of a matrix whose eigenvalues and eigenvectors another operation has found.
    "known_power": Operation(
        "msnm",
        "m",
        lambda _, __, X, t, values, vectors: (spectral.apply("power", values, vectors, t),),
        lambda _, __, X, t, values, vectors, Y, G: spectral.pull_back(
            "power", values, vectors, t, G
        ),
    ),
}
