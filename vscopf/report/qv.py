"""A QV curve in words."""

import numpy as np

from vscopf._util.display import Page
from vscopf.core.outages import INTACT

NO_QV_CURVE = "no power flow was found with the bus held at any voltage"


def qv_page(bus: int, outage: str, reserve_mvar: float, critical_vm_pu: float, stop: str, least_mvar: float) -> Page:
    """The arguments are those of `QVCurve`, and the least reactive power anywhere on its curve."""
    where = f"Bus {bus}" if outage == INTACT.label else f"Bus {bus}, without {outage},"
    if np.isnan(reserve_mvar):
        return Page([f"{where} has a reserve that is unknown: {stop}."])
    bottom = f"its QV curve's bottom is at {critical_vm_pu:.4f} pu ({stop})"
    if reserve_mvar < 0:
        return Page([f"{where} needs {-reserve_mvar:.6g} MVAr of support for a power flow to exist: {bottom}."])
    lines = [f"{where} has a reserve of {reserve_mvar:.6g} MVAr: {bottom}."]
    if least_mvar < -(1 + 1e-4) * reserve_mvar:
        lines.append("The curve turns down again further on, but the network collapses before it gets there.")
    return Page(lines)
