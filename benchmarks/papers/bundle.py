"""Section 5 of Díaz, Grimmer and McPherson (2026)."""

from typing import Any

import numpy as np

import rprox as rp
from rprox.stop import MaxIter, Target

from benchmarks import reference
from benchmarks.papers import rivals
from benchmarks.papers.report import Report
from benchmarks.reference import Array

H2_OPTIMUM = 46.6073300727 / 496


def h2_problem() -> tuple[rp.Power, rp.Term, Array]:
    noisy = rp.datasets.load_h2_signal()
    return (
        rp.Power(rp.Hyperbolic(2), 496),
        (rp.SquaredDistances(noisy[None]) + rp.TotalVariation(0.5)) / 496,
        noisy,
    )


def h2_gaps(iterations: int) -> Array:
    result = rp.proximal_bundle(
        *h2_problem(), rho=1 / 496, beta=0.001, stop=MaxIter(iterations), history=True
    )
    return np.asarray(result.history.fun - H2_OPTIMUM)


def draw(ax: Any, gaps: dict[str, Array], logarithmic: bool) -> None:
    for name, gap in gaps.items():
        ax.plot(
            np.arange(len(gap)) + logarithmic,
            np.maximum(np.minimum.accumulate(gap), 1e-13),
            label=name,
        )
    ax.set(
        xscale="log" if logarithmic else "linear",
        yscale="log",
        xlabel="iteration",
        ylabel="best cost above the optimum",
    )
    ax.legend(fontsize="small")


def median(report: Report) -> None:
    n = 5 if report.quick else 55
    report.text(f"### The median of 20 SPD matrices of size {n} (Figure 1)")
    M, points = rp.SPD(n), rp.SPD(n).random_point(20, rng=0)
    points = M.geodesic(np.eye(n), points, 1 / M.dist(np.eye(n), points).max())
    f, x0, best = rp.Distances(points), points[0], rp.median(M, points, tol=1e-10).fun
    options = {"stop": Target(best + 1e-12) | MaxIter(1000), "history": True}
    problem = reference.SPD(), lambda x: f.value_and_grad(M, x), x0, 1000
    costs = {
        "RPB, exact maps": rp.proximal_bundle(M, f, x0, **options).history.fun,
        "RPB, cheap maps": rp.proximal_bundle(
            M, f, x0, retraction="first_order", transport="projection", **options
        ).history.fun,
        "RCBM": rivals.rcbm(
            *problem, varrho=rp.theory.zeta1(-0.5, 2) - 1, diameter=2, target=best + 1e-12
        ),
        "PBA": rivals.pba(*problem, target=best + 1e-12),
        "subgradient": rp.subgradient_descent(
            M, f, x0, step=rp.steps.Geometric(2, 0.95), **options
        ).history.fun,
        "rprox.median": rp.median(M, points, x0=x0, **options).history.fun,
    }
    gaps = {name: np.subtract(cost, best) for name, cost in costs.items()}
    published = ["about 15", "about 15", "about 18", "about 234", "", ""]
    report.table(
        ["method", "iterations", "final gap", "published iterations"],
        (
            [name, len(gap) - 1, f"{max(gap.min(), 0):.0e}", figure]
            for (name, gap), figure in zip(gaps.items(), published, strict=True)
        ),
    )
    draw(report.axes(1), gaps, True)
    report.figure("median", "Cost gap against iteration")
    report.text(
        "The target is a gap of 1e-12. Our points lie within distance 1 of the identity; the "
        "counts grow with that spread, which the paper's text does not give. PBA moves at most "
        "0.01 per step, so its count follows the distance from the start."
    )


def total_variation(report: Report) -> None:
    iterations, numpy_iterations = (1000, 30) if report.quick else (100_000, 5000)
    report.text(
        "### Total variation on the hyperbolic plane (Figure 2)\n\nThe best gap per sample after "
        "so many iterations."
    )
    (M, f, noisy), options = h2_problem(), {"stop": MaxIter(iterations), "history": True}
    problem = reference.Hyperboloid(), lambda x: f.value_and_grad(M, x), noisy, numpy_iterations
    diameter = 3 * M.dist(noisy, rp.denoise_tv(M.manifold, noisy, 0.5).x)
    costs = {
        "RCBM": rivals.rcbm(
            *problem, varrho=rp.theory.zeta1(-1, diameter) - 1, diameter=diameter, target=0
        ),
        "PBA": rivals.pba(*problem, target=0),
        "subgradient": rp.subgradient_descent(
            M, f, noisy, step=rp.steps.Diminishing(1, power=0.5, normalize=True), **options
        ).history.fun,
        "CPPA": rp.denoise_tv(M.manifold, noisy, 0.5, method="cppa", **options).history.fun / 496,
        "rprox.denoise_tv": rp.denoise_tv(
            M.manifold, noisy, 0.5, tol=1e-9, history=True
        ).history.fun
        / 496,
    }
    gaps = {"RPB": h2_gaps(iterations)} | {
        name: np.subtract(cost, H2_OPTIMUM) for name, cost in costs.items()
    }
    marks = (100, 1000, 5000, 100_000)
    rows = [
        [name, *(f"{max(gap[: k + 1].min(), 1e-13):.0e}" if k < len(gap) else "" for k in marks)]
        for name, gap in gaps.items()
    ]
    report.table(
        ["method", *(f"{k:,}" for k in marks)],
        [["RPB, published", "2e-03", "5e-04", "2e-04", "2e-05"], *rows],
    )
    draw(report.axes(1), gaps, True)
    report.figure("total_variation", "Cost gap against iteration")
    report.text(
        f"The noise is drawn afresh, and RCBM and PBA, being NumPy, run for {numpy_iterations:,} "
        "iterations. As published, RPB, PBA and the subgradient method (here with normalised "
        "steps 1/√k) are sublinear, and RCBM all but stalls. The paper traces that stall to "
        "dropping cuts of tiny weight; our version drops only those of weight zero and stalls "
        "too, for a reason we have not traced. `denoise_tv` ends at the known digits of the "
        "optimum."
    )


def run(report: Report) -> None:
    report.text(
        "## The proximal bundle method\n\nDíaz, Grimmer and McPherson (2026), arXiv:2604.27078."
    )
    median(report)
    total_variation(report)
