"""RAW text as people and programs save it."""

import re
import warnings

import numpy as np
import pytest
from cases import examples, two_bus_margin
from hypothesis import given, settings
from hypothesis import strategies as st
from planner_files import THREE_BUSES, TWO_BUSES, plus, raw_text, write_raw

import vscopf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RATES = "150,160,170" + ",0" * 9
OLD_BUSES = "1,'A',230,3,0,0,1,1,1.02,0,1\n2,'B',230,2,0,0,1,1,1.01,-2.7864,1\n3,'C',110,1,0,-5,1,1,0.96979,-8.5756,1"
# The three buses with a reactor, which a bank cancels, and with a tap changer.
UP_TO_33 = {"transformer": "2,3,0,'1',1,1,1,0,0,2,'T',1\n0.004,0.1\n1,0,0,150,160,170,1,3,1.05,0.95,1.02,0.9,11\n1"}
FROM_34 = {
    "settings": 'GENERAL, THRSHZ=0.0001, PQBRAK=0.7\nRATING, 1, "RATE1 ", "RATING SET 1"',
    "branch": "@! I, J\n1,2,'1',0.01,0.1,0.02,'',200,210,220,230,240,250,260",
    "transformer": f"2,3,0,'1',1,1,1,0,0,2,'T',1\n0.004,0.1\n1,0,0,{RATES},1,3,1.05,0.95,1.02,0.9,11\n1",
    "shunt": "3,'1',1,0,-5",
    "bank": "3,1,0,1,1.05,0.9,0,100,' ',5,4,5",
}
REVISIONS = {
    29: UP_TO_33 | {"bus": OLD_BUSES, "bank": "3,1,1.05,0.9,0,' ',5,4,5"},
    30: UP_TO_33 | {"bus": OLD_BUSES, "bank": "3,1,1.05,0.9,0,100,' ',5,4,5"},
    31: UP_TO_33 | {"shunt": "3,'1',1,0,-5", "bank": "3,1,1.05,0.9,0,100,,5,4,5"},
    32: UP_TO_33 | {"shunt": "3,'1',1,0,-5", "bank": FROM_34["bank"]},
    33: UP_TO_33 | {"shunt": "3,'1',1,0,-5", "bank": FROM_34["bank"]},
    34: FROM_34,
    35: FROM_34
    | {
        "gen": "1,'1',50,0,9999,-9999,1.02\n2,'1',50,0,80,-80,1.01,0,0,100,0,1,0,0,1,1,100,200,0,0",
        "transformer": FROM_34["transformer"].replace("1,3,1.05", "1,3,0,1.05"),
        "bank": "3,'1',1,0,1,1.05,0.9,0,0,100,' ',5,1,4,5,0,2,50",
    },
}


def opened(folder, text, name="grid.raw", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return vscopf.load_study(folder / name)


@pytest.mark.parametrize(
    ("revision", "header"),
    [*((each, None) for each in REVISIONS), (29, "0, 100"), (30, "0 100 / PSS/E-33"), (33, "0,100")],
)
def test_every_revision_gives_the_same_network(tmp_path, revision, header):
    study = vscopf.load_study(write_raw(tmp_path, THREE_BUSES | REVISIONS[revision], revision=revision, header=header))
    network = study.network
    assert vscopf.margin(study).margin == pytest.approx(1.320, abs=5e-4)
    assert network.branches[["rating_mva", "rating_c_mva"]].to_numpy().tolist() == [[200, 220], [150, 170]]
    assert network.units.p_max_mw.tolist() == [9999, 200]
    ranges = network.regulators[["kind", "held_bus", "low", "high", "setting", "positions"]].to_numpy().tolist()
    assert ranges == [["tap", 3, 0.95, 1.05, 1, 11], ["shunt", 3, 0, 20, 5, 5]]


def test_a_file_of_revision_35_may_lack_its_section_of_switches(tmp_path):
    text = raw_text(THREE_BUSES | REVISIONS[35], 35).replace("260\n0\n0\n", "260\n0\n")
    assert vscopf.margin(opened(tmp_path, text)).margin == pytest.approx(1.320, abs=5e-4)


def test_a_field_that_is_left_out_has_the_formats_default(tmp_path):
    """With limits of ±9999 the plant holds its voltage to the end, which PowSyBl puts at 2.404."""
    solved = "1,'A',230,3,,,,1.02\n2,'B',230,2,,,,0.971,-2.683\n3,'C',110,,,,,0.92854,-8.9742"
    path = write_raw(tmp_path, THREE_BUSES | {"bus": solved, "gen": "1,,50,,,,1.02\n2,'1',50,0,,,0.971"})
    assert vscopf.margin(path).margin == pytest.approx(2.404, abs=5e-4)


AS_SAVED = {
    "Windows": lambda text: text.replace("\n", "\r\n"),
    "classic Mac": lambda text: text.replace("\n", "\r"),
    "blanks": lambda text: text.replace(",", " "),
    "tabs": lambda text: text.replace(",", ",\t"),
    "double quotes": lambda text: text.replace("'", '"'),
    "lower case": lambda text: text.replace("Q\n", "q\n"),
    "Fortran": lambda text: text.replace("0.2,", ".2D0,"),
    "a metered end": lambda text: text.replace("101,205", "101,-205"),
    "misleading comments": lambda text: text.replace("\n0\n", "\n0 / BEGIN NON-TRANSFORMER BRANCH DATA, 'it's\n"),
    "blank lines": lambda text: "\n" + text.replace("\n0\n", "\n\n0\n"),
    "an early Q": lambda text: text.rstrip("0Q\n") + "0\nQ",
    "no Q": lambda text: text.removesuffix("Q\n"),
}


@pytest.mark.parametrize(("change", "encoding"), [*((name, "utf-8") for name in AS_SAVED), ("Windows", "utf-16")])
def test_a_solved_file_opens_quietly_however_it_is_saved(tmp_path, change, encoding):
    found = vscopf.margin(opened(tmp_path, AS_SAVED[change](raw_text(TWO_BUSES)), "GRID.RAW", encoding))
    assert found.margin == pytest.approx(two_bus_margin(), abs=1e-6)
    assert found.voltages.name.to_dict() == {101: "NORTH", 205: "MÜHLE"}


def test_a_name_may_hold_separators(tmp_path):
    study = opened(tmp_path, raw_text(TWO_BUSES).replace("NORTH", "ST JOHN'S, 1/2"))
    assert study.network.buses.name[101] == "ST JOHN'S, 1/2"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",", ";", "not a RAW file"),
        ("0.2,", "0.2x,", r"line 13: branch: X is 0.2x; expected a number"),
        ("0,0.2,0,100,110,120", "0", "line 13: branch: X is missing"),
        ("101,205", "101,206", "branch: J is 206; there is no such bus"),
        ("110,3", "110,5", "bus: IDE is 5; expected 1 to 4"),
        ("205,'M", "101,'M", "an earlier bus has the same number"),
        ("100.0, 33", "100.0, 36", "REV is 36; vscopf reads revisions 29 to 35"),
        ("100.0, 33", "100.0, 34", "generator: |branch: "),
        ("0, 100.0, 33, 0, 0, 50.0\nA test\n\n", "0 100\n\n\n1,3,0,0,0,0,1,1.0,0,'A',110,1\n", "a revision before 29"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, message):
    with pytest.raises(vscopf.InputError, match=f"grid.raw.*({message})"):
        opened(tmp_path, raw_text(TWO_BUSES).replace(old, new))


def test_a_file_that_is_cut_anywhere_is_refused_or_doubted(tmp_path):
    text = raw_text(THREE_BUSES | REVISIONS[33])
    for end in range(0, text.index("5,4,5") + 6, 3):
        with pytest.raises((vscopf.InputError, UserWarning)):
            opened(tmp_path, text[:end])


EVERYTHING = plus(
    THREE_BUSES | REVISIONS[34],
    bus="4,'D',20,1\n5,'E',110,1",
    load="4,'1',1,1,1,5,1,2,1,3,-1,1,1,0,1,0.5,1",
    switch="3,5,'1',0.0001",
    transformer=f"2,3,4,'1',2,3,2,9000,0.01,2,'T3',1\n9e4,0.1,50,9e4,0.1,50,9e4,0.1,50\n230,0,0,{RATES},3,0,30,-30,9,0,33,1\n110\n20",
    area="1,1,0,10,'ALL'",
    dc="'D',1,5,20,100,0,0\n1,2,90,18,0.01,0.5,110,0.4,1\n3,2,90,18,0.01,0.5,110,0.4,1",
    vsc="'V',1,1\n2,1,1,100,1.01,50,1,0\n3,2,2,5,0.95",
    correction="1,-30,1.1,0,30,1.2,0,0,0,0",
    mtdc="'M',1,1,0,1\n4,2\n1,4",
    zone="1,'ONE'",
    facts="'F',3,4,1,1,1,1,20",
    gne="'G','MODEL',1,3,2,1,0\n0,1,3\n0,0.5\n0",
    motor="4,'1',1,1,2,1,1,1,1,1,1,20,1,0.5",
    substation="1,'S'\n1,'N',3,1\n2,'N',3,1\n0\n1,2,'1','B',2,0\n0\n3,1,'L','1'\n3,2,'F','1'\n0",
)
PIECES = [
    "",
    "0",
    "1",
    "-1",
    "2",
    "3",
    "4",
    "1e14",
    "1e-14",
    "1e999",
    "nan",
    "'",
    "'x'",
    ",",
    "\n",
    "\n0\n",
    "Q",
    "/",
    "é",
]


@settings(max_examples=examples(150))
@given(
    st.lists(st.tuples(st.integers(0, 10_000), st.sampled_from(PIECES)), max_size=4), st.randoms(use_true_random=False)
)
def test_any_mutation_gives_a_network_or_a_message(tmp_path_factory, changes, random):
    tokens = re.split(r"([,\n])", raw_text(EVERYTHING, 34))
    for _, piece in changes:
        tokens[random.randrange(len(tokens))] = piece
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        try:
            network = opened(tmp_path_factory.getbasetemp(), "".join(tokens)).network
        except vscopf.InputError as error:
            assert changes and "grid.raw" in str(error)
        else:
            assert np.isfinite(network.admittance).all() and np.isfinite(network.nodes.load_mw).all()
