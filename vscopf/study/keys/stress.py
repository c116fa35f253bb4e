"""A study's [stress]."""

from typing import Any

import numpy as np

from vscopf._util.errors import listed, suggest, warn
from vscopf.core.network import LOAD_SHARES, Network
from vscopf.core.study import Stress, StudyData
from vscopf.engine.regulators.regulation import NOUNS, REGULATE, is_meant_to_act
from vscopf.study.keys.fields import Fields

STRESS_KEYS = ("sink", "source", "share", "regulate", "loads", "vm_min", "slack_limits")
_TRANSFER = STRESS_KEYS[:3]
_PLACES = 'an area, a zone or a list of buses, such as "area 2", "zone 1", [3, 4] or "all"'
_OVERSTATED = (
    "The loads fall with the voltage, and nothing restores them, which can overstate the margin many times. "
    'Give [stress] a vm_min, or regulate = ["taps"].'
)


def read_stress(fields: Fields, network: Network) -> Stress:
    """The study's [stress], or the defaults if it has no such table."""
    if "stress" not in fields:
        return Stress()
    given = Fields(fields.table["stress"], f"{fields.where}: stress", STRESS_KEYS)
    vm_min = given.number("vm_min", 0)
    if not 0 <= vm_min < 1:
        given.refuse("vm_min", "must be from 0 to below 1; it is in per unit")
    regulate = given.get("regulate", (str, list, tuple), 'a list such as ["taps", "shunts"]', ())
    words = [str(word).strip().lower() for word in ([regulate] if isinstance(regulate, str) else regulate)]
    for word in (word for word in words if word not in REGULATE):
        given.refuse("regulate", f"is not known; {suggest(word, REGULATE)}")
    dependent = given.choice("loads", "constant", "voltage-dependent") != "constant"
    share = given.choice("share", "output", "headroom")
    slack_limits = given.get("slack_limits", bool, "true or false", False)
    stress = Stress(None, None, share, tuple(words), dependent, vm_min, bool(given.table), slack_limits)
    transfer = [key for key in _TRANSFER if key in given]
    if not transfer:
        return stress
    if fields.table.get("growth"):
        given.refuse(transfer[0], "cannot be given as well as [[growth]], which says the same in another way")

    sink, node = _nodes(given, "sink", network), network.units.node.to_numpy()
    dispatchable = network.units.p_min_mw[network.is_load & sink[node]].sum()
    if not network.nodes.load_mw[sink].sum() - dispatchable > 0:
        given.refuse("sink" if "sink" in given else transfer[0], "has no load to grow")
    if str(given.table.get("source")).strip().lower() == "slack":
        return stress._replace(sink=sink, source=network.units.slack.to_numpy(bool))
    source = _nodes(given, "source", network)[node] & network.is_generator
    if not source.any():
        given.refuse("source", "has no generator in service")
    return stress._replace(sink=sink, source=source)


def _nodes(given: Fields, key: str, network: Network) -> np.ndarray:
    """(nodes,) bool. A sink goes by the areas and zones of the loads, which need not be those of their buses."""
    places = given.get(key, (str, int, list, tuple), _PLACES, "all")
    chosen = np.zeros(len(network.nodes), bool)
    for place in places if isinstance(places, list | tuple) else [places]:
        chosen[network.buses.node[_buses(place, given, key, network)]] = True
    return chosen


def _buses(place: Any, given: Fields, key: str, network: Network) -> Any:
    if isinstance(place, bool) or not isinstance(place, int | str):
        given.refuse(key, f"must be {_PLACES}")
    word, _, name = " ".join(str(place).split()).partition(" ")
    word = word.lower()
    if word == "all" and not name:
        return network.buses.index
    if word == "slack" and not name and "slack" not in set(network.buses.name):
        given.refuse(key, 'cannot hold "slack", which stands alone, and for the source only; give its bus')
    if word not in ("area", "zone"):
        return [network.find_bus(place, f"{given.where}: {key}")]
    numbers = network.buses[f"load_{word}" if key == "sink" else word]
    names = (network.areas if word == "area" else network.zones).name
    found = numbers.astype(str).eq(name) | numbers.isin(
        names.index[[each.lower() == name.lower() != "" for each in names]]
    )
    if not found.any():
        given.refuse(key, f"names no {word} of {network.origin}, which has {word} {listed(np.unique(numbers))}")
    return numbers.index[found]


def stress_notes(study: StudyData) -> list[str]:
    """What a report should say of the loads, and of a kind of regulator that was asked for in vain."""
    network, stress = study.network, study.stress
    notes = []
    has_parts = np.any([network.nodes[name].to_numpy() for name in LOAD_SHARES], axis=0)
    if has_parts.any() and not stress.dependent_loads:
        notes.append(
            f"The load at bus {listed(network.nodes.label[has_parts])} depends on voltage, and is taken as constant at "
            'what it draws in the network as given. [stress] loads = "voltage-dependent" changes that.'
        )
    elif stress.dependent_loads and not has_parts.any():
        notes.append("No load depends on voltage: the network gives no such parts, and nor does [[loads]].")
    elif stress.dependent_loads and not (stress.vm_min or study.regulation.is_tap.any()):
        warn(f"{study.name}: {_OVERSTATED}")
        notes.append(f"Warning: {_OVERSTATED}")
    meant = {each.kind for each in network.listed_regulators() if is_meant_to_act(each, network)}
    for word, kind in REGULATE.items():
        if word in stress.regulate and kind not in meant:
            notes.append(
                f"No {NOUNS[kind]} regulates: the network has none that holds a bus, and nor has [[regulators]]."
            )
        elif word not in stress.regulate and kind in meant:
            notes.append(f'The {NOUNS[kind]}s that hold a bus do not move. [stress] regulate = ["{word}"] lets them.')
    return notes
