import csv
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from vscopf._util.escape import csv_text
from vscopf.report.summary_table import Table


def rows(frame):
    return list(csv.reader(StringIO(csv_text(frame))))


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1"])
def test_formulas_stay_text_in_cells_labels_and_their_names(name):
    frame = pd.DataFrame({name: [name], "kind": pd.Categorical([name])}, index=pd.Index([name], name=name))
    before, safe = frame.copy(), "'" + name
    assert rows(frame) == [[safe, safe, "kind"], [safe, safe, safe]]
    pd.testing.assert_frame_equal(frame, before)


def test_formulas_after_another_separator():
    assert [row[1] for row in rows(pd.DataFrame({"name": ["a;=1", "b\r=1"]}))[1:]] == ["a;'=1", "b\n'=1"]


def test_numbers_and_plain_names_are_untouched():
    frame = pd.DataFrame({"x": [-0.1 - 0.2, np.nan], "mixed": [-3, "1-2"], "ok": [True, None]}, index=[-1, 2])
    assert csv_text(frame) == frame.to_csv(lineterminator="\n")


def test_every_level_is_escaped():
    index = pd.MultiIndex.from_tuples([("=a_", 1), ("=a_", 2)], names=["@n_", None])
    frame = pd.DataFrame({"x": [1, 2]}, index=index)
    assert rows(frame) == [["'@n_", "", "x"], ["'=a_", "1", "1"], ["'=a_", "2", "2"]]
    assert r"=a\_ & 1 & 1 \\" in Table(frame).latex()
    assert "multirow" not in Table(frame).latex()


def test_latex_escapes_all_text():
    frame = pd.DataFrame({"p_mw": ["\\input{x} 5% & $#\n\n~^<"]}, index=pd.Index(["[a]"], name="bus_id"))
    lines = Table(frame).latex().splitlines()
    assert lines[:3] == [r"\begin{tabular}{ll}", r"\toprule", r" & p\_mw \\"]
    assert lines[3].startswith(r"bus\_id")
    assert lines[5] == (
        r"{[}a{]} & \textbackslash{}input\{x\} 5\% \& \$\# \textasciitilde{}\textasciicircum{}\textless{} \\"
    )


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([802.123456, 9.5], ["802.123", "9.500"]),
        ([0.5, -0.25], ["0.50", "$-0.25$"]),
        ([1234567.8, 20.0], ["1234568", "20"]),
        ([1.0, 2e-9], ["1", r"$2.00 \times 10^{-9}$"]),
        ([np.nan, -np.inf], ["--", r"$-\infty$"]),
        ([12345678, -1], ["12345678", "$-1$"]),
        ([True, False], ["True", "False"]),
        ([], []),
    ],
)
def test_latex_numbers(values, shown):
    lines = Table(pd.DataFrame({"x": values})).latex().splitlines()[4:-2]
    assert [line.split(" & ")[1].removesuffix(r" \\") for line in lines] == shown
