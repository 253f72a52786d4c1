"""Inputs, timing and tables for the benchmark scripts."""

import math
import os
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import rprox as rp

from benchmarks.reference import Array

# Data that may not be redistributed with rprox.
EXTRA_DATA = Path(os.environ.get("RPROX_DATA", Path(__file__).parents[2] / "shared" / "data"))


def connectomes() -> tuple[str, Array]:
    """Return a label and the fMRI connectomes, or generated matrices of the same shape."""
    if (EXTRA_DATA / "connectomes.npz").exists():
        return "86 connectomes", np.load(EXTRA_DATA / "connectomes.npz")["correlations"]
    signals = np.random.default_rng(0).standard_normal((86, 28, 100))
    return "86 generated connectomes", np.array([np.corrcoef(s) for s in signals])


def race(
    *calls: Callable[[], Any], seconds: float = 0.3, rounds: int = 3
) -> list[tuple[float, Any]]:
    """Return the best time and the result of each call, taking turns so that drift hits all."""
    best: list[tuple[float, Any]] = [(math.inf, None)] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            time.sleep(0.15)  # until the other side's worker threads have stopped spinning
            deadline = time.perf_counter() + seconds
            while (start := time.perf_counter()) < deadline:
                result = call()
                best[k] = min(best[k][0], time.perf_counter() - start), result
    return best


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size or unit == "µs":
            return f"{seconds / size:.3g} {unit}"
    raise AssertionError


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
    print(
        f"rprox {rp.__version__} ({rp.instruction_set()}), NumPy {np.__version__}, {os.cpu_count()} cores\n"
    )
