"""Samples at uneven positions."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import rprox as rp

from cases import seeds
from tv_reference import Model

pytestmark = pytest.mark.core
E = rp.Euclidean()


def uneven(shape, rng, orders=1):
    return [np.cumsum(10 ** rng.uniform(-orders / 2, orders / 2, n)) for n in shape]


@pytest.mark.parametrize("shape", [(40,), (7, 6), (4, 1, 5)], ids=str)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"beta": 0.3}, {"beta": 0.3, "isotropic": True}, {"beta": 0.1, "fidelity": "distance"}],
    ids="+".join,
)
def test_against_a_conic_solver(shape, masked, options, rng):
    data = rng.standard_normal(shape).cumsum(0)
    options = options | {"positions": uneven(shape, rng), "mask": rng.random(shape) > 0.15 * masked}
    model, result = Model(E, data, 0.2, **options), rp.denoise_tv(E, data, 0.2, **options)
    assert result.success
    assert result.fun == pytest.approx(model.cost(result.x), rel=1e-10)
    assert result.fun == pytest.approx(model.optimum(), rel=1e-6)


@pytest.mark.parametrize("M", [E, rp.SPD(2), rp.Sphere(3), rp.Circle()], ids=repr)
def test_a_straight_line_costs_no_beta(M, rng):
    (times,) = uneven((30,), rng, orders=2)
    start = M.random_point(rng=rng)
    line = M.geodesic(
        start, M.exp(start, 0.3 * M.random_tangent(start, rng=rng)), times / times[-1]
    )
    result = rp.denoise_tv(M, line, 0, beta=1.0, positions=times)
    assert result.success
    assert M.dist(result.x, line).max() < 1e-8
    assert M.dist(rp.denoise_tv(M, line, 0, beta=1.0).x, line).max() > 1e-3


@given(seeds)
def test_even_positions_are_a_spacing(seed):
    rng = np.random.default_rng(seed)
    data, spacing = rng.standard_normal((5, 6)), 10 ** rng.uniform(-0.5, 1, 2)
    positions = [7 + h * np.arange(n) for h, n in zip(spacing, data.shape, strict=True)]
    one, other = (
        rp.denoise_tv(E, data, 0.2, beta=0.1, **given)
        for given in ({"positions": positions}, {"spacing": spacing})
    )
    assert one.fun == pytest.approx(other.fun, rel=2e-6)


def test_first_differences_of_a_signal_are_those_of_a_weighted_chain(rng):
    data, (times,) = rng.standard_normal(50), uneven((50,), rng, orders=6)
    chain = {"edges": np.c_[0:49, 1:50], "edge_weights": 1 / np.diff(times)}
    expected = rp.denoise_tv(E, data, 0.3, **chain).x
    assert_allclose(rp.denoise_tv(E, data, 0.3, positions=times).x, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": [0, 1, 1]}, "increase strictly"),
        ({"positions": [0, 1, np.inf]}, "finite"),
        ({"positions": [0, 1]}, "3 real numbers"),
        ({"positions": [[0, 1, 2], [0]]}, "one per grid axis"),
        ({"positions": [0, 1, 2], "spacing": 1}, "pass one of them"),
        ({"positions": [0, 1, 2], "edges": [[0, 1]]}, "belong to a grid"),
    ],
)
def test_bad_positions_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rp.denoise_tv(E, [1.0, 2.0, 3.0], 0.1, **options)
