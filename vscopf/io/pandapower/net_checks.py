"""What makes a pandapower net unusable, each refused by element name."""

from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf.io.matpower.case import MAX_BUSES

_UNSUPPORTED = {
    "DC equipment": ("dcline", "line_dc", "vsc", "vsc_stacked", "vsc_bipolar", "source_dc", "load_dc"),
    "FACTS devices": ("svc", "tcsc", "ssc"),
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
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
}
_POSITIVE = {"vn_kv", "vm_pu", "length_km", "parallel", "sn_mva", "vn_hv_kv", "vn_lv_kv"}


def _in_service(net: Any, element: str) -> pd.DataFrame:
    table = net.get(element, pd.DataFrame({"in_service": []}))
    return table[table.in_service.astype(bool)]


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
            refuse(element, _in_service(net, element), f"vscopf does not model {what}")
    for element, fields in _NUMBERS.items():
        if missing := {"in_service", "name", *fields} - set(net[element].columns):
            raise InputError(f"{origin}: the {element} table has no column '{min(missing)}'")
        refuse(element, net[element][net[element].index.duplicated()], "the index is used twice")
        refuse(element, net[element][net[element].in_service.isna()], "must be true or false", "in_service")
        table = _in_service(net, element)
        for field in fields:
            values = pd.to_numeric(table[field], errors="coerce").to_numpy(float)
            refuse(element, table[~np.isfinite(values)], "must be a number", field)
            if field in _POSITIVE:
                refuse(element, table[values <= 0], "must be positive", field)
        for field in table.filter(regex=r"^(\w+_)?bus$"):
            refuse(element, table[~table[field].isin(net.bus.index)], "there is no such bus", field)

    load, line, gen = (_in_service(net, element) for element in ("load", "line", "gen"))
    for field in load.filter(regex="^const_"):
        refuse("load", load[load[field].fillna(0) != 0], "vscopf does not model voltage-dependent loads", field)
    refuse("line", line[(line.r_ohm_per_km == 0) & (line.x_ohm_per_km == 0)], "it has no impedance; use a switch")
    if "reactive_capability_curve" in gen:
        refuse("gen", gen[gen.reactive_capability_curve.eq(True)], "vscopf does not model capability curves")
    for option in ("distributed_slack", "tdpf"):
        if net.user_pf_options.get(option):
            raise InputError(f"{origin}: user_pf_options sets {option}, which vscopf does not model")
    if not len(_in_service(net, "ext_grid")) and not gen.slack.any():
        raise InputError(f"{origin}: there is no slack: no ext_grid, and no gen with slack=True, is in service")
