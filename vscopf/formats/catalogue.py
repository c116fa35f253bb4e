"""The table of file formats. Every file is read into one of two *families*: a MATPOWER case or a pandapower net.

To add a format, write a function from a path to either, and give it a row in `FORMATS`. A function is named here, and
not imported, so that it is loaded only when a file needs it.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from vscopf._util.errors import InputError
from vscopf._util.lazy import Lazy
from vscopf._util.output import FileKind, Output, kind_named
from vscopf.core.network import Network
from vscopf.core.points import Points
from vscopf.core.study import StudyData


def _function(name: str) -> Lazy:
    return Lazy(f"vscopf.formats.{name}")


class Family(NamedTuple):
    """What can be done with a network's `source`, which is a case or a net."""

    network: Callable[[Any, str], Network]  # from the source, and its name for messages
    to_plain: Callable[[Any], Any]  # the source as values that JSON holds
    from_plain: Callable[[Any, str], Any]
    to_text: Callable[[Any, str], str]  # the one writer: the source whole, as a file with the given stem
    suffix: str  # of that file
    files: FileKind  # those that it may replace
    solved_case: Callable[[StudyData, Points, bool], Any]  # a study of this family at a point, as a case
    solved_net: Callable[[StudyData, Points, bool], Any]  # and as a `SolvedNet`. The flag is `System.dispatched`
    without: Callable[[Any, Network, Network], Any]  # a copy of the source, with only the second network in service


MATPOWER = Family(
    network=_function("matpower.from_case:network_from_case"),
    to_plain=_function("matpower.case_files:case_to_dict"),
    from_plain=_function("matpower.case_files:case_from_dict"),
    to_text=_function("matpower.case_files:case_text"),
    suffix=".m",
    files=kind_named("a MATPOWER case", rb"(?=.*?\bbaseMVA\s*=).*?\bbus\s*=\s*\["),
    solved_case=_function("matpower.to_case:updated_case"),
    solved_net=_function("pandapower.solved_case_net:SolvedCaseNet"),
    without=_function("matpower.in_service:case_without"),
)
PANDAPOWER: Family = Family(
    network=_function("pandapower.from_net:network_from_net"),
    to_plain=_function("pandapower.files.net_files:net_to_text"),
    from_plain=_function("pandapower.files.net_files:net_from_text"),
    to_text=lambda net, stem: PANDAPOWER.to_plain(net),
    suffix=".json",
    files=kind_named("a pandapower net", rb'.{0,100}"_class":\s*"pandapowerNet"'),
    solved_case=_function("matpower.to_case:new_case"),
    solved_net=_function("pandapower.to_net:SolvedNet"),
    without=_function("pandapower.in_service:net_without"),
)
FAMILIES = {"matpower": MATPOWER, "pandapower": PANDAPOWER}  # by `Network.family`


class Format(NamedTuple):
    """A kind of network file."""

    name: str
    family: Family
    read: Callable[[Path], Any]  # gives the family's source


def _by_powsybl(name: str, reader: str) -> Format:
    return Format(name, MATPOWER, _function(f"planners.powsybl.read:{reader}"))


FORMATS = {
    ".m": Format("MATPOWER", MATPOWER, _function("matpower.case_files:read_case")),
    ".mat": Format("MATPOWER", MATPOWER, _function("matpower.case_files:read_mat")),
    ".json": Format("pandapower", PANDAPOWER, _function("pandapower.files.net_files:read_json")),
    ".xlsx": Format("pandapower", PANDAPOWER, _function("pandapower.files.net_files:read_workbook")),
    ".raw": Format("PSS/E RAW", MATPOWER, _function("planners.raw.read:read_raw")),
    ".zip": _by_powsybl("CGMES", "read_cgmes"),
    **dict.fromkeys((".xiidm", ".iidm", ".xml"), _by_powsybl("XIIDM", "read_xiidm")),
    **dict.fromkeys((".uct", ".ucte"), _by_powsybl("UCTE", "read_ucte")),
    **dict.fromkeys((".cdf", ".cf", ".txt"), _by_powsybl("IEEE Common Data Format", "read_cdf")),
    ".dgs": _by_powsybl("PowerFactory DGS", "read_dgs"),
}
_PICKLE = (
    "a pickle can run any code when opened, so it is not read. If you trust it, convert it: "
    "pandapower.to_json(pandapower.from_pickle({path!r}), {json!r})"
)
_SAVE_AS_RAW = {
    ".rawx": "PSS/E's RAWX format",
    ".sav": "a binary case of PSS/E or PSLF",
    ".epc": "PSLF's EPC format",
    ".pwb": "PowerWorld's binary format",
    ".aux": "PowerWorld's auxiliary format",
}
_REFUSED = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), _PICKLE),
    **{suffix: f"{name} is not read; save the case as PSS/E RAW" for suffix, name in _SAVE_AS_RAW.items()},
    **dict.fromkeys(
        (".pfd", ".dz"), "a PowerFactory project is not read; export it as DGS (ASCII), CGMES or PSS/E RAW"
    ),
    **dict.fromkeys((".jiidm", ".biidm"), "of PowSyBl's formats only XIIDM is read; save the network as that"),
    **dict.fromkeys((".gz", ".bz2", ".xz", ".zst", ".7z", ".rar"), "this is compressed; unpack it first"),
    ".nc": "PyPSA's netCDF format is not read; convert the network to a MATPOWER case or a pandapower net",
    ".dss": "OpenDSS describes a network by phase, and vscopf needs a balanced one, such as a MATPOWER case",
    ".dyr": "this is PSS/E's dynamic data; give the RAW file that it belongs to",
    ".toml": "this is a study, where a network is needed",
    ".xls": "the old Excel format is not read; save it as an Excel Workbook (.xlsx)",
}


def format_of(path: Path) -> Format:
    """The format that a file's suffix names."""
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        reason = _REFUSED.get(suffix, f"unknown kind of file; a network is {', '.join(FORMATS)}, and a study .toml")
        raise InputError(f"{path}: {reason.format(path=str(path), json=str(path.with_suffix('.json')))}")
    return FORMATS[suffix]


def solved_net(study: StudyData, point: Points, dispatched: bool = True) -> Any:
    """The study at one operating point, as a `SolvedNet`. Every export, and the check, gets its net from here."""
    return FAMILIES[study.network.family].solved_net(study, point, dispatched)


def solved_source(family: Family, study: StudyData, point: Points, dispatched: bool = True) -> Any:
    """The study at one operating point, as a new source of this family. It warns of whatever that cannot hold.

    In a network that is `dispatched`, every generator holds the voltage that the point has.
    """
    from vscopf.formats import losses

    study = losses.with_lasting_names(study, to_net=family is PANDAPOWER)
    if family is PANDAPOWER:
        solved = solved_net(study, point, dispatched)
        losses.warn_of_net(study, solved.units, solved.branches)
        return solved.net
    case = FAMILIES[study.network.family].solved_case(study, point, dispatched)
    losses.warn_of_case(study)
    return case


def exported_family(path: Path) -> Family:
    """The family that is written under this suffix. Raise if there is none."""
    by_suffix = {family.suffix: family for family in FAMILIES.values()}
    if path.suffix.lower() not in by_suffix:
        choices = [f"{suffix} ({FORMATS[suffix].name})" for suffix in by_suffix]
        raise InputError(f"{path}: can export only to {' or '.join(choices)}")
    return by_suffix[path.suffix.lower()]


def export_output(path: Path, inputs: Sequence[Path]) -> Output:
    """Where a network is exported to, in the format that the suffix names."""
    return Output(path, exported_family(path).files, inputs)


def export(study: StudyData, point: Points, output: Output) -> None:
    """Write the study's network at one operating point."""
    family = exported_family(output.path)
    output.write(family.to_text(solved_source(family, study, point), output.path.stem))
