"""The TOML that an import writes.

Each throttle goes through the daemon's own loader, and is commented out if that refuses it.
Foreign text reaches the output only as a TOML string or in a comment, and always printable.
"""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import tomli_w

from throttled.config.files import MAX_FILE_BYTES
from throttled.config.loader import ConfigError, parse_config
from throttled.importers.source import MAX_RULES, SourceError, why_not_literal
from throttled.text import printable

Table: TypeAlias = dict[str, Any]

MAX_NOTES = 1000
_NAME_LENGTH = 64
_NOTE_LENGTH = 600
_TRIAL_PATH = Path("/imported.toml")
_PROBLEM_PLACE = re.compile(rf'^{_TRIAL_PATH}: (?:throttle\.(?:"[^"]*"|[\w-]+)[.:] ?)?')


@dataclass(frozen=True)
class Imported:
    toml: str
    notes: list[str]  # each is also a comment in `toml`
    active: int
    commented_out: int


class Draft:
    def __init__(self, name: str, preamble: str) -> None:
        self._name = name
        self._parts = [_commented(preamble)]
        self._size = len(self._parts[0])
        self._pending = ""  # the comments for the next throttle
        self._notes: list[str] = []
        self._names: set[str] = set()
        self._active = 0
        self._commented_out = 0

    def note(self, place: str, text: str) -> None:
        """Say on stderr, and in a comment, what did not carry over as it was."""
        if len(self._notes) >= MAX_NOTES:
            raise SourceError(f"{self._name}: over the limit of {MAX_NOTES:,} notes")
        text = printable(text if len(text) <= _NOTE_LENGTH else f"{text[:200]} ... {text[-300:]}")
        self._notes.append(f"{printable(place)}: {text}")
        # Without the file's folder, the output is the same wherever the command runs.
        comment = f"NOTE {printable(place.rpartition('/')[2])}: {text}"
        lines = textwrap.wrap(comment, 98, subsequent_indent="  ", break_on_hyphens=False)
        self._pending += _commented("\n".join(lines))

    def add(self, place: str, name: str, table: Table, obstacle: str = "") -> None:
        """Write a throttle: commented out if there is an obstacle, or the loader finds one."""
        own_name = self._free_name(name)
        if own_name != name:
            self.note(place, f'"{name}" is named {own_name} here')
        text = _toml(own_name, table)
        if obstacle := obstacle or why_not_literal(table) or _problems(text):
            self.leave_out(place, name, obstacle, text)
        else:
            self._active += 1
            self._write(text)

    def leave_out(self, place: str, name: str, reason: str, text: str) -> None:
        self.note(place, f"{name} is NOT imported: {reason}")
        self._commented_out += 1
        self._write(_commented(text))

    def end_paragraph(self) -> None:
        """Keep the notes so far apart from those of the next throttle."""
        if self._pending:
            self._write("")

    def check_rule_count(self, count: int) -> None:
        if count > MAX_RULES:
            raise SourceError(f"{self._name}: over the limit of {MAX_RULES} rules")

    def nothing_found(self, wanted: str) -> SourceError:
        error = SourceError(f"{self._name}: nothing to import: found {wanted}")
        for note in self._notes:
            error.add_note(note)
        return error

    def finish(self) -> Imported:
        self.end_paragraph()
        text = "\n".join(self._parts)
        if self._active and (problems := _problems(text)):
            raise SourceError(f"{self._name}: the result would not load: {problems}")
        return Imported(text, self._notes, self._active, self._commented_out)

    def _write(self, text: str) -> None:
        self._parts.append(self._pending + text)
        self._pending = ""
        self._size += len(self._parts[-1].encode()) + 1
        if self._size > MAX_FILE_BYTES:
            raise SourceError(
                f"{self._name}: the result is over a config file's limit of {MAX_FILE_BYTES:,} "
                "bytes; move long lists to map files"
            )

    def _free_name(self, name: str) -> str:
        stem = re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:_NAME_LENGTH] or "unnamed"
        free, number = stem, 1
        while free in self._names:
            number += 1
            free = f"{stem[: _NAME_LENGTH - 5]}_{number}"
        self._names.add(free)
        return free


def problems_with(settings: Table) -> str:
    """What the loader says against these settings, in a throttle that is otherwise sound."""
    sound = {"filter": "event=postfix_data", "action": "defer", "buckets": [{"rate": "1 / 1s"}]}
    return _problems(_toml("trial", sound | settings))


def _problems(text: str) -> str:
    try:
        parse_config(text, _TRIAL_PATH)
    except ConfigError as error:
        # The lines after the first only point at a column.
        lines = (problem.partition("\n")[0] for problem in error.problems)
        return "; ".join(_PROBLEM_PLACE.sub("", line) for line in lines)
    return ""


def _toml(name: str, table: Table) -> str:
    text = tomli_w.dumps({"throttle": {name: table}})
    # TOML lets a string hold characters that steer a terminal, so escape those as well.
    return "".join(c if c.isprintable() or c == "\n" else f"\\U{ord(c):08X}" for c in text)


def _commented(text: str) -> str:
    lines = text.removesuffix("\n").expandtabs(4).split("\n")
    return "".join(f"# {printable(line)}".rstrip() + "\n" for line in lines)
