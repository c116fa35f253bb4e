"""A newcomer's changes, each made to the source of a copy of the package as the core's docstrings describe it."""

import os
import shutil
import subprocess
import sys

from cases import ROOT

TERM = """
def reserve(study, points):
    return study.network.capacity_mw[0] - points.p[:, 0] * study.network.base_mva


TERMS = {
    "reserve": Term("Reserve of the slack", "MW", reserve, is_maximised=True),
"""
ALGORITHM = """
class Shaken(Algorithm):
    usual_bounds = "reflect"

    def propose(self, search, parents):
        steps = search.rng.normal(size=(len(parents), len(search.lower)))
        return search.population.best + 0.03 * (search.upper - search.lower) * steps


ALGORITHMS: dict[str, type[Algorithm]] = {
    "shaken": Shaken,
"""
# The slack of `two_plants` has 120 MW, and gives 55 at the optimum. The other unit can give 80 of the 100 MW of load.
PROGRAM = """
import pytest, vscopf
from cases import two_plants

assert vscopf.solve(two_plants(), "jade:20", 1500, objective="reserve").terms["reserve"] == pytest.approx(100, abs=0.1)
limited = vscopf.solve(two_plants(), "shaken", 1500, min_reserve=80)
assert limited.dispatch.p_mw.tolist() == pytest.approx([40, 60], abs=0.1)
assert "reserve of at least 80" in repr(limited.study) and limited.rule_for_bounds == "reflect"
limited.save("limited.json")
assert vscopf.load_result("limited.json").terms["reserve"] == limited.terms["reserve"]

assert vscopf.solve(two_plants()).terms["reserve"] == pytest.approx(65)  # a term that is not asked for is no hindrance
for keys in {"objective": {"cost": 1, "reserve": 2}}, {"min_reserve": 80}:
    for call in vscopf.solve, vscopf.lower_bound:
        with pytest.raises(vscopf.InputError, match="cannot take the term 'reserve'"):
            call(vscopf.load_study(two_plants(), **keys))
"""


def insert(path, first_line, text):
    source = path.read_text("utf-8")
    assert source.count(f"\n{first_line}\n") == 1
    path.write_text(source.replace(f"\n{first_line}\n", text), "utf-8")


def test_a_term_and_an_algorithm_each_take_one_file(tmp_path):
    for folder in "vscopf", "data":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    insert(tmp_path / "vscopf/core/terms.py", "TERMS = {", TERM)
    insert(tmp_path / "vscopf/search/catalogue.py", "ALGORITHMS: dict[str, type[Algorithm]] = {", ALGORITHM)
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT / "tests")])}
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert not done.returncode, done.stderr
