"""Stop with a message if this Python is outside the range in pyproject.toml. It runs before anything is installed."""

import re
import sys
from pathlib import Path

project = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
oldest, beyond = map(int, re.search(r'requires-python = ">=3\.(\d+),<3\.(\d+)"', project).groups())
if not (3, oldest) <= sys.version_info[:2] < (3, beyond):
    sys.exit(
        f"vscopf needs Python 3.{oldest} to 3.{beyond - 1}, for which its requirements come ready built, and "
        f"{sys.executable} is {sys.version_info[0]}.{sys.version_info[1]}.\n"
        f"Remove any .venv and name another, as in `make demo PYTHON=python3.{beyond - 1}`, or use environment.yml."
    )
