"""Running lessons through papermill, each in a kernel of its own."""

import os
import time
from collections.abc import Generator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import papermill
from joblib import cpu_count
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from papermill.execute import remove_error_markers
from traitlets import default

from vscopf._util.parallel import run_all
from vscopf._util.progress import progress_bar
from vscopf.course.parameters import defaults

NO_PROGRESS_BARS = {"TQDM_DISABLE": "1"}  # they would be saved among the outputs
_COMPILING = "vscopf: compiling"
_WIDGET = "application/vnd.jupyter.widget-view+json"
# Keep out of the user's IPython history; and a kernel logs its own orderly shutdown as an error.
_KERNEL_OPTIONS = ("--HistoryManager.enabled=False", "--IPKernelApp.log_level=CRITICAL")
_MOST_KERNELS = 4  # each takes some hundreds of megabytes


class LessonRun(NamedTuple):
    """A lesson, executed as far as it went."""

    name: str
    notebook: Any
    parameters: dict[str, Any]  # all of the lesson's, as they were in this run
    seconds: float
    failure: str = ""  # the cell and the error
    bad_input: bool = False  # the error was an InputError


class _OwnKernel(AsyncKernelManager):
    @default("kernel_spec_manager")
    def _no_installed_kernels(self) -> KernelSpecManager:
        # With no folder to search, `python3` means this interpreter, whatever kernels the user has installed.
        return KernelSpecManager(kernel_dirs=[])

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        await super().start_kernel(**options, env=os.environ | NO_PROGRESS_BARS)


def read_lesson(path: Path) -> Any:
    """The notebook in a file."""
    return nbformat.read(path, as_version=4)


def without_compile_notice(outputs: list[Any]) -> list[Any]:
    """A cell's outputs, less the line that the engine prints on a machine's first run."""
    kept = []
    for output in outputs:
        if output.get("name") == "stderr":
            lines = output["text"].splitlines(keepends=True)
            text = "".join(line for line in lines if line.strip() and not line.startswith(_COMPILING))
            if not text:
                continue
            output = nbformat.v4.new_output("stream", name="stderr", text=text)
        kept.append(output)
    return kept


def run_lessons(notebooks: Mapping[str, Any], values: Mapping[str, Any]) -> Generator[LessonRun, None, None]:
    """Yield each run as it ends, and report it on standard error. A failure does not stop the other lessons."""
    # Never in this process: there papermill would catch Ctrl-C and end one lesson only.
    jobs = min(max(cpu_count(), 2), _MOST_KERNELS)
    tasks = {name: (name, notebook, values, Path.cwd()) for name, notebook in notebooks.items()}
    with progress_bar(None, "lessons", "lessons", len(tasks)) as bar:
        bar.say(f"Running the lessons, up to {jobs} at a time")
        for count, (name, run) in enumerate(run_all(_run, tasks, jobs), 1):
            ending = f"FAILED at {run.failure}" if run.failure else f"{run.seconds:.0f} s"
            bar.say(f"[{count}/{len(tasks)}] {name}.ipynb: {ending}")
            bar.update()
            yield run


def _run(name: str, notebook: Any, values: Mapping[str, Any], folder: Path) -> LessonRun:
    """The kernel starts in the user's `folder`, so that a relative path in a parameter means what they meant."""
    own = defaults(notebook)
    given = {key: value for key, value in values.items() if key in own}
    # Papermill returns nothing when it raises, so these hooks keep hold of its working copy and its place.
    live: dict[str, Any] = {"notebook": notebook}
    started = time.monotonic()
    failure = ""
    bad_input = False
    try:
        papermill.execute_notebook(
            notebook,
            None,
            given,
            kernel_name="python3",
            progress_bar=False,
            cwd=folder,
            start_timeout=120,
            kernel_manager_class=_OwnKernel,
            extra_arguments=list(_KERNEL_OPTIONS),
            record_timing=False,
            coalesce_streams=True,
            on_notebook_start=live.update,
            on_cell_execute=live.update,
        )
    except papermill.PapermillExecutionError as error:
        failure, bad_input = f"{error.ename}: {error.evalue}", error.ename == "InputError"
    except (RuntimeError, OSError) as error:  # the kernel died, or never started, as on a full disk
        failure = f"{type(error).__name__}: {error}"
    if failure:
        failure = f"{_place(live)}: {failure}"
    return LessonRun(name, _portable(live["notebook"]), own | given, time.monotonic() - started, failure, bad_input)


def _place(live: Mapping[str, Any]) -> str:
    """The cell that was running. It is counted here, since a kernel that dies may not have sent its number."""
    if "cell" not in live:
        return "the start"
    code = [cell.id for cell in live["notebook"].cells if cell.cell_type == "code" and cell.source.strip()]
    return f"cell {code.index(live['cell'].id) + 1} ({live['cell'].id})"


def _portable(notebook: Any) -> Any:
    """Without what only meant something in this run. A slider needs its kernel, so its picture takes its place."""
    notebook = remove_error_markers(notebook)
    for key in ("papermill", "widgets"):
        notebook.metadata.pop(key, None)
    notebook.metadata.get("language_info", {}).pop("version", None)
    for cell in notebook.cells:
        cell.metadata.pop("papermill", None)
        if not cell.metadata.get("tags"):
            cell.metadata.pop("tags", None)
        if cell.cell_type == "code":
            cell.outputs = without_compile_notice(cell.outputs)
            for output in cell.outputs:
                output.get("data", {}).pop(_WIDGET, None)
            cell.outputs = [output for output in cell.outputs if output.get("data") != {}]  # finished progress bars
    return notebook
