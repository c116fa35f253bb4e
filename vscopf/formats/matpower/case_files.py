"""MATPOWER cases in and out: `.m` and `.mat` files, and PYPOWER's dictionaries."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf.formats.matpower import case as mp
from vscopf.formats.matpower.case import Case
from vscopf.formats.matpower.mat_file import mat_variables
from vscopf.formats.matpower.matlab import evaluate
from vscopf.formats.reading import MAX_BUSES

MAX_CASE_MB = 100

_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_REQUIRED = _VERSION_1_OUTPUTS[:4]
_OPF_FIELDS = ("A", "l", "u", "N", "fparm", "H", "Cw", "z0", "zl", "zu")
_OPF_EXTENSIONS = ("reserves", "if", "softlims", "user_constraints", "userfcn")
# Equipment that MATPOWER's extensions, PowerModels and pandapower's exporter keep beside the three tables.
_EQUIPMENT = {
    "a three-phase network": ("bus3p", "buslink"),
    "a DC grid": ("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch", "bus_dc", "branch_dc", "vsc"),
    "FACTS devices": ("svc", "tcsc", "ssc"),
    "storage": ("storage",),
    "switches": ("switch",),
    "branch conductances": ("branch_g",),
    "asymmetric branches": ("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
}
_PSAT = re.compile(r"^[ \t]*Bus\.con[ \t]*=", re.MULTILINE)
_KEYWORDS = "break case catch classdef continue else elseif end endfunction endif for function global if otherwise "
_KEYWORDS += "parfor persistent return spmd switch try while"


def read_case(path: Path) -> Case:
    """The case in a `.m` file."""
    text = files.read_text(path, MAX_CASE_MB)
    if _PSAT.search(text) and "baseMVA" not in text:
        remedy = "convert it to the IEEE Common Data Format with PSAT's psat2ieee, and call that file .cdf"
        raise InputError(f"{path}: this is PSAT's format, which vscopf does not read; {remedy}")
    variables, outputs = evaluate(text, str(path))
    return case_from_dict(_case_fields(variables, outputs, str(path)), str(path))


def read_mat(path: Path) -> Case:
    """The case in a `.mat` file."""
    return case_from_dict(_case_fields(mat_variables(path, MAX_CASE_MB), [], str(path)), str(path))


def case_from_dict(ppc: Mapping[str, Any], origin: str) -> Case:
    """The case in a PYPOWER dictionary of arrays or plain lists. It shares no memory with `ppc`."""
    if not isinstance(ppc, Mapping):
        raise InputError(f"{origin}: expected a MATPOWER case, found {ppc!r:.40}")
    if missing := [name for name in _REQUIRED if name not in ppc]:
        raise InputError(f"{origin}: the case has no {', '.join(missing)}")
    base = _array(ppc["baseMVA"], f"{origin}: baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{origin}: baseMVA is {base.squeeze()!s:.40}; expected one positive number")
    bus, gen, branch = (_table(ppc, name, least, origin) for name, least in (("bus", 13), ("gen", 10), ("branch", 11)))
    if not 0 < len(bus) <= MAX_BUSES:
        raise InputError(f"{origin}: bus has {len(bus):,} rows; expected 1 to {MAX_BUSES:,}")
    _refuse_equipment(ppc, origin)

    version_1 = _is_version_1(ppc.get("version"), gen, branch, origin)
    if version_1 or branch.shape[1] == 11:
        branch = np.c_[branch[:, :11], np.tile([-360.0, 360.0], (len(branch), 1))]
    if branch.shape[1] == 12:
        raise InputError(f"{origin}: branch has 12 columns; angmin needs angmax after it")
    gen[np.isnan(gen[:, mp.MBASE]), mp.MBASE] = base.item()  # pandapower exports NaN here, and nothing uses it
    gencost = _table(ppc, "gencost", mp.COST, origin)
    unmodelled = [name for name in _OPF_FIELDS + _OPF_EXTENSIONS if _holds_data(ppc.get(name))]
    case = Case(
        base_mva=base.item(),
        bus=bus[:, :13],
        gen=gen[:, : 10 if version_1 else 21],
        branch=branch[:, :13],
        gencost=gencost if len(gencost) else None,
        dcline=_dc_lines(ppc, origin),
        names={name: names for name in mp.NAMED if (names := _texts(ppc, _field_of(name), origin))},
        unmodelled=(*unmodelled, *_texts(ppc, "unmodelled", origin)),
        notes=_texts(ppc, "vscopf_notes", origin),
        doubts=_texts(ppc, "vscopf_doubts", origin),
    )
    widths = {name: len(each.split()) for name, each in mp.OWN_HEADINGS.items()}
    own = {name: _table(ppc, _field_of(name), width, origin)[:, :width] for name, width in widths.items()}
    return mp.checked(case.with_own(**own), origin)


def _field_of(name: str) -> str:
    """What a file calls a table or a list of names. Other tools' cases have fields such as `gen_name` of their own."""
    is_ours = name in (*mp.OWN_HEADINGS, *mp.NAMED) and name not in ("fixed_load", "bus_name")
    return f"vscopf_{name}" if is_ours else name


def _tables_of(case: Case) -> dict[str, np.ndarray]:
    return {name: case.table(name) for name in mp.HEADINGS if name in _REQUIRED or len(case.table(name))}


def _texts_of(case: Case) -> dict[str, tuple[str, ...]]:
    names = {_field_of(name): names for name, names in case.names.items()}
    return names | {"vscopf_doubts": case.doubts, "unmodelled": case.unmodelled, "vscopf_notes": case.notes}


def case_to_dict(case: Case) -> dict[str, Any]:
    """Plain lists from which `case_from_dict` makes the same case."""
    tables = {_field_of(name): values.tolist() for name, values in _tables_of(case).items()}
    lists = {name: list(each) for name, each in _texts_of(case).items() if each}
    return {"version": "2", "baseMVA": float(case.base_mva), **tables, **lists}


def case_text(case: Case, name: str) -> str:
    """A version 2 `.m` file that gives back every number and name exactly. `name` is the file's stem."""
    function = re.sub(r"\W", "_", name, flags=re.ASCII)
    if not function[:1].isalpha() or function in _KEYWORDS.split():
        function = f"case_{function}"
    lines = [f"function mpc = {function[:63]}", "mpc.version = '2';", f"mpc.baseMVA = {_number(case.base_mva)};"]
    for table, values in _tables_of(case).items():
        lines += ["", "\t".join(["%", *mp.HEADINGS[table].split()[: values.shape[1]]]), f"mpc.{_field_of(table)} = ["]
        lines += ["\t" + "\t".join(map(_number, row)) + ";" for row in values.tolist()] + ["];"]
    for field, texts in _texts_of(case).items():
        if texts:
            lines += ["", f"mpc.{field} = {{", *(f"\t{_literal(each)};" for each in texts), "};"]
    return "\n".join(lines) + "\n"


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")


def _literal(text: str) -> str:
    """MATLAB's quotes have no escapes, so control characters are spliced in by their codes."""
    spliced = "".join(each if each.isprintable() else f"' char({ord(each)}) '" for each in text.replace("'", "''"))
    return f"'{spliced}'" if text.isprintable() else f"['{spliced}']"


def _case_fields(variables: dict[str, Any], outputs: list[str], origin: str) -> dict[str, Any]:
    """What the function returns, or else the one struct that holds a case, or else the loose variables."""
    if len(outputs) >= len(_REQUIRED):
        fields = outputs if set(outputs) <= set(_VERSION_1_OUTPUTS) else _VERSION_1_OUTPUTS
        return {field: variables[name] for field, name in zip(fields, outputs, strict=False) if name in variables}
    if outputs:
        if not isinstance(variables.get(outputs[0]), dict):
            raise InputError(f"{origin}: the function returns '{outputs[0]}', which the file does not set to a case")
        return variables[outputs[0]]
    structs = [name for name, value in variables.items() if isinstance(value, dict) and set(_REQUIRED) & set(value)]
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{origin}: holds several cases ({', '.join(structs)}); keep one, or name it mpc")
    return variables["mpc" if "mpc" in structs else structs[0]] if structs else variables


def _array(value: Any, where: str) -> np.ndarray:
    try:
        array = np.asarray(None if isinstance(value, list) and str in map(type, value) else value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "c" and not array.imag.any()):
            return np.array(array.real, dtype=float, ndmin=2)
    except ValueError:  # ragged: the row is found below
        pass
    rows = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(rows, list | tuple) and all(isinstance(row, list | tuple | np.ndarray) for row in rows):
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                raise InputError(f"{where} row {number} has {len(row)} values, but row 1 has {len(rows[0])}")
            for cell in row:
                if not isinstance(cell, int | float | np.number) or np.iscomplex(cell):
                    raise InputError(f"{where} row {number}: {cell!r:.40} is not a real number")
    raise InputError(f"{where} must be numeric, not {type(value).__name__}")


def _table(ppc: Mapping[str, Any], name: str, least: int, origin: str) -> np.ndarray:
    table = _array([] if ppc.get(name) is None else ppc[name], f"{origin}: {name}")
    if table.size and (table.ndim != 2 or table.shape[1] < least):
        shape = "x".join(map(str, table.shape))
        raise InputError(f"{origin}: {name} is {shape}; expected a matrix of at least {least} columns")
    return table if table.size else np.zeros((0, least))


def _texts(ppc: Mapping[str, Any], name: str, origin: str) -> tuple[str, ...]:
    value = ppc.get(name)
    value = value.ravel().tolist() if isinstance(value, np.ndarray) else value
    items = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return tuple(_text(item, f"{origin}: {name} row {row}") for row, item in enumerate(items, 1))


def _text(value: Any, where: str) -> str:
    """Text, or a number that stands in for it."""
    if isinstance(value, np.ndarray) and value.size <= 1:
        value = value.item() if value.size else ""
    if isinstance(value, float):
        return _number(value)
    if not isinstance(value, str | int | np.integer | None):
        raise InputError(f"{where} must be text, not {type(value).__name__}")
    return "" if value is None else str(value)


def _is_version_1(declared: Any, gen: np.ndarray, branch: np.ndarray, origin: str) -> bool:
    """Whether the columns after gen's 10th and branch's 11th are results rather than data."""
    version = _text(declared, f"{origin}: version")
    if version not in ("", "1", "2"):
        raise InputError(f"{origin}: version is {version!r:.40}; expected '1' or '2'")
    return version == "1" if version else gen.shape[1] < 21 and branch.shape[1] in (11, 15, 17)


def _holds_data(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > 0
    return len(value) > 0 if isinstance(value, list | tuple | dict | str) else value is not None


def _dc_lines(ppc: Mapping[str, Any], origin: str) -> np.ndarray | None:
    if not (_table(ppc, "dcline", mp.DC_STATUS + 1, origin)[:, mp.DC_STATUS] != 0).any():
        return None
    return _table(ppc, "dcline", mp.LOSS1 + 1, origin)[:, : mp.LOSS1 + 1]


def _refuse_equipment(ppc: Mapping[str, Any], origin: str) -> None:
    for what, names in _EQUIPMENT.items():
        for name in names:
            value = ppc.get(name)
            zeros = isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and not value.any()
            if _holds_data(value) and not zeros:
                raise InputError(f"{origin}: the field '{name}' describes {what}, which vscopf does not read in a case")
