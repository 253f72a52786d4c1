"""Section 5 of Díaz, Grimmer and McPherson (2026)."""

from functools import partial
from typing import Any

import numpy as np

import rprox as rp
from rprox.stop import MaxIter, Target

from benchmarks import reference
from benchmarks.harness import duration
from benchmarks.papers.report import Report, beside, timed
from benchmarks.papers.rivals.bundles import Problem, pba, rcbm, subgradient_method
from benchmarks.reference import Array

H2_OPTIMUM = 46.6073300727 / 496


def h2_problem() -> tuple[rp.Power, rp.Term, Array]:
    noisy = rp.datasets.load_h2_signal()
    return (
        rp.Power(rp.Hyperbolic(2), 496),
        (rp.SquaredDistances(noisy[None]) + rp.TotalVariation(0.5)) / 496,
        noisy,
    )


def h2_bundle(iterations: int) -> rp.History:
    options = {"rho": 1 / 496, "beta": 0.001, "stop": MaxIter(iterations), "history": True}
    return rp.proximal_bundle(*h2_problem(), **options).history


def best_gaps(costs: Any, optimum: float) -> Array:
    return np.maximum(np.minimum.accumulate(costs) - optimum, 1e-13)


def draw(ax: Any, gaps: dict[str, Array], title: str = "") -> None:
    for name, gap in gaps.items():
        ax.loglog(np.arange(1, len(gap)), gap[1:], label=name)
    ax.set(xlabel="iteration", ylabel="best cost above the optimum", title=title)


def lower_spd(p: Array, v: Array) -> Array:
    inverse = np.linalg.inv(p)
    return inverse @ v @ inverse


def median_runs(points: Array, retraction: str, target: float) -> dict[str, tuple[Any, float]]:
    """Return the costs and the time of each method, from one of the two farthest points."""
    M, f, geometry = rp.SPD(points.shape[-1]), rp.Distances(points), reference.SPD()
    distances = M.pairwise_dist(points)
    x0, diameter = points[distances.max(axis=1).argmax()], 2 * distances.max()
    retract = geometry.exp if retraction == "exp" else np.add
    oracle = partial(f.value_and_grad, M)
    problem = Problem(oracle, retract, geometry.log, lambda p, q, v: v, lower_spd), x0, 1000, target
    options = {"stop": Target(target) | MaxIter(1000), "history": True}
    ours, seconds = timed(
        rp.proximal_bundle, M, f, x0, retraction=retraction, transport="projection", **options
    )
    return {
        "RPB": (ours.history.fun, seconds),
        "RCBM": timed(
            rcbm, *problem, varrho=rp.theory.zeta1(-0.5, diameter) - 1, diameter=diameter
        ),
        "PBA": timed(pba, *problem),
        "subgradient": timed(subgradient_method, *problem),
    }


def median(report: Report) -> None:
    n = 15 if report.quick else 55
    report.text(
        f"### The median of 20 SPD matrices of size {n} (Figure 1)\n\nAs in the authors' script, "
        "the eigenvalues are uniform in (1, 2), the start is one of the two points farthest apart, "
        "and the target is a gap of 1e-12. Cuts are transported by projection."
    )
    points = rp.datasets.make_spd(n, 20, largest=1, rng=0) + np.eye(n)
    default, seconds = timed(rp.median, rp.SPD(n), points)
    titles = {"exp": "exponential map", "first_order": "first-order retraction"}
    runs = [median_runs(points, retraction, default.fun + 1e-12) for retraction in titles]
    published = {"RPB": " (about 15)", "RCBM": " (about 18)", "PBA": " (about 234)"}
    rows = []
    for name, (exact, exact_seconds) in runs[0].items():
        cheap, cheap_seconds = runs[1][name]
        count = f"{len(exact) - 1}{published.get(name, '')}"
        rows.append([name, count, duration(exact_seconds), len(cheap) - 1, duration(cheap_seconds)])
    report.table(["method", titles["exp"], "time", titles["first_order"], "time"], rows)
    for ax, title, run in zip(report.axes(2), titles.values(), runs, strict=True):
        draw(ax, {name: best_gaps(costs, default.fun) for name, (costs, _) in run.items()}, title)
    report.legend(ax, 4)
    report.figure("median", "Cost gap against iteration")
    report.text(
        "RCBM takes fewer iterations on our draw of the points than on the paper's. Only RPB is "
        "compiled; the others are NumPy around the compiled objective. `rprox.median`, from its "
        f"own start, takes {duration(seconds)} and stops at iteration {default.nit}."
    )


def total_variation(report: Report) -> None:
    iterations = 600 if report.quick else 100_000
    report.text(
        "### Total variation on the hyperbolic plane (Figure 2)\n\nThe best gap per sample after "
        "so many iterations."
    )
    (M, f, noisy), options = h2_problem(), {"stop": MaxIter(iterations), "history": True}
    geometry, denoise = reference.Hyperboloid(), partial(rp.denoise_tv, M.manifold, noisy, 0.5)
    maps = geometry.exp, geometry.log, geometry.transport, lambda p, v: v * [1, 1, -1]
    problem = Problem(partial(f.value_and_grad, M), *maps), noisy, iterations, 0
    default, ours = denoise(tol=1e-9, history=True), h2_bundle(iterations)
    diameter = 3 * M.dist(noisy, default.x)
    varrho = rp.theory.zeta1(-1, diameter) - 1
    diminishing = rp.steps.Diminishing(1, power=0.5, normalize=True)
    costs = {
        "RPB": ours.fun,
        "RCBM": rcbm(*problem, varrho=varrho, diameter=diameter),
        "PBA": pba(*problem),
        "subgradient": rp.subgradient_descent(M, f, noisy, step=diminishing, **options).history.fun,
        "CPPA": denoise(method="cppa", **options).history.fun / 496,
        "denoise_tv": default.history.fun / 496,
    }
    gaps = {name: best_gaps(cost, H2_OPTIMUM) for name, cost in costs.items()}
    marks = [k for k in (100, 1000, 5000, 100_000) if k <= iterations]
    rows = [
        [name, *(f"{gap[min(k, len(gap) - 1)]:.0e}" for k in marks)] for name, gap in gaps.items()
    ]
    published = ("2e-03", "5e-04", "2e-04", "2e-05")
    rows[0][1:] = (f"{gap} ({theirs})" for gap, theirs in zip(rows[0][1:], published, strict=False))
    lag = max(gaps["RPB"][k] / float(theirs) for k, theirs in zip(marks, published, strict=False))
    report.table(["method", *(f"{k:,}" for k in marks)], rows)
    draw(ax := report.axes(1), gaps)
    report.legend(ax, 3)
    report.figure("total_variation", "Cost gap against iteration")
    report.text(
        "The subgradient method has normalised steps 1/√k. On our draw of the noise, RPB's gaps "
        f"are up to {lag:.1f} times the published ones, and its ρ ends at "
        f"{beside(ours.rho[-1], 67)}. "
        f"RCBM stalls as published, here after {len(costs['RCBM']) - 1} iterations. `denoise_tv` "
        f"stops after {default.nit}."
    )


def run(report: Report) -> None:
    report.text(
        "## The proximal bundle method\n\nDíaz, Grimmer and McPherson (2026), arXiv:2604.27078."
    )
    median(report)
    total_variation(report)
