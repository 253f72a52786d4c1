"""Starts for `synchronize`. Under a robust loss, the start decides the result."""

import dataclasses

import numpy as np

from rprox._solvers.run import Keywords, run_core
from rprox._tasks.pose_graph import PoseGraph
from rprox._types import Array
from rprox.manifolds import Poses, Rotations
from rprox.stop import CostChange, Criterion, MaxIter
from rprox.terms import Cauchy, GemanMcClure, Huber, Squares, Term

_SMOOTHING = 0.1  # of the mean error; below it, the sum of the errors is smoothed
_ROUGH_GAIN = 2e-3  # that sum only has to tell the false edges, so a step that gains less ends it
_ROUGH_STEPS = 50
_LEAST_FACTOR = 1e-8  # of a weight; an edge that looks false may be all that holds a node


def find_start(graph: PoseGraph, h: Term, is_trusted: Array, threads: int) -> Array:
    if isinstance(h, Squares) or is_trusted.all():
        return graph.linear_start(threads)
    backbone = graph.only(is_trusted)
    is_convex = not isinstance(h, (Cauchy, GemanMcClure))
    if is_trusted.any() and backbone.disconnection() is None:
        x = backbone.linear_start(threads)
    else:
        x = _start_from_agreeing_rotations(graph, threads)
        x = x if is_convex else _lower_sum_of_errors(graph, x, threads)
    if not isinstance(h, (Cauchy, GemanMcClure)):
        return x
    # Graduated non-convexity: the squared scale halves at each step.
    scale = np.quantile(graph.only(~is_trusted).errors(x), 0.25, axis=-1)
    while np.any(is_wide := np.asarray(scale > h.scale)):
        wide = type(h)(np.maximum(scale, h.scale), rows=True)
        moved = _descend(graph, wide, is_trusted, x, MaxIter(1), threads)
        x, scale = np.where(is_wide[..., None, None, None], moved, x), scale / np.sqrt(2)
    return x


def _descend(
    graph: PoseGraph, h: Term, is_trusted: Array, x: Array, stop: Criterion, threads: int
) -> Array:
    keywords = Keywords(0.0, 0, stop, None, False, threads or None, False)
    return np.asarray(run_core(graph.space, graph.plan(h, is_trusted, x), x, keywords).x)


def _in_units_of(graph: PoseGraph, unit: Array) -> PoseGraph:
    """Where all errors vanish, any unit will do."""
    return graph.times(np.where(unit > 1e-100, unit, 1.0)[..., None] ** -2)


def _lower_sum_of_errors(graph: PoseGraph, x: Array, threads: int) -> Array:
    count = len(graph.edges)
    scaled = _in_units_of(graph, _SMOOTHING * graph.errors(x).mean(axis=-1))
    stop = CostChange(_ROUGH_GAIN * count / _SMOOTHING) | MaxIter(_ROUGH_STEPS)
    return _descend(scaled, Huber(1.0, rows=True), np.zeros(count, bool), x, stop, threads)


def _start_from_agreeing_rotations(graph: PoseGraph, threads: int) -> Array:
    """False edges fold a linear start of positions for good, but their rotations give them away."""
    if not isinstance(graph.manifold, Poses):
        return graph.linear_start(threads)
    relative = np.ascontiguousarray(graph.relative[..., :-1, :-1])
    turns = dataclasses.replace(graph, manifold=Rotations(graph.manifold.n), relative=relative)
    errors = turns.errors(_lower_sum_of_errors(turns, turns.linear_start(threads), threads))
    squares = (errors / np.maximum(errors.mean(axis=-1, keepdims=True), 1e-100)) ** 2
    return graph.times(np.maximum((1 + squares) ** -4, _LEAST_FACTOR)).linear_start(threads)
