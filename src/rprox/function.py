"""Objectives of your own: in Python, differentiated automatically, or compiled."""

from rprox.terms._function import Function, _CompiledFunction, get_include

__all__ = ["Function", "get_include"]

# As pickles know them.
Function.__module__ = _CompiledFunction.__module__ = get_include.__module__ = __name__
