"""Public names, and the modules under which pickles know them."""

import importlib
import sys
from typing import Any

# Private modules of format 1, which its pickles name if they hold a function or a Function.
_MOVED = {
    "_autodiff": "terms._autodiff",
    "_centers": "_tasks.centers",
    "_covariances": "_tasks.shrinkage",
    "_denoise": "_tasks.denoise",
    "_dispatch": "_compiled.dispatch",
    "_pointers": "terms._pointers",
    "_sparse_pca": "_tasks.pca",
}


def publish(namespace: dict[str, Any], module: str | None = None) -> list[str]:
    """List the classes and functions that a package imports from its private files.

    They take the name of the package, or of `module`, so that moving a file changes no pickle.
    """
    names = []
    for name, item in namespace.items():
        if callable(item) and not name.startswith("_") and item.__module__.startswith("rprox"):
            names.append(name)
            if "._" in item.__module__:
                item.__module__ = module or namespace["__name__"]
    return sorted(names)


def keep_moved_modules() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"rprox.{old}"] = importlib.import_module(f"rprox.{new}")
