"""The interface of a manifold, and the base class for your own."""

from rprox.manifolds._interface import Manifold

__all__ = ["Manifold"]

Manifold.__module__ = __name__  # as pickles know it
