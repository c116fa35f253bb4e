import os
import subprocess
import sys

import pytest

from vscopf._util.fingerprint import fingerprint

CELL = """
import functools
from dataclasses import dataclass

import numpy as np

from vscopf.search import JADE

SIZE = 10
OPTIONS = {"f": 0.5, "kinds": {"a", "b", "c"}}
WEIGHTS = np.array([1.0, 2.0])
lower = 7


@functools.cache
def helper(n):
    return helper(n - 1) if n else 100


def make(step):
    def mine(problem, evaluations, seed, scale=3, *, shift=4):
        inner = lambda x: x * 200
        return inner(problem.lower) + helper(SIZE) + np.sin(step) + OPTIONS["f"] + WEIGHTS + (seed in {"p", "q"})

    return mine


@dataclass
class Base(JADE):
    pull: float = 0.25

    @staticmethod
    def rate():
        return 300

    @property
    def width(self):
        return 400


class Mine(Base):
    def propose(self, search, parents):
        return super().propose(search, parents) * 500


subject = {"function": functools.partial(make(0.125), shift=600), "algorithm": Mine(pull=0.75)}
"""


def of(cell):
    names = {"__name__": "__main__"}
    exec(cell, names)
    return fingerprint(names["subject"], "subject")


@pytest.mark.parametrize(
    "word", ["SIZE = 10", '"f": 0.5', "1.0, 2.0", "100", "200", "300", "400", "500", "600", "0.125", "0.75", "scale=3"]
)
def test_an_edit_to_code_settings_or_helpers_shows(word):
    assert CELL.count(word) == 1
    assert of(CELL.replace(word, word + "1")) != of(CELL)


def test_an_edit_of_a_slice_counts():
    first, second = (of(f"def subject(x): return x[:{end}]") for end in (2, 3))
    assert first != second


def test_comments_blank_lines_and_other_variables_do_not():
    edited = "\n\n" + CELL.replace("lower = 7", "lower = 8").replace(
        "        inner =", "        # why\n        inner ="
    )
    assert of(edited) == of(CELL)


def test_another_process_agrees():
    program = CELL + "from vscopf._util.fingerprint import fingerprint\nprint(fingerprint(subject, 'subject'))"
    environment = os.environ | {"PYTHONHASHSEED": "5"}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True)
    assert run.stdout.strip() == str(of(CELL))


def test_a_script_counts_as_the_users_though_an_installed_tool_runs_it(monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "__file__", "lib/site-packages/tool/__main__.py", raising=False)
    assert of(CELL.replace("SIZE = 10", "SIZE = 11")) != of(CELL)
