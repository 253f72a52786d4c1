"""How many threads run, and what other threads may do meanwhile."""

import os
import sys

import pytest

import rprox as rp
from rprox._compiled.threads import MOST_THREADS, cpu_quota

from cases import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux process state")
two_cores = pytest.mark.skipif(
    rp._compiled.core.default_thread_count() < 2, reason="needs two cores"
)
PLAIN = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"}
SETUP = """
import os, threading, time
from pathlib import Path
M, (X, y, _) = rp.SPD(8), rp.datasets.load_emg()
def workers():
    return [t for t in Path("/proc/self/task").iterdir() if name(t) == "rprox\\n"]
def name(task):
    try:
        return (task / "comm").read_text()
    except OSError:  # the thread has ended meanwhile
        return None
"""


def workers_after(code):
    return int(run_python(f"{SETUP}\n{code}\nprint(len(workers()))", env=PLAIN))


SHARDS = "import dask.array as da; S = da.from_array(X, chunks=(2000, 8, 8))\n"
LIMITED = {
    "limit_threads": "with rp.limit_threads(N), rp.limit_threads(9): rp.mean(M, X, threads=5)",
    "manifold methods": "with rp.limit_threads(N): M.log(X[0], X); M.pairwise_dist(X[:200])",
    "estimator": "rp.sklearn.NearestCentroid(threads=N).fit(X, y).predict(X)",
    "shards": SHARDS + "rp.dask.mean(M, S, threads=N)",
    "limited shards": SHARDS + "with rp.limit_threads(N): rp.dask.median(M, S, threads=4)",
    "lazy batch": SHARDS + "with rp.limit_threads(N): r = rp.dask.mean(M, S[None], threads=4)\n"
    "r.x.compute()",
    "sparse_pca": "rp.sparse_pca(X.reshape(-1, 192), 2, 0, threads=N, stop=rp.stop.MaxIter(1))",
    "threadpoolctl": "import threadpoolctl\nwith threadpoolctl.threadpool_limits(N): rp.mean(M, X)",
}


@two_cores
@pytest.mark.parametrize("code", LIMITED.values(), ids=LIMITED)
def test_a_limit_holds(code):
    assert [workers_after(f"N = {limit}\n{code}") for limit in (1, 2)] == [0, 1]


@two_cores
def test_limits_end_with_their_block():
    code = (
        "import threadpoolctl\nwith threadpoolctl.threadpool_limits(1), rp.limit_threads(1): pass"
    )
    assert workers_after(code + "\nrp.mean(M, X)") > 0
    with pytest.raises(ValueError, match="n must be at least 1"), rp.limit_threads(0):
        pass


def test_a_call_leaves_other_calls_their_cores():
    code = """
cores, started, done = len(os.sched_getaffinity(0)), threading.Semaphore(0), threading.Event()
def occupy(state):
    started.release()
    return done.wait()
def run():
    rp.mean(M, X[:3], callback=occupy, threads=1)
for _ in range(cores - 1):
    threading.Thread(target=run).start()
    started.acquire()
rp.mean(M, X)
done.set()
"""
    assert workers_after(code) == 0


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_joblib_workers_share_the_cores(backend, tmp_path):
    (tmp_path / "task.py").write_text(
        "import rprox\ndef count(): return rprox._compiled.core.default_thread_count()"
    )
    code = f"""
        import joblib, task
        task.count()
        parallel = joblib.Parallel(max(2, joblib.cpu_count()), backend={backend!r})
        print(set(parallel(joblib.delayed(task.count)() for _ in range(4))))
    """
    assert run_python(code, env=PLAIN, cwd=tmp_path) == "{1}"


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, MOST_THREADS),
        ("0::/a/b", {"a/b/cpu.max": "800000 100000", "a/cpu.max": "300000 100000"}, 3),
        (
            "3:cpuset:/\n2:cpu,cpuacct:/docker/1",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
        (
            "4:cpuacct,cpu:/docker/1",
            {"cpu,cpuacct/cpu.cfs_quota_us": "250000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            3,
        ),
        (
            "1:cpu:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            MOST_THREADS,
        ),
        ("", {}, MOST_THREADS),
    ],
)
def test_the_cpu_quota_of_a_container(groups, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path) == expected


def test_the_quota_bounds_the_default():
    assert workers_after("rp._compiled.threads.cpu_quota = lambda root: 1; rp.mean(M, X)") == 0


def test_workers_that_a_call_does_not_need_sleep_on():
    code = """
def switches():
    return {t.name: [line for line in (t / "status").open() if "ctxt" in line] for t in workers()}
rp.mean(M, X, threads=16)
before = None
while before != (before := switches()):
    time.sleep(0.2)
for _ in range(20):
    rp.mean(M, X, threads=2)
print(len(before), sum(before[name] != now for name, now in switches().items()))
"""
    assert run_python(SETUP + code) == "15 1"


DAEMONS = {
    "one long call": "rp.mean(M, X, stop=rp.stop.MaxIter(10**15))",
    "short calls": "M.dist(X[0], X[1])",
    "converted input": "M.dist(X[0].tolist(), X[:9].astype(np.float32))",
    "a callback": "rp.mean(M, X[:9], stop=endless, callback=lambda state: time.sleep(1e-3))",
    "a function": "rp.gradient_descent(M, slow_zero, X[0], stop=endless)",
    "a manifold": "rp.mean(Line(), X[:9, 0], stop=endless)",
    "sparse_pca": "rp.sparse_pca(X.reshape(-1, 192), 2, 0.1)",
}


@pytest.mark.parametrize("call", DAEMONS.values(), ids=DAEMONS)
def test_the_interpreter_may_exit_during_a_call(call):
    code = f"""
class Line(rp.Manifold):
    shape = (8,)
    exp = staticmethod(lambda p, v: time.sleep(1e-3) or p + v)
    log = staticmethod(lambda p, q: time.sleep(1e-3) or q - p)
class SlowExit:
    def __del__(self, sleep=time.sleep):
        sleep(0.2)  # so that the daemons ask for the GIL after the exit has begun
slow_zero = rp.Function(lambda x: time.sleep(1e-3) or 0.0, grad=np.zeros_like)
endless = rp.stop.MaxIter(10**15)
def run():
    while True:
        {call}
for _ in range(3):
    threading.Thread(target=run, daemon=True).start()
time.sleep(0.2)
import sys; sys.modules["slow_exit"] = SlowExit()
print("leaving")
"""
    assert run_python(SETUP + code) == "leaving"


def test_the_environment_may_change_during_a_call():
    code = """
done = threading.Event()
def run():
    while not done.is_set():
        M.dist(X[0], X[:200])
callers = [threading.Thread(target=run) for _ in range(2)]
for thread in callers: thread.start()
for k in range(12_000):
    os.environ[f"RPROX_TEST_{k}"] = "1"
done.set()
for thread in callers: thread.join()
print(rp.mean(M, X).success)
"""
    assert run_python(SETUP + code) == "True"
