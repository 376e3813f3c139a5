"""The lines of a log, however it is compressed or encoded."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import stat
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from throttled.text import encoding_of

STDIN = "-"
# Postfix cuts its lines at 2,000 characters. The journal's JSON adds as much again.
MAX_LINE = 8192
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    b"\x28\xb5\x2f\xfd": "is compressed with zstd; use `zstdcat FILE | throttlectl replay -`",
    b"PK\x03\x04": "is a zip archive; unpack it first",
    b"LPKSHHRH": "is a binary journal; use `journalctl --file FILE | throttlectl replay -`",
}


class LogError(Exception):
    """The logs cannot be replayed. The text is fit for an admin."""


class _Counted(io.RawIOBase):
    """Reports each read, and fills it even from a pipe, so that a peek sees enough."""

    def __init__(self, file: IO[bytes], on_read: Callable[[int], None]) -> None:
        self._file = file
        self._on_read = on_read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        self._on_read(len(data))
        return len(data)


class LogFile:
    """One file, or standard input. Raises LogError."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == STDIN else path
        self.damage: str | None = None  # why it ended early
        self._path = path
        try:
            status = os.fstat(0) if path == STDIN else os.stat(path)
        except OSError as error:
            raise LogError(f"{self.name}: {error.strerror}") from None
        is_file = stat.S_ISREG(status.st_mode)
        self.size = status.st_size if is_file else None
        self.written_at = status.st_mtime if is_file else time.time()

    def lines(self, on_read: Callable[[int], None]) -> Iterator[str]:
        """A line past MAX_LINE is cut off there."""
        with contextlib.ExitStack() as stack:
            try:
                file = sys.stdin.buffer
                if self._path != STDIN:
                    file = stack.enter_context(open(self._path, "rb"))
            except OSError as error:
                raise LogError(f"{self.name}: {error.strerror}") from None
            try:
                text = self._decoded(io.BufferedReader(_Counted(file, on_read), 1 << 16))
                while line := text.readline(MAX_LINE):
                    if line[0] == "\0" and line[-1] != "\n":
                        # After a run of NULs, the line's own length counts.
                        if not (line := line.lstrip("\0")):
                            continue
                        line += text.readline(MAX_LINE - len(line))
                    yield line
                    while len(line) == MAX_LINE and line[-1] != "\n":
                        line = text.readline(MAX_LINE)
            except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
                self.damage = str(error)

    def _decoded(self, stream: Any) -> IO[str]:
        start = stream.peek(8)
        for magic, advice in _FOREIGN.items():
            if start.startswith(magic):
                raise LogError(f"{self.name} {advice}")
        for magic, unpack in _UNPACKERS.items():
            if start.startswith(magic):
                stream = unpack(stream)
        start = stream.peek(8)
        # A log that was truncated under its writer starts with a run of NULs.
        encoding = "utf-8" if start.startswith(b"\0\0\0") else encoding_of(start)
        return io.TextIOWrapper(stream, encoding, "backslashreplace")
