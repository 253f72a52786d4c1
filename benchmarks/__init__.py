"""Benchmarks, the NumPy methods they compare against, and the papers' experiments."""
