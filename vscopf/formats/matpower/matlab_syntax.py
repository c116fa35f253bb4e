"""The part of MATLAB's syntax that case files use: text to a tree.

What a space, a sign, a quote or a line break means depends on the brackets around it. The scanner settles that and
writes out the implied commas, which leaves an ordinary LALR grammar.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
from lark import Lark, Token, Tree, UnexpectedToken
from lark.lexer import Lexer

from vscopf._util.errors import InputError

MAX_NESTING = 20
MAX_TOKENS = 500_000  # a run of plain rows counts as one
MAX_VALUES = 20_000_000

GRAMMAR = r"""
start: _STOP* (header _STOP+ block (END _STOP*)? | block)
header: _FUNCTION (NAME | names) _ASSIGN NAME (_LPAREN (NAME (_COMMA NAME)*)? _RPAREN)?
block: (statement _STOP+)*
?statement: reference _ASSIGN either -> assign
          | matrix _ASSIGN NAME (_LPAREN _RPAREN)? -> unpack
          | reference -> command
          | UNREAD -> unread
          | _IF either _STOP+ block (_ELSEIF either _STOP+ block)* (_ELSE _STOP* block)? END -> branch
names: _LBRACKET NAME (_COMMA NAME)* _RBRACKET

?either: both (OR both)*
?both: comparison (AND comparison)*
?comparison: span (COMPARE span)*
?span: sum (_COLON sum (_COLON sum)?)?
?sum: product (SIGN product)*
?product: signed (TIMES signed)*
?signed: (SIGN | NOT)* power
?power: atom (POWER exponent | TRANSPOSE)*
exponent: (SIGN | NOT)* atom
?atom: NUMBER | TEXT | END_INDEX | reference | matrix | cell | _LPAREN either _RPAREN
reference: NAME arguments?
arguments: _LPAREN (argument (_COMMA argument)*)? _RPAREN
?argument: either | _COLON -> everything
matrix: _LBRACKET _rows? _RBRACKET
cell: _LBRACE _rows? _RBRACE
_rows: _line | _line? (_BREAK _line?)+
_line: row | ROWS _COMMA?
row: either (_COMMA either)* _COMMA?

%declare _FUNCTION _IF _ELSEIF _ELSE END END_INDEX NAME NUMBER TEXT ROWS UNREAD _ASSIGN _STOP _BREAK _COMMA _COLON
%declare _LPAREN _RPAREN _LBRACKET _RBRACKET _LBRACE _RBRACE OR AND COMPARE SIGN TIMES NOT POWER TRANSPOSE
"""

_NUMBER = r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?"
_SIGNED = r"[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+|[Ii]nf)"
_QUOTED = r"'(?:[^'\n]++|'')*+'"
_ROW_END = r"[ \t]*+,?[ \t]*+(?=[;\n%\]}])"
_PLAIN_ROW = {
    "[": re.compile(rf"{_SIGNED}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_SIGNED}){{0,999}}+(?={_ROW_END})", re.ASCII),
    "{": re.compile(rf"{_QUOTED}(?={_ROW_END})"),
}
_BETWEEN_ROWS = re.compile(rf"{_ROW_END}(?:[ \t;\n]++|%[^\n]*+)++")
_BLANK = re.compile(r"(?:[ \t\f]++|[%#][^\n]*+|\.\.\.[^\n]*+\n?)*+")
_FENCE = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_PATTERNS = {
    "NUMBER": _NUMBER,
    "NAME": r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+",
    "TEXT": rf'{_QUOTED}|"(?:[^"\n]++|"")*+"',
    "COMPARE": r"[<>=~]=|[<>]",
    "TIMES": r"\.?[*/]",
    "POWER": r"\.?\^",
    "SIGN": r"[-+]",
    "AND": r"&&?",
    "OR": r"\|\|?",
    "_BREAK": r"[;\n][;\n \t]*+",
    "MARK": r"[][(){},:=~]",
}
_TOKEN = re.compile("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _PATTERNS.items()), re.ASCII)
_TRANSPOSE = re.compile(r"(?P<TRANSPOSE>\.?')")
_NEW_ELEMENT = re.compile(r"""[\w'"(\[{]|\.\d|~(?!=)|[-+](?!\s|\.\.\.)""")
_MARKS = {"(": "_LPAREN", ")": "_RPAREN", "[": "_LBRACKET", "]": "_RBRACKET", "{": "_LBRACE", "}": "_RBRACE"}
_MARKS |= {",": "_COMMA", ":": "_COLON", "=": "_ASSIGN", "~": "NOT"}
_KEYWORDS = {"function": "_FUNCTION", "if": "_IF", "elseif": "_ELSEIF", "else": "_ELSE"}
_KEYWORDS |= dict.fromkeys(("end", "endif", "endfunction"), "END")
_OTHER_BLOCKS = frozenset(("for", "parfor", "while", "switch", "try"))
_VALUE_ENDS = {"NUMBER", "NAME", "TEXT", "END_INDEX", "TRANSPOSE", "_RPAREN", "_RBRACKET", "_RBRACE"}


class LineError(InputError):
    """A fault at a line of the text."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {reason}")


def parse(text: str) -> Tree:
    """The tree of `GRAMMAR`. The `value` of a ROWS token is an array, or a list of texts inside braces."""
    text = _without_block_comments(text).rstrip() + " "
    return _parsed(list(_with_unread_statements(_scan(text), text)), text)


def _parsed(tokens: list[Token], text: str) -> Tree:
    for token in tokens:
        if token.type == "FAULT":
            raise LineError(token.line or 1, token.value)
    try:
        return _parser().parse(tokens)
    except UnexpectedToken as error:
        line = error.token.line or 1
        if error.token.type == "$END":
            raise LineError(line, "the file ends in the middle of a statement or an 'if'") from None
        source = text.split("\n", line)[line - 1].strip()
        raise LineError(line, f"cannot read {source[:80]!r}: it is not an assignment that case files use") from None


def _with_unread_statements(tokens: Iterable[Token], text: str) -> Iterator[Token]:
    """A statement under an `if` may never be reached, so one that cannot be read is a fault only when it is.

    Each becomes one UNREAD token, whose value is its error. A loop or the like goes with all that is inside it.
    """
    blocks: list[str] = []  # the keywords of those that are open
    for statement in _statements(tokens):
        first, in_loop = statement[0], not _OTHER_BLOCKS.isdisjoint(blocks)
        if first == "if" or (blocks and first in _OTHER_BLOCKS):
            blocks.append(str(first))
        elif first.type == "END" and blocks:
            blocks.pop()
        if in_loop:
            continue
        if blocks and first.type not in ("_STOP", *_KEYWORDS.values()):
            try:
                _parsed(statement, text)
                if first in _OTHER_BLOCKS:
                    raise LineError(first.line or 1, f"'{first}' is not supported, since case files are read, not run")
            except LineError as error:
                statement = [Token("UNREAD", "", line=first.line), statement[-1]]
                statement[0].value = error
        yield from statement


def _statements(tokens: Iterable[Token]) -> Iterator[list[Token]]:
    """Each with the token that ends it. An `else` stands alone, even with a statement on its line."""
    statement = []
    for token in tokens:
        statement.append(token)
        if token.type in ("_STOP", "_ELSE"):
            yield statement
            statement = []


def unquoted(literal: str) -> str:
    """The text that a quoted literal stands for."""
    return literal[1:-1].replace(2 * literal[0], literal[0])


class _Scanned(Lexer):
    def __init__(self, configuration: Any) -> None:
        pass

    def lex(self, tokens: Any) -> Iterator[Token]:  # type: ignore[override]
        return iter(tokens)


@cache
def _parser() -> Lark:
    return Lark(GRAMMAR, parser="lalr", lexer=_Scanned, propagate_positions=True)


def _without_block_comments(text: str) -> str:
    kept = []
    depth = 0
    start = 0
    for fence in _FENCE.finditer(text) if "%{" in text or "#{" in text else ():
        if fence[1] == "{":
            if depth == 0:
                kept.append(text[start : fence.start()])
                start = fence.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, fence.end()))
                start = fence.end()
    if depth:
        raise LineError(text.count("\n", 0, start) + 1, "this block comment is never closed by '%}'")
    return "".join(kept) + text[start:]


def _scan(text: str) -> Iterator[Token]:
    opened: list[tuple[str, int]] = []
    at = 0
    line = 1
    last = "_STOP"
    room = MAX_VALUES
    for _ in range(MAX_TOKENS):
        start = _BLANK.match(text, at).end()  # type: ignore[union-attr]
        line += text.count("\n", at, start)
        if start == len(text):
            if opened:
                raise LineError(opened[-1][1], f"this '{opened[-1][0]}' is never closed; is the file cut short?")
            yield Token("_STOP", "\n", line=line)
            return
        inside = opened[-1][0] if opened else ""
        listing = inside in _PLAIN_ROW
        if listing and last in ("_LBRACKET", "_LBRACE", "_BREAK") and _PLAIN_ROW[inside].match(text, start):
            token = Token("ROWS", "", line=line)
            token.value, at = _plain_rows(text, start, inside, room)
            room -= len(token.value) if inside == "{" else token.value.size
            if room < 0:
                raise LineError(line, f"the file holds more than {MAX_VALUES:,} values")
        elif listing and last in _VALUE_ENDS and start > at and _NEW_ELEMENT.match(text, start):
            token, at = Token("_COMMA", ",", line=line), start
        else:
            match = (_TRANSPOSE.match(text, start) if last in _VALUE_ENDS else None) or _TOKEN.match(text, start)
            if not match:
                fault = "a quote is never closed" if text[start] in "'\"" else f"unexpected {text[start]!a}"
                fault = f"{fault} at {text[start : start + 40].partition(chr(10))[0]!r}"
                if listing or text[start] in "'\"":
                    raise LineError(line, fault)
                token, at = Token("FAULT", fault, line=line), start + 1  # it may be in a statement that is not reached
            else:
                token, at = Token(_kind(match, inside), match[0], line=line), match.end()
            if token in ("(", "[", "{"):
                opened.append((str(token), line))
                if len(opened) > MAX_NESTING:
                    raise LineError(line, f"brackets are nested more than {MAX_NESTING} deep")
            elif token in (")", "]", "}") and opened:
                opened.pop()
            elif token == "=" and listing:
                raise LineError(opened[-1][1], f"this '{inside}' is not closed before the assignment at line {line}")
        yield token
        last = token.type
        line += text.count("\n", start, at)
    raise LineError(line, f"the file has more than {MAX_TOKENS:,} tokens outside plain rows of numbers or names")


def _kind(match: re.Match[str], inside: str) -> str:
    kind = _MARKS[match[0]] if match.lastgroup == "MARK" else str(match.lastgroup)
    if inside:
        return "END_INDEX" if match[0] == "end" else kind
    return "_STOP" if kind in ("_BREAK", "_COMMA") else _KEYWORDS.get(match[0], kind)


def _plain_rows(text: str, at: int, bracket: str, room: int) -> tuple[Any, int]:
    """The run of equally long rows of literals that starts here, and its end. Nearly all of a case is such runs."""
    values: list[Any] = []
    width, end = 0, at
    while len(values) <= room and (row := _PLAIN_ROW[bracket].match(text, at)):
        cells = [unquoted(row[0])] if bracket == "{" else row[0].replace(",", " ").split()
        if width not in (0, len(cells)):
            break
        width, end = len(cells), row.end()
        values += cells if bracket == "{" else map(float, cells)
        if not (gap := _BETWEEN_ROWS.match(text, end)):
            break
        at = gap.end()
    return values if bracket == "{" else np.array(values).reshape(-1, width), end
