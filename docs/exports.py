"""Tells mkdocstrings the public names of the packages that compute their ``__all__``."""

import importlib
from typing import Any

import griffe


class RuntimeExports(griffe.Extension):
    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        if "__all__" in mod.members:
            mod.exports = list(importlib.import_module(mod.path).__all__)
