"""A comparison over a list of studies: its statistics, its tables for a paper, and its folder."""

import io
import shutil
import subprocess
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from cases import stock, two_plants
from scipy.stats import chi2

import vscopf
from vscopf.analysis import statistics
from vscopf.cli import main
from vscopf.comparison.studies import listed_studies
from vscopf.search import DE1, JADE, Algorithm
from vscopf.search.operators import crossover, rand_1

# Table 6 of Demšar, "Statistical Comparisons of Classifiers over Multiple Data Sets", 2006: the ranks on 14 data sets.
DEMSAR = pd.DataFrame(
    {
        "C4.5": [4, 1, 4, 4, 4, 1, 3, 2.5, 4, 2.5, 4, 3, 4, 3],
        "+m": [3, 2, 1, 1, 2, 2.5, 2, 2.5, 3, 2.5, 2.5, 2, 1, 1],
        "+cf": [2, 3, 2, 3, 3, 4, 4, 4, 2, 2.5, 1, 4, 2, 4],
        "+m+cf": [1, 4, 3, 2, 1, 2.5, 1, 1, 1, 2.5, 2.5, 1, 3, 2],
    }
)
STUDIES = ["ieee30-case1", "ieee30-case4", stock("case9")]
ROWS = {"small": "jade:8", "wide": "de1:20", "between": "jade:14"}
CALL = {"trials": 6, "evaluations": 600, "bounds": "clip", "jobs": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("studies") / "out"


@pytest.fixture(scope="module")
def table(folder):
    return vscopf.compare(STUDIES, ROWS, out=folder, **CALL)


def said_by(*arguments, **keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = vscopf.compare(*arguments, **keys)
    return found, " ".join(str(each.message) for each in caught)


def test_the_ranks_are_those_of_demsars_example():
    found = statistics.friedman(DEMSAR, "C4.5")
    assert found.mean_rank.tolist() == pytest.approx([3.143, 2.000, 2.893, 1.964], abs=5e-4)
    others = found.drop("C4.5")
    assert others.z.tolist() == pytest.approx([-2.342, -0.512, -2.416], abs=1e-3)
    assert others.p.tolist() == pytest.approx([0.019, 0.607, 0.016], abs=2e-3)
    assert (others.p_holm < 0.05).tolist() == [True, False, True]
    assert statistics.critical_difference(14, 4) == pytest.approx(1.25, abs=5e-3)
    # His statistic of 9.28 has no correction for ties. With three tied pairs and one tied four, it is 1 - 78/840.
    assert found.friedman_p.iloc[0] == pytest.approx(chi2.sf(9.28 / (1 - 78 / 840), 3), rel=0.01)


@pytest.mark.parametrize(("ranks", "p"), [([[1, 2]] * 6, 2 / 2**6), ([[1.5, 1.5]] * 3, 1), ([[1]] * 3, 1)])
def test_friedmans_test_of_two_algorithms_or_of_equals(ranks, p):
    assert statistics.friedman(pd.DataFrame(ranks), 0).friedman_p.iloc[0] == pytest.approx(p)


def test_a_low_mean_over_fewer_feasible_trials_ranks_lower():
    index = pd.MultiIndex.from_product([["s"], list("abcd")], names=["study", "algorithm"])
    summary = pd.DataFrame({"feasible": [0.5, 1, 0, 0], "mean": [1, 9, np.nan, np.nan]}, index)
    assert statistics.study_ranks(summary).loc["s"].tolist() == [2, 1, 3.5, 3.5]


def test_each_study_has_the_rows_that_it_has_alone(table):
    assert table.index.tolist() == [(study, row) for study in ("ieee30-case1", "ieee30-case4", "case9") for row in ROWS]
    alone = vscopf.compare("ieee30-case4", ROWS, **CALL)
    pd.testing.assert_frame_equal(pd.DataFrame(table.loc["ieee30-case4"].drop(columns="mark")), pd.DataFrame(alone))
    pd.testing.assert_frame_equal(table.trials.loc["ieee30-case4"], alone.trials)
    assert table.results["ieee30-case4", "wide"][2].controls.equals(alone.results["wide"][2].controls)


def test_the_marks_and_the_wins_are_against_the_chosen_row(table):
    assert table.reference == table.ranks.mean_rank.idxmin() != "wide"
    turned = table.against("wide")
    costs = table.trials.cost.unstack("trial").fillna(np.inf)
    always = [row for row in turned.index if costs.loc[row].max() < costs.loc[row[0], "wide"].min()]
    assert always and set(turned.mark[always]) == {"+"} and set(turned.mark.xs("wide", level=1)) == {""}
    assert turned.wins.won.sum() == (turned.mark == "+").sum() and (turned.wins.sum(axis=1) == 3).all()
    assert turned.wins.won[table.reference] == table.wins.lost["wide"]
    assert "mean little with so few studies" in repr(table.ranks)


def test_each_study_has_digits_of_its_own_and_its_best_in_bold(table):
    rows = table[["mean"]].latex().split(r"\midrule")[1].split(r"\bottomrule")[0].strip().splitlines()
    for first, study in zip((0, 3, 6), table.index.unique("study"), strict=True):
        cells = [row.rpartition("&")[2] for row in rows[first : first + 3]]
        assert len({cell.split()[-2].strip("}") for cell in cells}) == 3
        assert ["bfseries" in cell for cell in cells] == (table["mean"][study] == table["mean"][study].min()).tolist()


def test_tables_that_are_joined_keep_their_rows_apart():
    def one(*means):
        return vscopf.Comparison({"mean": means}, ["a", "b"])

    text = pd.concat({"x": one(0.20483101, 0.20483104), "y": one(10154.28, 10800.0)}).latex()
    assert "0.20483101" in text and "0.20483104" in text and "10800.00 " in text


def test_the_best_dispatches_stand_side_by_side(table):
    found = table.dispatches.loc["case9"]
    best = min(table.results["case9", "wide"], key=lambda result: result.cost)
    assert found.columns.tolist() == list(ROWS)
    assert found.loc["objective"].tolist() == table["min"]["case9"].tolist()
    assert found.wide["output of gen 2 (MW)"] == best.dispatch.p_mw["gen 2"]


def test_every_export_states_the_rules(table, folder):
    for name in "summary", "tests", "ranks", "wins", "dispatches", "case9/summary", "case9/tests":
        assert "Rule for bounds: clip." in (folder / f"{name}.tex").read_text("utf-8")
        assert pd.read_csv(folder / f"{name}.csv").notes.str.contains("Rule for bounds: clip.").all()
    assert pd.read_csv(io.StringIO(table.csv())).mark.fillna("").tolist() == table.mark.tolist()
    assert {path.stem for path in folder.glob("*.png")} == {"convergence", "targets", "critical_difference"}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles(table, tmp_path):
    tables = "".join(each.latex() for each in (table, table.tests, table.ranks, table.wins, table.dispatches))
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, check=False)
    assert not done.returncode, done.stdout[-500:]


def test_a_folder_resumes_and_takes_a_further_study(table, folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "out")
    lost, kept = copy / "case9/trials/1-small-002.json", copy / "ieee30-case1/trials/1-small-002.json"
    lost.unlink()
    written = kept.stat().st_mtime_ns
    again = vscopf.compare([vscopf.load_study(two_plants(), name="two"), *STUDIES], ROWS, out=copy, **CALL)
    assert lost.exists() and kept.stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(again.trials.drop("two"), table.trials)
    assert "two" in (copy / "summary.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("study", "changes", "message"),
    [
        (STUDIES, {"trials": 7}, "holds a comparison with different trials"),
        (STUDIES, {"min_margin": 0.1}, "ieee30-case1: holds a comparison with different study"),
        (STUDIES[0], {}, "holds a comparison of a list of studies"),
        ([], {}, "the list of studies is empty"),
        ([*STUDIES, "ieee30-case1"], {}, "two studies have a name like 'ieee30-case1'"),
        (STUDIES, {"against": "smal"}, "against = 'smal' is not a row; did you mean 'small'"),
        (STUDIES[0], {"against": "small"}, "needs a list of studies"),
    ],
)
def test_a_faulty_call_is_refused_and_loses_nothing(table, folder, study, changes, message):
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.compare(study, ROWS, out=folder, **CALL | changes)
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


def test_the_fields_ten_cases_have_a_name():
    assert [vscopf.load_study(name).best_known > 0 for name in listed_studies("ieee30-cases")] == [True] * 10


def test_the_command_takes_several_studies(table, folder, tmp_path, capsys):
    options = ["--algorithms", "jade:8,de1:20", "--trials", "2", "--evaluations", "300", "--against", "de1:20"]
    assert main(["compare", "ieee30-case1", str(stock("case9")), *options, "--out", str(tmp_path)]) == 0
    assert "each tested against that of de1:20" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "summary.csv").study.unique().tolist() == ["ieee30-case1", "case9"]


def test_the_figures_show_the_tables_figures(table):
    case1 = vscopf.plot.convergence(table).axes[0]
    median = table.trials.cost["ieee30-case1"]["small"].fillna(np.inf).median()
    assert case1.get_yscale() == "log"
    assert case1.lines[0].get_ydata()[-1] == pytest.approx(100 * (median / 800.411101 - 1))

    part = table.loc[["ieee30-case1"]]
    gaps = table.trials.cost["ieee30-case1"]["small"].to_numpy() / 800.411101 - 1
    share = (gaps[:, None] <= 10 ** -np.linspace(1, 6, 26)).mean()
    assert 0 < share < 1 and vscopf.plot.targets(part).axes[0].lines[0].get_ydata()[-1] == pytest.approx(share)

    labels = [text.get_text().strip() for text in vscopf.plot.critical_difference(table).axes[0].texts]
    assert sorted(labels) == sorted(f"{row} ({rank:.2f})" for row, rank in table.ranks.mean_rank.items())
    with pytest.raises(vscopf.InputError, match=r"table.studies\[name\]"):
        vscopf.plot.boxes(table)
    assert vscopf.plot.boxes(table.studies["case9"])


@dataclass
class CopyOfDE1(Algorithm):
    def propose(self, search, parents):
        x = search.population.x
        return crossover(x[parents], rand_1(x, parents, 0.7, search.rng), 0.2, search.rng)


def test_rows_with_different_rules_are_warned_of():
    rows = {"mine": CopyOfDE1(10), "DE1": DE1(10)}
    found, said = said_by(two_plants(), rows, 2, 100)
    assert "clip (mine); midway (DE1)" in said and 'bounds="clip"' in said
    assert all("clip (mine); midway (DE1)" in text for text in (found.csv(), found.latex(), found.tests.latex()))
    assert not said_by(two_plants(), rows, 2, 100, bounds="clip")[1]
    assert 'rule="penalty"' in said_by(two_plants(), [JADE(8), JADE(8, rule="deb")], 2, 100)[1]


def test_a_population_that_leaves_few_generations_is_warned_of():
    found, said = said_by(two_plants(), ["jade:100", "jade:10"], 1, 1000)
    assert "jade:100 (10, from 100 members)." in said and "jade:100 (10, from 100 members)" in found.latex()
    assert not said_by(two_plants(), ["jade:25"], 1, 2500)[1]


def test_studies_without_a_feasible_trial_are_still_saved_and_drawn(tmp_path):
    found = vscopf.compare([stock("case118"), stock("case9")], ["de1:10", "jade:10"], 2, 30, out=tmp_path)
    assert found.feasible["case118"].tolist() == [0, 0] and "--" in (tmp_path / "dispatches.tex").read_text("utf-8")
    assert "mostly infeasible" in vscopf.plot.convergence(found).axes[0].get_title()
    assert (tmp_path / "convergence.png").exists()
