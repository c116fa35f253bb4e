import datetime
import math
import zipfile
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from vscopf._util import workbook
from vscopf._util.errors import InputError
from vscopf.study.unit_table.read import read_units

TABLE = """\
bus,unit,name,p_min_mw,p_max_mw,cost_0,cost_1,cost_2,valve_e,valve_f,zones_mw,controllable
1,2,Süd,50,200.5,150,2.125,0.0016,50,0.063,55-66.5 | 80..120,yes
North,,007,,80,,2.5,,,,,FALSE
"""
UNITS = [
    {
        "bus": 1,
        "unit": 2,
        "name": "Süd",
        "p_min_mw": 50,
        "p_max_mw": 200.5,
        "cost": [150, 2.125, 0.0016],
        "valve_e": 50,
        "valve_f": 0.063,
        "zones_mw": [[55, 66.5], [80, 120]],
        "controllable": True,
    },
    {"bus": "North", "name": "007", "p_max_mw": 80, "cost": [0, 2.5, 0], "controllable": False},
]
EUROPEAN = TABLE.replace(",", ";").replace(".", ",").replace(",,", "..")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "units.csv").write_bytes(text.encode(encoding))
        return [entry for _, entry in read_units(tmp_path / "units.csv")]

    return read


def save(path, merge=None, **sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    book.save(path / "units.xlsx")
    return path / "units.xlsx"


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in data for data in members.values())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(old, new))


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        TABLE.replace(",", "\t"),
        TABLE.replace(",", " , "),
        TABLE.replace("\n", ",,\r\n,,,\r\n\r\n"),
        TABLE.replace("yes\n", "yes\n# retired units follow\n"),
        "Units; summer, 2030\n\n" + EUROPEAN,
        TABLE.replace("55-66.5 | 80..120", '"55 – 66.5; 80 to 120"'),
        TABLE.replace("\n1,", "\n,,,MW,[MW],$/h,$/MWh,$/MW²h,,rad/MW,MW,-\n1,"),
        "".join(f"{label},{line}\n" for label, line in zip(["", 0, 1], TABLE.splitlines(), strict=True)),
    ],
)
def test_layouts(read, text):
    assert read(text) == UNITS


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    assert read(EUROPEAN, encoding) == UNITS


def test_rows_are_numbered_as_in_the_file(tmp_path):
    (path := tmp_path / "units.csv").write_text("sep=,\nTitle\nbus,pmax\n\n4,10\n")
    assert read_units(path) == [(f"{path}, row 5", {"bus": 4, "p_max_mw": 10})]


@pytest.mark.parametrize(
    ("header", "entry"),
    [
        (" P min (MW) ", {"p_min_mw": 3}),
        ("Pmax [MW]", {"p_max_mw": 3}),
        ("min_q_mvar", {"q_min_mvar": 3}),
        ("Q max / MVAr", {"q_max_mvar": 3}),
        ("cp0_eur", {"cost": [3, 0, 0]}),
        ("cp1_eur_per_mw", {"cost": [0, 3, 0]}),
        ("cp2_eur_per_mw2", {"cost": [0, 0, 3]}),
        ("Cost quadratic ($/MW^2h)", {"cost": [0, 0, 3]}),
        ("Notes", {}),
    ],
)
def test_headers(read, header, entry):
    assert read(f"Bus No.,{header}\n1,3\n") == [{"bus": 1, **entry}]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("bus,pmax\n1,1.234\n", [1.234]),
        ('bus,pmax\n1,"1,234"\n2,0.5\n', [1234, 0.5]),
        ('bus,pmax\n1,"1,234"\n2,"0,5"\n', [1.234, 0.5]),
        ("bus;pmax\n1;1.234\n2;1.234,5\n", [1234, 1234.5]),
        ("bus;pmax\n1;1.234\n2;0.125\n", [1.234, 0.125]),
        ("bus;pmax\n1;1\u00a0234,5\n2;−1,5E-03\n3;Inf\n4;-\n", [1234.5, -0.0015, math.inf, None]),
    ],
)
def test_numbers(read, text, values):
    assert [entry.get("p_max_mw") for entry in read(text)] == values


def test_buses_and_cubic_cost(read):
    buses = [entry["bus"] for entry in read("bus,pmax\n7.0,1\n007,1\n2E1,1\n1.5,1\n")]
    assert list(map(repr, buses)) == ["7", "7", "'2E1'", "'1.5'"]
    assert read("bus,cost_0,cost_3\n1,5,1e-6\n") == [{"bus": 1, "cost": [5, 0, 0, 1e-6]}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found no header"),
        ("bus,pmax\n", "no units"),
        ("name,pmax\nG,1\n", "no column 'bus'"),
        ("bus,p_mx_mw\n1,2\n", "row 1: column 'p_mx_mw' is unknown; did you mean 'p_max_mw'"),
        ("bus,a,b,c\n1,2,3,4\n", "'a' is ambiguous: the literature"),
        ("bus,cost_1,cost_2,cost_3\n1,2,3,4\n", "needs a column 'cost_0'"),
        ("bus,P max (kW)\n1,2\n", "is not in MW"),
        ("bus,q_max_pu\n1,2\n", "is not in Mvar"),
        ("bus,cost_1 (¢/MWh)\n1,2\n", r"is not in \$/MWh"),
        ("bus,pmax\n,kW\n1,2\n", r"rows 1 and 2: column 'pmax \(kW\)' is not in MW"),
        ("All values in p.u.\nbus,pmax\n1,2\n", "row 1: the title mentions 'p.u'"),
        ("bus,pmax,max_p_mw\n1,2,3\n", "duplicate columns: 'pmax' and 'max_p_mw'"),
        ("bus,pmin,pmax\n1,2\n", "row 2: 2 cells where the header has 3"),
        ("bus,pmin,pmax\n1,2,3\n2,10,5,\n", "row 3: 4 cells"),
        ("bus,pmax\n1,10,5\n", "row 2, column 3: '5' has no header"),
        ('bus,name\n1,"G1\n2,G2\n', "row 2: a quote is never closed"),
        ("bus,pmax\n,2\n", "row 2: the bus is empty"),
        ("bus,pmax\n1,NaN\n", "row 2, column 'pmax': 'NaN' is not a number"),
        ("bus,pmax\n1,1e999\n", "is not a number"),
        ("bus,cost_0\n1,inf\n", "is not a number"),
        ("bus,name\n1,#REF!\n", "spreadsheet error"),
        ("bus,unit\n1,G1\n", "a label belongs in a column 'name'"),
        ("bus,controllable\n1,maybe\n", "true or false"),
        ("bus,zones\n1,20-Oct\n", "'20-Oct' is a date"),
        ("bus,zones\n1,2030-10-20\n", "is a date"),
        ("bus,zones\n1,100\n", "not a list of zones"),
        ("bus;pmax\n1;1.234\n", "'1.234' is ambiguous.*write 1234 or 1.2340"),
        ('bus,pmax\n1,"1,234"\n', "ambiguous"),
        ("bus;pmax\n1;1,234\n2;0,5\n3;0.5\n", "ambiguous"),
        ("bus;zones\n1;900-1.100\n", "has '1.100', which is ambiguous"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=f"units.csv.*{message}"):
        read(text)


def test_workbook(tmp_path):
    rows = [["Units"], [], [None, "Bus", "Name", "Pmax", "Zones", "Controllable", "Note"]]
    rows += [[None, 1.0, 7, 1.234, "10,5-20", True, "=1/0"], [None, 2, "G", "2,5"]]
    path = save(tmp_path, about=[["Made for a course"]], data=rows)
    first = {"bus": 1, "name": "7", "p_max_mw": 1.234, "zones_mw": [[10.5, 20]], "controllable": True}
    assert read_units(path) == [
        (f"{path}, sheet 'data', row 4", first),
        (f"{path}, sheet 'data', row 5", {"bus": 2, "name": "G", "p_max_mw": 2.5}),
    ]


def test_choice_of_sheet(tmp_path):
    old, new = ([["bus", "pmax"], [1, p]] for p in (10, 20))
    assert read_units(save(tmp_path, old=old, Units=new))[0][1]["p_max_mw"] == 20
    with pytest.raises(InputError, match="name the right one 'units'"):
        read_units(save(tmp_path, old=old, new=new))


def test_merged_cells_apply_to_each_row(tmp_path):
    path = save(tmp_path, merge="B2:B3", data=[["bus", "pmax"], [1, 10], [2]])
    assert [entry["p_max_mw"] for _, entry in read_units(path)] == [10, 10]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (datetime.date(2030, 10, 20), "'2030-10-20.*is a date"),
        ("#DIV/0!", "'#DIV/0!' is a spreadsheet error"),
        ("=2*5", r"'=2\*5' is a formula with no stored result"),
        (True, "'True' is not a number"),
    ],
)
def test_unusable_cells(tmp_path, cell, message):
    with pytest.raises(InputError, match=f"units.xlsx, row 2, column 'pmax': {message}"):
        read_units(save(tmp_path, data=[["bus", "pmax"], [1, cell]]))


def test_formulas_give_their_stored_result(tmp_path):
    path = save(tmp_path, data=[["bus", "pmax", "pmin"], [1, "=2*5", '=""']])
    rewrite(path, b"<f>2*5</f>", b"<f>2*5</f><v>10</v>")
    rewrite(path, b'<c r="C2">', b'<c r="C2" t="str">')
    assert read_units(path)[0][1] == {"bus": 1, "p_max_mw": 10}
    rewrite(path, b"<v>10</v>", b"<v>0</v>")
    with pytest.raises(InputError, match="no stored result"):
        read_units(path)
    rewrite(path, b'fullCalcOnLoad="1"', b"")
    assert read_units(path)[0][1] == {"bus": 1, "p_max_mw": 0}


def test_workbook_limits_and_damage(tmp_path, monkeypatch):
    path = save(tmp_path, data=[["bus", "pmax"], [1, 2]])
    whole = path.read_bytes()
    rewrite(path, b"</sheetData>", b" " * 21_000_000 + b"</sheetData>")
    with pytest.raises(InputError, match="unpacks to 21.0 MB"):
        read_units(path)
    for data, message in ((whole[:-100], "not a readable"), (b"bus,pmax", "not an .xlsx"), (whole, "limit of 6 cells")):
        monkeypatch.setattr(workbook, "MAX_CELLS", 6)
        path.write_bytes(data)
        with pytest.raises(InputError, match=message):
            read_units(path)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.integers(0, len(TABLE)), st.integers(0, 5), st.text(',;."\n\t -e0159#|–٣²', max_size=6))
def test_edits_give_units_or_a_clean_error(tmp_path_factory, start, length, inserted):
    path = tmp_path_factory.getbasetemp() / "edited.csv"
    path.write_text(TABLE[:start] + inserted + TABLE[start + length :], encoding="utf-8")
    with suppress(InputError):
        assert all("bus" in entry for _, entry in read_units(path))
