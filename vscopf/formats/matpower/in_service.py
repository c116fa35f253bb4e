"""Taking elements of a MATPOWER case out of service."""

import copy

import numpy as np

from vscopf.core.network import Network
from vscopf.formats.matpower import case as mp
from vscopf.formats.matpower.case import Case


def case_without(case: Case, whole: Network, rest: Network) -> Case:
    """A copy of the case of the `whole` network, in which only the `rest` is in service."""
    own_shunts, case = mp.bus_shunts(case), copy.deepcopy(case)
    case.branch[np.setdiff1d(whole.branches["index"], rest.branches["index"]) - 1, mp.BR_STATUS] = 0
    for element, table, status in ("gen", case.gen, mp.GEN_STATUS), ("dcline", case.table("dcline"), mp.DC_STATUS):
        before, after = (each.units["index"][each.units.element == element] for each in (whole, rest))
        table[np.setdiff1d(before, after) - 1, status] = 0

    kind, numbers = case.bus[:, mp.BUS_TYPE], case.bus[:, mp.BUS_I]  # views
    kind[np.isin(numbers, whole.units.bus[whole.units.slack])] = mp.PV
    kind[np.isin(numbers, rest.units.bus[rest.units.slack])] = mp.REF
    kind[np.isin(numbers, whole.buses.index.difference(rest.buses.index))] = mp.ISOLATED
    case.bus[:, [mp.GS, mp.BS]] = own_shunts + mp.end_shunts_by_bus(case)
    return case
