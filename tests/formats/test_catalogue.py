"""A solved study in each format, and the files that a study came from."""

import numpy as np
import pandas as pd
import pytest
from cases import candidates, runpp_voltages, two_plants

import vscopf
from vscopf._util.lazy import Lazy
from vscopf.formats import catalogue
from vscopf.formats.matpower.case_files import case_from_dict, case_text
from vscopf.formats.pandapower.case_to_net import case_to_net


def charged():
    case = two_plants()
    case["branch"][:, 2], case["branch"][1, 4], case["bus"][2, 5] = 0.02, 0.05, 4
    return case


def as_net(case):
    return case_to_net(case_from_dict(case, "case"))


SHUNTS = [{"bus": 3, "min_mvar": -5, "max_mvar": 20, "replace": True}, {"bus": 3, "mvar": 2}]


@pytest.mark.parametrize(("source", "taps"), [(charged(), ["1-3", "2-3", "2-1"]), (as_net(charged()), ["1-3"])])
def test_a_solved_net_moves_from_point_to_point(source, taps):
    """The case's ratio is 0 on 2-3, which has charging, and on 1-2, whose tap is at its to end."""
    taps = [{"branch": name, "min": 0.9, "max": 1.1} for name in taps]
    problem = vscopf.Problem(vscopf.load_study(source, taps=taps, shunts=SHUNTS))
    points = problem.operate(candidates(problem, 3))
    solved = catalogue.solved_net(problem.study, points.take([0]))
    for k in 0, 1, 2:
        solved.move_to(points.take([k]))
        assert runpp_voltages(solved.net, [1, 2, 3]) == pytest.approx(points.voltage[k], abs=1e-8)
        outputs = [solved.net[f"res_{element}"].p_mw[index] for element, index in solved.units.to_numpy()]
        assert outputs == pytest.approx(100 * points.p[k])
        losses = [solved.net[f"res_{element}"].pl_mw[index] for element, index in solved.branches.to_numpy()]
        assert losses == pytest.approx(100 * (points.from_power + points.to_power)[k].real)


@pytest.mark.parametrize("suffix", [".m", ".json"])
def test_an_exported_rating_still_limits_power(tmp_path, suffix):
    problem = vscopf.Problem(vscopf.load_study(charged(), limits={"ratings_mva": {"1-3": 70, "2-3": 60}}))
    output = catalogue.export_output(tmp_path / f"solved{suffix}", problem.study.sources)
    catalogue.export(problem.study, problem.operate(candidates(problem, 1)), output)
    branches = vscopf.load_study(tmp_path / f"solved{suffix}").network.branches
    assert sorted(branches.rating_mva) == pytest.approx([60, 70, np.inf])
    assert branches.rated_vm_from.isna().all()


def test_a_study_knows_every_file_that_it_came_from(tmp_path):
    texts = {
        "grid.m": case_text(case_from_dict(two_plants(), "grid"), "grid"),
        "units.csv": "bus,pmax\n2,70\n",
        "base.toml": 'network = "grid.m"\nunit_table = "units.csv"',
        "study.toml": 'extends = "base.toml"',
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    study = vscopf.load_study(vscopf.load_study(tmp_path / "study.toml"), min_margin=0.5)
    assert set(study.sources) == {(tmp_path / name).resolve() for name in texts}
    assert vscopf.load_study(tmp_path / "grid.m").sources == ((tmp_path / "grid.m").resolve(),)


def test_every_function_that_the_catalogue_names_exists():
    rows = [*catalogue.FORMATS.values(), *catalogue.FAMILIES.values()]
    named = {each for row in rows for each in row if isinstance(each, Lazy)}
    assert len(named) > 15 and all(callable(each.load()) for each in named)


@pytest.mark.parametrize(
    ("name", "text", "program"),
    [("grid.m", "Bus.con = [1 400 1 0 1 1];", "PSAT"), ("grid.json", '{"Bus": [], "Line": []}', "ANDES")],
)
def test_another_programs_file_is_named_as_such(tmp_path, name, text, program):
    (tmp_path / name).write_text(text)
    with pytest.raises(vscopf.InputError, match=f"{program}.*which vscopf does not read; "):
        vscopf.load_study(tmp_path / name)


@pytest.mark.parametrize(("sheets", "program"), [(["Bus", "Line"], "ANDES"), (["buses", "lines"], "PyPSA")])
def test_another_programs_workbook_is_named_as_such(tmp_path, sheets, program):
    with pd.ExcelWriter(tmp_path / "grid.xlsx") as book:
        for sheet in sheets:
            pd.DataFrame({"name": ["a"]}).to_excel(book, sheet_name=sheet)
    with pytest.raises(vscopf.InputError, match=f"the format of {program}"):
        vscopf.load_study(tmp_path / "grid.xlsx")
