"""A Markdown page with tables and figures."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.harness import duration, one_core, table

T = TypeVar("T")


class Report:
    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder, self.quick, self.parts = folder, quick, list[str]()

    def text(self, text: str) -> None:
        self.parts.append(text + "\n")
        print(text, end="\n\n", flush=True)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.parts.append(table(header, rows))

    def axes(self, columns: int, rows: int = 1) -> Any:
        from matplotlib.figure import Figure

        size = (max(4.6 * columns, 6.5), 3.6 * rows)
        self._figure = Figure(figsize=size, layout="constrained")
        return self._figure.subplots(rows, columns)

    def legend(self, ax: Any, columns: int) -> None:
        """Put the legend of `ax` above the whole figure, clear of the curves."""
        self._figure.legend(
            *ax.get_legend_handles_labels(), loc="outside upper center", ncols=columns
        )

    def figure(self, name: str, caption: str) -> None:
        self._figure.savefig(self.folder / f"{name}.png", dpi=90)
        self.text(f"![{caption}]({name}.png)")

    def each(self, function: Callable[..., T], calls: Iterable[Sequence[Any]]) -> list[T]:
        """Make the calls, in one single-threaded process per core unless in quick mode."""
        if self.quick:
            return [function(*arguments) for arguments in calls]
        with one_core(), multiprocessing.get_context("spawn").Pool() as pool:
            return pool.starmap(function, calls, chunksize=1)


def timed(call: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, float]:
    start = time.perf_counter()
    result = call(*arguments, **options)
    return result, time.perf_counter() - start


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def beside(ours: float, published: float) -> str:
    """Our figure, and the published one in brackets."""
    return f"{figure(ours)} ({figure(published)})"


def time_beside(ours: float, published: float) -> str:
    return f"{duration(ours)} ({duration(published)})"
