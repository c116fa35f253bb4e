"""From whatever a user has as a network to a `Network`."""

import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from string import digits
from typing import Any

from vscopf._util.errors import InputError, suggest, warn
from vscopf._util.resources import DATA
from vscopf.core.network import Network
from vscopf.formats.catalogue import FORMATS, MATPOWER, PANDAPOWER, Family, format_of
from vscopf.study.keys.fields import Fields

EXAMPLE = "pandapower:"  # before the name of one of its example networks


def bundled_studies() -> list[str]:
    """The names that `load_study` takes in place of a path."""
    return sorted((path.stem for path in DATA.glob("*.toml")), key=lambda name: (name.rstrip(digits), len(name), name))


def suggest_study(name: str) -> str:
    """The end of a message about a name that is no bundled study."""
    hint = suggest(name, bundled_studies())
    names = ", ".join(bundled_studies())
    return hint if names in hint else f"{hint} The bundled studies are {names}"


def file_of(source: Any) -> Path | None:
    """The file that a source names, if it names one."""
    if isinstance(source, str | os.PathLike) and not str(source).startswith(EXAMPLE):
        return Path(source)
    return None


def name_of_source(source: Any) -> str:
    """What messages call it."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    name = source.get("name") if isinstance(source, Mapping) else None
    return name if isinstance(name, str) and name else "the network"


def read_network(fields: Fields) -> Network:
    """The network that the keys `network` and `bus_offset` stand for."""
    if "network" not in fields:
        fields.refuse("network", "")
    source = fields.table["network"]
    offset = fields.integer("bus_offset", 0)
    if isinstance(source, str) and source.startswith(EXAMPLE):
        return _example(source, offset).copy()

    family, read = (None, source) if isinstance(source, Network) else _read(source)
    if offset and family is not PANDAPOWER:
        fields.refuse("bus_offset", "applies only to a pandapower net as it is read")
    if family is None:
        return source
    if offset:
        from vscopf.formats.pandapower.examples import renumbered

        read = renumbered(read, offset)
    network = family.network(read, name_of_source(source))
    for doubt in network.doubts:
        warn(f"{network.origin}: {doubt}")
    return network


def _read(source: Any) -> tuple[Family, Any]:
    """The case or net that a name, a path or an object in memory stands for."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.suffix.lower() not in FORMATS and not os.path.exists(path):  # noqa: PTH110 (Path.exists can raise)
            raise InputError(f"{source}: no such file or bundled study; {suggest_study(str(source))}")
        return format_of(path).family, format_of(path).read(path)
    if isinstance(source, Mapping) and "baseMVA" in source:
        return MATPOWER, MATPOWER.from_plain(source, name_of_source(source))
    if isinstance(source, Mapping) and hasattr(source, "ext_grid"):
        return PANDAPOWER, source
    raise InputError(
        f"expected a study, a name, a path, a pandapower net or a PYPOWER case, not a {type(source).__name__}"
    )


@cache  # building and reading one takes up to seconds, and every bundled study starts from one
def _example(source: str, offset: int) -> Network:
    from vscopf.formats.pandapower.examples import example_net, renumbered

    net = example_net(source.removeprefix(EXAMPLE))
    return PANDAPOWER.network(renumbered(net, offset) if offset else net, source)
