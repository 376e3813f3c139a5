"""Typed access to one TOML table. A mistake is noted with its file and key, and reading goes on."""

import json
import math
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

from throttled.text import did_you_mean, printable
from throttled.units import parse_amount, parse_duration

Value = TypeVar("Value")
Place = tuple[str | int, ...]

_MAX_PROBLEMS = 200
_MAX_SECONDS = 100 * 365 * 86400
_MAX_AMOUNT = 1e15
_TOML_TYPES = {
    str: "text",
    bool: "a boolean",
    int: "a number",
    float: "a number",
    list: "a list",
    dict: "a table",
}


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
                hint = did_you_mean(key, known)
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


def of_type(kind: type[Value], value: Any) -> Value:
    if type(value) is not kind:
        found = _TOML_TYPES.get(type(value), type(value).__name__)
        raise ValueError(f"must be {_TOML_TYPES[kind]}, not {found}")
    return value


def text(value: Any) -> str:
    return of_type(str, value)


def boolean(value: Any) -> bool:
    if type(value) is not bool:
        raise ValueError("must be true or false, without quotes")
    return value


def one_of(*choices: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        word = text(value).strip().lower()
        if word not in choices:
            hint = did_you_mean(word, choices)
            raise ValueError(f'"{value[:60]}" is not one of {", ".join(choices)}{hint}')
        return word

    return read


def number(
    value: Any, low: float, high: float, parse: Callable[[str], float] = parse_amount
) -> float:
    if type(value) is str:
        value = parse(value)
    elif type(value) is not int:
        value = of_type(float, value)
    if not low <= value <= high:
        bound = f"at most {high:g}" if value > high else f"at least {low:g}"
        raise ValueError(f"must be {'above 0' if value <= 0 < low else bound}")
    return float(value)


def duration(value: Any) -> float:
    return number(value, 0.001, _MAX_SECONDS, parse_duration)


def amount(value: Any) -> float:
    return number(value, 1, _MAX_AMOUNT)


def whole_number(low: int, high: float = _MAX_AMOUNT) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        exact = number(value, low, high)
        # "1.5GB" need not come out even.
        if type(value) is float and exact != math.floor(exact):
            raise ValueError("must be a whole number")
        return round(exact)

    return read
