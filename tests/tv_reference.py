"""The models of total variation, term by term, and their optima by a conic solver."""

import itertools

import numpy as np
import pytest

import rprox as rp


def groups_of(shape, alpha, beta=0, isotropic=False, mask=None, spacing=1, edges=None, **more):
    """Each group is a site and its differences: a coefficient, and the heads with their signs."""
    number = np.arange(np.prod(shape)).reshape(shape)
    inside = np.ones(shape, bool) if mask is None else mask
    unit = np.eye(len(shape), dtype=int)
    lengths = zip(np.broadcast_to(spacing, len(shape)), shape, strict=True)
    positions = more.get("positions", [h * np.arange(n) for h, n in lengths])
    steps = [np.diff(along, prepend=along[0] - 1, append=along[-1] + 1) for along in positions]
    for place in map(np.array, np.ndindex(shape)):
        g, h = ([along[k + side] for along, k in zip(steps, place, strict=True)] for side in (0, 1))
        first = [(alpha / h[a], [(e, 1)]) for a, e in enumerate(unit)]
        if edges is not None:
            pairs = zip(edges, more.get("edge_weights", np.ones(len(edges))), strict=True)
            first = [(alpha * w, [(j - place, 1)]) for (i, j), w in pairs if i == place[0] != j]
        second = [
            (2 * beta / (g[a] + h[a]) / h[a], [(e, 1), (-e, h[a] / g[a])])
            for a, e in enumerate(unit)
        ]
        for a, b in itertools.combinations(range(len(shape)), 2):
            corners = [(unit[a], 1), (unit[b], 1), (unit[a] + unit[b], -1)]
            second.append((beta / h[a] / h[b] * (np.sqrt(2) if isotropic else 1), corners))

        def exists(at):
            return (at >= 0).all() and (at < shape).all() and inside[tuple(at)]

        for order in (first, second):
            kept = [
                (c, [(number[tuple(place + e)], sign) for e, sign in heads])
                for c, heads in order
                if c > 0 and exists(place) and all(exists(place + e) for e, _ in heads)
            ]
            for group in [kept] if isotropic and kept else [[each] for each in kept]:
                yield number[tuple(place)], group


class Model:
    def __init__(self, M, data, alpha, weights=1, fidelity="squared", **options):
        shape = data.shape[: data.ndim - len(M.shape)]
        self.M, self.data, self.squared = M, data.reshape(-1, *M.shape), fidelity == "squared"
        self.groups = list(groups_of(shape, alpha, **options))
        self.inside = np.broadcast_to(options.get("mask", True), shape).ravel()
        self.weights = np.broadcast_to(weights, shape).ravel() * self.inside
        self.present = np.flatnonzero(self.weights)

    def difference(self, x, site, heads):
        total = sum(sign * self.M.log(x[site], x[head]) for head, sign in heads)
        return self.M.project(total) if isinstance(self.M, rp.Circle) else total

    def cost(self, x):
        M, x = self.M, x.reshape(self.data.shape)
        d = M.dist(x[self.present], self.data[self.present])
        total = self.weights[self.present] @ (d**2 / 2 if self.squared else d)
        for site, group in self.groups:
            p = x[site]
            vectors = [(c, M.to_tangent(p, self.difference(x, site, heads))) for c, heads in group]
            total += np.linalg.norm([c * M.norm(p, v) for c, v in vectors])
        return total

    def optimum(self, fit=None):
        """On a Euclidean space. `fit(x)` is a CVXPY expression that replaces the fidelity."""
        cp = pytest.importorskip("cvxpy")
        y = self.data.reshape(len(self.data), -1)
        x = cp.Variable(y.shape)
        misfit, weights = x[self.present] - y[self.present], self.weights[self.present]
        norms = [
            cp.norm(cp.hstack([c * sum(s * (x[j] - x[i]) for j, s in heads) for c, heads in group]))
            for i, group in self.groups
        ]
        own = cp.sum(cp.square(misfit), axis=1) / 2 if self.squared else cp.norm(misfit, axis=1)
        return _least((weights @ own if fit is None else fit(x)) + cp.sum(cp.hstack([0, *norms])))

    def gain(self, x, step=1e-5):
        """What moves could gain, less |move|^2 / 2, if the logs are linear in them."""
        cp = pytest.importorskip("cvxpy")
        M, x = self.M, x.reshape(self.data.shape)
        bases = [_orthonormal_basis(M, p) for p in x]
        moves = cp.Variable((len(x), M.dim))

        def linearised(site, heads):
            def coordinates(y):
                vector = M.to_tangent(y[site], self.difference(y, site, heads))
                back = M.to_tangent(x[site], M.transport(y[site], x[site], vector))
                return M.inner(x[site], bases[site], back)

            def moved(j, v):
                y = np.concatenate([x, self.data])
                y[j] = M.exp(x[j], step * v)
                return coordinates(y)

            model = coordinates(np.concatenate([x, self.data]))
            for j in {site, *(head for head, _ in heads if head < len(x))}:
                slopes = [(moved(j, v) - moved(j, -v)) / (2 * step) for v in bases[j]]
                model = model + moves[j] @ np.array(slopes)
            return model

        total = cp.sum_squares(moves) / 2
        for i in self.present:
            misfit = linearised(i, [(len(x) + i, 1)])
            total += self.weights[i] * (
                cp.sum_squares(misfit) / 2 if self.squared else cp.norm(misfit)
            )
        for site, group in self.groups:
            total += cp.norm(cp.hstack([c * linearised(site, heads) for c, heads in group]))
        return self.cost(x) - _least(total)


def _orthonormal_basis(M, p):
    vectors = M.random_tangent(p, 3 * M.dim, rng=0)
    values, mixes = np.linalg.eigh(M.inner(p, vectors[:, None], vectors))
    return np.tensordot((mixes[:, -M.dim :] / np.sqrt(values[-M.dim :])).T, vectors, 1)


def _least(objective):
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(objective))
    problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    assert problem.status == "optimal"
    return problem.value
