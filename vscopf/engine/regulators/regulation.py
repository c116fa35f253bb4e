"""Who holds which voltage, in the intact network and after an outage.

Plants, SVCs and STATCOMs are *fast*: they hold a set point, at the operating point too. Taps and stepped shunts are
*slow*: they sit on their steps at the operating point, and from there on hold the voltage that their bus had. A fast
regulator that cannot reach its bus holds its own instead, and a slow one stays where it is.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from vscopf.core.devices import COMPENSATORS, OF_A_CONVERTER, Regulator, Shunt, Tap
from vscopf.core.network import Network
from vscopf.core.outages import INTACT, Outage
from vscopf.core.study import Stress

if TYPE_CHECKING:
    from vscopf.engine.regulators.reach import ReactiveNetwork

PLANT, SVC, STATCOM, TAP_CHANGER, BANK = "plant", "svc", "statcom", "tap", "shunt"
FAST = (PLANT, SVC, STATCOM)
REGULATE = {"taps": TAP_CHANGER, "shunts": BANK}  # the words of the key `regulate`
NOUNS = {PLANT: "plant", **COMPENSATORS, TAP_CHANGER: "tap", BANK: "switched shunt"}
IDLE = -1  # in place of a held node
_WIDE = 1e3  # per unit: it stands in for an infinite range
# The most that a regulator may have to move for 1 pu at its bus: a ratio, and the voltage at its own node.
_MOST_RATIO, _MOST_VOLTAGE = 100.0, 1000.0


class Member(NamedTuple):
    """One regulator. Its setting is per unit; a tap's is its ratio over the one that the branch is built with."""

    kind: str
    node: int  # a tap's is that on its own side
    held: int  # the node that it is meant to hold
    low: float
    high: float
    percent: float = 0.0
    column: int = -1  # of `Regulation.taps` or `Regulation.shunts`


def is_meant_to_act(regulator: Regulator, network: Network) -> bool:
    """Whether the network has it hold the voltage of a bus in service, and gives it a range to do so."""
    has_range = regulator.low < regulator.high or regulator.kind == PLANT
    has_target = regulator.target_max > 0 or regulator.kind not in FAST
    is_on = regulator.enabled and regulator.holds == "voltage" and regulator.kind in NOUNS
    return is_on and has_range and has_target and regulator.held_bus in network.buses.index


def place_of(regulator: Regulator) -> tuple[str, int]:
    """Its kind, and its bus or the row of its branch."""
    return regulator.kind, regulator.row if regulator.kind == TAP_CHANGER else regulator.bus


def is_of_a_converter(regulator: Regulator) -> bool:
    """Whether it stands for the end of a DC line on its bus."""
    return regulator.kind == STATCOM and regulator.side == OF_A_CONVERTER


class Regulation:
    """Each field of `Member` is an array here, by regulator. The plants come first, by node.

    `taps` and `shunts` are the study's, and after them those that regulate without being its controls.
    """

    def __init__(
        self,
        network: Network,
        regulating: np.ndarray,
        taps: Sequence[Tap],
        shunts: Sequence[Shunt],
        stress: Stress,
    ) -> None:
        self._network = network
        self._regulating = regulating
        is_new_slack = np.isin(network.nodes.index, network.buses.node[list(stress.new_slacks)])
        self.free_slack = network.slack & ~is_new_slack & (not stress.slack_limits)  # by node: held without limits
        self.taps, self.shunts = list(taps), list(shunts)
        meant = [each for each in network.listed_regulators() if is_meant_to_act(each, network)]
        self._converters = {self._node_of(each.bus) for each in meant if is_of_a_converter(each)}
        members = [*self._plants(meant), *self._shunts(meant, (SVC, STATCOM))]
        if "taps" in stress.regulate:
            members += self._taps(meant)
        if "shunts" in stress.regulate:
            members += self._shunts(meant, (BANK,))
        self.kind, self.node, self.meant, self.low, self.high, self.percent, self.column = map(
            np.array, zip(*members, strict=True)
        )
        self.is_plant, self.is_tap = self.kind == PLANT, self.kind == TAP_CHANGER
        self.is_fast, self.has_range = np.isin(self.kind, FAST), self.low < self.high
        self.is_plain = bool(self.is_plant.all() and (self.meant == self.node).all())  # each plant holds its own bus
        self.has_slow = not self.is_fast.all()
        self._held: dict[Outage, np.ndarray] = {}
        self.sense = np.ones(len(members))  # -1 for a tap that lowers its bus's voltage as its ratio rises
        if self.is_tap.any():
            self._find_senses()

    def _node_of(self, bus: int) -> int:
        return int(self._network.buses.node.at[bus])

    def _plants(self, meant: list[Regulator]) -> Iterator[Member]:
        units, base = self._network.units, self._network.base_mva
        node, stated = units.node.to_numpy(), {self._node_of(each.bus): each for each in meant if each.kind == PLANT}
        limits = units.q_min_mvar.to_numpy(), units.q_max_mvar.to_numpy()
        low, high = (np.bincount(node, np.where(self._regulating, each / base, 0)) for each in limits)
        for at in np.unique(node[self._regulating | units.regulates.to_numpy(bool)]).tolist():
            plant = Member(PLANT, at, at, low[at], high[at])
            if at in stated and low[at] < high[at] and not self.free_slack[at]:
                plant = plant._replace(held=self._node_of(stated[at].held_bus), percent=stated[at].share_percent)
            yield plant

    def _shunts(self, meant: list[Regulator], kinds: tuple[str, ...]) -> Iterator[Member]:
        """The study's own at a bus take the place of the network's, which are otherwise changes from their size."""
        base, stated = self._network.base_mva, [each for each in meant if each.kind in kinds]
        for (bus, kind), first in {(each.bus, each.kind): each for each in reversed(stated)}.items():
            if kind == BANK and not any((each.bus, each.kind) == (bus, kind) for each in self.shunts):
                banks = [each for each in stated if each.bus == bus]
                low, high = np.sum([(each.low - each.setting, each.high - each.setting) for each in banks], axis=0)
                self.shunts.append(Shunt(bus, self._node_of(bus), min(low, 0.0), max(high, 0.0), 0, False))
            for column, shunt in enumerate(self.shunts):
                if (shunt.bus, shunt.kind) == (bus, kind):
                    held = self._node_of(first.held_bus)
                    yield Member(
                        kind, shunt.node, held, shunt.low / base, shunt.high / base, first.share_percent, column
                    )

    def _taps(self, meant: list[Regulator]) -> Iterator[Member]:
        for row, each in {each.row: each for each in meant if each.kind == TAP_CHANGER}.items():
            column = next((k for k, tap in enumerate(self.taps) if tap.branch == row), len(self.taps))
            if column == len(self.taps):
                low, high = min(each.low, each.setting), max(each.high, each.setting)
                self.taps.append(Tap(self._network.branch_labels[row], row, each.side, each.setting, low, high, 0))
            tap, held = self.taps[column], self._node_of(each.held_bus)
            node = self._network.ends[row, tap.side]
            yield Member(TAP_CHANGER, node, held, tap.low / tap.built, tap.high / tap.built, column=column)

    def _find_senses(self) -> None:
        """A higher ratio raises the voltage on the tap's own side, and lowers it on the other."""
        taps = np.flatnonzero(self.is_tap)
        self.sense[taps] = np.where(self.meant[taps] == self.node[taps], 1, -1)
        ends = self._network.ends[self._branches()[taps]]
        afar = taps[(ends != self.meant[taps, None]).all(axis=1)]  # those that hold neither of their ends
        if len(afar):
            model = self._model(INTACT, self._network.slack)
            self.sense[afar] = np.where(model.effects(self._pushes(model)[:, afar], self.meant[afar]) > 0, 1, -1)

    def _branches(self) -> np.ndarray:
        """By regulator: a tap's row of the branches, else -1."""
        return np.array([tap.branch for tap in self.taps] + [-1])[np.where(self.is_tap, self.column, -1)]

    def _susceptances(self) -> np.ndarray:
        across = self._network.admittance[:, 1]
        return np.abs(across) * np.where(self._network.branches.z.to_numpy(complex).imag < 0, -1, 1)

    def _model(self, case: Outage, firm: np.ndarray) -> "ReactiveNetwork":
        b = self._susceptances()
        b[list(case.branches)] = 0
        free = ~firm
        free[list(case.dead)] = False
        from vscopf.engine.regulators.reach import ReactiveNetwork

        return ReactiveNetwork(self._network.ends, b, free)

    def _pushes(self, model: "ReactiveNetwork") -> sp.csc_array:
        """(nodes, regulators): the reactive power of the most that each may be asked to move."""
        branches, count = self._branches(), len(self.node)
        of_taps = np.where(self.is_tap, _MOST_RATIO * self._susceptances()[branches], 0)
        own = np.where(self.is_tap, of_taps, _MOST_VOLTAGE * model.stiffness[self.node])
        other = np.where(self.is_tap, self._network.ends[branches].sum(axis=1) - self.node, 0)
        entries = np.r_[own, -of_taps], (np.r_[self.node, other], np.tile(np.arange(count), 2))
        return sp.csc_array(entries, (len(self._network.nodes), count))

    def weights(self, held: np.ndarray) -> np.ndarray:
        """By regulator: its share of the demand at its node in `held`, times its `sense`.

        They share by the percentages if each has one, or else by their ranges. Taps move by equal amounts.
        """
        group = held + 1  # so that IDLE can be counted too
        ranges = np.minimum(self.high - self.low, _WIDE)
        unstated = np.bincount(group, self.has_range & ~(self.percent > 0))[group] > 0
        size = np.select([~self.has_range, self.is_tap, unstated], [0.0, 1.0, ranges], self.percent)
        alone = ~self.has_range | (held == IDLE)
        return self.sense * np.divide(size, np.bincount(group, size)[group], out=np.ones(len(size)), where=~alone)

    def sharing(self, held: np.ndarray) -> np.ndarray:
        """By regulator, bool: those that hold their node in `held` together with another."""
        able = self.has_range & (held != IDLE)
        return able & (np.bincount(held + 1, able)[held + 1] > 1)

    @property
    def has_sharing(self) -> bool:
        """Whether several regulators hold one node in the intact network."""
        return bool(self.sharing(self.held()).any())

    def held(self, case: Outage = INTACT) -> np.ndarray:
        """By regulator: the node that it holds in a case, or IDLE."""
        if case not in self._held:
            held = self.meant.copy() if case == INTACT else self.held().copy()
            if case.units or case.dead:
                running = np.delete(self._network.units.node.to_numpy(), list(case.units))
                held[np.isin(self.node, case.dead) | (self.is_plant & ~np.isin(self.node, running))] = IDLE
                held[self.lost_converters(case)] = IDLE
            if not self.is_plain:
                held[self.is_tap & np.isin(self._branches(), case.branches)] = IDLE
                while giving_up := self._giving_up(case, held):
                    held[giving_up] = np.where(self.is_fast, self.node, IDLE)[giving_up]
            self._held[case] = held
        return self._held[case]

    def lost_converters(self, case: Outage) -> np.ndarray:
        """By regulator, bool: the STATCOMs that stand for the ends of a DC line that is lost."""
        if not (case.units and self._converters):
            return np.zeros(len(self.node), bool)
        lost = self._network.units.iloc[list(case.units)]
        return (self.kind == STATCOM) & np.isin(self.node, list(self._converters & set(lost.node[lost.end != ""])))

    def _giving_up(self, case: Outage, held: np.ndarray) -> list[int]:
        """Some of the regulators that cannot hold these nodes. Once they have given up, others may have to."""
        network = self._network
        nodes = np.arange(len(network.nodes))
        references = network.slack
        if case.slacks:
            references = np.isin(nodes, network.units.node.to_numpy()[list(case.slacks)])
        own_slacks = references & self.free_slack  # whose voltage is fixed, unlike that of a new slack
        acting = self.has_range & (held != IDLE)
        local = acting & self.is_fast & (held == self.node)  # these can always hold their node

        has_no_node_to_hold = self._outranked(acting, held) | own_slacks[held] | np.isin(held, case.dead)
        blocked = acting & ~local & has_no_node_to_hold
        if blocked.any():
            return np.flatnonzero(blocked).tolist()

        remote = acting & ~np.isin(held, held[local])
        firm = own_slacks | np.isin(nodes, held[local])
        if failing := self._out_of_reach(case, held, remote, firm):
            return failing

        # A tap needs a firm voltage behind it, so it must also work once every other regulator has run out.
        taps = acting & self.is_tap & ~references[held]
        return self._out_of_reach(case, held, taps, firm=references)

    def _outranked(self, acting: np.ndarray, held: np.ndarray) -> np.ndarray:
        """By regulator, bool. At one node a fast regulator goes before a tap, and a tap before a stepped shunt."""
        by_a_fast_one = ~self.is_fast & np.isin(held, held[acting & self.is_fast])
        by_a_tap = (self.kind == BANK) & np.isin(held, held[acting & self.is_tap])
        return by_a_fast_one | by_a_tap

    def _out_of_reach(self, case: Outage, held: np.ndarray, tested: np.ndarray, firm: np.ndarray) -> list[int]:
        """Some of the `tested` regulators that cannot move their nodes, while the `firm` nodes keep their voltage."""
        rows = np.flatnonzero(tested)
        if not len(rows):
            return []
        model = self._model(case, firm)
        pushes = self._pushes(model)[:, rows] @ sp.diags_array(self.sense[rows])
        weights = np.abs(self.weights(held)[rows])
        return rows[model.out_of_reach(pushes, held[rows], weights, thorough=case == INTACT)].tolist()

    def label(self, k: int) -> str:
        """Such as 'SVC at bus 14' or 'tap 4-7'."""
        if self.is_tap[k]:
            return f"tap {self.taps[self.column[k]].label}"
        return f"{NOUNS[self.kind[k]]} at bus {self._network.nodes.label.iat[self.node[k]]}"

    def not_holding(self, fast: bool) -> list[str]:
        """The labels of the fast or of the slow regulators that cannot hold the bus that they are meant to."""
        elsewhere = self.held() != self.meant
        return [self.label(int(k)) for k in np.flatnonzero(elsewhere & (self.is_fast == fast))]
