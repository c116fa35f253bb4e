import json
import re
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest
import yaml
from packaging.specifiers import SpecifierSet

import vscopf
from vscopf._util import libraries

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_conda_environment_has_one_python_and_the_pinned_wheels():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    python, _, wheels = environment["dependencies"]
    assert python.removeprefix("python=") in SpecifierSet(PROJECT["requires-python"])
    assert wheels == {"pip": ["--only-binary=:all:", "--constraint constraints.txt", "-e ."]}


def test_the_series_that_are_checked_for_are_those_that_are_required_and_pinned():
    required = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["planners"]
    pinned = dict(re.findall(r"^([\w.-]+)==(.*)", (ROOT / "constraints.txt").read_text(), re.MULTILINE))
    for name, (first, beyond) in libraries.TESTED.items():
        assert libraries.requirement(name) in required
        major, minor = map(int, pinned[name].split(".")[:2])
        assert first.startswith(f"{major}.{minor}") and beyond == f"{major}.{minor + 1}"


@pytest.mark.parametrize(("name", "installed"), [("numba", "0.69.0"), ("pandapower", "3.5.5"), ("pandapower", "4.0")])
def test_another_version_of_a_library_gets_a_message(tmp_path, name, installed):
    (tmp_path / f"{name}.py").write_text("raise SystemError('it must not be imported')")
    (record := tmp_path / f"{name}-{installed}.dist-info").mkdir()
    (record / "METADATA").write_text(f"Name: {name}\nVersion: {installed}\n")
    command = [sys.executable, "-m", "vscopf", "solve", "ieee30-paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert f"{name} {installed} is installed" in done.stderr and libraries.requirement(name) in done.stderr


@pytest.mark.parametrize(("minor", "is_refused"), [(10, True), (11, False), (14, False), (15, True)])
def test_make_refuses_a_python_without_wheels_before_it_installs_anything(minor, is_refused):
    script = f"import runpy, sys; sys.version_info = 3, {minor}; runpy.run_path('scripts/check_python.py')"
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=False)
    assert (done.returncode, "needs Python 3.11 to 3.14" in done.stderr) == (is_refused, is_refused)
    assert ".venv/pyvenv.cfg:\n\t@$(PYTHON) scripts/check_python.py" in (ROOT / "Makefile").read_text()


def test_every_requirement_is_pinned():
    pinned = set(re.findall(r"^([\w.-]+)==", (ROOT / "constraints.txt").read_text().lower(), re.MULTILINE))
    wanted = PROJECT["dependencies"] + [each for extra in PROJECT["optional-dependencies"].values() for each in extra]
    assert {re.match(r"[\w-]+", each.lower())[0] for each in wanted} - pinned == {"vscopf"}


def test_the_citation_has_the_packages_version():
    assert f"version: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_top_of_the_package_and_its_folders_stay_small():
    sizes = Counter(path.parent for path in (ROOT / "vscopf").rglob("*.py"))
    assert 0 < sizes[ROOT / "vscopf"] <= 5
    assert max(sizes.values()) <= 16


def test_the_folders_of_tests_mirror_those_of_the_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert len(folders) > 10
    assert [folder for folder in folders if not (ROOT / "vscopf" / folder / "__init__.py").exists()] == []


def test_no_two_classes_share_a_name():
    sources = [path.read_text("utf-8") for path in (ROOT / "vscopf").rglob("*.py")]
    names = Counter(name for source in sources for name in re.findall(r"^ *class _?(\w+)[(:]", source, re.MULTILINE))
    assert {name: count for name, count in names.items() if count > 1} == {"Problem": 2}  # the core's, and its subclass


def test_importing_the_package_loads_nothing_heavy():
    heavy = {"numpy", "pandas", "numba", "pandapower", "casadi", "matplotlib"}
    code = f"import sys, vscopf.cli; print(*{heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in [*vscopf.__all__, *vscopf.plot.__all__]:
        assert getattr(vscopf if name in vscopf.__all__ else vscopf.plot, name)
        assert re.search(rf"`(vscopf\.)?{name}\b", reference), name


def lines_of(paths):
    return sum(len(Path(path).read_text("utf-8").splitlines()) for path in paths)


def test_the_core_and_the_algorithms_can_be_read_whole():
    assert 2000 < lines_of([*(ROOT / "vscopf/core").rglob("*.py"), *(ROOT / "vscopf/search").rglob("*.py")]) <= 3000


def modules_after(code):
    """By name, the file of each module that a new process has loaded once it has run this."""
    listing = "print(json.dumps({name: getattr(each, '__file__', '') for name, each in list(sys.modules.items())}))"
    done = subprocess.run([sys.executable, "-c", f"import json, sys, vscopf; {code}; {listing}"], capture_output=True)
    assert not done.returncode, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_the_core_loads_nothing_else_of_the_package():
    loaded = modules_after("import vscopf.core.equations, vscopf.search")
    assert {name.split(".")[1] for name in loaded if name.startswith("vscopf.")} == {"core", "search", "_util"}
    assert {name for name in loaded if name.startswith("vscopf._util.")} == {"vscopf._util.errors"}


def test_the_papers_algorithm_loads_no_solver_and_no_reader_that_it_does_not_use():
    runs = (f"print(vscopf.solve('{name}', 'jade-vps', 3000))" for name in ("ieee30-paper", "ieee30-case6"))
    loaded = modules_after("; ".join(runs))
    unused = ("casadi", "clarabel", "lark", "pypowsybl", "vscopf.formats.planners", "vscopf.formats.matpower")
    assert [name for name in loaded if name.startswith(unused)] == []
    assert 10_000 < lines_of(file for name, file in loaded.items() if name.split(".")[0] == "vscopf") < 16_000


def test_no_test_imports_a_benchmark():
    sources = [path.read_text("utf-8") for path in (ROOT / "tests").rglob("*.py")]
    assert len(sources) > 50
    assert not [source for source in sources if re.search(r"^\s*(from|import) benchmarks", source, re.MULTILINE)]
