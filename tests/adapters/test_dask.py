import os
import signal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

pytest.importorskip("distributed")

import dask
import dask.array as da
import distributed

import rprox as rp

from benchmarks import reference, traced
from cases import cluster

X = rp.datasets.load_emg().covariances[:1200]
centers = pytest.mark.parametrize("name", ["mean", "median"])


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as local,
        distributed.Client(local) as connection,
    ):
        yield connection


pytestmark = pytest.mark.usefixtures("client")


@centers
def test_a_batch_is_lazy_and_equals_the_in_memory_answer(name, rng):
    points, weights = X.reshape(6, 10, 20, 8, 8), rng.random((10, 20))
    lazy = getattr(rp.dask, name)(
        rp.SPD(8), da.from_array(points, chunks=(2, 4, 7, 4, 8)), weights=weights, x0=np.eye(8)
    )
    assert lazy.x.chunks[:2] == ((2, 2, 2), (4, 4, 2))
    assert "shape (6, 10)" in repr(lazy)
    (result,) = dask.compute(lazy)
    expected = getattr(rp, name)(rp.SPD(8), points, weights=weights, x0=np.eye(8))
    for field in ("x", "fun", "nit", "status", "success"):
        assert_array_equal(getattr(result, field), getattr(expected, field))


def test_nothing_is_read_before_compute():
    lazy = rp.dask.mean(rp.SPD(2), da.zeros((4, 3, 2, 2), chunks=2))
    with pytest.raises(ValueError, match="rank-deficient"):
        lazy.x.compute()


@centers
@pytest.mark.parametrize(
    ("M", "penalty"),
    [(rp.SPD(4), None), (rp.HPD(2), None), (rp.Hyperbolic(5), rp.L1(0.2))],
    ids=str,
)
def test_shards_give_the_in_memory_answer(name, M, penalty, rng):
    points, weights = cluster(M, 100, rng, 1.5), rng.random(100) * (np.arange(100) >= 30)
    result = getattr(rp.dask, name)(
        M, da.from_array(points, chunks=30), weights=weights, penalty=penalty
    )
    expected = getattr(rp, name)(M, points, weights=weights, penalty=penalty)
    assert M.dist(result.x, expected.x) < 1e-7
    assert result.fun == pytest.approx(expected.fun, rel=1e-12)


def test_a_median_at_a_point_that_several_shards_hold():
    result = rp.dask.median(rp.SPD(8), da.from_array(X[[0, 500, 900, 0, 0]], chunks=(2, 8, 8)))
    assert rp.SPD(8).dist(result.x, X[0]) == 0


def test_a_bad_point_is_located():
    points = X.copy()
    points[703, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"point 600: points\[103\]"):
        rp.dask.mean(rp.SPD(8), da.from_array(points, chunks=(300, 8, 8)))


def test_a_bad_point_of_a_batch_is_located():
    points = X.reshape(6, 10, 20, 8, 8).copy()
    points[3, 9, 7, 0, 0] = np.nan
    lazy = rp.dask.mean(rp.SPD(8), da.from_array(points, chunks=(2, 4, 20, 8, 8)))
    with pytest.raises(ValueError, match=r"problem \[2, 8\]: points\[1, 1, 7\]"):
        lazy.x.compute()


@pytest.mark.parametrize(
    "options",
    [{"tol": -1}, {"threads": 0}, {"stop": 5}, {"weights": np.ones((3, 4, 3))}, {"x0": [1, 2, 3]}],
    ids=lambda options: next(iter(options)),
)
def test_bad_settings_are_refused_before_compute(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        rp.dask.mean(rp.Euclidean(2), da.ones((4, 3, 2)), **options)


def test_a_batch_has_one_penalty():
    lazy = rp.dask.mean(rp.Euclidean(2), da.ones((4, 3, 2), chunks=2), penalty=rp.L1([1, 2]))
    with pytest.raises(ValueError, match="same for every problem"):
        lazy.x.compute()


@pytest.mark.parametrize("scheduler", [None, "synchronous"])
def test_a_chunk_that_does_not_converge_warns_the_caller(scheduler):
    lazy = rp.dask.mean(rp.SPD(8), da.from_array(X.reshape(-1, 20, 8, 8)), max_iter=0)
    with pytest.warns(rp.ConvergenceWarning, match=r"problem \[0\]: 60 of 60"):
        assert not lazy.success.compute(scheduler=scheduler).any()


def test_the_warning_of_shards_points_at_the_caller():
    with pytest.warns(rp.ConvergenceWarning) as caught:
        rp.dask.mean(rp.SPD(8), da.from_array(X, chunks=600), max_iter=0)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_worker_is_lost_mid_run(client):
    before = client.run(os.getpid)

    def kill_a_worker(state):
        if state.nit == 2:
            os.kill(next(iter(before.values())), signal.SIGTERM)

    parts = [
        da.from_delayed(dask.delayed(np.array)(part), part.shape, float) for part in np.split(X, 6)
    ]
    result = rp.dask.mean(rp.SPD(8), da.concatenate(parts), callback=kill_a_worker)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(before.values())
    assert result.nit > 2
    assert rp.SPD(8).dist(result.x, rp.mean(rp.SPD(8), X).x) < 2e-8


@pytest.mark.parametrize("name", ["mean", "median"])
def test_shards_reach_a_tight_tolerance(name):
    X = rp.datasets.load_emg().covariances[:600]
    result = getattr(rp.dask, name)(rp.SPD(8), da.from_array(X, chunks=(200, 8, 8)), tol=1e-12)
    assert getattr(reference, f"{name}_residual")(reference.SPD(), result.x, X) < 2e-12


def test_a_traced_batch_is_spread_over_the_workers(client, rng):
    B, signals = traced.tensor_signals(rng, 120)

    def fit(chunk):
        f = rp.Function.from_numpy(lambda D, y: abs(np.exp(-B @ D.ravel()) - y).sum(), data=chunk)
        return rp.minimize(rp.SPD(3), f, np.eye(3)).x

    chunks = da.from_array(signals, chunks=(25, -1))
    lazy = chunks.map_blocks(fit, new_axis=2, chunks=(chunks.chunks[0], 3, 3), dtype=float)
    assert_array_equal(lazy.compute(), fit(signals))
    # A term that has been traced here travels too.
    f = rp.Function.from_numpy(traced.tyler_cost, data=traced.heavy_tailed(rng, 3))
    here = rp.minimize(rp.SPD(8), f, np.eye(8))
    assert_array_equal(client.submit(rp.minimize, rp.SPD(8), f, np.eye(8)).result().x, here.x)
