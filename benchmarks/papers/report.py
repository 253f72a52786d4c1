"""A Markdown page with tables and figures."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.harness import table

T = TypeVar("T")


class Report:
    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder, self.quick, self.parts = folder, quick, list[str]()

    def text(self, text: str) -> None:
        self.parts.append(text + "\n")
        print(text, end="\n\n", flush=True)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.parts.append(table(header, rows))

    def axes(self, columns: int) -> Any:
        from matplotlib.figure import Figure

        self._figure = Figure(figsize=(4.4 * columns, 3.4), layout="constrained")
        return self._figure.subplots(1, columns)

    def figure(self, name: str, caption: str) -> None:
        self._figure.savefig(self.folder / f"{name}.png", dpi=90)
        self.text(f"![{caption}]({name}.png)")


def timed(call: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, float]:
    start = time.perf_counter()
    result = call(*arguments, **options)
    return result, time.perf_counter() - start


def beside(ours: float, published: float | str) -> str:
    """Our figure, and the published one in brackets."""
    return f"{ours:,.0f} ({published})" if ours >= 1000 else f"{ours:.4g} ({published})"
