"""Handing a file to pypowsybl."""

import logging
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf._util.libraries import require_tested, requirement
from vscopf.formats.matpower.case import Case
from vscopf.formats.matpower.case_files import MAX_CASE_MB
from vscopf.formats.planners.draft import Draft
from vscopf.formats.planners.powsybl.adapter import Adapter
from vscopf.formats.planners.powsybl.cgmes import MAX_UNPACKED_MB, Inventory, as_unicode, scan, xml_files
from vscopf.formats.planners.powsybl.omissions import complete_cdf, complete_dgs, dgs_objects, doubt_cgmes
from vscopf.formats.planners.stored import checked_case

_BASE_MVA = 100.0
# The slope is not modelled. With this extension, PowSyBl would make an SVC hold a voltage whatever its stated mode.
_WITHOUT_SLOPES = {"iidm.import.xml.excluded.extensions": "voltagePerReactivePowerControl"}
_PROFILES = "put its EQ, TP, SSH and SV profiles and its boundary in one .zip"


def read_cgmes(path: Path) -> Case:
    """The case in a zip archive of CGMES profiles."""
    inventory = Inventory()
    profiles = [
        text for name, text in xml_files(path).items() if scan(text, f"{path}: {name}", inventory).endswith(" RDF")
    ]
    if not inventory.properties["Terminal.ConductingEquipment"]:
        raise InputError(
            f"{path}: the archive has no CGMES equipment. For a CGMES model, {_PROFILES}; unpack any other"
        )
    by_nodes = "true" if inventory.of_class("TopologicalNode") else "false"
    options = {"import-node-breaker-as-bus-breaker": by_nodes, "cgm-with-subnetworks": "false"}
    members = {f"network_{number}.xml": text for number, text in enumerate(profiles)}
    network = _imported(path, "CGMES", members, **{f"iidm.import.cgmes.{key}": each for key, each in options.items()})

    draft = Draft(str(path), _BASE_MVA)
    with _older_columns():
        doubt_cgmes(network, draft, inventory)
        Adapter(network, draft, inventory).translate()
    return checked_case(draft)


def read_xiidm(path: Path) -> Case:
    """The case in a file of PowSyBl's own XML format."""
    text, inventory = as_unicode(files.read_bytes(path, MAX_UNPACKED_MB), str(path)), Inventory()
    if (root := scan(text, str(path), inventory)).endswith(" RDF"):
        raise InputError(f"{path}: a CGMES model is several files; {_PROFILES}")
    if "/iidm/" not in root:
        raise InputError(f"{path}: this XML is neither XIIDM nor CGMES: its root is <{root.rpartition(' ')[2][:40]}>")
    return checked_case(_draft(path, "XIIDM", "network.xiidm", text, inventory, **_WITHOUT_SLOPES))


def read_ucte(path: Path) -> Case:
    """The case in a UCTE-DEF file."""
    return checked_case(_draft(path, "UCTE", "network.uct", files.read_text(path, MAX_CASE_MB).encode()))


def read_cdf(path: Path) -> Case:
    """The case in a file of the IEEE Common Data Format."""
    text = "\n".join(line.rstrip() for line in files.read_text(path, MAX_CASE_MB).split("\n"))
    if "BUS DATA FOLLOW" not in text[:1000].upper():
        raise InputError(f"{path}: not in the IEEE Common Data Format, which has 'BUS DATA FOLLOWS' on its second line")
    draft = _draft(path, "IEEE Common Data Format", "network.txt", text.encode())
    complete_cdf(draft, text)
    draft.units = [replace(each, file_id="") for each in draft.units]  # PowSyBl has made its identifiers up
    draft.branches = [replace(each, file_id="") for each in draft.branches]
    return checked_case(draft)


def read_dgs(path: Path) -> Case:
    """The case in a PowerFactory export, in the ASCII form of DGS."""
    text = files.read_text(path, MAX_CASE_MB)
    objects = dgs_objects(text, str(path))
    draft = _draft(path, "DGS", "network.dgs", text.encode("latin-1", errors="replace"))
    complete_dgs(draft, objects)
    return checked_case(draft)


def _draft(
    path: Path, format_name: str, name: str, content: bytes, inventory: Inventory | None = None, **options: str
) -> Draft:
    draft = Draft(str(path), _BASE_MVA)
    with _older_columns():
        Adapter(_imported(path, format_name, {name: content}, **options), draft, inventory or Inventory()).translate()
    return draft


@contextmanager
def _older_columns() -> Iterator[None]:
    """The tested series still fills columns such as `target_v`, but says that a later one will not."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Column ".*" .*is deprecated', DeprecationWarning)
        yield


def _imported(path: Path, format_name: str, members: dict[str, bytes], **options: str) -> Any:
    """PowSyBl's network. It gets an archive, and tells the format by the suffixes in that."""
    archive = BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for name, content in members.items():
            packed.writestr(name, content)
    require_tested("pypowsybl")
    disabled = logging.root.manager.disable
    try:
        logging.disable(logging.WARNING)  # on import it reports its own optional extras
        import pypowsybl
    except ImportError:
        command = f'pip install "{requirement("pypowsybl")}"'
        raise InputError(f"{path}: {format_name} is read with pypowsybl; run: {command}") from None
    finally:
        logging.disable(disabled)
    try:
        return pypowsybl.network.load_from_binary_buffer(BytesIO(archive.getvalue()), options)
    except pypowsybl.PyPowsyblError as error:
        hint = ". Is its boundary in the archive?" if format_name == "CGMES" and "not found" in str(error) else ""
        raise InputError(f"{path}: PowSyBl cannot read it as {format_name}: {str(error)[:500]}{hint}") from error
