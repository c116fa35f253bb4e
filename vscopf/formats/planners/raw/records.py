"""From the text of a RAW file to its records. Sections go by their position, and comments decide nothing."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import dropwhile, takewhile
from statistics import median_low
from typing import Any, NamedTuple, NoReturn

from vscopf._util.errors import InputError
from vscopf.formats.planners.raw import layout
from vscopf.formats.reading import MAX_BUSES

# A quoted text ends only before a separator, so a name may have an apostrophe in it.
_TOKEN = re.compile(r"""\s*(?:('.{0,200}?'|".{0,200}?")(?=[\s,/]|$)|([^\s,/]+))?\s*(,|/.*|)""")
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_NUMBERED = re.compile(r"\s*0*[1-9]")
_LARGEST = 1e15  # beyond any quantity of a grid, and far enough from overflow
_LAST_ESSENTIAL = "transformer"


class Line(NamedTuple):
    """A line's fields as they are written, with their quotes. One that is left out is empty."""

    number: int
    tokens: list[str]


class RawRecord:
    """The fields of one line as attributes, such as `record.PG`. `parts` are the further lines that belong to it."""

    def __init__(self, kind: str, line: Line, revision: int, origin: str) -> None:
        self.kind, self._where = kind, f"{origin}, line {line.number}: {kind}"
        self.parts: list[RawRecord] = []
        tokens = iter(line.tokens)
        self.unused: dict[str, float | str] = {}  # the fields that are given and not used, or are beyond the last
        for name, type_, default, present, is_used in layout.fields(kind, revision):
            token = next(tokens, "") if present else ""
            if not is_used:
                self._keep_unused(name, token)
                continue
            if not token and default is None:
                raise InputError(f"{self._where}: {name} is missing")
            setattr(self, name, self._value(name, type_, token) if token else default)
            codes = layout.CODES.get((kind, name)) or layout.CODES.get(name)
            if type_ is int and codes and getattr(self, name) not in codes:
                self.refuse(name, f"expected {codes[0]} to {codes[-1]}")
        further = list(tokens)
        for place, token in enumerate(further, len(line.tokens) - len(further) + 1):
            self._keep_unused(f"value {place} of a {kind} record", token)

    def _keep_unused(self, name: str, token: str) -> None:
        if token:
            value = number(token)
            self.unused[name] = token.strip("'\" ") if value is None else value

    def _value(self, name: str, type_: type, token: str) -> Any:
        if type_ is str:
            return (token[1:-1] if _is_quoted(token) else token).strip()
        value = number(token)
        if value is None or (type_ is int and value % 1):
            expected = "a whole number" if type_ is int else "a number"
            raise InputError(f"{self._where}: {name} is {token[:40]}; expected {expected}")
        return type_(value)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)

    def refuse(self, name: str, reason: str) -> NoReturn:
        """Raise an error that names the file, the line, the field and its value."""
        raise InputError(f"{self._where}: {name} is {getattr(self, name)!r}; {reason}")


class RawFile(NamedTuple):
    """All that a file holds."""

    header: RawRecord
    revision: int
    records: dict[str, list[RawRecord]]  # by section
    corrections: dict[int, list[tuple[float, complex]]]  # by table: the tap or angle, and the factor on the impedance
    first_missing: str  # if the file ends early and without a Q, the section that should have come next


def number(token: str) -> float | None:
    """As Fortran writes it; None if it is not one."""
    if not _NUMBER.fullmatch(token):
        return None
    value = float(token.lower().replace("d", "e"))
    return value if abs(value) < _LARGEST else None


def _is_quoted(token: str) -> bool:
    return len(token) > 1 and token[0] in "'\"" and token[-1] == token[0]


def split(text: str) -> list[str]:
    """A line's fields, which commas or blanks separate, up to any comment."""
    tokens = []
    for quoted, plain, separator in _TOKEN.findall(text):
        if quoted or plain or separator == ",":
            tokens.append(quoted or plain)
        if separator.startswith("/"):
            break
    return tokens


def parse(text: str, origin: str) -> RawFile:
    """Raise at the first line that is not what the format has there."""
    numbered = [(k, line) for k, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith("@!")]
    first = next((k for k, (_, line) in enumerate(numbered) if split(line[:1000])), 0)
    head = [Line(k, split(line[:1000])) for k, line in numbered[first : first + 1]]
    if not head or not head[0].tokens or number(head[0].tokens[0] or "0") is None:
        raise InputError(f"{origin}: not a RAW file, whose first line is such as: 0, 100.0, 33")
    header = RawRecord("header", head[0], layout.NEWEST, origin)
    body = numbered[first + 3 :]  # after the two lines of the title
    _refuse_too_many_buses(body, origin)
    lines = [Line(k, split(line)) for k, line in body]
    if header.SBASE <= 0:
        header.refuse("SBASE", "it must be positive")
    if header.REV and not layout.OLDEST <= header.REV <= layout.NEWEST:
        header.refuse("REV", f"vscopf reads revisions {layout.OLDEST} to {layout.NEWEST}, so save it as one of those")
    return _Parser(lines, header.REV or _revision_by_shape(lines, origin), origin).read(header)


def _refuse_too_many_buses(body: list[tuple[int, str]], origin: str) -> None:
    """Before the lines are split, which is slow. The buses are the first records that start with a number."""
    records = (line for _, line in body if line.strip())
    from_buses = dropwhile(lambda line: not _NUMBERED.match(line), records)
    count = sum(1 for _ in takewhile(_NUMBERED.match, from_buses))
    if count > MAX_BUSES:
        raise InputError(f"{origin}: it has {count:,} buses; expected 1 to {MAX_BUSES:,}")


def _revision_by_shape(lines: list[Line], origin: str) -> int:
    """For a header that states none. Up to revision 30 a bus record has its shunt too, and so 10 or 11 fields."""
    buses = []
    for line in (line for line in lines if line.tokens):
        if _is_end(line):
            break
        buses.append(line.tokens)
    if not buses or number(buses[0][0]) is None:
        raise InputError(f"{origin}: its first line states no revision, and no bus record follows the title")
    if any(len(tokens) > 9 and _is_quoted(tokens[9]) for tokens in buses):
        raise InputError(
            f"{origin}: its bus records are those of a revision before {layout.OLDEST}, which vscopf does not read. "
            "Save it as a later one, or convert it with MATPOWER's psse2mpc"
        )
    return 30 if median_low(map(len, buses)) in (10, 11) else 33


def _is_end(line: Line) -> bool:
    return line.tokens[0] in ("0", "Q", "q")


class _Parser:
    """Takes the lines in their order."""

    def __init__(self, lines: list[Line], revision: int, origin: str) -> None:
        self._lines = lines
        self._revision = revision
        self._origin = origin
        self._next = 0

    def read(self, header: RawRecord) -> RawFile:
        found = RawFile(header, self._revision, defaultdict(list), {}, "")
        self._skip_solver_settings()
        sections = layout.sections(self._revision)
        for k, section in enumerate(sections):
            if (line := self._peek()) is None:
                if k <= sections.index(_LAST_ESSENTIAL):
                    raise InputError(f"{self._origin}: cut short: it ends before its {section} data, and without a Q")
                return found._replace(first_missing=section if "switched shunt" in sections[k:] else "")
            if section == "switching device" and len(line.tokens) > 3 and _is_quoted(line.tokens[3]):
                continue  # that is a transformer: some programs leave this section out
            for line in self._section(section):
                if section == "impedance correction":
                    found.corrections.update([self._correction(line)])
                else:
                    found.records[section].append(self._whole(section, line))
        while (line := self._peek()) and line.tokens[0] == "0":
            self._next += 1
        if line and not _is_end(line):
            raise InputError(
                f"{self._origin}, line {line.number}: revision {self._revision} has no section after the last"
            )
        return found

    def _peek(self) -> Line | None:
        """The next line that is not blank."""
        while self._next < len(self._lines) and not any(self._lines[self._next].tokens):
            self._next += 1
        return self._lines[self._next] if self._next < len(self._lines) else None

    def _take(self, within: str) -> Line:
        """The next line of a record. A blank one has the default in every field."""
        if self._next == len(self._lines):
            raise InputError(f"{self._origin}: cut short: it ends within its {within} data")
        self._next += 1
        return self._lines[self._next - 1]

    def _section(self, section: str) -> Iterator[Line]:
        """The first line of each record. A Q ends this section and every later one."""
        while not ((line := self._peek()) and _is_end(line)):
            yield self._take(section)
        self._next += line.tokens[0] == "0"

    def _skip_solver_settings(self) -> None:
        if self._revision >= 34:
            while (line := self._peek()) and line.tokens[0][:1].isalpha() and not _is_end(line):
                self._next += 1
            self._next += bool(line and line.tokens[0] == "0")

    def _record(self, kind: str, line: Line) -> RawRecord:
        revision = self._revision
        if kind == "switched shunt" and revision < 34:  # programs mix these layouts up, but the one text gives it away
            at = next((k for k, token in enumerate(line.tokens) if _is_quoted(token)), 0)
            revision = {5: 29, 6: 30, 8: 32}.get(at, revision)
        record = RawRecord(kind, line, revision, self._origin)
        if kind == "branch" and revision >= 34 and number("".join(line.tokens[6:7])) is not None:
            record.refuse("NAME", "from revision 34 on, a name in quotes comes before the ratings")
        return record

    def _whole(self, section: str, line: Line) -> RawRecord:
        """A record with its further lines."""
        record, parts = self._record(section, line), []
        match section:
            case "transformer":
                parts = ["impedances", *["winding"] * (3 if record.K else 2)]
            case "two-terminal DC line":
                parts = ["converter"] * 2
            case "VSC DC line":
                parts = ["VSC converter"] * 2
            case "multi-terminal DC line":
                counts = {"multi-terminal converter": record.NCONV, "DC bus": record.NDCBS, "DC link": record.NDCLN}
                parts = [kind for kind, count in counts.items() for _ in range(min(count, len(self._lines)))]
            case "GNE device":  # a line for its status, then its reals, integers and texts at ten to a line
                sizes = (number(token) or 0 for token in line.tokens[3 + record.NTERM :][:3])
                parts = ["GNE data"] * min(1 + sum(math.ceil(size / 10) for size in sizes), len(self._lines))
            case "substation":
                kinds = "node", "node switch", "terminal"
                record.parts = [self._record(kind, each) for kind in kinds for each in self._section(section)]
        record.parts += [self._record(kind, self._take(section)) for kind in parts]
        return record

    def _correction(self, line: Line) -> tuple[int, list[tuple[float, complex]]]:
        """From revision 34 on the factors are complex, and a table goes on over full lines until a point of zeros."""
        width = 3 if self._revision >= 34 else 2
        table, *values = self._numbers(line)
        while width == 3 and values and len(values) % 18 == 0 and any(values[-3:]):
            if not (following := self._peek()) or len(following.tokens) % 3:
                break
            values += self._numbers(self._take("impedance correction"))
        points = [values[k : k + width] for k in range(0, len(values) - width + 1, width)]
        return int(table), [(at, complex(*factor)) for at, *factor in points if any(factor)]

    def _numbers(self, line: Line) -> list[float]:
        for token in line.tokens:
            if token and number(token) is None:
                raise InputError(f"{self._origin}, line {line.number}: impedance correction: {token[:40]} is no number")
        return [number(token) or 0.0 for token in line.tokens]
