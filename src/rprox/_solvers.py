"""The solvers."""

from typing import Literal

from numpy.typing import ArrayLike

from rprox import _methods
from rprox._run import Callback, Stop, solve
from rprox.manifold import Manifold
from rprox.result import Result
from rprox.steps import Step
from rprox.terms import Term, _compile


def _start(x0: ArrayLike) -> ArrayLike:
    if x0 is None:
        raise TypeError("x0 must be a point to start from, not None")
    return x0


def proximal_gradient(
    M: Manifold,
    g: Term,
    h: Term | None,
    x0: ArrayLike,
    *,
    step: Step | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``g + h`` by the intrinsic proximal gradient method.

    The iteration is ``p <- T(p) = prox_(t h)(exp_p(-t grad g(p)))`` and the residual is
    ``dist(p, T(p)) / t``. With geodesically convex terms and no positive curvature, the result
    is a global minimum. Otherwise only a stationary point is guaranteed, not a minimum, and the
    default step keeps each gradient step within ``1 / sqrt(curvature)``.

    Parameters
    ----------
    M : Manifold
    g : Term
        Smooth, with a gradient.
    h : Term or None
        With a prox.
    x0 : array_like, shape (*batch, *M.shape)
        The start. Its batch axes broadcast against those of the terms. A start outside a
        constraint is projected first.
    step : rprox.steps.Step, optional
        The default is `Spectral`.
    tol : float
        The residual at which the run has converged.
    max_iter : int
    stop : rprox.stop.Criterion, optional
        Replaces `tol` and `max_iter`.
    callback : callable, optional
        Gets a `State` after each iteration, and stops the run by returning True.
    history : bool
        Whether to record a `History`.
    threads : int, optional
        By default, the cores this process may use, limited by ``OMP_NUM_THREADS``.
    progress : bool
        Whether to show a progress bar. Needs the ``progress`` extra.

    Returns
    -------
    Result

    Examples
    --------
    >>> M, g = rp.Euclidean(2), rp.SquaredDistances([[2.0, 0.2]])
    >>> rp.proximal_gradient(M, g, rp.L1(0.5), [1.0, 1.0]).x
    array([1.5, 0. ])
    """
    smooth = _compile(g, M, "gradient", "g")
    problem = _methods.descent(M, smooth, None if h is None else _compile(h, M, "prox", "h"), step)
    return solve(M, problem, _start(x0), tol, max_iter, stop, callback, history, threads, progress)


def gradient_descent(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    step: Step | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a smooth `f` by ``p <- exp_p(-t grad f(p))``. The residual is the gradient norm.

    Parameters
    ----------
    M : Manifold
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    step : rprox.steps.Step, optional
        `Spectral` (the default), `Constant`, `Armijo`, `Adaptive` or a backtracking rule.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> result = rp.gradient_descent(rp.SPD(3), rp.problems.Problem3(), np.eye(3))
    >>> round(result.fun, 10)
    -0.25
    """
    problem = _methods.descent(M, _compile(f, M, "gradient", "f"), None, step)
    return solve(M, problem, _start(x0), tol, max_iter, stop, callback, history, threads, progress)


def projected_gradient(
    M: Manifold,
    f: Term,
    constraint: Term,
    x0: ArrayLike,
    *,
    step: Step | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a smooth `f` over a convex set by the projected gradient method.

    Each iteration projects ``exp_p(-t grad f)`` on the set, giving ``q``, and backtracks by
    Armijo's rule along the geodesic from ``p`` to ``q``. The residual is ``dist(p, q) / t``.

    Parameters
    ----------
    M : Manifold
    f : Term
    constraint : Term
        A `Ball`, or a `Function` whose prox is a projection.
    x0 : array_like, shape (*batch, *M.shape)
    step : rprox.steps.Step, optional
        Gives ``t``: `Spectral` (the default) or `Constant`. `Armijo` means ``t = 1`` with its
        ``beta`` in the search, which otherwise uses 1e-4.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> M, f = rp.Euclidean(2), rp.SquaredDistances([[3.0, 4.0]])
    >>> rp.projected_gradient(M, f, rp.Ball([0.0, 0.0], 1.0), [0.0, 0.0]).x
    array([0.6, 0.8])
    """
    parts = _compile(f, M, "gradient", "f"), _compile(constraint, M, "prox", "constraint")
    problem = _methods.descent(M, *parts, step, "projected_gradient")
    return solve(M, problem, _start(x0), tol, max_iter, stop, callback, history, threads, progress)


def proximal_bundle(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    rho: float = 1.0,
    beta: float = 0.1,
    retraction: Literal["exp", "first_order"] = "exp",
    transport: Literal["parallel", "projection"] = "parallel",
    retraction_error: float | None = None,
    transport_error: float | None = None,
    optimum: float | None = None,
    growth: float | None = None,
    power: float = 1.0,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a geodesically convex `f` from values and subgradients, keeping three cuts.

    An iteration is a descent step, which moves the centre, or a null step, which improves the
    model. The residual is the larger of the aggregate cut's slope and its error at the centre.

    Parameters
    ----------
    M : Manifold
        Without positive curvature.
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    rho : float
        The first proximal parameter. It doubles whenever curvature would spoil a cut.
    beta : float
        The share of the predicted decrease that a descent step must achieve.
    retraction : {"exp", "first_order"}
    transport : {"parallel", "projection"}
    retraction_error, transport_error : float, optional
        The error constants of those maps: by default 0 for the exact ones and 1 otherwise.
    optimum, growth, power : float, optional
        If ``f - optimum >= growth * dist**power`` is known, each new centre resets `rho` to the
        Euclidean schedule ``growth**(2 / power) * (f - optimum)**(1 - 2 / power)``, from where
        it doubles as curvature requires.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> f = rp.Distances([[0.0], [1.0], [5.0]])
    >>> rp.proximal_bundle(rp.Euclidean(1), f, [3.0]).x.round(6)
    array([1.])
    """
    problem = _methods.bundle(
        M,
        _compile(f, M, "gradient", "f"),
        rho,
        beta,
        retraction,
        transport,
        retraction_error,
        transport_error,
        optimum,
        growth,
        power,
    )
    return solve(M, problem, _start(x0), tol, max_iter, stop, callback, history, threads, progress)


def subgradient_descent(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    step: Step | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Step against a subgradient on a fixed schedule, and return the best point.

    The residual is the subgradient's norm, which need not vanish at a kink: give `stop` a limit
    or a `Target`.

    Parameters
    ----------
    M : Manifold
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    step : rprox.steps.Step, optional
        `Diminishing` (the default, from 1), `Geometric` or `Constant`.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> f, step = rp.Distances([[0.0], [1.0], [5.0]]), rp.steps.Geometric(2.0, 0.9)
    >>> stop = rp.stop.MaxIter(200)
    >>> rp.subgradient_descent(rp.Euclidean(1), f, [3.0], step=step, stop=stop).x.round(6)
    array([1.])
    """
    problem = _methods.scheduled("subgradient_descent", _compile(f, M, "gradient", "f"), step)
    return solve(M, problem, _start(x0), tol, max_iter, stop, callback, history, threads, progress)


def cyclic_proximal_point(
    M: Manifold,
    f: Term,
    x0: ArrayLike,
    *,
    step: Step | None = None,
    tol: float = 1e-8,
    max_iter: int = 5000,
    stop: Stop = None,
    callback: Callback = None,
    history: bool = False,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Apply the prox of each summand of `f` in turn, and return the best point.

    `SquaredDistances` and `Distances` split into their points, and `TotalVariation` into the even
    and odd edges of each axis. Put a constraint last. The residual is the larger of a cycle's
    net move over the step size and its widest excursion. It falls only like the step size, so
    give `stop` a limit, a `Target` or a `CostChange`.

    Parameters
    ----------
    M : Manifold
    f : Term
    x0 : array_like, shape (*batch, *M.shape)
    step : rprox.steps.Step, optional
        `Diminishing` (the default, from 1), `Geometric` or `Constant`.
    tol, max_iter, stop, callback, history, threads, progress
        As in `proximal_gradient`.

    Returns
    -------
    Result

    Examples
    --------
    >>> f = rp.SquaredDistances([[1.0], [3.0]]) + rp.L1(0.5)
    >>> rp.cyclic_proximal_point(rp.Euclidean(1), f, [0.0], stop=rp.stop.MaxIter(5000)).x.round(2)
    array([1.5])
    """
    problem = _methods.scheduled("cyclic_proximal_point", _compile(f, M, "split", "f"), step)
    return solve(M, problem, _start(x0), tol, max_iter, stop, callback, history, threads, progress)
