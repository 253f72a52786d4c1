"""The history of speed, by asv: ``python -m benchmarks.track dashboard`` or ``compare``.

``dashboard`` benchmarks the releases and the current commit, and builds the pages in ``.asv/html``.
``compare`` names what has become slower since the last release, and then fails. Further arguments,
such as ``--bench Batches``, go to asv.
"""

import argparse
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASES = {"0.1.0": "db1c0a2", "0.2.0": "4e9fe43", "0.3.0": "1273d3f"}
# On a shared host, smaller changes are mostly noise.
SLOWER = 1.25


def asv(*arguments: str) -> int:
    return subprocess.run([sys.executable, "-m", "asv", *arguments], cwd=ROOT).returncode


def commits() -> list[str]:
    """Return the full hashes of the releases and then of the current commit, each once."""
    names = [*RELEASES.values(), "HEAD"]
    found = subprocess.check_output(["git", "rev-parse", *names], cwd=ROOT, text=True)
    return list(dict.fromkeys(found.split()))


def dashboard(options: list[str]) -> int:
    failures = [asv("run", "--skip-existing-successful", *options, f"{c}^!") for c in commits()]
    return asv("publish") or max(failures)


def compare(options: list[str]) -> int:
    return asv("continuous", "--split", f"--factor={SLOWER}", *options, *commits()[-2:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["dashboard", "compare"])
    known, rest = parser.parse_known_args()
    if not (Path.home() / ".asv-machine.json").exists():
        asv("machine", "--yes")
    sys.exit({"dashboard": dashboard, "compare": compare}[known.command](rest))
