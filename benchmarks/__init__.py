"""Speed, memory and solution quality, beside peers in the same run: `python -m benchmarks`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for the package `experiments`
