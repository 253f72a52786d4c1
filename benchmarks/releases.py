"""Lets a suite skip what an older release lacks."""

import rprox as rp


def needs(release: str) -> None:
    """Call this in `setup`."""
    installed, wanted = (
        [int(part) for part in v.split(".")[:2]] for v in (rp.__version__, release)
    )
    if installed < wanted:
        raise NotImplementedError(f"new in {release}")  # which asv takes as a skip
