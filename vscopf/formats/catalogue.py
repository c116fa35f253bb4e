"""The table of file formats. Every file is read into one of two *families*: a MATPOWER case or a pandapower net.

To add a format, write a function from a path to either, and give it a row in `FORMATS`.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from vscopf._util.errors import InputError
from vscopf._util.output import FileKind, Output, kind_named
from vscopf.core.network import Network
from vscopf.core.points import Points
from vscopf.core.study import Study
from vscopf.formats.matpower.case import Case
from vscopf.formats.matpower.case_files import case_from_dict, case_text, case_to_dict, read_case, read_mat
from vscopf.formats.matpower.from_case import network_from_case
from vscopf.formats.matpower.to_case import new_case, updated_case
from vscopf.formats.pandapower.from_net import network_from_net
from vscopf.formats.pandapower.net_files import net_from_text, net_to_text, read_json, read_workbook
from vscopf.formats.pandapower.to_net import SolvedCaseNet, SolvedNet
from vscopf.formats.planners.powsybl.read import read_cdf, read_cgmes, read_dgs, read_ucte, read_xiidm
from vscopf.formats.planners.raw.read import read_raw


class Family(NamedTuple):
    """What can be done with a network's `source`."""

    network: Callable[[Any, str], Network]  # from the source, and its name for messages
    to_plain: Callable[[Any], Any]  # the source as values that JSON holds
    from_plain: Callable[[Any, str], Any]
    solved_case: Callable[[Study, Points], Case]
    solved_net: type[SolvedNet]
    suffix: str
    to_text: Callable[[Any, str], str]  # the source whole, as a file with that suffix and the given stem
    files: FileKind  # those that such a text may replace


MATPOWER = Family(
    network=network_from_case,
    to_plain=case_to_dict,
    from_plain=case_from_dict,
    solved_case=updated_case,
    solved_net=SolvedCaseNet,
    suffix=".m",
    to_text=partial(case_text, as_read=True),
    files=kind_named("a MATPOWER case", rb"(?=.*?\bbaseMVA\s*=).*?\bbus\s*=\s*\["),
)
PANDAPOWER = Family(
    network=network_from_net,
    to_plain=net_to_text,
    from_plain=net_from_text,
    solved_case=new_case,
    solved_net=SolvedNet,
    suffix=".json",
    to_text=lambda net, _: net_to_text(net),
    files=kind_named("a pandapower net", rb'.{0,100}"_class":\s*"pandapowerNet"'),
)
FAMILIES = {"matpower": MATPOWER, "pandapower": PANDAPOWER}  # by `Network.family`


def solved_case(study: Study, point: Points) -> Case:
    """The study at one operating point, as a MATPOWER case."""
    return FAMILIES[study.network.family].solved_case(study, point)


def solved_net(study: Study, point: Points) -> SolvedNet:
    """The study at one operating point, as a new pandapower net."""
    return FAMILIES[study.network.family].solved_net(study, point)


def _case_text(study: Study, point: Points, name: str) -> str:
    return case_text(solved_case(study, point), name)


def _net_text(study: Study, point: Points, name: str) -> str:
    return net_to_text(solved_net(study, point).net)


class Format(NamedTuple):
    """A kind of network file."""

    name: str
    family: Family
    read: Callable[[Path], Any]  # gives the family's source
    write: Callable[[Study, Points, str], str] | None = None  # gives the text of a file with that stem


FORMATS = {
    ".m": Format("MATPOWER", MATPOWER, read_case, _case_text),
    ".mat": Format("MATPOWER", MATPOWER, read_mat),
    ".json": Format("pandapower", PANDAPOWER, read_json, _net_text),
    ".xlsx": Format("pandapower", PANDAPOWER, read_workbook),
    ".raw": Format("PSS/E RAW", MATPOWER, read_raw),
    ".zip": Format("CGMES", MATPOWER, read_cgmes),
    **dict.fromkeys((".xiidm", ".iidm", ".xml"), Format("XIIDM", MATPOWER, read_xiidm)),
    **dict.fromkeys((".uct", ".ucte"), Format("UCTE", MATPOWER, read_ucte)),
    **dict.fromkeys((".cdf", ".cf", ".txt"), Format("IEEE Common Data Format", MATPOWER, read_cdf)),
    ".dgs": Format("PowerFactory DGS", MATPOWER, read_dgs),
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


def check_export(path: Path) -> Callable[[Study, Points, str], str]:
    """The writer for this suffix. Raise if there is none."""
    known = FORMATS.get(path.suffix.lower())
    if known is None or known.write is None:
        choices = [f"{suffix} ({each.name})" for suffix, each in FORMATS.items() if each.write]
        raise InputError(f"{path}: can export only to {' or '.join(choices)}")
    return known.write


def export_output(study: Study, path: Path) -> Output:
    """Where the study's network is exported to, in the format that the suffix names."""
    check_export(path)
    return Output(path, format_of(path).family.files, study.sources)


def export(study: Study, point: Points, output: Output) -> None:
    """Write the study's network at one operating point."""
    output.write(check_export(output.path)(study, point, output.path.stem))
