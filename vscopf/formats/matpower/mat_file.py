"""MATLAB's binary `.mat` files, versions 5 to 7."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf.formats.matpower.matlab_syntax import MAX_NESTING, MAX_TOKENS, MAX_VALUES


def mat_variables(path: Path, limit_mb: float) -> dict[str, Any]:
    """The file's variables by name."""
    content = files.read_bytes(path, limit_mb)
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: version 7.3 MAT-files (HDF5) are not supported; save it again with the option -v7")
    if content[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise InputError(f"{path}: not a MAT-file of version 5 to 7; save it again with the option -v7")
    try:
        return _MatFile("<" if content[126:128] == b"IM" else ">").variables(memoryview(content)[128:])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, LookupError, StopIteration, struct.error, zlib.error) as error:
        raise InputError(f"{path}: the MAT-file is damaged or cut short") from error


class _MatFile:
    """MAT-files of versions 5 to 7. SciPy's reader can crash the interpreter on a file with one damaged byte."""

    NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
    CODE_UNITS = {1: "u1", 2: "u1", 4: "u2", 17: "u2", 18: "u4"}
    COMPRESSED, UTF8 = 15, 16  # types of element
    CELL, STRUCT, CHAR, NUMERIC, OPAQUE, COMPLEX = 1, 2, 4, range(6, 16), 17, 0x800  # an array's flags

    def __init__(self, order: str) -> None:
        self.order = order
        self.arrays = 0
        self.values = 0
        self.room = 8 * MAX_VALUES

    def variables(self, data: memoryview) -> dict[str, Any]:
        found = {}
        for kind, body in self.elements(data):
            if kind == self.COMPRESSED:
                packed = zlib.decompressobj()
                unpacked = packed.decompress(body, self.room + 1)
                self.room -= len(unpacked)
                if self.room < 0:
                    raise InputError(f"it unpacks to more than {8 * MAX_VALUES / 1e6:g} MB")
                if not packed.eof:
                    raise ValueError("the checksum is missing")
                _, body = next(self.elements(memoryview(unpacked)))
            name, value = self.array(body, 0)
            found[name] = value
        return found

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # up to four bytes of data share the tag
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == self.COMPRESSED else -size % 8)
            if start + size > min(at, len(data)):
                raise ValueError("an element runs past its end")
            yield kind, data[start : start + size]

    def numbers(self, element: tuple[int, memoryview]) -> np.ndarray:
        return np.frombuffer(element[1], self.order + self.NUMBERS[element[0]])

    def array(self, data: memoryview, depth: int) -> tuple[str, Any]:
        """A name and a value of the kinds that `.m` files give. Sparse matrices and objects are only noted."""
        self.arrays += 1
        if self.arrays > MAX_TOKENS or depth > MAX_NESTING:
            raise InputError(f"it holds more than {MAX_TOKENS:,} arrays, or nests them more than {MAX_NESTING} deep")
        if not data:
            return "", np.zeros((0, 0))
        parts = self.elements(data)
        (flags,) = struct.unpack_from(f"{self.order}I", next(parts)[1])
        kind = flags & 0xFF
        shape = [1, 1] if kind == self.OPAQUE else np.frombuffer(next(parts)[1], f"{self.order}u4")[:32].tolist()
        name, size = str(next(parts)[1], "latin-1"), math.prod(shape)
        if size == 0:
            return name, np.zeros((0, 0))
        if kind == self.CELL:
            return name, [self.array(body, depth + 1)[1] for _, body in parts]
        if kind == self.STRUCT and size == 1:
            (width,) = struct.unpack(f"{self.order}I", next(parts)[1])
            names = next(parts)[1]
            fields = (str(names[at : at + width], "latin-1").partition("\0")[0] for at in range(0, len(names), width))
            values = [self.array(body, depth + 1)[1] for _, body in parts]
            return name, dict(zip(fields, values, strict=True))
        if kind != self.CHAR and kind not in self.NUMERIC:
            return name, object()
        self.values += size
        if self.values > MAX_VALUES:
            raise InputError(f"it holds more than {MAX_VALUES:,} values")
        if kind == self.CHAR:
            return name, self.text(*next(parts), rows=shape[0])
        real = self.numbers(next(parts)).reshape(shape, order="F")
        return name, real + 1j * self.numbers(next(parts)).reshape(shape, order="F") if flags & self.COMPLEX else real

    def text(self, kind: int, body: memoryview, rows: int) -> str | list[str]:
        if kind == self.UTF8:
            text = str(body, "utf-8", "replace")
        else:
            units = np.frombuffer(body, self.order + self.CODE_UNITS[kind])
            text = units.astype("<u4").tobytes().decode("utf-32-le", "replace")
        return text if rows == 1 else [text[row::rows].rstrip() for row in range(min(rows, MAX_TOKENS))]
