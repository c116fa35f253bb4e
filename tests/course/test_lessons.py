"""The bundled lessons as files. `pytest --nbval notebooks` runs them."""

import json
import re

import nbformat
import pytest

from vscopf import InputError
from vscopf.cli import main
from vscopf.course.execute import read_lesson
from vscopf.course.lessons import copy_lessons, lesson_paths
from vscopf.course.parameters import defaults
from vscopf.course.report import markdown_html

each_lesson = pytest.mark.parametrize("path", lesson_paths(), ids=lambda path: path.stem)


def tagged(notebook, tag):
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", ())]


def prose(notebook):
    return "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")


def test_a_parameter_has_one_type_in_all_lessons():
    kinds = {(name, type(value)) for path in lesson_paths() for name, value in defaults(read_lesson(path)).items()}
    assert len(kinds) == len(dict(kinds))
    assert {("study", str), ("seed", int), ("evaluations", int), ("trials", int)} <= kinds
    assert set(dict(kinds).values()) <= {str, int, float, bool}


@each_lesson
def test_a_lesson_has_parameters_checks_and_a_folded_solution_to_each_exercise(path):
    notebook = read_lesson(path)
    nbformat.validate(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    assert len(tagged(notebook, "parameters")) == 1
    solutions = tagged(notebook, "solution")
    assert len(solutions) == len(re.findall("^### Exercise", prose(notebook), re.MULTILINE)) > 0
    for cell in solutions:
        k = notebook.cells.index(cell)
        assert cell.outputs
        assert notebook.cells[k - 1].metadata["jp-MarkdownHeadingCollapsed"]
        assert re.match("###? ", notebook.cells[k + 1].source), "without a heading, the fold would hide this too"
    checks = [cell for cell in notebook.cells if "course.check(" in cell.source]
    assert checks
    assert not any(cell in checks for cell in tagged(notebook, "nbval-ignore-output"))


@each_lesson
def test_saved_outputs_come_from_one_clean_run_with_every_claim_checked(path):
    code = [cell for cell in read_lesson(path).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell.outputs]
    assert any(output.get("data", {}).pop("image/png", None) for output in outputs)
    assert not [output for output in outputs if output.output_type == "error" or output.get("name") == "stderr"]
    assert not re.search(r"widget-view|Not promised|No figure|site-packages|[ \"']/\w+/\w+/", json.dumps(outputs))


@each_lesson
def test_links_lead_to_lessons_and_the_report_can_draw_every_equation(path):
    text = prose(read_lesson(path))
    assert set(re.findall(r"\]\((.*?)\)", text)) <= {other.name for other in lesson_paths()}
    page = markdown_html(text)
    assert "<svg" in page
    assert not re.findall(r'<code class="tex">.*?</code>|\$', page)


def test_copying_never_touches_a_users_work(tmp_path):
    first = copy_lessons(tmp_path / "mine")
    assert first == tmp_path / "mine" / "01-start-here.ipynb"
    first.write_text("my answers")
    last = first.with_name(lesson_paths()[-1].name)
    last.unlink()
    with pytest.warns(UserWarning, match="kept your own 01-start-here.ipynb;"):
        copy_lessons(tmp_path / "mine")
    assert first.read_text() == "my answers"
    assert last.read_bytes() == lesson_paths()[-1].read_bytes()


def test_the_student_copy_is_the_lesson_less_its_solutions_and_outputs(tmp_path):
    assert main(["lessons", str(tmp_path), "--student"]) == 0
    for path in lesson_paths():
        lesson, copy = read_lesson(path), read_lesson(tmp_path / path.name)
        nbformat.validate(copy)
        folds = [cell for cell in lesson.cells if cell.metadata.get("jp-MarkdownHeadingCollapsed")]
        secret = tagged(lesson, "solution") + folds
        assert secret
        assert [cell.source for cell in copy.cells] == [cell.source for cell in lesson.cells if cell not in secret]
        assert not any(cell.get("outputs") or "wrong_answer" in cell.metadata for cell in copy.cells)


def test_copying_onto_a_file_is_refused(tmp_path):
    (tmp_path / "taken").write_text("")
    with pytest.raises(InputError, match="cannot write"):
        copy_lessons(tmp_path / "taken")
