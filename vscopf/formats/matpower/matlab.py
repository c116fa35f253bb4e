"""The values that a MATLAB case file assigns, worked out from its syntax tree. Nothing in the file is executed.

A value is a two-dimensional array, a text, a list (a cell array, flattened) or a dict (a struct).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from lark import Token, Tree

from vscopf._util.errors import InputError
from vscopf.formats.matpower.matlab_syntax import MAX_NESTING, MAX_VALUES, LineError, parse, unquoted

MAX_WORK = 5 * MAX_VALUES  # values computed in all: bounds time and memory

# MATPOWER's index functions: their outputs in order, which is not always the order of the columns.
_INDEX_NAMES = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX "
    "MU_VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN "
    "ANGMAX MU_ANGMIN MU_ANGMAX",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN "
    "QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "idx_cost": "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST",
}
_INDEX_VALUES = {
    "idx_bus": [*range(1, 5), *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, *range(1, 6)],
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": True, "false": False}
_OPERATORS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "~=": np.not_equal},
    **{"&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or},
}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{"sqrt": np.sqrt, "exp": np.exp, "log": np.log, "abs": np.abs, "isinf": np.isinf, "isnan": np.isnan},
    **{"sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}


class _Refused(Exception):
    """Why a statement cannot be read; its line is added on the way out."""


class _Returned(Exception):
    """The file has reached a `return`."""


def evaluate(text: str, origin: str) -> tuple[dict[str, Any], list[str]]:
    """The variables at the end of the file, and the names of its function's outputs (none for a script)."""
    workspace = _Variables()
    try:
        parts = [part for part in parse(text).children if isinstance(part, Tree)]
        outputs = _outputs(parts[0]) if len(parts) > 1 else []
        if outputs:  # as when MATPOWER calls the function
            workspace.variables |= {"nargin": _scalar(0), "nargout": _scalar(len(outputs))}
        with np.errstate(all="ignore"), suppress(_Returned):
            workspace.run(parts[-1])
    except LineError as error:
        raise InputError(f"{origin}: {error}") from None
    return workspace.variables, outputs


def _outputs(header: Tree) -> list[str]:
    names = header.children[0]
    return [str(name) for name in getattr(names, "children", [names])]


class _Variables:
    """Each kind of statement or expression in the grammar is the method of that name."""

    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        self.ends: list[int] = []  # what `end` means in the subscripts being worked out
        self.depth = self.work = 0

    def run(self, block: Tree) -> None:
        for statement in block.children:
            try:
                self.value(statement)
            except _Refused as reason:
                raise LineError(statement.meta.line, str(reason)) from None

    def value(self, node: Any) -> Any:
        if isinstance(node, Tree):
            chain = node.data in ("either", "both", "comparison", "sum", "product")
            return (self.chain if chain else getattr(self, node.data))(*node.children)
        if node.type == "END_INDEX":
            if not self.ends:
                raise _Refused("'end' is not inside a subscript")
            return _scalar(self.ends[-1])
        return unquoted(node) if node.type == "TEXT" else _scalar(float(node.lower().replace("d", "e")))

    def spend(self, *shape: int) -> None:
        """Account for an array before it is made."""
        size = math.prod(max(1, int(length)) for length in shape)
        self.work += size
        if size > MAX_VALUES:
            raise _Refused(f"an array would have more than {MAX_VALUES:,} values")
        if self.work > MAX_WORK:
            raise _Refused(f"the file computes more than {MAX_WORK:,} values")

    def home(self, name: str, create: bool = False) -> tuple[dict[str, Any], str]:
        """The struct that holds a dotted name, and the last part of the name."""
        *parents, field = name.split(".", MAX_NESTING)
        struct = self.variables
        for parent in parents:
            if create and _is_empty(struct.get(parent, np.empty(0))):
                struct[parent] = {}
            struct = struct.get(parent, {})
            if not isinstance(struct, dict):
                raise _Refused(f"'{parent}' is not a struct")
        return struct, field

    def assign(self, target: Tree, source: Any) -> None:
        name, *subscripts = target.children
        value = self.value(source)
        struct, field = self.home(str(name), create=True)
        if subscripts:
            array = _numbers(struct.get(field, np.empty((0, 0))))
            places = self.places(array, subscripts[0].children)
            deleting = isinstance(source, Tree) and source.data == "matrix" and not source.children
            struct[field] = self.delete(array, places) if deleting else self.store(array, places, _numbers(value))
        elif isinstance(value, np.ndarray):
            self.spend(*value.shape)
            struct[field] = value.copy()  # each variable owns its array, so `store` may write in place
        else:
            struct[field] = value

    def unpack(self, targets: Tree, function: Token) -> None:
        if function not in _INDEX_VALUES:
            raise _Refused(f"cannot call '{function}'; only {', '.join(_INDEX_VALUES)} may set several names")
        values = _INDEX_VALUES[function]
        rows = targets.children
        names = getattr(rows[0], "children", []) if len(rows) == 1 else []
        plain = all(getattr(name, "data", "") == "reference" and len(name.children) == 1 for name in names)
        if not plain or not 0 < len(names) <= len(values):
            raise _Refused(f"expected one row of at most {len(values)} names before '= {function}'")
        for name, value in zip(names, values, strict=False):
            struct, field = self.home(name.children[0], create=True)
            struct[field] = _scalar(value)

    def command(self, reference: Tree) -> None:
        if reference.children == ["return"]:
            raise _Returned
        if reference.children[0] != "define_constants":
            raise _Refused(f"'{reference.children[0]}' is not an assignment, and case files are read, not run")
        for function, names in _INDEX_NAMES.items():
            self.variables.update(zip(names.split(), map(_scalar, _INDEX_VALUES[function]), strict=True))

    def unread(self, token: Token) -> None:
        raise token.value

    def branch(self, *parts: Any) -> None:
        """Conditions and their blocks in turn, perhaps an `else` block, and the `end`."""
        if self.depth == MAX_NESTING:
            raise _Refused(f"'if' is nested more than {MAX_NESTING} deep")
        self.depth += 1
        for first, second in zip(parts[::2], parts[1::2], strict=False):
            otherwise = second is parts[-1]
            if otherwise or self.holds(first):
                self.run(first if otherwise else second)
                break
        self.depth -= 1

    def holds(self, condition: Any) -> bool:
        truth = _numbers(self.value(condition))
        self.spend(*truth.shape)
        return bool(truth.size and truth.all())

    def chain(self, first: Any, *rest: Any) -> np.ndarray:
        result = self.value(first)
        for operator, operand in zip(rest[::2], rest[1::2], strict=True):
            result = self.operate(operator, result, self.value(operand))
        return result

    def operate(self, operator: str, left: Any, right: Any) -> np.ndarray:
        left, right = _numbers(left), _numbers(right)
        algebra = {"*": left.size != 1 and right.size != 1, "/": right.size != 1, "^": left.size * right.size != 1}
        if algebra.get(operator):
            raise _Refused(f"'{operator}' between matrices is not supported; '.{operator}' works element by element")
        try:
            self.spend(*np.broadcast_shapes(left.shape, right.shape))
        except ValueError:
            raise _Refused(f"the sizes {_size(left)} and {_size(right)} do not fit '{operator}'") from None
        result = _OPERATORS[operator.lstrip(".")](left.astype(float), right.astype(float))
        return _real(operator, result, left, right) if "^" in operator else result

    def signed(self, *parts: Any) -> Any:
        result = self.value(parts[-1])
        for sign in reversed(parts[:-1]):
            operator, other = {"-": ("*", -1), "+": ("*", 1), "~": ("==", 0)}[sign]
            result = self.operate(operator, result, _scalar(other))
        return result

    exponent = signed

    def power(self, base: Any, *steps: Any) -> Any:
        result = self.value(base)
        for k, step in enumerate(steps):
            if isinstance(step, Tree):
                if len(step.children) > 1 and k + 1 < len(steps):  # MATLAB and Octave group these differently
                    raise _Refused("a chain of powers with a signed exponent needs parentheses")
                result = self.operate(steps[k - 1], result, self.value(step))
            elif step.type == "TRANSPOSE" and not isinstance(result, list):
                result = _numbers(result).T
        return result

    def span(self, *parts: Any) -> np.ndarray:
        first, *middle, last = (_one(self.value(part)) for part in parts)
        step = middle[0] if middle else 1.0
        steps = (last - first) / step if step else -1
        if not math.isfinite(steps):
            raise _Refused(f"the range from {first:g} to {last:g} is not finite")
        count = max(0, math.floor(steps + 1e-10) + 1)  # 0:0.1:0.3 has four values despite rounding
        self.spend(count)
        return first + step * np.arange(count)[None, :]

    def row(self, *elements: Any) -> list[Any]:
        return [self.value(element) for element in elements]

    def matrix(self, *rows: Any) -> Any:
        blocks = [(row.meta.line, self.join(row)) if isinstance(row, Tree) else (row.line, row.value) for row in rows]
        blocks = [(line, block) for line, block in blocks if not _is_empty(block)]
        if not blocks:
            return np.zeros((0, 0))
        if all(isinstance(block, str) for _, block in blocks):
            return blocks[0][1] if len(blocks) == 1 else [block for _, block in blocks]
        width = _numbers(blocks[0][1]).shape[1]
        for line, block in blocks:
            if _numbers(block).shape[1] != width:
                raise LineError(line, f"this row has {block.shape[1]} values, but line {blocks[0][0]} has {width}")
        self.spend(sum(len(block) for _, block in blocks), width)
        return np.vstack([block for _, block in blocks])

    def join(self, row: Tree) -> Any:
        try:
            parts = [part for part in self.value(row) if not _is_empty(part)]
            if parts and all(isinstance(part, str) for part in parts):
                self.spend(sum(map(len, parts)))
                return "".join(parts)
            if len({len(_numbers(part)) for part in parts}) > 1:
                raise _Refused("the parts of this row have different heights")
            self.spend(sum(part.size for part in parts))
            return np.hstack(parts) if parts else np.zeros((0, 0))
        except _Refused as reason:
            raise LineError(row.meta.line, str(reason)) from None

    def cell(self, *rows: Any) -> list[Any]:
        items = [item for row in rows for item in (self.value(row) if isinstance(row, Tree) else row.value)]
        if any(isinstance(item, list) for item in items):
            raise _Refused("a cell array inside another is not supported")
        self.spend(sum(item.size if isinstance(item, np.ndarray) else len(item) for item in items))
        return items

    def everything(self) -> None:
        raise _Refused("':' alone is only a subscript")

    def reference(self, name: Token, arguments: Tree | None = None) -> Any:
        struct, field = self.home(name)
        nodes = arguments.children if arguments else []
        if field not in struct:
            return self.call(str(name), nodes)
        if isinstance(struct[field], dict):
            raise _Refused(f"the struct '{name}' can only be used field by field")
        return self.select(_numbers(struct[field]), nodes) if nodes else struct[field]

    def call(self, name: str, nodes: list[Any]) -> Any:
        if name not in (*_CONSTANTS, *_ELEMENTWISE, "struct", "find", "size", "char", "zeros", "ones", "sparse"):
            raise _Refused(f"'{name}' is neither set earlier in the file nor a function that case files may use")
        match name, [_numbers(self.value(node)) for node in nodes]:
            case _, [] if name in _CONSTANTS:
                return np.array([[_CONSTANTS[name]]])
            case "struct", []:
                return {}
            case _, [array] if name in _ELEMENTWISE:
                self.spend(*array.shape)
                return _real(name, _ELEMENTWISE[name](array.astype(float)), array)
            case "find", [array]:
                self.spend(*array.shape)
                found = np.flatnonzero(array.T) + 1.0
                return found[None, :] if len(array) == 1 else found[:, None]
            case "size", [array, axis] if _one(axis) in (1, 2):
                return _scalar(array.shape[int(_one(axis)) - 1])
            case "char", [code] if _one(code) <= 0x10FFFF:
                return chr(_whole(code, 0).item())
            case "zeros" | "ones" | "sparse", [rows, columns]:
                return self.filled(rows, columns, name == "ones")
            case "sparse", [i, j, values, rows, columns] if i.size == j.size == values.size:
                array, place = self.filled(rows, columns, 0), (_whole(i, 1) - 1, _whole(j, 1) - 1)
                _within(array.shape, place)
                self.spend(values.size)
                np.add.at(array, place, values.ravel("F"))
                return array
        raise _Refused(f"'{name}' is not supported with these {len(nodes)} arguments")

    def filled(self, rows: np.ndarray, columns: np.ndarray, value: float) -> np.ndarray:
        shape = [_whole(_scalar(_one(length)), 0).item() for length in (rows, columns)]
        self.spend(*shape)
        return np.full(shape, float(value))

    def places(self, array: np.ndarray, nodes: list[Any]) -> list[np.ndarray | None]:
        """For each subscript, positions from 0 in the subscript's own shape, or None for ':'."""
        if len(nodes) not in (1, 2):
            raise _Refused(f"expected one or two subscripts, not {len(nodes)}")
        places: list[np.ndarray | None] = []
        for node, length in zip(nodes, array.shape if len(nodes) == 2 else [array.size], strict=True):
            if getattr(node, "data", "") == "everything":
                places.append(None)
                continue
            self.ends.append(length)
            index = _numbers(self.value(node))
            self.ends.pop()
            self.spend(*index.shape)
            if index.dtype == bool:
                places.append(np.flatnonzero(index.T).reshape((1, -1) if len(index) == 1 else (-1, 1)))
            else:
                places.append(_whole(index, 1).reshape(index.shape, order="F") - 1)
        return places

    def select(self, array: np.ndarray, nodes: list[Any]) -> np.ndarray:
        places = self.places(array, nodes)
        index = _positions(array, places)
        self.spend(*map(len, index))
        if len(index) == 2:
            _within(array.shape, index)
            return array[np.ix_(*index)]
        _within([array.size], index)
        found = array.T.flat[index[0]]
        if places[0] is None:
            return found[:, None]
        if 1 in places[0].shape and 1 in array.shape and array.size > 1:  # a vector keeps its own direction
            return found[None, :] if len(array) == 1 else found[:, None]
        return found.reshape(places[0].shape, order="F")

    def store(self, array: np.ndarray, places: list[np.ndarray | None], value: np.ndarray) -> np.ndarray:
        index = _positions(array, places)
        shape = [len(each) for each in index]
        self.spend(*shape)
        fits = value.size == shape[0] if len(index) == 1 else _squeezed(value.shape) == _squeezed(shape)
        if value.size != 1 and not fits:
            raise _Refused(f"cannot put {_size(value)} values in {'x'.join(map(str, shape))} places")
        value = value.copy() if value.size == 1 else value.reshape(shape, order="F").copy()
        if array.dtype != value.dtype:
            array = array.astype(float, copy=False)
        if len(index) == 1:
            _within([array.size], index)
            array.T.flat[index[0]] = value
            return array
        needed = np.maximum(array.shape, [each.max(initial=-1) + 1 for each in index])
        if (needed > array.shape).any():
            self.spend(*needed)
            array = np.pad(array, [(0, extra) for extra in needed - array.shape])
        array[np.ix_(*index)] = value
        return array

    def delete(self, array: np.ndarray, places: list[np.ndarray | None]) -> np.ndarray:
        if len(places) != 2 or (places[0] is not None and places[1] is not None):
            raise _Refused("'= []' can only delete whole rows or columns")
        index, axis = _positions(array, places), int(places[1] is not None)
        _within(array.shape, index)
        self.spend(*array.shape)
        return np.delete(array, index[axis], axis)


def _scalar(number: float) -> np.ndarray:
    return np.array([[number]], dtype=float)


def _size(array: np.ndarray) -> str:
    return "x".join(map(str, array.shape))


def _squeezed(shape: Any) -> list[int]:
    return [length for length in shape if length != 1]


def _is_empty(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 0


def _numbers(value: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        found = f"the text {value[:40]!r}" if isinstance(value, str) else "a cell array or struct"
        raise _Refused(f"expected numbers, found {found}")
    return value


def _one(value: Any) -> float:
    if _numbers(value).size != 1:
        raise _Refused(f"expected one number, found {_size(value)}")
    return float(value.item())


def _whole(array: np.ndarray, least: int) -> np.ndarray:
    """The values as integers, column by column."""
    values = array.astype(float).ravel("F")
    for value in values[~((values >= least) & (values <= MAX_VALUES) & (values == np.floor(values)))][:1]:
        raise _Refused(f"expected a whole number from {least} to {MAX_VALUES:,}, found {value:g}")
    return values.astype(int)


def _real(name: str, result: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
    """Where numpy makes a NaN out of numbers, MATLAB goes on with a complex value."""
    if (np.isnan(result) & (sum(np.isnan(argument) for argument in arguments) == 0)).any():
        raise _Refused(f"the result of '{name}' is not a real number")
    return result


def _positions(array: np.ndarray, places: list[np.ndarray | None]) -> list[np.ndarray]:
    lengths = array.shape if len(places) == 2 else [array.size]
    return [np.arange(n) if place is None else place.ravel("F") for place, n in zip(places, lengths, strict=True)]


def _within(shape: Any, index: Any) -> None:
    for length, positions in zip(shape, index, strict=True):
        if positions.max(initial=-1) >= length:
            raise _Refused(f"the subscript {positions.max() + 1} is past the end, which is {length}")
