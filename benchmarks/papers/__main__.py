import argparse
from pathlib import Path

from benchmarks.papers import bundle, convex, gradient, karcher, nonconvex, nonconvex_others
from benchmarks.papers.report import Report

parser = argparse.ArgumentParser(description="Regenerate the papers' tables and figures.")
parser.add_argument("--quick", action="store_true", help="fewer and smaller runs")
parser.add_argument("--output", type=Path, default=Path("build/papers"), help="the folder to write")
arguments = parser.parse_args()

arguments.output.mkdir(parents=True, exist_ok=True)
report = Report(arguments.output, arguments.quick)
report.text(
    "# The papers, reproduced\n\n`python -m benchmarks.papers --output docs/papers` writes this "
    "page in about 25 minutes, with the `bench` extra. "
    "`--quick` makes fewer and smaller runs. Figures are iteration counts "
    "unless a column says otherwise, and **published figures are in brackets**. The papers' "
    "random data are drawn afresh. Published times come from other hardware, a MacBook Pro M1 "
    "running Julia; ours from two cores of an AMD EPYC.\n\n"
    "With the papers' step rules, the first iterates of the proximal gradient method agree with "
    "those of Manopt.jl 0.5.34 to 2e-10, and so do the costs of the bundle method with those of "
    "its authors' code. The test `test_manopt_iterates.py` checks that."
)
if arguments.quick:
    report.text("This is a quick run. The comments describe the full one.")
for source in (convex, nonconvex, nonconvex_others, gradient, karcher, bundle):
    source.run(report)
(arguments.output / "index.md").write_text("\n".join(report.parts), encoding="utf-8")
