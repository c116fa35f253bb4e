"""The bundled lessons as files. `pytest --nbval notebooks` runs them."""

import ast
import json
import re
from pathlib import Path

import nbformat
import pytest

from vscopf import InputError
from vscopf.cli import main
from vscopf.course.execute import read_lesson
from vscopf.course.lessons import copy_lessons, lesson_paths
from vscopf.course.parameters import defaults
from vscopf.course.report import markdown_html
from vscopf.course.steps import CORE_STEPS

each_lesson = pytest.mark.parametrize("path", lesson_paths(), ids=lambda path: path.stem)


def tagged(notebook, tag):
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", ())]


def outcomes(cells, kind):
    notes = [output.get("metadata", {}).get("vscopf", {}) for cell in cells for output in cell.get("outputs", ())]
    return [note[kind] for note in notes if kind in note]


def prose(notebook):
    return "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")


def test_a_parameter_has_one_type_in_all_lessons():
    kinds = {(name, type(value)) for path in lesson_paths() for name, value in defaults(read_lesson(path)).items()}
    assert len(kinds) == len(dict(kinds))
    assert {("study", str), ("seed", int), ("evaluations", int), ("trials", int)} <= kinds
    assert set(dict(kinds).values()) <= {str, int, float, bool}


@each_lesson
def test_a_lesson_opens_with_what_it_needs_teaches_and_takes(path):
    notebook = read_lesson(path)
    nbformat.validate(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    assert len(tagged(notebook, "parameters")) == 1
    opening = notebook.cells[0].source
    assert opening.startswith(f"# {int(path.name[:2])}. ")
    assert re.findall(r"^- \*\*(.*?):\*\* \S", opening, re.MULTILINE) == ["You need", "You will learn", "Time"]


@each_lesson
def test_an_exercise_has_a_starter_several_answers_a_check_and_a_folded_solution(path):
    notebook = read_lesson(path)
    starters = tagged(notebook, "exercise")
    headings = re.findall(r"^### Exercise (\d+)", prose(notebook), re.MULTILINE)
    assert starters
    assert headings == [str(number) for number in range(1, len(starters) + 1)]
    assert len(tagged(notebook, "solution")) == len(tagged(notebook, "exercise-check")) == len(starters)
    for starter in starters:
        k = notebook.cells.index(starter)
        check, fold, solution, after = notebook.cells[k + 1 : k + 5]
        assert len(starter.metadata.answers.wrong) >= 2 and starter.metadata.answers.right
        assert check in tagged(notebook, "exercise-check")
        assert outcomes([check], "exercise") == ["unanswered"]
        assert (fold.source, fold.metadata["jp-MarkdownHeadingCollapsed"]) == ("#### Solution", True)
        assert solution in tagged(notebook, "solution")
        assert solution.outputs
        assert re.match("###? ", after.source), "without a heading, the fold would hide this too"


def test_a_cell_that_nbval_does_not_compare_says_why():
    cells = [cell for path in lesson_paths() for cell in read_lesson(path).cells]
    ignored = [cell for cell in cells if any(tag.startswith("nbval") for tag in cell.metadata.get("tags", ()))]
    assert ignored == [cell for cell in cells if cell.metadata.get("why_not_compared")]
    assert not [cell for cell in cells if "NBVAL" in cell.source]


@each_lesson
def test_every_figure_is_saved_with_its_data(path):
    outputs = [output for cell in read_lesson(path).cells for output in cell.get("outputs", ())]
    figures = [output.metadata["image/png"] for output in outputs if "image/png" in output.get("data", {})]
    assert figures and all(figure["drawn"] for figure in figures)


@each_lesson
def test_a_lesson_imports_the_toolkit_by_which_an_interrupt_stops_it(path):
    code = [cell.source for cell in read_lesson(path).cells if cell.cell_type == "code"]
    assert re.search(r"from vscopf import .*course", next(source for source in code if "vscopf" in source))


@each_lesson
def test_a_lessons_claims_are_all_checked_and_none_could_pass_over_no_data(path):
    notebook = read_lesson(path)
    assert set(outcomes(notebook.cells, "check")) == {"passed"}
    # Otherwise nbval would not notice a check that had come to be skipped.
    ignored = [cell for cell in tagged(notebook, "nbval-ignore-output") if cell not in tagged(notebook, "solution")]
    assert not outcomes(ignored, "check")
    code = ast.parse("\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code"))
    calls = [node for node in ast.walk(code) if isinstance(node, ast.Call) and ast.unparse(node.func) == "course.check"]
    truths = [ast.unparse(call.args[1]) for call in calls]
    assert not [truth for truth in truths if re.search(r"\ball(close)?\(|is_monotonic", truth)]


def test_the_lessons_print_all_the_papers_equations():
    text = "".join(prose(read_lesson(path)) for path in lesson_paths())
    assert {int(number) for number in re.findall(r"\\qquad \((\d+)\)\$\$", text)} == set(range(1, 29))


@each_lesson
def test_saved_outputs_come_from_one_clean_run(path):
    code = [cell for cell in read_lesson(path).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell.outputs]
    assert any(output.get("data", {}).pop("image/png", None) for output in outputs)
    assert not [output for output in outputs if output.output_type == "error" or output.get("name") == "stderr"]
    assert not re.search(r"widget-view|No figure|site-packages|[ \"']/\w+/\w+/", json.dumps(outputs))


@each_lesson
def test_links_lead_to_lessons_and_the_report_can_draw_every_equation(path):
    text = prose(read_lesson(path))
    assert set(re.findall(r"\]\((.*?)\)", text)) <= {other.name for other in lesson_paths()}
    page = markdown_html(text)
    assert "<svg" in page
    assert not re.findall(r'<code class="tex">.*?</code>|\$', page)


def test_the_reader_writes_the_core_step_of_lessons_2_to_9():
    used = [
        re.findall(r'core_step\("(\w+)"', "".join(cell.source for cell in read_lesson(path).cells))
        for path in lesson_paths()[1:9]
    ]
    assert used == [[name] for name in CORE_STEPS]


@each_lesson
def test_a_lesson_ends_with_further_reading(path):
    assert re.findall(r"(?m)^## (.*)", prose(read_lesson(path)))[-2:] == ["Further reading", "Next"]


def test_each_route_for_a_lecturer_has_its_own_prerequisites():
    needs = {}
    for path in lesson_paths():
        line = read_lesson(path).cells[0].source.partition("**You need:**")[2].partition("- **")[0]
        needs[int(path.name[:2])] = set(map(int, re.findall(r"\]\((\d+)-", line)))
    manual = (Path(__file__).parents[2] / "docs/notebooks.md").read_text("utf-8")
    routes = re.findall(r"(?m)^\|[^|]+\| ((?:\d+(?: to |, )?)+) \|$", manual)
    assert len(routes) == 3 and needs[11] == {7, 10}
    for route in routes:
        spans = [list(map(int, part.split(" to "))) for part in route.split(", ")]
        taken = [number for span in spans for number in range(span[0], span[-1] + 1)]
        assert all(needs[number] <= set(taken[:k]) for k, number in enumerate(taken)), route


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
        assert not any(cell.get("outputs") or "answers" in cell.metadata for cell in copy.cells)


def test_copying_onto_a_file_is_refused(tmp_path):
    (tmp_path / "taken").write_text("")
    with pytest.raises(InputError, match="cannot write"):
        copy_lessons(tmp_path / "taken")
