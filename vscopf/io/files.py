"""Reading and writing whole files: size limit, text encodings, atomic replacement."""

import os
import uuid
from pathlib import Path

from vscopf.errors import InputError

MAX_FILE_MB = 200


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


def read_text(path: Path, limit_mb: float = MAX_FILE_MB) -> str:
    """A file's text, with every line ending as a newline."""
    return read_bytes(path, limit_mb).decode("utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 so that a reader sees the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("w", encoding="utf-8", newline="\n") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from error
