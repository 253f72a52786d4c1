"""Threads, interruption, forking, memory and the choice of instruction set."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rprox as rp
from rprox.stop import MaxIter

from benchmarks.harness import extra_memory
from benchmarks.workloads import directions
from cases import VALUE, run_python

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux process state")
EMG = rp.datasets.load_emg().covariances
WORK = {
    "mean": lambda **k: rp.mean(rp.SPD(8), EMG, **k),
    "large matrices": lambda **k: rp.median(rp.SPD(80), rp.SPD(80).random_point(5, rng=0), **k),
    "batch": lambda **k: rp.median(rp.SPD(8), EMG[:800].reshape(50, 16, 8, 8), **k),
    "sparse mean": lambda **k: rp.mean(
        rp.Hyperbolic(50), rp.Hyperbolic(50).random_point(9001, rng=0), penalty=rp.L1(0.01), **k
    ),
    "sphere": lambda **k: rp.median(
        rp.Sphere(9), rp.Sphere(9).project(np.random.default_rng(0).random((5000, 9))), **k
    ),
    "tv": lambda **k: rp.denoise_tv(rp.SPD(3), rp.datasets.load_dti(), 0.3, stop=MaxIter(15), **k),
    "second-order tv": lambda **k: rp.denoise_tv(
        rp.SPD(3), rp.datasets.load_dti(), 0.1, beta=0.1, stop=MaxIter(3), **k
    ),
    "second-order tv of a signal": lambda **k: rp.denoise_tv(
        rp.Sphere(3), directions(4000), 0, beta=4.5, **k
    ),
    "tv by cppa": lambda **k: rp.denoise_tv(
        rp.SPD(3), rp.datasets.load_dti(), 0.3, method="cppa", stop=MaxIter(2), **k
    ),
    "pca": lambda **k: rp.sparse_pca(
        rp.datasets.make_sparse_pca(4000, rng=0), 5, 0.1, stop=MaxIter(10), **k
    ),
}


@pytest.mark.core
@pytest.mark.threads
@pytest.mark.parametrize("work", WORK.values(), ids=WORK)
def test_results_do_not_depend_on_the_thread_count(work):
    expected = work(threads=1)
    for threads in (2, 3, 7):
        result = work(threads=threads)
        assert_array_equal(result.x, expected.x)
        assert_array_equal(result.fun, expected.fun)


@pytest.mark.threads
def test_concurrent_calls():
    names = ["mean", "batch", "tv", "sparse mean"]
    expected = {name: WORK[name]().x for name in names}
    with ThreadPoolExecutor(4) as pool:
        for name, result in zip(
            3 * names, pool.map(lambda name: WORK[name](threads=2), 3 * names), strict=True
        ):
            assert_array_equal(result.x, expected[name])


@pytest.mark.threads
def test_an_error_in_a_worker_leaves_the_pool_usable():
    M = rp.Sphere(3)
    points = M.random_point(50_000, rng=0)
    for spoiled in (3, 49_999):
        with pytest.raises(ValueError, match="antipodal"):
            M.log(-points[spoiled], points)
    assert WORK["batch"]().success.all()


@pytest.mark.threads
@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_failure_stays_inside_its_problem(threads):
    M = rp.Sphere(3)
    X = M.project(np.random.default_rng(0).random((2, 5000, 3)))
    assert rp.mean(M, X, x0=[-X[0, 7], X[1, 0]], threads=threads).success.all()

    def constant(entries):
        @VALUE
        def fails_in_the_first_problem(x, size, problem, data, out):
            for i in range(entries):
                out[i] = 0.0
            return int(problem == 0)

        return fails_in_the_first_problem

    f = rp.SquaredDistances(X) + rp.Function.compiled(constant(1), grad=constant(3))
    with pytest.warns(rp.ConvergenceWarning, match="error code 1"):
        result = rp.gradient_descent(M, f, X[:, 0], threads=threads)
    assert list(result.status) == [rp.Status.FAILED, rp.Status.CONVERGED]
    sound = rp.SquaredDistances(X[1]) + rp.Function(lambda x: 0.0, grad=np.zeros_like)
    alone = rp.gradient_descent(M, sound, X[1, 0], threads=threads)
    assert_array_equal(result.x[1], alone.x)
    assert (result.fun[1], result.nit[1]) == (alone.fun, alone.nit)


@pytest.mark.threads
def test_a_user_function_may_call_the_library():
    M, g = rp.SPD(8), rp.SquaredDistances(EMG[:1000])
    f = rp.Function(lambda x: g.value(M, x), grad=lambda x: g.grad(M, x))
    assert rp.gradient_descent(M, f + g, EMG[0]).fun == pytest.approx(
        2 * rp.mean(M, EMG[:1000]).fun
    )


@linux_only
def test_a_forked_child_can_use_threads():
    printed = run_python("""
        import os, signal
        solve = lambda: rp.mean(rp.SPD(8), rp.datasets.load_emg().covariances, threads=2).fun
        expected = solve()
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(solve() != expected or len(os.listdir("/proc/self/task")) < 2)
        print(os.wait()[1], solve() == expected)
    """)
    assert printed == "0 True"


ENDLESS = {
    "one problem": "rp.gradient_descent(M, rp.SquaredDistances(X), X[0], stop=endless)",
    "a batch": "rp.mean(M, X.reshape(-1, 3, 8, 8), stop=endless)",
    "tv": "rp.denoise_tv(M, X, 0.1, stop=endless)",
    "second-order tv": "rp.denoise_tv(M, X, 0.1, beta=1, stop=endless)",
    "isotropic tv": "rp.denoise_tv(rp.Circle(), X, 0.1, isotropic=True, stop=endless)",
    "cppa": "rp.mean(M, X, method='cppa', stop=endless)",
    "lanes": "rp.newton(S := rp.SPD(3), rp.Function.from_numpy(lambda x, y: S.dist(x, y) ** 2, "
    "data=np.tile(X[:, :3, :3], (999, 1, 1))), np.eye(3))",
    "procrustes": "rp.procrustes(A := np.tile(X, (9, 1, 1)), A[::-1], tol=0, max_iter=10**9)",
    "large": "rp.mean(rp.SPD(900), np.eye(900) + np.arange(3)[:, None, None], stop=endless)",
}


@linux_only
@pytest.mark.parametrize("call", ENDLESS.values(), ids=ENDLESS)
def test_ctrl_c_ends_a_call_that_would_not(call):
    printed = run_python(f"""
        import signal
        M, X, endless = rp.SPD(8), rp.datasets.load_emg().covariances, rp.stop.MaxIter(10**15)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.4)
        try:
            {call}
        except KeyboardInterrupt:
            print(rp.mean(M, X).success)
    """)
    assert printed == "True"


@linux_only
def test_the_default_thread_count():
    count = "print(rp._compiled.core.default_thread_count())"
    environment = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"}
    assert run_python(count, env=environment) == str(len(os.sched_getaffinity(0)))
    assert run_python(count, env=environment | {"OMP_NUM_THREADS": "1"}) == "1"
    assert (
        run_python("import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); " + count)
        == "1"
    )


def test_the_instruction_set_can_be_chosen():
    assert (
        run_python("print(rp.instruction_set())", env=os.environ | {"RPROX_ISA": "baseline"})
        == "baseline"
    )
    with pytest.raises(AssertionError, match="RPROX_ISA is 'mmx'"):
        run_python("", env=os.environ | {"RPROX_ISA": "mmx"})


TENSORS = "tensors = rp.datasets.load_dti().reshape(-1, 3, 3); "


@pytest.mark.memory
@pytest.mark.parametrize(
    ("setup", "call", "allowed"),
    [
        (
            TENSORS + "data = np.resize(tensors, (100_000, 16, 3, 3))",
            "rp.mean(rp.SPD(3), data)",
            0.1 + 1 / 16,
        ),
        (
            TENSORS + "data = np.resize(tensors, (32, 32, 64, 3, 3))",
            "rp.denoise_tv(rp.SPD(3), data, 0.3, stop=rp.stop.MaxIter(2))",
            12,
        ),
        (
            "data = rp.datasets.make_brain((48, 48, 32), rng=0); mask = data[..., 0, 0] > 0",
            "rp.denoise_tv(rp.SPD(3), data, 0.05, beta=0.1, mask=mask, stop=rp.stop.MaxIter(1))",
            40,
        ),
        (
            "data = rp.datasets.make_sparse_pca(10_000, 100, rng=0)",
            "rp.sparse_pca(data, 5, 0.1, stop=rp.stop.MaxIter(5))",
            8,
        ),
        (
            "data = np.tile(rp.Hyperbolic(100).random_point(100, rng=0), (1000, 1))",
            "rp.mean(rp.Hyperbolic(100), data, groups=np.arange(100_000) % 3)",
            0.1,
        ),
    ],
    ids=["batch", "tv", "second-order tv", "pca", "groups"],
)
def test_extra_memory(setup, call, allowed):
    assert extra_memory(setup, call) <= allowed


@pytest.mark.memory
def test_a_read_only_memory_map_is_not_copied(tmp_path):
    np.save(tmp_path / "points.npy", np.tile(EMG, (25, 1, 1)))
    setup = f"data = np.load({str(tmp_path / 'points.npy')!r}, mmap_mode='r'); data.sum()"
    assert extra_memory(setup, "rp.mean(rp.SPD(8), data)") < 0.3
