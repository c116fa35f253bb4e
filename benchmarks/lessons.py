"""Running the lessons under nbval, on a copy of the project that may be changed."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]


@contextmanager
def project_copy() -> Iterator[Path]:
    """With the compiled engine, which is found again as long as its sources are the same."""
    with TemporaryDirectory() as folder:
        for name in "vscopf", "data", "notebooks":
            shutil.copytree(ROOT / name, Path(folder, name))
        yield Path(folder)


def nbval(project: Path, *arguments: str, environment: Mapping[str, str] = {}) -> tuple[int, list[str], str]:
    """The number of cells that passed, those that failed, and all that pytest printed."""
    command = [sys.executable, "-m", "pytest", "-q", "--color=no", "--nbval", *arguments]
    variables = {**os.environ, "PYTHONPATH": str(project), "OPENBLAS_NUM_THREADS": "1", **environment}
    done = subprocess.run(command, cwd=project, env=variables, capture_output=True, text=True, check=False)
    if done.returncode not in (0, 1):  # pytest itself has failed, which is no verdict on the lessons
        raise RuntimeError(done.stdout + done.stderr)
    passed = re.search(r"(\d+) passed", done.stdout)
    return int(passed[1]) if passed else 0, re.findall(r"(?m)^FAILED notebooks/(\S+ \d+)", done.stdout), done.stdout
