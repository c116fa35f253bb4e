"""Fields of a RAW file that bind only as the load grows, against closed forms on two buses."""

import numpy as np
import pytest
from cases import two_bus_margin
from planner_files import plus, write_raw
from scipy.optimize import brentq, minimize_scalar

import vscopf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, P, Q, KV = 0.25, 1.4, 0.4, 220
GRID = {
    "bus": f"1,'A',{KV},3\n2,'B',{KV},1",
    "load": f"2,'1',1,1,1,{100 * P},{100 * Q}",
    "gen": "1,'1',100,0,9999,-9999,1.0",
    "branch": f"1,2,'1',0,{X}",
}


def with_vsc(folder, mw, smax=0, imax=0):
    ends = f"1,1,2,200,1,0,0,0,0,0,1,150,-150\n2,2,1,{mw},1,0,0,0,{smax},{imax},1,150,-150"
    return vscopf.margin(write_raw(folder, plus(GRID, vsc=f"'V',1,1e-6\n{ends}")))


def largest_loading(p, q_at):
    """With p and q_at(voltage) injected at the load, whose voltage is at most its set point of 1."""

    def loading_at(v):
        def excess(k):
            return ((k * P - p) * X) ** 2 + ((k * Q - q_at(v)) * X + v**2) ** 2 - v**2

        return brentq(excess, 1, 9) - 1

    return -minimize_scalar(lambda v: -loading_at(v), bounds=(0.7, 1), options={"xatol": 1e-9}).fun


def test_a_converter_keeps_its_rating_in_mva(tmp_path):
    assert with_vsc(tmp_path, 60, smax=100).margin == pytest.approx(largest_loading(0.6, lambda v: 0.8), abs=1e-5)


@pytest.mark.parametrize("mw", [0, 20, 40])
def test_a_converters_current_is_kept_on_the_safe_side(tmp_path, mw):
    mva = np.sqrt(3) * KV * 0.25 / 100
    exact = largest_loading(mw / 100, lambda v: np.sqrt((mva * v) ** 2 - (mw / 100) ** 2))
    found = with_vsc(tmp_path, mw, imax=250)
    assert exact - 5e-3 < found.margin < exact + 1e-6
    assert "falls with the voltage, by its rated current" in repr(found)


@pytest.mark.parametrize(("table", "factor"), [("-10,1.0, 20,1.2, 40,1.7", 1.45), ("0.9,1.3, 1.1,1.1", 1.2)])
def test_a_correction_table_goes_by_angle_or_by_ratio(tmp_path, table, factor):
    shifter = "1,2,0,'1',1,1,1,0,0,2,'T',1\n0,0.15,100\n1,0,30,0,0,0,0,0,1.1,0.9,1.1,0.9,33,1\n1,0"
    path = write_raw(tmp_path, GRID | {"branch": None, "transformer": shifter, "correction": f"1, {table}"})
    assert vscopf.margin(path).margin == pytest.approx(two_bus_margin(100 * P, 100 * Q, 0.15 * factor), abs=1e-6)


def drawn_by_lcc(folder, ratio, taps):
    """At the rectifier of a line of 50 MW at 250 kV, which has no resistance and no overlap."""
    line = f"'L',1,0,50,250\n2,1,17,5,0,0,{KV},{ratio},1,{taps}\n1,1,25,15,0,0,{KV},1,1,1.5,0.5"
    network = vscopf.load_study(write_raw(folder, plus(GRID, dc=line))).network
    rectifier = network.units.set_index("end").loc["from"]
    return -rectifier.q_mvar, " ".join(network.notes)


def test_a_converter_whose_tap_cannot_move_fires_later(tmp_path):
    fixed, free = (drawn_by_lcc(tmp_path, 1.1, taps)[0] for taps in ("1,1", "1.5,0.5"))
    assert free == pytest.approx(50 * np.tan(np.radians(17)))
    assert fixed == pytest.approx(50 * np.tan(np.arccos(250 / (3 * np.sqrt(2) / np.pi * KV * 1.1))))


def test_a_dc_voltage_that_is_out_of_reach_gives_way(tmp_path):
    drawn, notes = drawn_by_lcc(tmp_path, 0.7, "1,1")
    assert drawn == pytest.approx(50 * np.tan(np.radians(5))) and "cannot reach its scheduled voltage" in notes


def test_a_load_is_in_its_own_area(tmp_path):
    def margin(bus_area, load_area):
        buses = f"1,'A',{KV},3\n2,'B',{KV},1,{bus_area}"
        path = write_raw(tmp_path, GRID | {"bus": buses, "load": f"2,'1',1,{load_area},1,80,20\n1,'1',1,2,1,80,20"})
        return vscopf.margin(path, stress={"sink": "area 2", "source": "slack"})

    assert margin(1, 2).margin == pytest.approx(two_bus_margin(80, 20, X), abs=1e-6)
    assert margin(2, 1).margin > 100  # only the load at the slack grows


def test_too_many_buses_are_refused_before_they_are_parsed(tmp_path):
    path = write_raw(tmp_path, GRID | {"bus": "\n".join(f"{n},'B',unreadable" for n in range(1, 200_011))})
    with pytest.raises(vscopf.InputError, match="200,000"):
        vscopf.load_study(path)


def test_a_unit_on_a_load_bus_stays_fixed_beside_a_converter(tmp_path):
    line = f"'L',1,0,20,250\n1,1,17,5,0,0,{KV},1,1,1.5,0.5\n2,1,25,15,0,0,{KV},1,1,1.5,0.5"
    margins = [
        vscopf.margin(write_raw(tmp_path, plus(GRID, dc=line, gen=f"2,'1',0,5,{limits},1.0"))).margin
        for limits in ("5,5", "90,-90")
    ]
    assert margins[0] == pytest.approx(margins[1], abs=1e-9)
