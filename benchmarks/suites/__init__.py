"""The asv suites."""

import sys
from pathlib import Path

# asv imports this folder on its own, and the suites share their inputs with the scripts.
sys.path.append(str(Path(__file__).parents[2]))
