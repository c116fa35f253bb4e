"""The one way in which vscopf writes a file, and what it may replace in doing so."""

import hashlib
import os
import re
import shutil
import stat
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from vscopf._util.errors import InputError
from vscopf._util.stopping import Uninterrupted

_MOST_READ = 1_000_000_000  # bytes of a file that is in the way; vscopf writes none that is larger
_STANDARD_STREAMS = (1, 2)


class FileKind(NamedTuple):
    """The files that an output may replace. They are known by their content, since a name can be a slip."""

    recognises: Callable[[bytes], object]
    refusal: str  # of any other


def kind_named(name: str, pattern: bytes) -> FileKind:
    """The files whose start matches `pattern`."""
    return FileKind(re.compile(pattern, re.DOTALL).match, f"is not {name}, so it stays; choose another name")


def table_headed(heading: str) -> FileKind:
    """The CSV files whose first column has this heading."""
    return kind_named("an earlier table of this kind", re.escape(heading.encode()) + rb"\b[,\r\n]")


def as_written(known: str | None) -> FileKind:
    """For a name that the user did not choose: only the file with this `digest`, which vscopf has written."""
    refusal = "vscopf has no record of this file, or it has been edited, so it stays; move it, or choose another folder"
    return FileKind(lambda content: digest(content) == known, refusal)


def digest(content: str | bytes) -> str:
    """By which a file is known again. Line endings do not count, since version control changes them."""
    return hashlib.sha256(_as_bytes(content).replace(b"\r\n", b"\n")).hexdigest()[:16]


NOTHING = as_written(None)
PICTURE = kind_named("a picture", rb"\x89PNG")


class Output(NamedTuple):
    """A file to be written. It never replaces one of the `inputs`, a file of another `kind`, or a read-only one."""

    path: Path
    kind: FileKind
    inputs: Sequence[Path] = ()

    def check(self, content: str | bytes | None = None) -> None:
        """Raise if it cannot be written. Call this before a long search, so that a slip costs nothing."""
        with self._naming_the_file():
            if not self.path.exists():
                folder = next(parent for parent in self._target().parents if parent.exists())
                if not (folder.is_dir() and os.access(folder, os.W_OK)):
                    raise InputError(f"{self.path}: cannot write a file there")
                return
            for source in self.inputs:
                if source.exists() and self.path.samefile(source):
                    raise InputError(f"{self.path}: would overwrite the input {source.name}; choose another name")
            if self._stream() is not None:
                return
            if not self.path.is_file():
                raise InputError(f"{self.path}: cannot write a file there")
            # The mode counts too, since access is always granted to an administrator.
            if not (self.path.stat().st_mode & stat.S_IWUSR and os.access(self.path, os.W_OK)):
                raise InputError(f"{self.path}: is read-only, so it stays; choose another name")
            with self.path.open("rb") as file:
                present = file.read(_MOST_READ)
        loses_nothing = not present or (content is not None and present == _as_bytes(content))
        if not (loses_nothing or self.kind.recognises(present)):
            raise InputError(f"{self.path}: {self.kind.refusal}")

    def write(self, content: str | bytes) -> None:
        """A reader sees the old file or the new one, never a part. A link, a FIFO or a device is written through."""
        self.check(content)
        with self._naming_the_file():
            if (stream := self._stream()) is None:
                with Uninterrupted():
                    _replace(self._target(), _as_bytes(content))
            else:
                with open(stream, "wb", closefd=isinstance(stream, Path)) as file:
                    file.write(_as_bytes(content))

    def remove(self) -> None:
        """Remove an earlier output that a run no longer has, if `write` could have replaced it."""
        try:
            self.check()
        except InputError:
            return
        if self.path.is_file():
            with self._naming_the_file():
                self.path.unlink()

    def _target(self) -> Path:
        """Where any links lead. A circle of them raises."""
        with suppress(FileNotFoundError):
            return Path(os.path.realpath(self.path, strict=True))
        return Path(os.path.realpath(self.path))

    def _stream(self) -> Path | int | None:
        """What to write into, if this is no file to replace. A shell may have made a file of the standard output."""
        if not self.path.exists():
            return None
        for descriptor in _STANDARD_STREAMS:
            with suppress(OSError):  # it is closed
                if self.path.is_symlink() and os.path.samestat(self.path.stat(), os.fstat(descriptor)):
                    return descriptor
        return self.path if self.path.is_fifo() or self.path.is_char_device() else None

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.path}: cannot write: {error.strerror}") from error


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex}.tmp")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with draft.open("wb") as file:
            with suppress(OSError):  # there is no file yet, or the disk has no modes
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _as_bytes(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content
