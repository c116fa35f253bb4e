"""What makes a pandapower net unusable, and the settings in it that have no effect, each by element name."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError, listed, warn
from vscopf.formats.pandapower.net_units import column, in_service
from vscopf.formats.pandapower.regulators import tap_controllers
from vscopf.formats.pandapower.runpp import SOLVER_OPTIONS
from vscopf.formats.reading import MAX_BUSES

DOUBTS = "vscopf_doubts"  # an entry of a net
_UNSUPPORTED = {
    "DC grids or their converters": ("line_dc", "vsc", "vsc_stacked", "vsc_bipolar", "source_dc", "load_dc"),
    "series FACTS devices": ("tcsc",),
}
_NUMBERS = {
    "bus": ("vn_kv",),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "motor": ("pn_mech_mw", "cos_phi", "efficiency_percent", "loading_percent", "scaling"),
    "gen": ("p_mw", "vm_pu", "scaling"),
    "ext_grid": ("vm_pu", "va_degree"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    "xward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "r_ohm", "x_ohm", "vm_pu"),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
    "trafo3w": tuple(f"{name}_{w}_{unit}" for w in ("hv", "mv", "lv") for name, unit in (("sn", "mva"), ("vn", "kv"))),
    "dcline": ("p_mw", "loss_percent", "loss_mw", "vm_from_pu", "vm_to_pu"),
    "svc": (
        "x_l_ohm",
        "x_cvar_ohm",
        "set_vm_pu",
        *(f"{each}_angle_degree" for each in ("thyristor_firing", "min", "max")),
    ),
    "ssc": ("set_vm_pu",),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
}
_POSITIVE = {"vn_kv", "vm_pu", "vm_from_pu", "vm_to_pu", "length_km", "parallel", "sn_mva", "vn_hv_kv", "vn_lv_kv"}
_POSITIVE |= {"x_l_ohm", "set_vm_pu"}
_OPTIONAL_NUMBERS = (
    r"^((min|max)_(p_mw|q_(from_|to_)?mvar|vm_pu)|max_loading_percent|max_i_ka|angle_(min|max)_degree"
    r"|tap_(pos|min|max|neutral|step_percent|step_degree)|controllable|loading_by_power|q_per_p|rating_[bc]_mva"
    r"|const_[zi]_[pq]_percent)$"
)
_BUS_COLUMNS = {
    **{element: ["from_bus", "to_bus"] for element in ("line", "impedance", "dcline")},
    "trafo": ["hv_bus", "lv_bus"],
    "trafo3w": ["hv_bus", "mv_bus", "lv_bus"],
    "bus": [],
}
# The options that shape runpp's model, and so ours. The last three are refused if they would change anything.
_MODEL_OPTIONS = {
    *("calculate_voltage_angles", "trafo_model", "trafo_loading", "trafo3w_losses", "switch_rx_ratio"),
    *("consider_line_temperature", "neglect_open_switch_branches", "voltage_depend_loads", "distributed_slack", "tdpf"),
}


def refuse_bad_net(net: Any, origin: str) -> None:
    """Raise `InputError` on the first element that is faulty or that the engine does not model."""

    def refuse(element: str, rows: pd.DataFrame, problem: str, field: str | None = None) -> None:
        if len(rows):
            name = f" ({rows.name.iloc[0]!r})" if isinstance(rows.name.iloc[0], str) and rows.name.iloc[0] else ""
            value = f"{field} is {rows[field].iloc[0]}: " if field else ""
            more = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
            raise InputError(f"{origin}: {element} {rows.index[0]}{name}{more}: {value}{problem}")

    if len(net.bus) > MAX_BUSES:
        raise InputError(f"{origin}: {len(net.bus)} buses is over the limit of {MAX_BUSES}")
    for what, elements in _UNSUPPORTED.items():
        for element in elements:
            refuse(element, in_service(net, element), f"vscopf does not model {what}")
    for element, fields in _NUMBERS.items():
        if missing := {"in_service", "name", *fields} - set(net[element].columns):
            raise InputError(f"{origin}: the {element} table has no column '{min(missing)}'")
        refuse(element, net[element][net[element].index.duplicated()], "the index is used twice")
        refuse(element, net[element][net[element].in_service.isna()], "must be true or false", "in_service")
        table = in_service(net, element)
        for field in fields:
            values = pd.to_numeric(table[field], errors="coerce").to_numpy(float)
            refuse(element, table[~np.isfinite(values)], "must be a number", field)
            if field in _POSITIVE:
                refuse(element, table[values <= 0], "must be positive", field)
        for field in table.filter(regex=_OPTIONAL_NUMBERS):
            is_text = pd.to_numeric(table[field], errors="coerce").isna() | table[field].map(type).eq(str)
            refuse(element, table[is_text & table[field].notna()], "must be a number, or empty", field)
        for field in table.filter(_BUS_COLUMNS.get(element, ["bus"])):
            refuse(element, table[~table[field].isin(net.bus.index)], "there is no such bus", field)

    load, line, gen, svc, ssc = (in_service(net, element) for element in ("load", "line", "gen", "svc", "ssc"))
    for field in load.filter(regex="^const_[zi]_percent$"):
        refuse("load", load[load[field].fillna(0) != 0], "that is an old column; use pandapower.convert_format", field)
    for power in "pq":
        total = column(load, f"const_z_{power}_percent", 0) + column(load, f"const_i_{power}_percent", 0)
        refuse("load", load[total > 100], f"with const_i_{power}_percent, that is over 100", f"const_z_{power}_percent")
    refuse("svc", svc[svc.x_cvar_ohm >= 0], "must be negative", "x_cvar_ohm")
    refuse("svc", svc[svc.min_angle_degree > svc.max_angle_degree], "is above max_angle_degree", "min_angle_degree")
    refuse(
        "ssc", ssc[~ssc.controllable.astype(bool)], "that is a source behind an impedance; use an xward", "controllable"
    )
    refuse("line", line[(line.r_ohm_per_km == 0) & (line.x_ohm_per_km == 0)], "it has no impedance; use a switch")
    sgen = in_service(net, "sgen")
    unbounded = np.isfinite(column(sgen, "q_per_p", np.nan)) & ~(column(sgen, "min_p_mw", np.nan) < 0)
    refuse("sgen", sgen[unbounded], "that makes it a dispatchable load, which needs a negative min_p_mw", "q_per_p")
    if "reactive_capability_curve" in gen:
        refuse("gen", gen[gen.reactive_capability_curve.eq(True)], "vscopf does not model capability curves")
    for option in ("distributed_slack", "tdpf"):
        if net.user_pf_options.get(option):
            raise InputError(f"{origin}: user_pf_options sets {option}, which vscopf does not model")
    if not len(in_service(net, "ext_grid")) and not gen.slack.any():
        raise InputError(f"{origin}: there is no slack: no ext_grid, and no gen with slack=True, is in service")


def warn_of_idle_settings(net: Any, origin: str) -> None:
    """Name each setting that looks as if it changed the power flow, and does not."""

    def warn_of(element: str, rows: Any, problem: str) -> None:
        if len(rows):
            warn(f"{origin}: {element} {listed(rows)}: {problem}")

    others = in_service(net, "controller").index.difference(tap_controllers(net).index)
    warn_of("controller", others, "not run, as in plain runpp; taps and outputs are as stored")
    for element in "trafo", "trafo3w":
        table = in_service(net, element)
        for reason, ignored in _ignored_taps(table).items():
            warn_of(element, table.index[ignored], f"the tap position is ignored, as in runpp, because {reason}")

    options = {name: value for name, value in net.user_pf_options.items() if value}
    warn_of("user_pf_options", sorted(options.keys() - SOLVER_OPTIONS - _MODEL_OPTIONS), "not used by vscopf")
    for option, element, output in ("p", "gen", "p_mw"), ("p", "sgen", "p_mw"), ("q", "sgen", "q_mvar"):
        if f"enforce_{option}_lims" in options:
            table = in_service(net, element)
            low, high = column(table, f"min_{output}", -np.inf), column(table, f"max_{output}", np.inf)
            clipped = (table[output] < low) | (table[output] > high)
            if option == "q":
                clipped |= column(table, "reactive_capability_curve", 0) != 0
            warn_of(
                element, table.index[clipped], f"{output} is taken as stored, though enforce_{option}_lims limits it"
            )


def doubts_in(net: Any) -> tuple[str, ...]:
    """The doubts that a net carries, from the file that it was made of."""
    held = net.get(DOUBTS)
    return tuple(map(str, held)) if isinstance(held, list) else ()


def without_stranded_dc_lines(net: Any, supplied: pd.Index) -> Any:
    """A copy in which a DC line is out of service if either end is not `supplied`; None if there is no such line."""
    lines = in_service(net, "dcline")
    stranded = lines.index[lines.from_bus.isin(supplied) != lines.to_bus.isin(supplied)]
    if not len(stranded):
        return None
    problem = "one end is on a bus that is not supplied, so it counts as out of service; runpp keeps the other end"
    net = copy.deepcopy(net)
    net[DOUBTS] = [*doubts_in(net), f"dcline {listed(stranded)}: {problem}"]
    net.dcline.loc[stranded, "in_service"] = False
    return net


def _ignored_taps(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """By reason, the transformers that are off their neutral position while `runpp` takes them to be on it."""
    numbers = ("pos", "neutral", "step_percent", "step_degree")
    position, neutral, percent, degree = (column(table, f"tap_{name}", np.nan) for name in numbers)
    moved = (np.abs(position - np.nan_to_num(neutral)) > 0) & (column(table, "tap_dependency_table", 0) == 0)
    kind = table.get("tap_changer_type", pd.Series("Ratio", table.index))  # pandapower 2 had no such column
    return {
        "tap_changer_type is not set": moved & ~kind.isin(["Ratio", "Symmetrical", "Ideal"]).to_numpy(),
        "tap_side is not set": moved & ~table.tap_side.isin(["hv", "mv", "lv"]).to_numpy(),
        "tap_neutral or the tap's step is not set": moved & (np.isnan(neutral) | np.isnan(percent) & np.isnan(degree)),
        "it is at the star point and tap_step_degree is not set; set that to 0": (
            moved & (column(table, "tap_at_star_point", 0) != 0) & np.isnan(degree)
        ),
    }
