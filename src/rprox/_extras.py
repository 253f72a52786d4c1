"""Optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or say which extra of rprox brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this feature needs {module}: install rprox with its {extra!r} extra, as in "
            f'pip install ".[{extra}]" in the source folder'
        ) from error
