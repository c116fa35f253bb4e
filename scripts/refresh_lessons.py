"""`python scripts/refresh_lessons.py [NUMBER ...]` runs lessons and saves their outputs in place."""

import sys
from collections.abc import Sequence

import nbformat

from vscopf._util.output import Output, kind_named
from vscopf.course.execute import read_lesson, run_lessons
from vscopf.course.lessons import lesson_paths

NOTEBOOK = kind_named("a notebook", rb'\s*\{\s*"cells"')


def refresh(numbers: Sequence[str]) -> int:
    """Refresh these lessons, or all. One that fails is left as it was, and makes the exit status 1."""
    known = {path.name.partition("-")[0]: path for path in lesson_paths()}
    wanted = [number.zfill(2) for number in numbers] or list(known)
    if unknown := [number for number in wanted if number not in known]:
        print(f"There is no lesson {unknown[0]}; choose from {', '.join(known)}", file=sys.stderr)
        return 2
    paths, status = {known[number].stem: known[number] for number in wanted}, 0
    for run in run_lessons({name: read_lesson(path) for name, path in paths.items()}, {}):
        if run.failure:
            status = 1
        else:
            Output(paths[run.name], NOTEBOOK).write(nbformat.writes(run.notebook) + "\n")
    return status


if __name__ == "__main__":
    sys.exit(refresh(sys.argv[1:]))
