import argparse
import warnings
from pathlib import Path

import rprox as rp

from benchmarks.papers import bundle, convex, gradient, nonconvex
from benchmarks.papers.report import Report

parser = argparse.ArgumentParser(description="Regenerate the papers' tables and figures.")
parser.add_argument("--quick", action="store_true", help="fewer and smaller runs")
parser.add_argument("--output", type=Path, default=Path("build/papers"), help="the folder to write")
arguments = parser.parse_args()

arguments.output.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", rp.ConvergenceWarning)  # the papers cap their runs on purpose
report = Report(arguments.output, arguments.quick)
report.text(
    "# The papers, reproduced\n\nWritten by `python -m benchmarks.papers --output docs/papers`; "
    "`--quick` does fewer and smaller runs. Unless a column says otherwise, figures are "
    "iteration counts, with the published figure in brackets. Published times come from other "
    "hardware (a MacBook Pro M1, in Julia); ours from that of the performance page."
)
for source in (convex, nonconvex, gradient, bundle):
    source.run(report)
(arguments.output / "index.md").write_text("\n".join(report.parts), encoding="utf-8")
