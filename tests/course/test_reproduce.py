"""`reproduce` and `refresh`, on tiny lessons that need a kernel but no power flow."""

import errno
import json
import os
import re
import signal
import subprocess
import sys

import nbformat
import pytest
from cases import stock
from nbformat import v4

from scripts.refresh_lessons import refresh
from vscopf import InputError
from vscopf.course import lessons
from vscopf.course.execute import LessonRun
from vscopf.course.reproduce import reproduce

PICTURE = "display({'image/png': b'picture', 'application/vnd.jupyter.widget-view+json': {}}, raw=True)"
REFUSE = "class InputError(ValueError): ...\nraise InputError('no such bus')"

FALSE_CLAIM = "from vscopf import course\ncourse.check('It is cheap.', False)"
BAR = """import time, vscopf._util.progress as progress
with progress.progress_bar(True, 'waiting', 'steps', 1) as bar:
    while not bar.line._shown:
        time.sleep(0.1)"""
TAGS = {"parameters": "parameters", "solution": "solution", "answer": "summary:answer"}


def write_lesson(folder, name, **cells):
    code = [v4.new_code_cell(source, id=cell) for cell, source in cells.items()]
    for cell in code:
        cell.metadata["tags"] = [TAGS[cell.id]] if cell.id in TAGS else []
    notebook = v4.new_notebook(cells=[v4.new_markdown_cell(f"# Lesson {name}\n\n$x^2$"), *code])
    notebook.metadata["kernelspec"] = {"name": "python3", "display_name": "Python 3", "language": "python"}
    folder.mkdir(exist_ok=True)
    nbformat.write(notebook, folder / f"{name}.ipynb")


def printed(out, name):
    notebook = nbformat.read(out / "notebooks" / f"{name}.ipynb", 4)
    return "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", ()))


def words_of(html):
    return " ".join(re.sub("<.*?>", "", html).split())


def listing(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def course(tmp_path, monkeypatch):
    monkeypatch.setattr(lessons, "NOTEBOOKS", tmp_path / "course")
    write_lesson(tmp_path / "course", "01-a", parameters="seed = 1\nrate = 0.5\nflag = True\nstudy = 'x'")
    return tmp_path / "course"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run from the command line, by a user whose own `python3` kernel is another program."""
    home = tmp_path_factory.mktemp("user")
    decoy = home / "jupyter" / "kernels" / "python3"
    decoy.mkdir(parents=True)
    (decoy / "kernel.json").write_text('{"argv": ["no-such-python"], "display_name": "", "language": "python"}')
    (home / "my").mkdir()
    (home / "my" / "note.txt").write_text("found by a relative path")
    write_lesson(
        home / "course",
        "01-a",
        parameters="seed = 1\nflag = True  # a comment\nnote = ''\nlabel = 'x'",
        values="import sys\nprint(repr((seed, flag, label)), sys.executable, open(note).read())",
        compiles="print('vscopf: compiling it for this machine', file=sys.stderr)",
        picture=PICTURE,
        bar=BAR,
    )
    write_lesson(
        home / "course",
        "02-b",
        parameters="seed = 1\nrate = 0.5",
        values="print(repr((seed, rate)), 'flag' in dir())",
        solution="import pandas, vscopf.course\nvscopf.course.table(pandas.DataFrame({'=x': [1 / 3]}))",
        answer="vscopf.course.say(f'It costs {6 * 7}.')",
        checks="for promised in True, True, False:\n    vscopf.course.check('It is cheap.', True, when=promised)",
    )
    script = (
        "import pathlib, sys, vscopf.cli, vscopf.course.lessons as lessons;"
        "lessons.NOTEBOOKS = pathlib.Path('course'); sys.exit(vscopf.cli.main())"
    )
    values = {"seed": "7", "flag": "false", "note": "my/note.txt", "label": "12"}
    command = [sys.executable, "-c", script, "reproduce", "--out", "out {1}"]
    command += [word for pair in values.items() for word in ("-p", *pair)]
    environment = os.environ | {"JUPYTER_PATH": str(home / "jupyter")}
    done = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return home / "out {1}", done


def test_parameters_reach_the_lessons_that_have_them_with_their_own_types(finished):
    out, _ = finished
    assert printed(out, "01-a").startswith("(7, False, '12')")
    assert printed(out, "02-b") == "(7, 0.5) False\n"


def test_the_kernel_is_this_interpreter_in_the_users_folder(finished):
    assert f"{sys.executable} found by a relative path" in printed(finished[0], "01-a")


def test_figures_and_unrounded_tables_are_named_after_their_cells(finished):
    out, _ = finished
    assert (out / "figures/01-picture.png").read_bytes() == b"picture"
    assert (out / "tables/02-solution.csv").read_text() == f",'=x\n0,{1 / 3}\n"


def test_the_manifest_lists_parameters_versions_and_files(finished):
    out, done = finished
    manifest = json.loads((out / "manifest.json").read_text())
    assert manifest["parameters"]["flag"] is False
    assert manifest["lessons"]["02-b"]["parameters"] == {"seed": 7, "rate": 0.5}
    assert {"python", "vscopf", "numpy", "papermill"} <= manifest["versions"].keys()
    assert {*manifest["files"], "manifest.json"} == listing(out)
    assert "[2/2]" in done.stderr
    assert "report.html" in done.stdout


def test_executed_notebooks_keep_nothing_that_needs_this_run(finished):
    text = (finished[0] / "notebooks/01-a.ipynb").read_text()
    assert "compiling it" not in printed(finished[0], "01-a")
    assert '"application/vnd.jupyter.widget-view+json"' not in text
    assert '"papermill"' not in text


def test_a_finished_progress_bar_leaves_nothing_in_a_notebook(finished):
    bar = nbformat.read(finished[0] / "notebooks/01-a.ipynb", 4).cells[-1]
    assert (bar.id, bar.outputs) == ("bar", [])


def test_the_report_has_every_lesson_with_solutions_folded(finished):
    report = (finished[0] / "report.html").read_text()
    assert report.index('<section id="01-a">') < report.index('<section id="02-b">') < report.index("<summary>Solution")
    assert 'src="data:image/png;base64,' in report
    assert "seed = 7" in report


def test_the_report_opens_with_the_answer_and_the_checks_and_no_lesson_unfolded(finished):
    summary, lessons = (finished[0] / "report.html").read_text().split("</header>")
    assert "It costs 42." in summary
    assert "2 passed, 0 failed, 1 skipped." in words_of(summary)
    assert "2 of 2 lessons ran to the end" in summary
    assert lessons.count('<details class="lesson">') == 2


def test_failures_name_lesson_and_cell_and_keep_the_rest(course, tmp_path, capsys):
    write_lesson(course, "02-b", before="print('got here')", divide="1 / 0", after="print('not here')")
    write_lesson(course, "03-c", dies="import os\nos._exit(1)")
    write_lesson(course, "04-d", answer="'It costs ' + 'nothing'", claim=FALSE_CLAIM)
    out = tmp_path / "out"
    assert reproduce(out, []) == 3
    errors = capsys.readouterr().err
    assert "02-b.ipynb: FAILED at cell 2 (divide): ZeroDivisionError" in errors
    assert "03-c.ipynb: FAILED at cell 1 (dies): DeadKernelError" in errors
    assert printed(out, "02-b") == "got here\n"
    statuses = [entry["status"] for entry in json.loads((out / "manifest.json").read_text())["lessons"].values()]
    assert statuses == ["finished", "failed", "failed", "failed"]
    summary, lessons = (out / "report.html").read_text().split("</header>")
    assert "This lesson failed at cell 2" in lessons
    assert "0 passed, 1 failed, 0 skipped. 1 of 4 lessons ran to the end." in words_of(summary)
    assert "It costs nothing" not in summary


def test_a_full_disk_is_reported_with_the_file(course, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="manifest.json: cannot write: No space left"):
        reproduce(tmp_path / "out", [])


def test_a_second_run_replaces_the_first_and_spares_other_files(course, tmp_path):
    out = tmp_path / "out"
    mine = {"notes.txt", "figures/01-mine.png"}
    stale = {"report.html", "figures/01-old.png", "notebooks/09-gone.ipynb"}
    for name in *mine, *stale, "../outside.png":
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text("old")
    earlier = {"kind": "vscopf reproduction", "files": [*stale, "../outside.png"]}
    (out / "manifest.json").write_text(json.dumps(earlier))
    write_lesson(course, "01-a", refuses=REFUSE)

    assert reproduce(out, []) == 2
    assert listing(out) == mine | {"manifest.json", "report.html", "notebooks/01-a.ipynb"}
    assert (tmp_path / "outside.png").exists()


@pytest.mark.parametrize("name", ["report.html", "manifest.json", "notebooks/01-a.ipynb", "tables/01-parameters.csv"])
def test_a_users_file_is_never_overwritten(course, tmp_path, name):
    path = tmp_path / "out" / name
    path.parent.mkdir(parents=True)
    path.write_text("mine")
    with pytest.raises(InputError, match="choose another folder"):
        reproduce(tmp_path / "out", [])
    assert listing(tmp_path / "out") == {name}
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("sead", "1", "did you mean 'seed'"),
        ("seed", "1.5", "a whole number"),
        ("seed", "-1", "at least 0"),
        ("flag", "no", "true or false"),
        ("rate", "nan", "a number"),
        ("study", "ieee30-papr", "did you mean 'ieee30-paper'"),
        pytest.param("study", str(stock("case4gs")), "beyond the units' capacity", id="unsolvable"),
    ],
)
def test_a_bad_parameter_is_refused_before_anything_is_written(course, tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        reproduce(tmp_path / "out", [[name, text]])
    assert not (tmp_path / "out").exists()


def test_an_output_folder_that_is_a_file_is_refused(course, tmp_path):
    (tmp_path / "out").write_text("")
    with pytest.raises(InputError, match="cannot write"):
        reproduce(tmp_path / "out", [])


def test_refresh_saves_outputs_in_place_unless_the_lesson_fails(course):
    write_lesson(course, "01-a", works="print(6 * 7)")
    write_lesson(course, "02-b", fails="1 / 0")
    failing = (course / "02-b.ipynb").read_text()
    assert refresh(["9"]) == 2
    assert refresh(["1", "02"]) == 1
    assert nbformat.read(course / "01-a.ipynb", 4).cells[1].outputs[0].text == "42\n"
    assert (course / "02-b.ipynb").read_text() == failing


def test_a_network_without_costs_is_studied_for_its_losses(course, tmp_path, capsys):
    code = "import vscopf\nprint(vscopf.load_study(study).objective)"
    write_lesson(course, "01-a", parameters="study = 'x'", work=code)
    (tmp_path / "bare.m").write_text(stock("case9").read_text().partition("mpc.gencost")[0])
    assert reproduce(tmp_path / "out", [["study", str(tmp_path / "bare.m")]]) == 0
    assert printed(tmp_path / "out", "01-a") == "losses\n" and "has no costs" in capsys.readouterr().out


def bare_network(path):
    path.write_text(stock("case9").read_text().partition("mpc.gencost")[0])
    return str(path)


def contents(folder):
    return {name: (folder / name).read_bytes() for name in listing(folder)}


@pytest.fixture
def without_kernels(monkeypatch):
    """Each lesson ends at once as it is. The list that this gives may hold the name of one that is interrupted."""
    interrupted = []

    def run_lessons(notebooks, values):
        for name, notebook in notebooks.items():
            if name in interrupted:
                signal.raise_signal(signal.SIGINT)
            yield LessonRun(name, notebook, dict(values), 0.0)

    monkeypatch.setattr("vscopf.course.reproduce.run_lessons", run_lessons)
    return interrupted


@pytest.mark.parametrize("version", [1, 2])
def test_the_study_that_it_wrote_stays_once_a_user_has_added_to_it(course, tmp_path, without_kernels, version):
    out, network = tmp_path / "out", bare_network(tmp_path / "bare.m")
    for _ in range(2):
        assert reproduce(out, [["study", network]]) == 0
    if version == 1:
        manifest = json.loads((out / "manifest.json").read_text())
        del manifest["digests"]
        (out / "manifest.json").write_text(json.dumps(manifest | {"format_version": 1}))
    study = out / "least-losses.toml"
    study.write_text(edited := study.read_text() + "min_margin = 0.2\n")
    with pytest.raises(InputError, match="least-losses.toml: .*has been edited, so it stays"):
        reproduce(out, [["study", network]])
    assert reproduce(out, [["study", str(study)]]) == reproduce(out, []) == 0
    assert study.read_text() == edited


def test_the_study_that_it_wrote_stays_when_it_is_the_input(course, tmp_path, without_kernels):
    out = tmp_path / "out"
    reproduce(out, [["study", bare_network(tmp_path / "bare.m")]])
    assert reproduce(out, [["study", str(out / "least-losses.toml")]]) == 0
    assert "bare.m" in (out / "least-losses.toml").read_text()


def test_a_notebook_that_was_worked_in_is_not_replaced(course, tmp_path, without_kernels):
    reproduce(tmp_path / "out", [])
    write_lesson(tmp_path / "out" / "notebooks", "01-a", mine="my_work = 1")
    with pytest.raises(InputError, match="01-a.ipynb: .*has been edited"):
        reproduce(tmp_path / "out", [])
    assert "my_work" in (tmp_path / "out/notebooks/01-a.ipynb").read_text()


def test_an_interrupted_run_keeps_its_lessons_but_does_not_replace_a_finished_run(course, tmp_path, without_kernels):
    out = tmp_path / "out"
    write_lesson(course, "02-b", work="1")
    without_kernels.append("02-b")
    with pytest.raises(KeyboardInterrupt, match="1 finished lesson, and no report"):
        reproduce(out, [])
    assert listing(out) == {"manifest.json", "notebooks/01-a.ipynb"}

    without_kernels.clear()
    reproduce(out, [["study", bare_network(tmp_path / "first.m")]])
    finished = contents(out)
    without_kernels.append("02-b")
    with pytest.raises(KeyboardInterrupt, match="the earlier run, as it was"):
        reproduce(out, [["study", bare_network(tmp_path / "second.m")]])
    assert contents(out) == finished
