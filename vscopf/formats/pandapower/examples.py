"""pandapower's example networks, and the copy of one that the bundled studies start from."""

import copy
import inspect
import json
from pathlib import Path
from typing import Any

import pandas as pd

from vscopf._util import files
from vscopf._util.errors import InputError, suggest
from vscopf._util.resources import DATA
from vscopf.formats.pandapower.blanks import empty_net

_BUNDLED = "case_ieee30"


def example_net(name: str) -> Any:
    """One of pandapower's example networks. Only its own builders that need no argument can be named."""
    if name == _BUNDLED:  # pandapower's own copy takes a fifth of a whole command to read
        return read_bundled(DATA / f"{name}.json")
    from pandapower import networks

    def is_builder(function: Any) -> bool:
        if not (inspect.isfunction(function) and function.__module__.startswith("pandapower.networks.")):
            return False
        parameters = inspect.signature(function).parameters.values()
        return all(p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters)

    builders = {key: function for key, function in inspect.getmembers(networks, is_builder) if key[0] != "_"}
    if name not in builders:
        raise InputError(f"pandapower:{name}: pandapower has no such network; {suggest(name, builders)[:300]}")
    return builders[name]()


def read_bundled(path: Path) -> Any:
    """A net in vscopf's own data: a few settings, and each table's columns, types and rows. Nothing is converted."""
    stored, net = json.loads(files.read_text(path)), empty_net()
    for element, table in stored.pop("tables").items():
        net[element] = pd.DataFrame(table["rows"], columns=list(table["columns"]), dtype=object).astype(
            table["columns"]
        )
    net.update(stored)
    return net


def renumbered(net: Any, offset: int) -> Any:
    """A copy of a net, with `offset` added to the number of each bus."""
    from pandapower.toolbox import reindex_buses

    net = copy.deepcopy(net)
    if (net.bus.name.astype(str) == net.bus.index.astype(str)).all():
        net.bus["name"] = None  # they only repeat the old numbers
    reindex_buses(net, {bus: bus + offset for bus in net.bus.index})
    return net
