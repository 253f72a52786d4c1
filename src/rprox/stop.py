"""Stopping criteria. Join them with ``|`` (either) and ``&`` (both).

`MaxIter` and `TimeLimit` are limits. The others mean convergence, and only they make
``Result.success`` true. A rule without a limit of its own ends after a million iterations.
"""

from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from rprox._input.parameters import integer, number, set_fields

__all__ = [
    "CostChange",
    "Criterion",
    "EuclideanGradient",
    "MaxIter",
    "Residual",
    "StepLength",
    "Target",
    "TimeLimit",
]

# The kind and the threshold of each criterion in turn, in postfix order.
_Rule: TypeAlias = tuple[str | float, ...]


class Criterion:
    """The base class of the stopping criteria.

    Examples
    --------
    >>> rp.stop.Residual(1e-7) | rp.stop.MaxIter(5000)
    (Residual(tol=1e-07) | MaxIter(n=5000))
    """

    def __or__(self, other: "Criterion") -> "Criterion":
        return _Joined(self, "|", other) if isinstance(other, Criterion) else NotImplemented

    def __and__(self, other: "Criterion") -> "Criterion":
        return _Joined(self, "&", other) if isinstance(other, Criterion) else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("join stopping criteria with | and &, not with 'or' and 'and'")

    def _postfix(self) -> _Rule:
        """Describe the rule to the compiled core."""
        raise TypeError("a criterion of your own is a callback that returns True")

    def _always_ends(self) -> bool:
        return False


@dataclass(frozen=True)
class _Joined(Criterion):
    left: Criterion
    operator: str
    right: Criterion

    def _postfix(self) -> _Rule:
        kind = "either" if self.operator == "|" else "both"
        return (*self.left._postfix(), *self.right._postfix(), kind, 0.0)

    def _always_ends(self) -> bool:
        join = any if self.operator == "|" else all
        return join((self.left._always_ends(), self.right._always_ends()))

    def __repr__(self) -> str:
        return f"({self.left!r} {self.operator} {self.right!r})"


@dataclass(frozen=True)
class _Tolerance(Criterion):
    tol: float
    _kind: ClassVar[str]

    def __post_init__(self) -> None:
        set_fields(self, tol=number(self.tol, "tol", 0, ends="[)"))

    def _postfix(self) -> _Rule:
        return self._kind, self.tol


class Residual(_Tolerance):
    """The solver's optimality residual is at most `tol`.

    Examples
    --------
    >>> rp.stop.Residual(1e-8)
    Residual(tol=1e-08)
    """

    _kind = "residual"


class CostChange(_Tolerance):
    """One iteration changed the cost by at most `tol`. Null steps do not count.

    Examples
    --------
    >>> rp.stop.CostChange(1e-7)
    CostChange(tol=1e-07)
    """

    _kind = "cost_change"


class StepLength(_Tolerance):
    """One iteration moved the point by at most `tol`. Null steps do not count.

    Examples
    --------
    >>> rp.stop.StepLength(1e-9)
    StepLength(tol=1e-09)
    """

    _kind = "step_length"


class EuclideanGradient(_Tolerance):
    """No entry of the Euclidean gradient exceeds `tol` in size. For objectives without a prox.

    On the sphere and the hyperboloid, the part normal to the manifold is left out.

    Examples
    --------
    >>> rp.stop.EuclideanGradient(1e-5)
    EuclideanGradient(tol=1e-05)
    """

    _kind = "euclidean_gradient"


@dataclass(frozen=True)
class Target(Criterion):
    """The cost is at most `value`.

    Examples
    --------
    >>> rp.stop.Target(0.5)
    Target(value=0.5)
    """

    value: float

    def __post_init__(self) -> None:
        set_fields(self, value=number(self.value, "value"))

    def _postfix(self) -> _Rule:
        return "target", self.value


@dataclass(frozen=True)
class MaxIter(Criterion):
    """`n` iterations are done.

    Examples
    --------
    >>> rp.stop.MaxIter(100)
    MaxIter(n=100)
    """

    n: int

    def __post_init__(self) -> None:
        set_fields(self, n=integer(self.n, "n", 0))

    def _postfix(self) -> _Rule:
        return "max_iterations", self.n

    def _always_ends(self) -> bool:
        return True


@dataclass(frozen=True)
class TimeLimit(Criterion):
    """The call has taken `seconds`. In a batch, problems not yet begun get no iterations.

    Examples
    --------
    >>> rp.stop.TimeLimit(60)
    TimeLimit(seconds=60.0)
    """

    seconds: float

    def __post_init__(self) -> None:
        set_fields(self, seconds=number(self.seconds, "seconds", 0, ends="[)"))

    def _postfix(self) -> _Rule:
        return "time_limit", self.seconds

    def _always_ends(self) -> bool:
        return True
