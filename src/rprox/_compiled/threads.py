"""Limits on the threads of the compiled core."""

import contextlib
import itertools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from rprox._compiled import core
from rprox._input.parameters import integer

MOST_THREADS = 1024


@contextlib.contextmanager
def limit_threads(n: int) -> Iterator[None]:
    """Bound the threads of every call inside a ``with`` block, whatever its `threads` argument.

    Like ``numpy.errstate``, it holds in the thread that enters the block, and in the tasks that
    ``rprox.dask`` creates there. An inner block cannot raise the limit.

    Parameters
    ----------
    n : int

    Examples
    --------
    >>> with rp.limit_threads(1):
    ...     rp.SPD(8).pairwise_dist(rp.datasets.load_emg().covariances[:50]).shape
    (50, 50)
    """
    token = core.thread_limit.set(within_limit(integer(n, "n")))
    try:
        yield
    finally:
        core.thread_limit.reset(token)


def within_limit(threads: int) -> int:
    return min(threads, core.thread_limit.get(MOST_THREADS))


def bounded(threads: int | None) -> contextlib.AbstractContextManager[None]:
    """Apply a `threads` argument to calls that have none."""
    return (
        contextlib.nullcontext() if threads is None else limit_threads(integer(threads, "threads"))
    )


def process_share() -> int:
    """Return the most threads to use by default. The core asks once in each process."""
    if "OMP_NUM_THREADS" not in os.environ and _is_pool_worker():
        return 1
    return cpu_quota(Path("/"))


def _is_pool_worker() -> bool:
    """Recognise the pools that, unlike loky and dask.distributed, set no thread limit."""
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None:
        return False
    return multiprocessing.current_process().daemon or "dask.multiprocessing" in sys.modules


def cpu_quota(root: Path) -> int:
    """Return the tightest quota, in cores, of this process's control groups and their parents."""
    quota = MOST_THREADS
    for line in _read(root / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2) if line.count(":") > 1 else ("", "none", "")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 2 has no controller names. A container may show its own group as the root.
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        path = Path(group.lstrip("/"))
        # Joint controllers may be listed in another order than that of their folder's name.
        names = set(controllers.split(","))
        mounts = [m.name for m in root.glob("sys/fs/cgroup/*") if set(m.name.split(",")) == names]
        for mount, folder in itertools.product(
            mounts if controllers else [""], (path, *path.parents)
        ):
            base = root / "sys/fs/cgroup" / mount / folder
            with contextlib.suppress(ValueError, ZeroDivisionError):  # absent, or "max"
                time, period = (int(word) for name in files for word in _read(base / name))
                if time > 0:
                    quota = min(quota, math.ceil(time / period))
    return quota


def _read(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _register_with_threadpoolctl() -> None:
    # Now, since a limit set before the first call must find the pool.
    try:
        from threadpoolctl import LibController, register
    except ImportError:
        return

    class Controller(LibController):  # type: ignore[misc]
        user_api = internal_api = "rprox"
        filename_prefixes = ("_core",)
        check_symbols = ("rprox_has_thread_pool",)

        def get_num_threads(self) -> int:
            return core.default_thread_count()

        def set_num_threads(self, num_threads: int) -> None:
            core.set_default_thread_count(min(num_threads, MOST_THREADS))

        def get_version(self) -> str:
            return str(sys.modules["rprox"].__version__)

    register(Controller)


_register_with_threadpoolctl()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=core.forget_process_share)
