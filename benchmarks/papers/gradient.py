"""Section 5 of Ferreira, Louzeiro and Prudente (2019)."""

from collections.abc import Callable, Sequence

import numpy as np

import rprox as rp
from rprox.steps import Adaptive, Armijo, Constant, Step

from benchmarks.papers.report import Report, beside
from benchmarks.papers.rivals import euclidean_gradient_method
from benchmarks.reference import Array, matrix_function

STOP = rp.stop.EuclideanGradient(1e-5) | rp.stop.MaxIter(1000)

# a, b, c, d; iterations and evaluations of the Riemannian method; those of the Euclidean one.
TABLE_1 = [
    (3.77, 8.17, 11.10, 5.92, 14.1, 85.5, 72.3, 255.4),
    (7.88, 5.49, 17.95, 3.01, 21.1, 148.5, 56.9, 208.2),
    (8.96, 1.72, 42.11, 7.18, 17.0, 137.1, 56.0, 203.3),
    (3.14, 1.30, 13.77, 9.32, 9.0, 55.0, 76.3, 232.6),
    (5.49, 1.72, 6.82, 0.83, 10.0, 51.0, 65.1, 227.3),
    (4.59, 4.25, 13.31, 8.11, 11.0, 67.0, 71.2, 228.5),
    (2.10, 3.80, 4.31, 0.10, 21.2, 107.0, 54.1, 184.7),
    (8.69, 7.47, 28.54, 4.77, 8.0, 57.1, 61.1, 255.3),
    (9.85, 2.24, 44.60, 0.57, 16.0, 129.0, 52.0, 201.9),
    (2.60, 1.71, 9.65, 2.07, 18.0, 109.2, 57.1, 185.6),
    (6.03, 1.40, 13.57, 8.94, 9.0, 55.0, 79.2, 238.1),
    (5.71, 4.99, 9.37, 3.22, 20.1, 121.7, 59.2, 191.2),
    (1.38, 6.07, 6.78, 4.86, 9.0, 46.1, 73.5, 219.6),
    (2.22, 0.24, 5.58, 9.04, 14.0, 71.0, 141.8, 408.6),
    (4.19, 6.24, 7.73, 9.48, 7.0, 36.0, 105.8, 315.4),
    (8.27, 2.42, 10.96, 3.02, 17.0, 103.0, 66.3, 237.4),
    (4.72, 0.64, 19.35, 0.62, 18.0, 127.0, 55.6, 204.1),
    (2.99, 1.63, 11.15, 6.44, 14.0, 85.1, 75.8, 250.8),
]
# n, the greatest eigenvalue of the start, iterations, evaluations.
TABLE_2 = [
    (10, 20, 18.2, 110.2),
    (20, 20, 19.9, 140.4),
    (50, 20, 14.2, 114.9),
    (100, 20, 15.2, 138.2),
    (150, 20, 27.1, 271.5),
    (50, 10, 14.2, 114.6),
    (50, 100, 14.6, 117.6),
    (50, 500, 15.0, 121.0),
    (50, 1000, 15.1, 121.6),
    (50, 2000, 15.2, 122.4),
]
TABLE_3 = [(Constant(0.01), 452.5, 453.5), (Adaptive(), 15.3, 21.3), (Armijo(), 15.3, 70.9)]

Objective = tuple[Callable[[Array], float], Callable[[Array], Array]]


def mean_counts(M: rp.Manifold, f: rp.Term, starts: Array, step: Step) -> Array:
    """The mean iterations and evaluations of the successful runs."""
    result = rp.gradient_descent(M, f, starts, step=step, stop=STOP)
    return np.array([result.nit[result.success].mean(), result.nfev[result.success].mean()])


def box_starts(runs: int) -> Array:
    return np.random.default_rng(0).uniform(0, 20, (runs, 100))


def problem_1(parameters: Sequence[float], runs: int) -> Array:
    return mean_counts(
        rp.PositiveOrthant(100), rp.problems.Problem1(*parameters), box_starts(runs), Armijo()
    )


def problem_3(n: int, largest: float, runs: int) -> Array:
    return mean_counts(
        rp.SPD(n),
        rp.problems.Problem3(),
        rp.datasets.make_spd(n, runs, largest=largest, rng=0),
        Armijo(),
    )


def problem_4(step: Step, runs: int) -> Array:
    return mean_counts(
        rp.SPD(100),
        rp.problems.Problem4(),
        rp.datasets.make_spd(100, runs, largest=20, rng=0),
        step,
    )


def numpy_problem_1(a: float, b: float, c: float, d: float) -> Objective:
    return (
        lambda x: np.sum(-a * np.exp(-b * x) + (c * np.log(x) + d) * np.log(x)),
        lambda x: a * b * np.exp(-b * x) + (2 * c * np.log(x) + d) / x,
    )


def numpy_problem_2(a: float, b: float, c: float, d: float) -> Objective:
    return (
        lambda x: np.sum(a * np.log(x**d + b) - c * np.log(x)),
        lambda x: a * d * x ** (d - 1) / (x**d + b) - c / x,
    )


def euclidean_counts(objective: Objective, starts: Array) -> Array:
    runs = [euclidean_gradient_method(*objective, x) for x in starts]
    return np.mean([(len(path) - 1, evaluations) for path, evaluations in runs], axis=0)


def karcher_evaluations(n: int, m: int, rng: np.random.Generator) -> dict[str, int]:
    """Evaluations of each rule on the sum of m squared distances, from the log-Euclidean mean."""
    M, points = rp.SPD(n), rp.datasets.make_spd(n, m, rng=rng)
    x0 = matrix_function(matrix_function(points, np.log).mean(axis=0), np.exp)
    lipschitz = Constant(1.99 / rp.theory.zeta1(-1, 4 * M.dist(x0, points).max()) / m)
    rules = {"Lipschitz": lipschitz, "Adaptive": Adaptive(), "Armijo": Armijo(), "default": None}
    f = m * rp.SquaredDistances(points)
    return {
        name: rp.gradient_descent(M, f, x0, step=step, stop=STOP).nfev
        for name, step in rules.items()
    }


def orthant(report: Report) -> None:
    runs = 2 if report.quick else 100
    report.text(
        "### Problems 1 and 2 on the positive orthant (Table 1, Figures 1 and 2)\n\nArmijo "
        f"steps; means of {runs} starts."
    )
    rows = []
    for row in TABLE_1:
        ours = [
            *problem_1(row[:4], runs),
            *euclidean_counts(numpy_problem_1(*row[:4]), box_starts(runs)),
        ]
        rows.append([", ".join(map(str, row[:4])), *map(beside, ours, row[4:])])
    report.table(
        [
            "a, b, c, d",
            "iterations",
            "evaluations",
            "Euclidean iterations",
            "Euclidean evaluations",
        ],
        rows,
    )

    paths, sizes, instances = report.axes(3)
    riemannian, objective = [np.array([5.0, 1.0])], numpy_problem_1(1, 2, 2, 2)
    rp.gradient_descent(
        rp.PositiveOrthant(2),
        rp.problems.Problem1(1, 2, 2, 2),
        riemannian[0],
        step=Armijo(),
        stop=STOP,
        callback=lambda state: riemannian.append(state.x),
    )
    euclidean = euclidean_gradient_method(*objective, riemannian[0])[0]
    rng, counts = np.random.default_rng(0), []
    for _ in range(runs):
        a, b, d, share = rng.uniform([0, 0, 2, 0], [10, 10, 10, 1])
        parameters, starts = (a, b, share * a * d, d), box_starts(min(runs, 10))
        counts.append(
            [
                mean_counts(
                    rp.PositiveOrthant(100), rp.problems.Problem2(*parameters), starts, Armijo()
                ),
                euclidean_counts(numpy_problem_2(*parameters), starts),
            ]
        )
    for k, (name, path) in enumerate({"Riemannian": riemannian, "Euclidean": euclidean}.items()):
        paths.plot(*np.transpose(path), ".-", label=name)
        sizes.semilogy([np.abs(objective[1](x)).max() for x in path], ".-")
        instances.semilogy(np.sort(np.array(counts)[:, k, 0]))
    paths.set(xlabel="$x_1$", ylabel="$x_2$", title="Problem 1, n = 2")
    paths.legend()
    sizes.set(xlabel="iteration", ylabel="Euclidean gradient, sup norm", title="Problem 1, n = 2")
    instances.set(xlabel="instance, sorted", ylabel="iterations", title="Problem 2")
    report.figure("orthant", "Paths, gradients and iteration counts of both methods")
    totals = np.sum(counts, axis=0)
    iterations, evaluations = 100 * totals[0] / totals[1]
    report.text(
        f"For n = 2 the methods take {beside(len(riemannian) - 1, 4)} and "
        f"{beside(len(euclidean) - 1, 14)} iterations. On Problem 2 the Riemannian method needs "
        f"{iterations:.1f}% (9.7%) of the Euclidean iterations and {evaluations:.1f}% (5.6%) of "
        "the evaluations. The Euclidean counts depend on how the first trial step is kept "
        "feasible, which the paper only outlines; we start at 0.99 of the way to the boundary."
    )


def matrices(report: Report) -> None:
    runs = 2 if report.quick else 20
    report.text(f"### Problems 3 and 4 on SPD matrices (Tables 2 and 3)\n\nMeans of {runs} starts.")
    report.table(
        ["n", "eigenvalues below", "iterations", "evaluations"],
        (
            [n, top, *map(beside, problem_3(n, top, runs), published)]
            for n, top, *published in TABLE_2
        ),
    )
    report.table(
        ["rule", "iterations", "evaluations"],
        (
            [type(step).__name__, *map(beside, problem_4(step, runs), published)]
            for step, *published in TABLE_3
        ),
    )
    report.text(
        "The iteration only rescales the start, so the counts depend on its smallest eigenvalue, "
        "through the stopping test, and on its determinant. The paper does not say exactly how "
        "it draws starts; ours have uniform eigenvalues and random eigenvectors."
    )


def karcher(report: Report) -> None:
    n = 20 if report.quick else 200
    report.text(
        "### The Karcher mean (Table 4, Figures 3 and 4)\n\nEvaluations on one problem of size "
        f"{n} for each m; the paper has 50 of size 200."
    )
    rng, sizes = np.random.default_rng(0), (5, 10, 20, 50)
    results = [karcher_evaluations(n, m, rng) for m in sizes]
    names, counts = list(results[0]), np.array([list(result.values()) for result in results])
    ratios = counts[:, :3] / counts[:, :3].min(axis=1, keepdims=True)
    wins = [
        beside(100 * share, published)
        for share, published in zip((ratios == 1).mean(axis=0), (25, 75, 0), strict=True)
    ]
    report.table(
        ["m", *names],
        [
            *([m, *row] for m, row in zip(sizes, counts, strict=True)),
            ["% of problems won", *wins, ""],
        ],
    )

    profile, bound = report.axes(2)
    for name, column in zip(names, ratios.T, strict=False):
        profile.step(
            [1, *np.sort(column), ratios.max()],
            np.array([0, *range(1, len(column) + 1), len(column)]) / len(column),
            where="post",
            label=name,
        )
    profile.set(xscale="log", xlabel="evaluations over the best rule's", ylabel="share of problems")
    profile.legend()
    M, (x0, *points) = rp.PositiveOrthant(100), rng.uniform(0, 100, (6, 100))
    f, best = 5 * rp.SquaredDistances(points), np.exp(np.log(points).mean(axis=0))
    gaps = rp.gradient_descent(
        M, f, x0, step=Constant(0.06), stop=STOP, history=True
    ).history.fun - f.value(M, best)
    limit = [
        rp.theory.gradient_gap(
            k, gap=gaps[0], smoothness=1 / 0.06, curvature=0, distance=M.dist(x0, best)
        )
        for k in range(1, len(gaps))
    ]
    bound.semilogy(
        range(1, len(gaps)), np.transpose([gaps[1:], limit]), label=["measured", "Theorem 3.13"]
    )
    bound.set(xlabel="iteration", ylabel="cost above the optimum")
    bound.legend()
    report.figure("karcher", "Performance profile, and the complexity bound on the orthant")
    report.text(
        "As published, the adaptive rule wins most often and Armijo never. The paper's Lipschitz "
        "step is safe for the average of the squared distances but is applied to their sum, so "
        "it is m times too long, which may be why it wins there at m = 20. We divide it by m. On "
        f"the orthant the run takes {beside(len(gaps) - 1, 30)} iterations."
    )


def run(report: Report) -> None:
    report.text(
        "## The gradient method\n\nFerreira, Louzeiro and Prudente (2019), doi:10.1137/18M1180633."
    )
    orthant(report)
    matrices(report)
    karcher(report)
