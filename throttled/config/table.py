"""Typed access to one TOML table. A mistake is noted with its file and key, and reading goes on."""

import json
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from throttled.config.habits import hint_for
from throttled.config.values import Value, of_type, text
from throttled.text import printable

Place = tuple[str | int, ...]

_MAX_PROBLEMS = 200


class ConfigError(ValueError):
    def __init__(self, problems: list[str]) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


class Report:
    """Collects problems and warnings, and knows which file each setting came from."""

    def __init__(self, main_file: Path | None) -> None:
        self.main_file = main_file
        self.files: dict[Place, Path] = {}
        self.problems: list[str] = []
        self.warnings: list[str] = []
        # As the files have them: parsed, 10.000 and 10.0 are the same.
        self.float_spellings: dict[float, str] = {}

    def read_float(self, spelling: str) -> float:
        number = float(spelling)
        self.float_spellings[number] = max(spelling, self.float_spellings.get(number, ""), key=len)
        return number

    def file_of(self, place: Place) -> Path | None:
        starts = (place[:length] for length in range(len(place), 0, -1))
        return next((self.files[start] for start in starts if start in self.files), self.main_file)

    def add(self, place: Place, text: str, warning: bool = False, file: Path | None = None) -> None:
        name = "".join(map(_key_text, place)).removeprefix(".")
        line = ": ".join(str(part) for part in (file or self.file_of(place), name, text) if part)
        line = "\n    ".join(map(printable, line.split("\n    ")))
        lines = self.warnings if warning else self.problems
        if len(lines) < _MAX_PROBLEMS and line not in lines:
            lines.append(line)

    def raise_problems(self) -> None:
        if self.problems:
            raise ConfigError(self.problems)


def _key_text(key: str | int) -> str:
    if isinstance(key, int):
        return f"[{key}]"
    bare = re.fullmatch(r"[\w-]{1,80}", key, re.ASCII)
    return f".{key if bare else json.dumps(key[:80], ensure_ascii=False)}"


class Table:
    """With a `parent`, a key that is missing here is looked up there."""

    def __init__(
        self,
        values: Mapping[str, Any],
        report: Report,
        place: Place = (),
        parent: "Table | None" = None,
    ) -> None:
        self.values = values
        self.report = report
        self.place = place
        self.parent = parent

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def holder(self, key: str) -> "Table | None":
        return self if key in self.values else self.parent and self.parent.holder(key)

    def problem(self, key: str | None, text: str) -> None:
        self.report.add(self._place_of(key), text)

    def warn(self, key: str | None, text: str) -> None:
        self.report.add(self._place_of(key), text, warning=True)

    def allow_only(self, known: Collection[str], top_level: Collection[str] = ()) -> None:
        for key, value in self.values.items():
            if key in known:
                continue
            if isinstance(value, dict) and "filter" in value:
                hint = (
                    f"; a throttle is nested one level below `throttle`: [throttle{_key_text(key)}]"
                )
            elif key in top_level:
                hint = "; it belongs at the top level, and a setting goes before the first [table]"
            else:
                hint = hint_for(key, known)
            self.problem(key, f"unknown setting{hint}")

    def get(self, key: str, read: Callable[[Any], Value], default: Value) -> Value:
        """`read` checks and converts the value, and raises ValueError to say what is wrong."""
        holder = self.holder(key)
        if holder is None:
            return default
        try:
            return read(holder.values[key])
        except ValueError as error:
            self.problem(key, str(error))
            return default

    def optional(self, key: str, read: Callable[[Any], Value]) -> Value | None:
        return self.get(key, read, None)

    def required(self, key: str, read: Callable[[Any], Value]) -> Value | None:
        if self.holder(key) is None:
            self.problem(key, "is required")
        return self.optional(key, read)

    def each(self, key: str, read: Callable[[str], Value]) -> list[Value]:
        """Read each member of a list of texts."""
        members = []
        for member in self.optional(key, lambda value: of_type(list, value)) or ():
            try:
                members.append(read(text(member)))
            except ValueError as error:
                self.problem(key, str(error))
        return members

    def table(self, key: str, parent: "Table | None" = None) -> "Table":
        values = self.optional(key, lambda value: of_type(dict, value)) if key in self else None
        return Table(values or {}, self.report, (*self.place, key), parent)

    def path(self, key: str, value: Any) -> Path:
        """A path in the setting `key`, which may be relative to the file that holds it."""
        if not text(value) or "\0" in value:
            raise ValueError("must be a path")
        file = self.report.file_of(self._place_of(key))
        return (file.parent / value if file else Path(value)).absolute()

    def _place_of(self, key: str | None) -> Place:
        return (*(self.holder(key) or self).place, key) if key is not None else self.place
