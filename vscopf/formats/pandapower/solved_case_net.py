"""A solved study of a MATPOWER case as a pandapower net."""

import numpy as np
import pandas as pd

from vscopf.core.devices import ON_BRANCHES, Shunt
from vscopf.core.network import GENERATORS
from vscopf.core.points import Points
from vscopf.formats.matpower.to_case import updated_case, with_taps
from vscopf.formats.pandapower.case_to_net import case_to_net, electrical_columns
from vscopf.formats.pandapower.to_net import Bank, SolvedNet, new_bank, put
from vscopf.formats.solved import nodes_at


class SolvedCaseNet(SolvedNet):
    """Its net is converted from the study's case, by `case_to_net`."""

    def _build(self, point: Points) -> None:
        # The switched shunts get elements of their own, and any ratio but 1 makes a tapped branch a transformer.
        start = point._replace(susceptance=0 * point.susceptance, ratio=np.full_like(point.ratio, 1.1))
        regulating = [each.row for each in self.network.listed_regulators() if each.kind in ON_BRANCHES]
        case = updated_case(self.study, start, self._dispatched)
        self.net = net = case_to_net(case, self.network.branches["index"][regulating] - 1)
        self._stated = nodes_at(self.study, start)
        for table, elements in (self.units, GENERATORS), (self.branches, ("line", "trafo", "impedance")):
            case_row = (table["index"] - 1).where(table.element != "dcline", -1)
            for element in elements:
                index = pd.Series(net[element].index, net[element].case_row)
                rows = case_row.isin(index.index)
                table.loc[rows, "element"], table.loc[rows, "index"] = element, index[case_row[rows]].to_numpy()

    def _bank(self, shunt: Shunt) -> Bank:
        return new_bank(self.net, shunt)  # the case has lost the shunts that it replaces

    def _set_taps(self, ratios: np.ndarray) -> None:
        tapped = self.branches.loc[[tap.branch for tap in self.study.taps]]
        for element, rows in tapped.groupby("element"):
            case_rows = self.network.branches["index"][rows.index].to_numpy() - 1
            columns = electrical_columns(element, with_taps(self.network.source, self.study, ratios))
            put(self.net[element], rows["index"], **{name: each[case_rows] for name, each in columns.items()})
