"""The XML of CGMES and XIIDM: an archive's files, and the few facts in them that PowSyBl does not pass on."""

import math
import re
import zipfile
import zlib
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from io import BytesIO
from pathlib import Path, PurePosixPath
from urllib.parse import unquote
from xml.parsers import expat

import numpy as np

from vscopf._util import files
from vscopf._util.errors import InputError

MAX_UNPACKED_MB = 1000
_DEEPEST = 2  # archives within the archive: each profile is often zipped by itself
_DECLARATION = re.compile(rb"""<\?xml[^>]*encoding=["']([\w.-]+)["'][^>]*>""")
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns# "
# The attributes of XIIDM's load models, by their names in CGMES.
_LOAD_MODEL = {
    **{
        f"c{k}{power}": f"{power}Constant{kind}"
        for k, kind in enumerate(("Power", "Current", "Impedance"))
        for power in "pq"
    },
    **{"np": "pVoltageExponent", "nq": "qVoltageExponent"},
}
# The properties that are used, by name or by class.
_KEPT = re.compile(
    r"IdentifiedObject\.name|Terminal\.ConductingEquipment|PowerTransformerEnd\.PowerTransformer|TapChanger\.step"
    r"|EnergyConsumer\.(p|LoadResponse)|RotatingMachine\.p|TopologicalIsland\.AngleRefTopologicalNode"
    r"|RegulatingCondEq\.(RegulatingControl|controlEnabled)|RegulatingControl\.(enabled|mode)"
    r"|(SvVoltage|LoadResponseCharacteristic)\.\w+"
)


def number(text: str) -> float:
    """NaN if it is not one."""
    try:
        return float(text)
    except ValueError:
        return math.nan


@dataclass
class Inventory:
    """The objects of a model, in the order in which its files first mention them."""

    classes: dict[str, str] = field(default_factory=dict)  # by identifier
    properties: dict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))  # by name, by identifier
    extensions: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # XIIDM's, with their owners

    def of_class(self, *names: str) -> list[str]:
        """Those of the first class, then those of the next."""
        return [key for name in names for key, own in self.classes.items() if own == name]

    def name(self, key: str) -> str:
        """An object's, or else its identifier."""
        return self.properties["IdentifiedObject.name"].get(key, key)

    @cached_property
    def voltages(self) -> dict[str, tuple[float, float]]:
        """The solution's kV and degrees, by node."""
        nodes, kv, angle = (self.properties[f"SvVoltage.{name}"] for name in ("TopologicalNode", "v", "angle"))
        return {node: (number(kv.get(key, "")), number(angle.get(key, "0"))) for key, node in nodes.items()}

    def add_load_model(self, load: str, attributes: dict[str, str]) -> None:
        """One of XIIDM's."""
        self.properties["EnergyConsumer.LoadResponse"][load] = load
        named = {_LOAD_MODEL.get(key, key): value for key, value in attributes.items()}
        for name, value in (named | {"exponentModel": str("np" in attributes)}).items():
            self.properties[f"LoadResponseCharacteristic.{name}"][load] = value

    def load_parts(self, load: str, power: str, vm: float) -> np.ndarray:
        """Of constant power, current and impedance: what "p" or "q" is at `vm`, as shares of what it is at 1 pu.

        An exponent gets the parts that have its value and its slope at `vm`.
        """
        response = self.properties["EnergyConsumer.LoadResponse"].get(load, "")

        def given(name: str) -> str:
            return self.properties[f"LoadResponseCharacteristic.{name}"].get(response, "0")

        if given("exponentModel").lower() == "true":
            exponent = number(given(f"{power}VoltageExponent"))
            shares = (1 - exponent, exponent, 0.0) if exponent <= 1 else (0.0, 2 - exponent, exponent - 1)
            return np.array(shares) * vm**exponent
        stated = np.array([number(given(f"{power}Constant{kind}")) for kind in ("Power", "Current", "Impedance")])
        return stated / stated.sum() * vm ** np.arange(3) if stated.sum() else np.array([1.0, 0.0, 0.0])


def xml_files(path: Path) -> dict[str, bytes]:
    """By name and in that order, from any folder of the archive and from the archives in it."""
    found: dict[str, bytes] = {}
    waiting, unpacked = [(files.read_bytes(path, MAX_UNPACKED_MB), "", 0)], 0
    try:
        for content, prefix, depth in waiting:
            with zipfile.ZipFile(BytesIO(content)) as archive:
                unpacked += sum(member.file_size for member in archive.infolist())  # zipfile reads no more than that
                if unpacked > MAX_UNPACKED_MB * 1e6:
                    raise InputError(
                        f"{path}: unpacks to {unpacked / 1e6:.1f} MB, over the limit of {MAX_UNPACKED_MB} MB"
                    )
                for name in (each for each in archive.namelist() if not PurePosixPath(each).name.startswith("._")):
                    if name.lower().endswith(".xml"):
                        found[prefix + name] = as_unicode(archive.read(name), f"{path}: {name}")
                    elif name.lower().endswith(".zip"):
                        if depth == _DEEPEST:
                            raise InputError(f"{path}: {name} is in too many archives within archives; unpack them")
                        waiting.append((archive.read(name), f"{prefix}{name}/", depth + 1))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError) as error:
        raise InputError(f"{path}: not a readable zip archive, or cut short: {error}") from error
    return dict(sorted(found.items()))


def as_unicode(text: bytes, where: str) -> bytes:
    """XML that declares a code page, in UTF-8 instead. PowSyBl would pass over it."""
    if not (declared := _DECLARATION.match(text)) or declared[1].upper().startswith(b"UTF"):
        return text
    try:
        return text[declared.end() :].decode(declared[1].decode()).encode()
    except (LookupError, ValueError) as error:
        raise InputError(f"{where}: not in the encoding that it declares: {error}") from error


def scan(text: bytes, where: str, inventory: Inventory) -> str:
    """Add an XML file's objects, and return its root element with its namespace. Raise unless it is plain XML."""
    parser = expat.ParserCreate(namespace_separator=" ")
    path = []
    owner = ""
    roots: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal owner
        path.append(name := tag.rpartition(" ")[2])
        if len(path) == 1:
            roots.append(tag)
        elif name in ("load", "extension"):
            owner = attributes.get("id", "")
        elif path[-2] == "extension":
            inventory.extensions[name].append(owner)
        elif name in ("zipModel", "exponentialModel"):
            inventory.add_load_model(owner, attributes)
        elif len(path) == 2 and (
            owner := _identifier(attributes.get(_RDF + "ID") or attributes.get(_RDF + "about", ""))
        ):
            if _RDF + "ID" in attributes or owner not in inventory.classes:  # a mention may use a more general class
                inventory.classes[owner] = name
        elif len(path) == 3 and _KEPT.fullmatch(name):
            inventory.properties[name][owner] = _identifier(attributes.get(_RDF + "resource", ""))

    def characters(piece: str) -> None:
        if len(path) == 3 and path[2] in inventory.properties:
            inventory.properties[path[2]][owner] += piece.strip("\n")

    def refuse_doctype(*_: object) -> None:
        raise InputError(f"{where}: it has a DOCTYPE, which could make a parser open other files; remove that")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: path.pop()
    parser.CharacterDataHandler = characters
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.buffer_text = True
    try:
        parser.Parse(text, True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{where}: not valid XML: {error}") from error
    return roots[0]


def _identifier(reference: str) -> str:
    """As PowSyBl writes it."""
    return unquote(reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))
