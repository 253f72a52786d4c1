"""Running the core on PyTorch's own threads."""

import contextlib
import ctypes
from collections.abc import Iterator

import torch

from rprox._compiled import core
from rprox._compiled.threads import limit_threads


def _team() -> int:
    """Return the address of the entry to PyTorch's OpenMP runtime, or 0 if it has none."""
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return 0
    return ctypes.cast(entry, ctypes.c_void_p).value or 0


_TEAM = _team()


@contextlib.contextmanager
def on_torch_threads() -> Iterator[None]:
    core.borrow_threads(_TEAM)
    try:
        with limit_threads(torch.get_num_threads()):
            yield
    finally:
        core.borrow_threads(0)
