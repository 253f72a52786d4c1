"""Each solver's configuration, in the form that the compiled core reads."""

import math

from rprox import steps
from rprox._parameters import number
from rprox._run import Problem
from rprox._types import Parts
from rprox.manifold import Manifold

_SPECTRAL = steps.Spectral()._search(Manifold())  # the same on every manifold
_HARMONIC = steps.Diminishing(1.0)


def descent(
    M: Manifold, g: Parts, h: Parts | None, step: steps.Step | None, name: str = "proximal_gradient"
) -> Problem:
    search = _SPECTRAL if step is None else steps._checked(step)._search(M)
    return (name, *search), g, h


def scheduled(name: str, f: Parts, step: steps.Step | None) -> Problem:
    return (name, *steps._checked(_HARMONIC if step is None else step)._schedule()), f, None


def _is_exact(value: str, name: str, exact: str, cheap: str) -> bool:
    if value not in (exact, cheap):
        raise ValueError(f'{name} must be "{exact}" or "{cheap}", not {value!r}')
    return value == exact


def _error_constant(value: float | None, name: str, exact: bool) -> float:
    return float(not exact) if value is None else number(value, name, 0, ends="[)")


def bundle(
    M: Manifold,
    f: Parts,
    rho: float = 1.0,
    beta: float = 0.1,
    retraction: str = "exp",
    transport: str = "parallel",
    retraction_error: float | None = None,
    transport_error: float | None = None,
    optimum: float | None = None,
    growth: float | None = None,
    power: float = 1.0,
) -> Problem:
    least, greatest = M.curvature_bounds
    if not (greatest <= 0 and least > -math.inf):
        raise ValueError(
            "the proximal bundle method needs curvature that is bounded below and nowhere "
            f"positive, but {M!r} has curvature_bounds {M.curvature_bounds}; use "
            "subgradient_descent"
        )
    if (optimum is None) != (growth is None):
        raise ValueError("the known-optimum schedule needs both optimum and growth")
    exact_retraction = _is_exact(retraction, "retraction", "exp", "first_order")
    exact_transport = _is_exact(transport, "transport", "parallel", "projection")
    settings = (
        "proximal_bundle",
        number(rho, "rho", 0),
        number(beta, "beta", 0, 1),
        exact_retraction,
        exact_transport,
        _error_constant(retraction_error, "retraction_error", exact_retraction),
        _error_constant(transport_error, "transport_error", exact_transport),
        math.nan if optimum is None else number(optimum, "optimum"),
        math.nan if growth is None else number(growth, "growth", 0),
        number(power, "power", 1, ends="[)"),
    )
    return settings, f, None


def choose(method: str | None, default: str, *others: str) -> str:
    """Return the short name of the method that a one-call problem was asked for."""
    if method is None:
        return default
    long_names = {
        "cyclic_proximal_point": "cppa",
        "proximal_bundle": "bundle",
        "subgradient_descent": "subgradient",
    }
    name = long_names.get(method, method)
    if name != default and name not in others:
        raise ValueError(f"method must be one of {sorted({default, *others})}, not {method!r}")
    return name
