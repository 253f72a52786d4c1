"""Step-size rules.

Below, ``f = g + h``, ``T`` is the trial point for the step size ``t`` and ``d`` its distance from
the current point ``p``. Where two costs differ only by rounding, every test is decided from the
gradients at both points instead, so steps do not collapse near the optimum.
"""

import math
from dataclasses import KW_ONLY, dataclass

from rprox._input.parameters import number, set_fields
from rprox._types import Settings
from rprox.manifolds._interface import Manifold
from rprox.theory import zeta_delta

__all__ = [
    "Adaptive",
    "Armijo",
    "Backtracking",
    "Constant",
    "Diminishing",
    "Geometric",
    "NonconvexBacktracking",
    "Spectral",
    "Step",
]


def _line_search(
    test: str,
    initial: float,
    beta: float,
    *,
    shrink: float = 0.5,
    grow: float = math.inf,
    spectral: bool = False,
) -> Settings:
    """Shrink from ``min(initial, grow * last step)`` until the "model" or "decrease" test holds."""
    return {
        "test": test,
        "initial": initial,
        "shrink": shrink,
        "grow": grow,
        "beta": beta,
        "spectral": spectral,
    }


def _decay(
    initial: float, *, ratio: float = 1.0, power: float = 0.0, normalize: bool = False
) -> Settings:
    """The step size ``initial * ratio**(k - 1) / k**power`` in iteration k."""
    return {"initial": initial, "ratio": ratio, "power": power, "normalize": bool(normalize)}


class Step:
    """The base class of the step rules.

    Examples
    --------
    >>> isinstance(rp.steps.Spectral(), rp.steps.Step)
    True
    """

    def _search(self, M: Manifold) -> Settings:
        raise TypeError(f"step={self!r} is for subgradient_descent and cyclic_proximal_point")

    def _schedule(self) -> Settings:
        raise TypeError(
            f"this solver takes a Diminishing, Geometric or Constant step, not {self!r}"
        )


@dataclass(frozen=True)
class Spectral(Step):
    """A Barzilai-Borwein length, halved until the cost falls. The default for gradient steps.

    Under positive curvature no gradient step is longer than ``1 / sqrt(curvature)``.

    Parameters
    ----------
    initial : float, optional
        The first step size. By default it is estimated.

    Examples
    --------
    >>> f = rp.SquaredDistances([[1.0], [3.0]])
    >>> rp.gradient_descent(rp.Euclidean(1), f, [0.0], step=rp.steps.Spectral()).x
    array([2.])
    """

    initial: float | None = None

    def __post_init__(self) -> None:
        if self.initial is not None:
            set_fields(self, initial=number(self.initial, "initial", 0))

    def _search(self, M: Manifold) -> Settings:
        return _line_search("decrease", self.initial or 0.0, 1e-4, spectral=True)


@dataclass(frozen=True)
class Constant(Step):
    """A fixed step size, with no test. ``1 / L`` is safe for an L-smooth ``g``.

    Parameters
    ----------
    size : float

    Examples
    --------
    >>> rp.steps.Constant(0.1)
    Constant(size=0.1)
    """

    size: float

    def __post_init__(self) -> None:
        set_fields(self, size=number(self.size, "size", 0))

    def _search(self, M: Manifold) -> Settings:
        return _line_search("none", self.size, 0.0)

    def _schedule(self) -> Settings:
        return _decay(self.size)


@dataclass(frozen=True)
class Backtracking(Step):
    """Shrink until ``g(T) <= g(p) + <grad g, log T> + zeta d**2 / (2 t)``, for convex problems.

    Parameters
    ----------
    initial : float
        Each search starts at ``min(initial, grow * previous step)``.
    shrink : float
        In (0, 1).
    grow : float
        At least 1.
    delta : float
        Under positive curvature ``zeta = theory.zeta_delta(curvature, delta)``; otherwise it is 1.

    Examples
    --------
    >>> rp.steps.Backtracking(0.1, grow=2.0)
    Backtracking(initial=0.1, shrink=0.9, grow=2.0, delta=1.0)
    """

    initial: float
    shrink: float = 0.9
    grow: float = 1.0
    _: KW_ONLY
    delta: float = 1.0

    def __post_init__(self) -> None:
        set_fields(
            self,
            initial=number(self.initial, "initial", 0),
            shrink=number(self.shrink, "shrink", 0, 1),
            grow=number(self.grow, "grow", 1, ends="[]"),
            delta=number(self.delta, "delta", 0),
        )

    def _search(self, M: Manifold) -> Settings:
        beta = zeta_delta(M.curvature_bounds[1], self.delta) / 2
        return _line_search("model", self.initial, beta, shrink=self.shrink, grow=self.grow)


@dataclass(frozen=True)
class NonconvexBacktracking(Step):
    """Shrink from `initial` until ``f(p) - f(T) >= beta d**2 / t``.

    Parameters
    ----------
    initial : float
    shrink : float
        In (0, 1).
    beta : float
        In (0, 1). The theory covers ``beta < theory.zeta_delta(curvature, delta) / 2``.

    Examples
    --------
    >>> rp.steps.NonconvexBacktracking(1.0)
    NonconvexBacktracking(initial=1.0, shrink=0.5, beta=0.25)
    """

    initial: float
    shrink: float = 0.5
    beta: float = 0.25

    def __post_init__(self) -> None:
        set_fields(
            self,
            initial=number(self.initial, "initial", 0),
            shrink=number(self.shrink, "shrink", 0, 1),
            beta=number(self.beta, "beta", 0, 1),
        )

    def _search(self, M: Manifold) -> Settings:
        return _line_search("decrease", self.initial, self.beta, shrink=self.shrink)


@dataclass(frozen=True)
class Armijo(Step):
    """The largest of 1, 1/2, 1/4, ... with ``f(T) <= f(p) - beta t |grad f|**2``.

    Parameters
    ----------
    beta : float
        In (0, 1).

    Examples
    --------
    >>> rp.steps.Armijo()
    Armijo(beta=0.5)
    """

    beta: float = 0.5

    def __post_init__(self) -> None:
        set_fields(self, beta=number(self.beta, "beta", 0, 1))

    def _search(self, M: Manifold) -> Settings:
        return _line_search("decrease", 1.0, self.beta)


@dataclass(frozen=True)
class Adaptive(Step):
    """Armijo's test on ``t = 1 / L``, where the estimate ``L`` only ever grows.

    Parameters
    ----------
    beta : float
        In (0, 1).
    lipschitz : float
        The first estimate.
    growth : float
        The factor on ``L`` after a failed test; above 1.

    Examples
    --------
    >>> rp.steps.Adaptive(lipschitz=4)
    Adaptive(beta=0.5, lipschitz=4.0, growth=2.0)
    """

    beta: float = 0.5
    lipschitz: float = 1.0
    growth: float = 2.0

    def __post_init__(self) -> None:
        set_fields(
            self,
            beta=number(self.beta, "beta", 0, 1),
            lipschitz=number(self.lipschitz, "lipschitz", 1e-300),
            growth=number(self.growth, "growth", 1),
        )

    def _search(self, M: Manifold) -> Settings:
        return _line_search(
            "decrease", 1 / self.lipschitz, self.beta, shrink=1 / self.growth, grow=1.0
        )


@dataclass(frozen=True)
class Diminishing(Step):
    """The step size ``initial / k**power`` in iteration k = 1, 2, ...

    Parameters
    ----------
    initial : float
    power : float
        In (0, 1].
    normalize : bool
        Whether `subgradient_descent` scales subgradients to length 1.

    Examples
    --------
    >>> rp.steps.Diminishing(2.0)
    Diminishing(initial=2.0, power=1.0, normalize=False)
    """

    initial: float
    _: KW_ONLY
    power: float = 1.0
    normalize: bool = False

    def __post_init__(self) -> None:
        set_fields(
            self,
            initial=number(self.initial, "initial", 0),
            power=number(self.power, "power", 0, 1, "(]"),
        )

    def _schedule(self) -> Settings:
        return _decay(self.initial, power=self.power, normalize=self.normalize)


@dataclass(frozen=True)
class Geometric(Step):
    """The step size ``initial * ratio**k`` in iteration k = 0, 1, ...

    Parameters
    ----------
    initial : float
    ratio : float
        In (0, 1).
    normalize : bool
        Whether `subgradient_descent` scales subgradients to length 1.

    Examples
    --------
    >>> rp.steps.Geometric(2.0, 0.95)
    Geometric(initial=2.0, ratio=0.95, normalize=False)
    """

    initial: float
    ratio: float
    _: KW_ONLY
    normalize: bool = False

    def __post_init__(self) -> None:
        set_fields(
            self,
            initial=number(self.initial, "initial", 0),
            ratio=number(self.ratio, "ratio", 0, 1),
        )

    def _schedule(self) -> Settings:
        return _decay(self.initial, ratio=self.ratio, normalize=self.normalize)


def _checked(step: Step) -> Step:
    if not isinstance(step, Step):
        raise TypeError(
            f"step must be a rule from rprox.steps, such as Constant(0.1), not {step!r}"
        )
    return step
