"""Finding the bundled lessons, and copying them for a user."""

import warnings
from pathlib import Path

import nbformat

from vscopf._util import files
from vscopf._util.output import NOTHING, Output
from vscopf._util.resources import NOTEBOOKS


def lesson_paths() -> list[Path]:
    """In the order in which they are taught."""
    return sorted(NOTEBOOKS.glob("[0-9]*.ipynb"))


def student_copy(text: str) -> str:
    """A notebook without its solutions, their headings, the answers kept for tests, or any output."""
    notebook = nbformat.reads(text, as_version=4)
    notebook.cells = [cell for cell in notebook.cells if not _is_solution(cell)]
    for cell in notebook.cells:
        cell.metadata.pop("answers", None)
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    return nbformat.writes(notebook) + "\n"


def _is_solution(cell: nbformat.NotebookNode) -> bool:
    return "solution" in cell.metadata.get("tags", ()) or cell.source == "#### Solution"


def copy_lessons(folder: Path, student: bool = False) -> Path:
    """Copy the lessons that `folder` lacks, and return the first. One that is there may hold a user's work."""
    kept = []
    for path in lesson_paths():
        copy, text = folder / path.name, files.read_text(path)
        if student:
            text = student_copy(text)
        if not copy.exists():
            Output(copy, NOTHING).write(text)
        elif files.read_bytes(copy) != text.encode():
            kept.append(copy.name)
    if kept:
        warnings.warn(f"{folder}: kept your own {', '.join(kept)}; remove a lesson to get it afresh", stacklevel=2)
    return folder / lesson_paths()[0].name
