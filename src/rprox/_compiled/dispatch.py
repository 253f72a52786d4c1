"""Chooses the compiled module that suits this processor."""

import importlib
import os
from types import ModuleType

from rprox._compiled import _cpu

_SETS = ("baseline", "avx2", "avx512")


def _load() -> tuple[str, ModuleType]:
    usable = _SETS[: _cpu.level + 1]
    requested = os.environ.get("RPROX_ISA", "")
    if requested and requested not in usable:
        raise ImportError(
            f"RPROX_ISA is {requested!r}, but this processor runs only {', '.join(usable)}"
        )
    candidates = [requested] if requested else usable[::-1]
    for name in candidates:
        try:
            return name, importlib.import_module(f"rprox._compiled.{name}._core")
        except ModuleNotFoundError:
            continue
    raise ImportError(f"this build of rprox has no module for {' or '.join(candidates)}")


_name, compiled = _load()


def instruction_set() -> str:
    """Return the instruction set in use: ``"baseline"``, ``"avx2"`` or ``"avx512"``.

    It is the widest that the processor runs, unless the environment variable ``RPROX_ISA``
    names another when rprox is imported.

    Examples
    --------
    >>> rp.instruction_set() in ("baseline", "avx2", "avx512")
    True
    """
    return _name
