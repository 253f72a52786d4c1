"""The tables of Ferreira, Louzeiro and Prudente."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

from benchmarks.papers import gradient, karcher


@pytest.mark.parametrize("row", gradient.TABLE_1)
def test_table_1(row):
    assert_allclose(gradient.problem_1(row[:4], 100), (*row[4:6], 100), rtol=0.05)


@pytest.mark.parametrize("row", gradient.TABLE_2)
@pytest.mark.slow
def test_table_2(row):
    assert_allclose(gradient.problem_3(*row[:2], 3), row[2:], rtol=0.15)


@pytest.mark.slow
def test_table_3():
    measured = np.array([gradient.problem_4(step, 4) for step, *_ in gradient.TABLE_3])
    assert_allclose(measured, [row[1:] for row in gradient.TABLE_3], rtol=0.15)
    lipschitz, adaptive, armijo = measured[:, 1]
    assert adaptive < armijo < lipschitz


def test_karcher_comparison():
    for m in (5, 20):
        f, x0, size = karcher.problem(20, m, np.random.default_rng(m))
        adaptive, *others = (
            rp.gradient_descent(rp.SPD(20), f, x0, step=step, stop=gradient.STOP).nfev
            for step in (rp.steps.Adaptive(), rp.steps.Armijo(), rp.steps.Constant(size / m))
        )
        assert adaptive < min(others)


def test_problem_2_has_a_closed_form(rng):
    a, b, d = rng.uniform(2, 10, (3, 50))
    c = rng.uniform(0.1, 0.9, 50) * a * d
    result = rp.gradient_descent(
        rp.PositiveOrthant(50), rp.problems.Problem2(a, b, c, d), rng.uniform(0, 20, 50)
    )
    assert_allclose(result.x, (b * c / (a * d - c)) ** (1 / d), rtol=1e-7)


def test_leaving_a_shallow_saddle():
    spectrum = np.array([5.5, 5.5005, 52, 57, 60, 62, 67, 98])
    f = rp.Function(lambda x: spectrum @ x**2, egrad=lambda x: 2 * spectrum * x)
    M = rp.Sphere(8)
    assert rp.gradient_descent(M, f, M.project([0.005, 1, 1, 1, 1, 1, 1, 1])).fun == pytest.approx(
        5.5
    )


def test_armijo_counts_match_the_calls():
    calls = {"value": 0, "grad": 0}

    def counted(name, function):
        return lambda x: (calls.update({name: calls[name] + 1}), function(x))[1]

    f = rp.Function(counted("value", lambda x: 3 * x @ x), egrad=counted("grad", lambda x: 6 * x))
    result = rp.gradient_descent(
        rp.Euclidean(2), f, [1.0, 2.0], step=rp.steps.Armijo(), history=True
    )
    assert calls == {"value": result.nfev, "grad": result.nit + 1}
    assert set(result.history.step[1:]) == {1 / 8}
