"""The experiments of the four sources. Run ``python -m benchmarks.papers``."""
