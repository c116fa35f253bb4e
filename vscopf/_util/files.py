"""Reading whole files, within a size limit and in any usual encoding."""

import codecs
import os
import re
import warnings
import zipfile
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

from vscopf._util.errors import InputError

MAX_FILE_MB = 200

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_SAMPLE = 4096
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x1f]")


def read_bytes(path: Path, limit_mb: float = MAX_FILE_MB) -> bytes:
    """The content of a file of at most `limit_mb` megabytes."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a file")
        size_mb = path.stat().st_size / 1e6
        if size_mb > limit_mb:
            raise InputError(f"{path}: {size_mb:.1f} MB is over the limit of {limit_mb:g} MB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def read_archive(path: Path, limit_mb: float) -> bytes:
    """The content of a zip file that unpacks to at most `limit_mb` megabytes, by its own statement."""
    data = read_bytes(path, limit_mb)
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            size_mb = sum(member.file_size for member in archive.infolist()) / 1e6
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(f"{path}: not a readable zip archive, or cut short: {error}") from error
    if size_mb > limit_mb:
        raise InputError(f"{path}: unpacks to {size_mb:.1f} MB, over the limit of {limit_mb:g} MB")
    return data


def read_text(path: Path, limit_mb: float = MAX_FILE_MB) -> str:
    """A file's text, with every line ending as a newline.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is taken as Windows-1252, with a warning.
    """
    data = read_bytes(path, limit_mb)
    encoding = _evident_encoding(data)
    guessed_at = None
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: starts as {encoding.upper()} text but is binary, damaged or cut short at byte {error.start}"
            ) from error
        # Byte by byte, since a UTF-8 file with one line pasted from elsewhere is common too.
        text, guessed_at = data.decode(errors="surrogateescape").translate(_WINDOWS), error.start
    text = text.lstrip("\ufeff").rstrip("\x1a")
    start = text[:_SAMPLE]
    if "\0" in text or len(_CONTROL.findall(start)) > len(start) / 50:
        raise InputError(f"{path}: a binary file, where text was expected")
    if guessed_at is not None:
        line = len(data[: guessed_at + 1].splitlines())
        warnings.warn(
            f"{path}, line {line}: not UTF-8, so Windows-1252 was assumed. Numbers are not affected, but letters in "
            "names may be wrong. Save the file as UTF-8 to avoid this.",
            stacklevel=2,
        )
    # Windows doubles the carriage return when a program writes its own to a file opened as text.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or else the zero bytes that pad ASCII in the wide encodings."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:_SAMPLE]:
        for encoding in _MARKS.values():
            start = data[:_SAMPLE].decode(encoding, errors="replace")
            if "\0" not in start and sum(map(str.isascii, start)) > len(start) / 2:
                return encoding
    return None


def relative_name(path: Path, beside: Path) -> str:
    """How the file `beside` names `path`: from its own folder, unless they are on different drives."""
    path, folder = path.resolve(), beside.resolve().parent
    return Path(os.path.relpath(path, folder) if path.anchor == folder.anchor else path).as_posix()


@dataclass(frozen=True)
class BadCell:
    """A spreadsheet's cell that has no value. It is refused only by a reader that needs it."""

    text: str
    problem: str
