"""A graph of relative measurements: its checks, and its cost as terms."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rprox._compiled import core
from rprox._input.arrays import as_array
from rprox._input.errors import format_index, points_named, refuse_batch_shapes, refuse_shape
from rprox._input.parameters import index_table, nonnegative, require_in_range
from rprox._solvers.factorising import newton_plan
from rprox._solvers.plan import Plan
from rprox._types import Array
from rprox.manifolds import Circle, Poses, Power, Rotations
from rprox.manifolds._interface import Manifold, require_manifold
from rprox.terms import Composed, Map, Squares, Term

_SHOWN_COMPONENTS = 4
_ANCHOR_SAMPLE = 32  # nodes, among which some are far apart


@dataclasses.dataclass(frozen=True, eq=False)
class PoseGraph:
    """Rotations or poses. Angles have become rotations of the plane.

    Attributes
    ----------
    relative : ndarray, shape (*batch, m, side, side)
    weights : ndarray, shape (*batch, m, 2)
        The precisions of the angle and of the position.
    """

    manifold: Rotations | Poses
    nodes: int
    edges: Array
    relative: Array
    weights: Array

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.weights.shape[:-2])

    @property
    def space(self) -> Power:
        return Power(self.manifold, self.nodes)

    def only(self, kept: Array) -> "PoseGraph":
        if kept.all():
            return self
        relative, weights = self.relative[..., kept, :, :], self.weights[..., kept, :]
        return PoseGraph(self.manifold, self.nodes, self.edges[kept], relative, weights)

    def _roots(self) -> Array:
        """The factor of each column of an edge's error.

        In the plane the two columns of a rotation have equal errors, so the first stands for both.
        """
        d, roots = self.manifold.n, np.sqrt(self.weights)
        turn = np.repeat(roots[..., :1] / math.sqrt(d - 1), 1 if d == 2 else d, -1)
        is_posed = isinstance(self.manifold, Poses)
        return np.concatenate([turn, roots[..., 1:]], -1) if is_posed else turn

    def _columns(self) -> list[int]:
        side = self.manifold.shape[0]
        return [k for k in range(side) if k != 1 or self.manifold.n != 2]

    def term(self, h: Term) -> Term:
        """Return h of a matrix that has a row for each edge, whose norm is its error."""
        d, columns = self.manifold.n, self._columns()

        def error(a: Any, b: Any, relative: Any, roots: Any) -> Any:
            last = np.eye(len(relative))[d:]
            moved = a[:d] @ np.concatenate([relative[:d], last])
            return ((b[:d] - moved)[:, columns] * roots).ravel()

        data = self.relative, self._roots()
        return Composed(
            h, Map.from_numpy(error, data=data, batch_ndim=len(self.batch), on=self.edges)
        )

    def plan(self, h: Term, is_trusted: Array, start: Array) -> Plan:
        """Return Newton's method for h of the edges, apart from the squares of the trusted ones."""
        f = self.anchor(start)
        for own, kept in (Squares(), is_trusted), (h, ~is_trusted):
            f = f + self.only(kept).term(own) if kept.any() else f
        return newton_plan(self.space, f)._replace(multipliers=None)

    def times(self, factors: Array) -> "PoseGraph":
        """Multiply the squared error of each edge."""
        return dataclasses.replace(self, weights=self.weights * factors[..., None])

    def errors(self, x: Array) -> Array:
        first, second = (x[..., ends, : self.manifold.n, :] for ends in self.edges.T)
        rows = (second - first @ self.relative)[..., self._columns()] * self._roots()[..., None, :]
        return np.asarray(np.sqrt(np.einsum("...ij,...ij->...", rows, rows)))

    def anchor(self, x: Array) -> Term:
        """Return a term that stops all nodes from moving together, and costs nothing at a minimum.

        Rotations are held by the node with the most edges. Poses would swing round a single node,
        which straight steps follow slowly. So they are held by far positions: one in place, one on
        a line, and in space one on a plane.
        """
        d, ndim = self.manifold.n, len(self.batch)
        stiffness = np.sqrt(self.weights.max(axis=-2))[..., None, None, None]
        if isinstance(self.manifold, Rotations):
            degrees = np.bincount(self.edges.ravel())
            hub = [int(degrees.argmax())]
            data = x[..., hub, :, :], degrees.max() * stiffness[..., 0, :, :, :]
            F = Map.from_numpy(lambda a, b, c: c * (a - b), data=data, batch_ndim=ndim, on=[hub])
            return Composed(Squares(), F)
        sample = np.unique(np.linspace(0, self.nodes - 1, _ANCHOR_SAMPLE, dtype=int))
        positions = x[..., :d, d][..., sample, :]
        held = np.zeros((*positions.shape, d))
        across = np.broadcast_to(np.eye(d), (*self.batch, d, d))
        offsets = positions - positions.mean(axis=-2, keepdims=True)
        for k in range(d):
            lengths = np.linalg.norm(offsets, axis=-1)
            is_chosen = (np.arange(len(sample)) == lengths.argmax(axis=-1)[..., None])[..., None]
            chosen = np.sum(offsets * is_chosen, axis=-2, keepdims=True)
            if k > 0:
                unit = chosen / np.maximum(lengths.max(axis=-1), 1e-300)[..., None, None]
                across = across - unit.swapaxes(-1, -2) * unit
            offsets = (offsets - chosen) @ across
            held += is_chosen[..., None] * across[..., None, :, :]
        data = positions, held * stiffness[..., 1, :, :, :]
        F = Map.from_numpy(
            lambda a, b, P: P @ (a[:d, d] - b), data=data, batch_ndim=ndim, on=sample[:, None]
        )
        return Composed(Squares(), F)

    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.edges, self.relative, self.weights

    def linear_start(self, threads: int) -> Array:
        x = core.linear_start(self.manifold, *self._arrays(), self.nodes, self.manifold.n, threads)
        if np.isnan(x).any():
            raise ValueError(
                "the graph is disconnected to rounding: some of its parts hang on edges whose "
                "weights are below 1e-16 of the others; raise those"
            )
        return x.reshape(self.batch + x.shape[1:])

    def certify(self, x: Array, threads: int) -> Array:
        return core.certify(x, *self._arrays(), self.manifold.n, threads).reshape(self.batch)

    def disconnection(self) -> str | None:
        """Describe the components of the first problem that has several."""
        used = (self.weights > 0).all(axis=-1).reshape(-1, len(self.edges))
        for problem, own in enumerate(used[:1] if used.all() else used):
            labels = core.components(self.edges, own, self.nodes)
            if labels.any():
                firsts, sizes = np.unique(labels, return_counts=True)
                shown = list(zip(sizes, firsts, strict=True))[:_SHOWN_COMPONENTS]
                listed = ", ".join(f"{size} with node {first}" for size, first in shown)
                where = (
                    "" if used.all() else f" of positive weights{format_index(problem, self.batch)}"
                )
                more = ", and others" * (len(firsts) > len(shown))
                return f"the edges{where} leave {len(firsts)} components, of sizes {listed}{more}"
        return None


def as_matrices(M: Manifold, points: ArrayLike, name: str) -> Array:
    """Check a stack of points, and return them as matrices in double precision."""
    array = as_array(points, name)
    if array.ndim <= len(M.shape) or array.shape[array.ndim - len(M.shape) :] != M.shape:
        refuse_shape(name, array, (-1, *M.shape), M)
    if not M.contains(array).all():
        with points_named(name, "p"):
            M.dist(array, array)
    if not isinstance(M, Circle):
        return M.project(array)
    angle = 2 * np.pi / M.period * M.project(array)
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.stack([cosine, -sine, sine, cosine], -1).reshape(*angle.shape, 2, 2)


def from_matrices(M: Manifold, x: Array) -> Array:
    if not isinstance(M, Circle):
        return x
    return M.project(M.period / (2 * np.pi) * np.arctan2(x[..., 1, 0], x[..., 0, 0]))


def _read_weights(weights: ArrayLike | None, count: int, is_posed: bool) -> Array:
    array = np.asarray(nonnegative(1.0 if weights is None else weights, "weights"))
    if is_posed and array.shape[-2:] == (count, 2):
        return array
    if array.ndim and array.shape[-1] != count:
        shapes = f"(..., {count})" + f" or (..., {count}, 2)" * is_posed
        raise ValueError(f"weights must have shape {shapes}, but has shape {array.shape}")
    return np.broadcast_to(array[..., None], (*array.shape[:-1], count, 2))


def read_graph(
    M: Manifold,
    edges: ArrayLike,
    relative: ArrayLike,
    weights: ArrayLike | None,
    others: dict[str, tuple[int, ...]],
) -> PoseGraph:
    """`others` has the batch shapes of the further arguments."""
    require_manifold(M)
    manifold = Rotations(2) if isinstance(M, Circle) else M
    if not isinstance(manifold, (Rotations, Poses)) or manifold.n > 3:
        raise ValueError(
            "synchronize takes Circle, and Rotations and Poses in two or three dimensions, not "
            f"{M!r}; write other graphs with Function.from_numpy(..., on=edges)"
        )
    table = index_table(edges, "edges", "2")
    count = len(table)
    if table.shape[1] != 2:
        raise ValueError(f"edges must have shape (rows, 2), not {table.shape}")
    # A connected graph has no more nodes, so a wild index allocates nothing.
    nodes = min(max(int(table.max()), 0), 2 * count) + 1
    if table.max() >= nodes:
        row = int(np.argmax(table.max(axis=1)))
        raise ValueError(
            f"edges[{row}] is {table[row].tolist()}, but {count} edges cannot connect so many "
            "nodes; number them from 0 with np.unique(edges, return_inverse=True)"
        )
    require_in_range(table, "edges", nodes, "nodes")
    matrices = as_matrices(M, relative, "relative")
    if matrices.shape[-3] != count:
        raise ValueError(
            f"there are {count} edges, but relative has {matrices.shape[-3]} measurements"
        )
    pairs = _read_weights(weights, count, isinstance(M, Poses))
    shapes = {"relative": matrices.shape[:-3], "weights": pairs.shape[:-2]} | others
    try:
        batch = np.broadcast_shapes(*shapes.values())
    except ValueError:
        refuse_batch_shapes(list(shapes.items()), ())
    matrices = np.ascontiguousarray(np.broadcast_to(matrices, batch + matrices.shape[-3:]))
    pairs = np.ascontiguousarray(np.broadcast_to(pairs, (*batch, count, 2)))
    graph = PoseGraph(manifold, nodes, table, matrices, pairs)
    if (found := graph.disconnection()) is not None:
        raise ValueError(
            f"the graph is not connected: {found}; synchronize each on its own, with its nodes "
            "numbered from 0"
        )
    return graph
