"""The `exempt` tables, and the map files that they name."""

import os
import re
from pathlib import Path

from throttled.config.doubts import entry_doubt
from throttled.config.table import Table
from throttled.rules.addresses import DEFAULT_DELIMITER
from throttled.rules.exemptions import DEFAULT_RECIPIENTS, Entries, Exemptions
from throttled.text import UnreadableFileError, printable, read_text

MAX_MAP_BYTES = 64 * 1024 * 1024
_MAX_DOUBTS = 5
_KINDS = ("users", "networks", "recipients", "senders")
_COMMENT = re.compile(r"(?:^|\s)#.*")
_ONE_ENTRY = re.compile(r"""([^\s,;<>"\ufeff]{1,320})|"([^"]{1,320})\"""")


class MapFile:
    """A file of entries. Reading raises ValueError, and leaves the old entries in force."""

    def __init__(self, path: Path, kind: str, delimiter: str = DEFAULT_DELIMITER) -> None:
        self.path = path
        self.entries = Entries(kind, delimiter)
        self.error: str | None = None
        self.warnings: list[str] = []
        self._version = self._last_seen = self._current_version()
        self._read()

    def refresh(self) -> bool:
        """Read the file if it has changed since the last attempt, and return whether it had.

        A change counts once it has stood from one call to the next: it may be half written.
        """
        before, version = self._last_seen, self._current_version()
        self._last_seen = version
        if version != before or version == self._version:
            return False
        self._version = version
        try:
            self._read()
            self.error = None
        except ValueError as error:
            self.error = str(error)
        return True

    def _current_version(self) -> tuple[int, ...] | None:
        # Opened, so that a file that can be read again counts as changed.
        try:
            with self.path.open("rb", buffering=0) as file:
                status = os.fstat(file.fileno())
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _read(self) -> None:
        try:
            lines = read_text(self.path, MAX_MAP_BYTES).split("\n")
        except UnreadableFileError as error:
            raise ValueError(str(error)) from None
        entries = Entries(self.entries.kind, self.entries.delimiter)
        doubts = []
        for number, line in enumerate(lines, 1):
            if entry := (_COMMENT.sub("", line) if "#" in line else line).strip():
                try:
                    if not (match := _ONE_ENTRY.fullmatch(entry)):
                        raise ValueError(f'"{entry[:60]}" is not one entry; give each its own line')
                    entries.add(match[1] or match[2])
                except ValueError as error:
                    raise ValueError(printable(f"{self.path}: line {number}: {error}")) from None
                if doubt := entry_doubt(entries.kind, match[1] or match[2]):
                    doubts.append(f"line {number}: {doubt}")
        if len(doubts) > _MAX_DOUBTS:
            doubts[_MAX_DOUBTS:] = [f"{len(doubts) - _MAX_DOUBTS:,} more lines are in doubt"]
        self.warnings = [printable(f"{self.path}: {doubt}") for doubt in doubts]
        self.entries.replace_with(entries)


Maps = dict[tuple[Path, str], MapFile]


def read_exemptions(
    table: Table, maps: Maps, delimiter: str, with_defaults: bool = False
) -> Exemptions:
    """Adds the map files that it reads to `maps`."""
    table.allow_only(_KINDS)
    if with_defaults and "recipients" not in table:
        table = Table(
            {**table.values, "recipients": [*DEFAULT_RECIPIENTS]}, table.report, table.place
        )
    lists = {kind: _read_list(table, kind, maps, delimiter) for kind in _KINDS}
    return Exemptions(delimiter=delimiter, **lists)


def _read_list(table: Table, kind: str, maps: Maps, delimiter: str) -> list[Entries]:
    inline = Entries(kind, delimiter)

    def read(entry: str) -> Entries:
        if not entry.lower().startswith("file:"):
            if "," in entry or ";" in entry:
                raise ValueError(f'"{entry[:60]}" is not one entry; give each its own quotes')
            inline.add(entry)
            if doubt := entry_doubt(kind, entry.strip()):
                table.warn(kind, doubt)
            return inline
        path = table.path(kind, entry[len("file:") :].strip())
        if (path, kind) not in maps:
            maps[path, kind] = MapFile(path, kind, delimiter)
            for warning in maps[path, kind].warnings:
                table.warn(kind, warning)
        return maps[path, kind].entries

    return list(dict.fromkeys(table.each(kind, read)))
