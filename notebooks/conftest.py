"""Settings for `pytest --nbval notebooks`, which tests a lesson, its student copy and its exercises in one run.

The solutions are held back, so the cells that run first are the student copy, from top to bottom and unanswered.
Then each exercise's check must reject its wrong answers, and accept its right ones and its solution.
"""

import os
from collections import defaultdict
from functools import partial
from itertools import groupby

import nbval.plugin
import pytest
from nbformat.v4 import new_code_cell
from nbval.kernel import RunningKernel
from nbval.plugin import IPyNbCell

from vscopf.course.execute import NO_PROGRESS_BARS, without_compile_notice
from vscopf.course.regression import comparable, with_saved_rounding

# The other core is busy with other tests, and a comparison's table does not depend on its jobs. With the libraries
# loaded, Python's default for collecting garbage spends much of the run on scanning their objects.
KERNEL_SETTINGS = """
import gc, os
os.environ["LOKY_MAX_CPU_COUNT"] = "1"
gc.set_threshold(100_000)
del gc, os
"""


class SharedKernel(RunningKernel):
    """Lessons take turns in one kernel, since loading the libraries takes as long as most lessons do."""

    def stop(self):
        """At the end of a lesson: forget its variables."""
        self.run("%reset -f")

    def run(self, code):
        self.await_reply(self.kc.execute(code, silent=True), timeout=60)


class Attempt(IPyNbCell):
    """Code that ends with an exercise's check, which must give the outcome `expected`."""

    expected: str

    def runtest(self):
        super().runtest()
        notes = [output.get("metadata", {}).get("vscopf", {}) for output in self.test_outputs]
        outcomes = [note["exercise"] for note in notes if "exercise" in note]
        if outcomes != [self.expected]:
            self.raise_cell_error(f"The check should say {self.expected!r}, and says {outcomes}")


def attempt(check, expected, answer="", number=0):
    cell, name = new_code_cell(f"{answer}\n{check.cell.source}"), f"{check.cell.id} says {expected} {number}"
    item = Attempt.from_parent(check.parent, name=name, cell_num=check.cell_num, cell=cell, options=defaultdict(bool))
    item.expected = expected
    return item


def student_copy_then_answers(items):
    student, answers, starter, check = [], [], None, None
    for item in items:
        tags = item.cell.metadata.get("tags", ())
        if "exercise" in tags:
            starter = item
        if "exercise-check" in tags:
            check = item
            for outcome, tries in starter.cell.metadata["answers"].items():
                answers += [attempt(check, outcome, answer, number) for number, answer in enumerate(tries, 1)]
        if "solution" not in tags:
            student.append(item)
        else:
            answers += [item, attempt(check, "right")] if check else [item]
    return student + answers


def pytest_configure(config):
    os.environ.update(NO_PROGRESS_BARS)
    kernels = []

    def same_kernel(*arguments, **options):
        if not (kernels and kernels[-1].is_alive()):
            kernels.append(SharedKernel(*arguments, **options))
            config.add_cleanup(partial(RunningKernel.stop, kernels[-1]))
            kernels[-1].run(KERNEL_SETTINGS)
        return kernels[-1]

    nbval.plugin.RunningKernel = same_kernel
    config.option.nbval_current_env = True  # this interpreter, whatever `python3` kernel the user has installed


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    ordered = []
    for _, group in groupby(items, key=lambda item: item.parent):
        siblings = list(group)
        ordered += student_copy_then_answers(siblings) if isinstance(siblings[0], IPyNbCell) else siblings
    items[:] = ordered


def pytest_runtest_setup(item):
    if not isinstance(item, IPyNbCell):
        return
    compare = item.compare_outputs

    def compare_but_for_rounding(fresh, saved):
        # A sanitise pattern could blank the compile notice, but nbval would still object to the empty stream.
        fresh, saved = comparable(without_compile_notice(fresh)), comparable(saved)
        return compare(with_saved_rounding(fresh, saved), saved)

    item.compare_outputs = compare_but_for_rounding
