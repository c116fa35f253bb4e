"""Each kind of regulator, dependent loads and a floor, against closed forms. Per unit, on a source of 1 pu."""

import numpy as np
import pytest
from cases import bus, case, gen, line, stock, two_bus, two_bus_margin
from scipy.optimize import brentq, minimize_scalar

import vscopf

X, X_PLANT = 0.2, 0.1
P, Q = 0.5, -0.2  # a leading load, so the voltage first rises with it and then falls
SLOW = {"regulate": ["taps", "shunts"]}


def support(loading, v):
    """The reactive power that holds the load's bus at v."""
    return Q * (1 + loading) + (v**2 - np.sqrt(v**2 - (P * X * (1 + loading)) ** 2)) / X


def voltage(loading):
    """Without support."""
    half = 0.5 - Q * X * (1 + loading)
    return np.sqrt(half + np.sqrt(half**2 - (X * (1 + loading)) ** 2 * (P**2 + Q**2)))


def nose(supplied):
    """The largest loading at which the support is `supplied(v)`, for any v."""

    def loading(v):
        return brentq(lambda each: support(each, v) - supplied(v), 1, v / (P * X) - 1 - 1e-12)

    return -minimize_scalar(lambda v: -loading(v), bounds=(0.7, 1.03), options={"xatol": 1e-8}).fun


def from_afar(q, v):
    """What arrives of a plant's output q, at a bus with the voltage v."""
    return (np.sqrt(v**4 + 4 * X_PLANT * q * v**2) - v**2) / (2 * X_PLANT)


V0 = voltage(0)
SIZE = {"bus": 2, "min_mvar": -5, "max_mvar": 10}
SUPPLIES = {  # at a setting and a voltage
    "svc": (SIZE | {"vm_pu": V0}, lambda b, v: b * v**2),
    "statcom": (SIZE | {"vm_pu": V0}, lambda i, v: i * v),
    "shunt": (SIZE, lambda b, v: b * v**2),
    "plant": ({"bus": 3, "holds": 2, "vm_pu": V0}, from_afar),
}


@pytest.mark.parametrize("kind", SUPPLIES)
def test_each_lets_go_takes_hold_again_and_runs_out_where_it_should(kind):
    keys, supplied = SUPPLIES[kind]
    buses, lines = [bus(1, 3), bus(2, 1, 100 * P, 100 * Q), bus(3, 2)], [line(1, 2, X), line(3, 2, X_PLANT)]
    network = case(buses, [gen(1), *[gen(3, q=(-5, 10))] * (kind == "plant")], lines)
    found = vscopf.margin(vscopf.load_study(network, regulators=[{"kind": kind} | keys], stress=SLOW))

    def reaching(setting, first, last):
        return brentq(lambda loading: support(loading, V0) - supplied(setting, V0), first, last)

    expected = [reaching(-0.05, 0, 3), reaching(-0.05, 3, 7), reaching(0.1, 3, 8)]
    assert found.events.loading.tolist() == pytest.approx(expected, abs=1e-5)
    first, last = ("Qmin", "Qmax") if kind == "plant" else ("lower limit", "upper limit")
    assert all(map(str.endswith, found.events.event, (first, "regains voltage control", last)))
    assert found.margin == pytest.approx(nose(lambda v: supplied(0.1, v)), abs=1e-6)


@pytest.mark.parametrize(("branch", "limits"), [("2-1", ["lower", "upper"]), ("1-2", ["upper", "lower"])])
def test_a_tap_does_so_on_either_side(branch, limits):
    tap = {"kind": "tap", "branch": branch, "holds": 2, "min": 0.99, "max": 1.02}
    if branch == "1-2":
        tap |= {"min": 1 / 1.02, "max": 1 / 0.99}
    found = vscopf.margin(vscopf.load_study(two_bus(100 * P, 100 * Q), regulators=[tap], stress=SLOW))

    def held(loading, rise):
        """The load's voltage, with the tap raising it by this factor."""
        return rise * voltage(loading if branch == "2-1" else (1 + loading) / rise**2 - 1)

    spans = (0.99, 0, 1.8), (0.99, 1.8, 5.5), (1.02, 3, 6)
    expected = [brentq(lambda each, rise: held(each, rise) - V0, *span, args=rise) for rise, *span in spans]
    assert found.events.loading.tolist() == pytest.approx(expected, abs=1e-5)
    first, last = (f"tap 1-2 reaches its {each} limit" for each in limits)
    assert found.events.event.tolist() == [first, "tap 1-2 regains voltage control", last]
    assert found.margin == pytest.approx(two_bus_margin(100 * P, 100 * Q, v=1 if branch == "2-1" else 1.02), abs=1e-6)


def test_two_that_share_a_bus_run_out_one_after_the_other():
    both = [{"kind": kind, "bus": 2, "vm_pu": V0, "min_mvar": -99, "max_mvar": 10} for kind in ("svc", "statcom")]
    both = [each | {"share_percent": percent} for each, percent in zip(both, (80, 20), strict=True)]
    found = vscopf.margin(vscopf.load_study(two_bus(100 * P, 100 * Q), regulators=both))
    supplied = 0.1 * V0**2 + 0.025 * V0, 0.1 * V0**2 + 0.1 * V0
    expected = [brentq(lambda each: support(each, V0) - q, 3, 8) for q in supplied]  # noqa: B023
    assert found.events.loading.tolist() == pytest.approx(expected, abs=1e-5)
    assert [each.split()[0] for each in found.events.event] == ["SVC", "STATCOM"]
    assert found.margin == pytest.approx(nose(lambda v: 0.1 * v**2 + 0.1 * v), abs=1e-6)


def test_a_load_of_constant_impedance_never_collapses():
    keys = {"loads": [{"impedance_percent": 100}], "stress": {"loads": "voltage-dependent", "vm_min": 0.8}}
    found = vscopf.margin(vscopf.load_study(two_bus(50, 0), **keys))
    conductance = np.sqrt(1 / 0.8**2 - 1) / X
    assert (found.stop, found.margin) == ("voltage", pytest.approx(conductance / 0.5 - 1, abs=1e-6))
    assert found.collapse_load_mw == pytest.approx(100 * conductance * 0.8**2, abs=1e-3)
    assert found.margin_mw == pytest.approx(found.collapse_load_mw - 50 / (1 + (0.5 * X) ** 2), abs=1e-6)
    with pytest.warns(UserWarning, match="can overstate the margin"):
        study = vscopf.load_study(two_bus(50, 0), loads=keys["loads"], stress={"loads": "voltage-dependent"})
    assert vscopf.margin(study).stop == "voltage"


@pytest.mark.parametrize("vm_min", [0.9, 0.96])
def test_a_floor_is_located_also_below_todays_load(vm_min):
    found = vscopf.margin(vscopf.load_study(two_bus(50, 20), stress={"vm_min": vm_min}))
    size = max(np.roots([X**2 * (0.5**2 + 0.2**2), 2 * 0.2 * X * vm_min**2, vm_min**4 - vm_min**2]))
    assert (found.stop, found.margin) == ("voltage", pytest.approx(size - 1, abs=1e-6))


def test_a_floor_that_no_load_meets_is_said_to_be_that():
    found = vscopf.margin(vscopf.load_study(two_bus(v=0.95), stress={"vm_min": 0.97}))
    assert (found.margin, found.stop) == (-1, "voltage") and "below the lowest voltage" in found.summary()[0]


# From an independent tracer. PowSyBl agrees on the loads that depend on voltage.
V14 = 1.03552995
ZIP = [{"current_percent": 10, "impedance_percent": 10}]
TAPS = [{"kind": "tap", "branch": f"4-{end}", "holds": end, "min": 0.9, "max": 1.1} for end in (7, 9)]
REMOTE = [
    {"kind": "plant", "bus": at, "holds": held, "vm_pu": v} for at, held, v in ((2, 8, 1.02576937), (3, 6, 1.03235295))
]


@pytest.mark.parametrize(
    ("name", "keys", "margin"),
    [
        ("case9", {"regulators": REMOTE}, 1.783244),
        (
            "case14",
            {"regulators": [{"kind": "svc", "bus": 14, "vm_pu": V14, "min_mvar": -50, "max_mvar": 50}]},
            0.890229,
        ),
        (
            "case14",
            {"regulators": [{"kind": "statcom", "bus": 14, "vm_pu": V14, "min_mvar": -50, "max_mvar": 50}]},
            0.924116,
        ),
        ("case14", {"regulators": TAPS}, 0.777995),
        ("case14", {"regulators": TAPS, "stress": {"regulate": ["taps"]}}, 0.811007),
        ("case14", {"loads": ZIP, "stress": {"loads": "voltage-dependent", "vm_min": 0.1}}, 0.948394),
        ("case14", {"loads": ZIP, "stress": {"loads": "voltage-dependent", "vm_min": 0.9}}, 0.551670),
    ],
)
def test_reference_margins(name, keys, margin):
    assert vscopf.margin(vscopf.load_study(stock(name), **keys)).margin == pytest.approx(margin, abs=2e-6)
