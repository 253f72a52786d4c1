"""What to run, and what it returns."""

from typing import NamedTuple

from rprox._types import Parts, Settings


class Plan(NamedTuple):
    """A compiled solver and the terms that it minimises.

    Attributes
    ----------
    solver : str
        Its name in `Result.solvers`.
    settings : dict
        Never changed once the plan is made.
    g, h : tuple of dict
        The terms that the solver takes by their gradients, and those that it takes otherwise.
    has_gradient : bool
        Whether it reports a gradient of the whole cost, which `stop.EuclideanGradient` needs.
    has_null_steps : bool
        Whether its history tells descent steps from null steps.
    multipliers : tuple of shapes, or None
        The multipliers that it returns.
    successor : str or None
        The name of the solver that it may hand over to.
    takes_second_look : bool
        Whether it looks for negative curvature before it succeeds.
    """

    solver: str
    settings: Settings
    g: Parts
    h: Parts | None = None
    has_gradient: bool = False
    has_null_steps: bool = False
    multipliers: tuple[tuple[int, ...], ...] | None = None
    successor: str | None = None
    takes_second_look: bool = False
