"""The `exempt` tables, and the map files that they name."""

import logging
import re
from pathlib import Path

from throttled.config.doubts import entry_doubt
from throttled.config.table import Table
from throttled.config.watched import WatchedFile
from throttled.rules.addresses import DEFAULT_DELIMITER
from throttled.rules.exemptions import DEFAULT_RECIPIENTS, Entries, Exemptions
from throttled.text import UnreadableFileError, printable, read_text

log = logging.getLogger(__name__)

MAX_MAP_BYTES = 64 * 1024 * 1024
_MAX_DOUBTS = 5
_KINDS = ("users", "networks", "recipients", "senders")
_COMMENT = re.compile(r"(?:^|\s)#.*")
_ONE_ENTRY = re.compile(r"""([^\s,;<>"\ufeff]{1,320})|"([^"]{1,320})\"""")


class MapFile(WatchedFile):
    """A file of entries. Reading raises ValueError, and leaves the old entries in force."""

    def __init__(self, path: Path, kind: str, delimiter: str = DEFAULT_DELIMITER) -> None:
        self.entries = Entries(kind, delimiter)
        self.warnings: list[str] = []
        super().__init__(path)

    def log_change(self) -> None:
        if self.error:
            log.error("the old entries of a map stay in force: %s", self.error)
        elif not (self.entries.members or self.entries.networks):
            log.warning("the map %s is now empty", self.path)
        else:
            log.info("read the map %s again", self.path)
            for warning in self.warnings:
                log.warning("%s", warning)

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
