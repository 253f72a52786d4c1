"""The compiled functions, under one name whatever the instruction set."""

from rprox._compiled.dispatch import compiled as _compiled

globals().update((k, v) for k, v in vars(_compiled).items() if not k.startswith("_"))
