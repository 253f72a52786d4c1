"""Plots, the progress bar, the demo and missing extras."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

from benchmarks import reference
from cases import run_python


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_convergence_curves(ax):
    result = rp.median(rp.SPD(3), rp.datasets.make_spd(3, 9, rng=0), history=True)
    (line,) = rp.plot.convergence({"median": result}, ax=ax).lines
    assert_allclose(line.get_ydata(), result.history.residual)
    with pytest.raises(ValueError, match="history=True"):
        rp.plot.convergence(rp.mean(rp.Euclidean(), [1.0]))


def test_the_disc(ax, rng):
    ball = rp.PoincareBall(2).random_point(4, rng=rng)
    M, points = (
        rp.Hyperbolic(2, curvature=-4, time="first"),
        np.roll(reference.ball_to_hyperboloid(ball), 1, 1) / 2,
    )
    rp.plot.disc_points(M, points, ax=ax)
    rp.plot.disc_geodesics(M, points[0], points, ax=ax)
    dots, curves = ax.collections
    assert_allclose(dots.get_offsets(), ball)
    assert_allclose([segment[-1] for segment in curves.get_segments()], ball)
    assert len(ax.patches) == 1


def test_ellipses(ax):
    (ellipses,) = rp.plot.tensor_ellipses([[np.diag([4.0, 1.0])]], ax=ax).collections
    assert_allclose(
        [ellipses.get_widths(), ellipses.get_heights(), ellipses.get_angles() % 180],
        [[1], [0.5], [90]],
    )


def test_progress(capsys):
    pytest.importorskip("tqdm")
    points = rp.datasets.make_spd(3, (70, 5), rng=0)
    rp.mean(rp.SPD(3), points, progress=True)
    assert "70/70" in capsys.readouterr().err
    rp.mean(rp.SPD(3), points[0], stop=rp.stop.MaxIter(17), progress=True)
    assert "17 iterations" in capsys.readouterr().err
    f = rp.Function.from_numpy(lambda x, y: abs(x - y).sum(), data=points)
    rp.minimize(rp.Euclidean(3, 3), f, np.eye(3), progress=True)
    assert "70/70" in capsys.readouterr().err


def test_the_demo_needs_only_numpy_and_extras_name_themselves():
    printed = run_python("""
        import runpy, sys
        for name in "scipy sklearn dask dask.array matplotlib.pyplot tqdm.auto torch jax".split():
            assert name not in sys.modules
            sys.modules[name] = None
        for use in ("rp.sklearn", "rp.dask", "rp.plot", "rp.Function.from_torch(abs)",
                    "rp.Function.from_jax(abs)", "rp.mean(rp.Euclidean(), [1], progress=True)"):
            try:
                eval(use)
            except ImportError as error:
                print(error)
        sys.argv = ["rprox", "demo"]
        runpy.run_module("rprox", run_name="__main__")
    """)
    for extra in ("sklearn", "dask", "plot", "torch", "jax", "progress"):
        assert f".[{extra}]" in printed
    assert printed.count("converged") == 3
    assert rp.instruction_set() in printed
