"""Finding the bundled lessons, and copying them for a user."""

import warnings
from pathlib import Path

from vscopf._util import files
from vscopf._util.resources import NOTEBOOKS


def lesson_paths() -> list[Path]:
    """In the order in which they are taught."""
    return sorted(NOTEBOOKS.glob("[0-9]*.ipynb"))


def copy_lessons(folder: Path) -> Path:
    """Copy the lessons that `folder` lacks, and return the first. One that is there may hold a user's work."""
    kept = []
    for path in lesson_paths():
        copy, text = folder / path.name, files.read_text(path)
        if not copy.exists():
            files.write_text(copy, text)
        elif files.read_bytes(copy) != text.encode():
            kept.append(copy.name)
    if kept:
        warnings.warn(f"{folder}: kept your own {', '.join(kept)}; remove a lesson to get it afresh", stacklevel=2)
    return folder / lesson_paths()[0].name
