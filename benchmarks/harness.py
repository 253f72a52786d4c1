"""Inputs, timing and tables for the benchmark scripts."""

import contextlib
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import rprox as rp

from benchmarks.reference import Array

# Data that may not be redistributed with rprox.
EXTRA_DATA = Path(os.environ.get("RPROX_DATA", Path(__file__).with_name("data")))


def connectomes() -> tuple[str, Array]:
    """Return a label and the fMRI connectomes, or generated matrices of the same shape."""
    signals = np.random.default_rng(0).standard_normal((86, 28, 100))
    remark, matrices = extra_array(
        "connectomes", "correlations", lambda: np.array([np.corrcoef(s) for s in signals])
    )
    return f"86 connectomes, 28×28{remark}", matrices


def extra_array(name: str, key: str, stand_in: Callable[[], Array]) -> tuple[str, Array]:
    """Return a remark for the label, and data that may not be redistributed or a stand-in."""
    path = EXTRA_DATA / f"{name}.npz"
    return ("", np.load(path)[key]) if path.exists() else (" (generated stand-in)", stand_in())


def wait_for_idle_threads() -> None:
    """Wait until the other side's worker threads have stopped spinning."""
    for _ in range(25):
        used = time.process_time()
        time.sleep(0.02)
        if time.process_time() - used < 0.002:
            return


def race(
    *calls: Callable[[], Any], seconds: float = 0.3, rounds: int = 6
) -> list[tuple[float, Any]]:
    """Return the best time and the result of each call, taking turns so that drift hits all."""
    best: list[tuple[float, Any]] = [(math.inf, None)] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            wait_for_idle_threads()
            deadline = time.perf_counter() + seconds
            while (start := time.perf_counter()) < deadline:
                result = call()
                best[k] = min(best[k][0], time.perf_counter() - start), result
    return best


def against_peer(
    ours: Callable[[], Any], theirs: Callable[[], Any], **effort: Any
) -> list[tuple[float, Any]]:
    """As `race`, with the peer at the better of one BLAS thread and all."""
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")

    def on_one_thread() -> Any:
        with blas.limit(limits=1):
            return theirs()

    fast, *slow = race(ours, theirs, on_one_thread, **effort)
    return [fast, min(slow, key=lambda timed: timed[0])]


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Make rprox's default one thread, also for calls that have no `threads` argument."""
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        yield


_MEMORY_PROBE = """
import numpy as np, rprox as rp
{setup}
def kilobytes(key):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(key))
open("/proc/self/clear_refs", "w").write("5")  # resets the peak
before = kilobytes("VmRSS")
{call}
print(1024 * (kilobytes("VmHWM") - before) / data.nbytes)
"""


def extra_memory(setup: str, call: str) -> float:
    """Return the peak resident memory that `call` adds, over the size of the `data` set up."""
    program = _MEMORY_PROBE.format(setup=setup, call=call)
    return float(subprocess.check_output([sys.executable, "-c", program]))


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"


def ratio(slow: float, fast: float) -> str:
    return f"{slow / fast:.0f}" if slow > 10 * fast else f"{slow / fast:.1f}"


def timed(
    name: str, ours: Callable[[], Any], theirs: Callable[[], Any], **effort: Any
) -> tuple[list[object], Any, Any]:
    """Return a row of the two times and their ratio, and the two results."""
    (fast, result), (slow, other) = against_peer(ours, theirs, **effort)
    return [name, duration(fast), duration(slow), ratio(slow, fast)], result, other


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Print a Markdown table row by row, and return it."""
    lines = ["| " + " | ".join(header) + " |", "|" + "---|" * len(header)]
    print(*lines, sep="\n")
    for row in rows:
        lines.append(
            "| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in row) + " |"
        )
        print(lines[-1], flush=True)
    print()
    return "\n".join(lines) + "\n"


def describe_run() -> None:
    """Name both sides' kernels: OPENBLAS_CORETYPE can hold a peer to narrower ones."""
    from threadpoolctl import threadpool_info

    kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    versions = f"rprox {rp.__version__} ({rp.instruction_set()}), NumPy {np.__version__}"
    print(f"{versions} (BLAS kernels {sorted(kernels)}), {os.cpu_count()} cores\n")
