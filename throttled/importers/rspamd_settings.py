"""One section of Rspamd's config, read so that whatever nobody asked for can be named."""

import re
from collections.abc import Iterable

from throttled.importers.draft import Draft
from throttled.importers.ucl import Entry, Section, Value
from throttled.text import did_you_mean


class Settings:
    def __init__(self, entries: Iterable[Entry], file: str, draft: Draft, owner: str = "") -> None:
        self.file = file
        self._draft = draft
        self._prefix = f"{owner}: " if owner else ""
        self._asked: set[str] = set()
        self._entries: dict[str, list[Entry]] = {}
        for entry in entries:
            self._entries.setdefault(entry.key.lower(), []).append(entry)

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def inner(self, section: Section, owner: str) -> "Settings":
        return Settings(section.entries, self.file, self._draft, owner)

    def place(self, entry: Entry) -> str:
        return f"{self.file}:{entry.line}"

    def note(self, entry: Entry, text: str) -> None:
        self._draft.note(self.place(entry), self._prefix + text)

    def take_all(self, key: str) -> list[Entry]:
        self._asked.add(key)
        entries = self._entries.pop(key, [])
        for entry in entries:
            if entry.key != key:
                self.note(entry, f"{entry.key} is read as {key}, though Rspamd ignores it")
        return entries

    def take(self, key: str) -> Entry | None:
        entries = self.take_all(key)
        for entry in entries[:-1]:
            self.note(entry, f"{key} is given again below, and the last one is used")
        return entries[-1] if entries else None

    def text(self, key: str) -> str:
        entry = self.take(key)
        if entry and not isinstance(entry.value, str):
            self.note(entry, f"{key} is not text; left out")
        return entry.value if entry and isinstance(entry.value, str) else ""

    def flag(self, key: str, default: bool = False) -> bool:
        entry = self.take(key)
        if entry and not isinstance(entry.value, bool):
            self.note(entry, f"{key} is neither true nor false, without quotes; left out")
        return entry.value if entry and isinstance(entry.value, bool) else default

    def numbers(self, keys: Iterable[str]) -> dict[str, float]:
        numbers = {}
        for key in keys:
            entry = self.take(key)
            if entry and isinstance(entry.value, float):
                numbers[key] = entry.value
            elif entry:
                self.note(entry, f"{key} is not a number; left out")
        return numbers

    def name_the_rest(self, reasons: dict[str, str] | None = None) -> None:
        """By name alone, since a value may be a password."""
        for key, entries in self._entries.items():
            reason = (reasons or {}).get(key) or f"unknown here{did_you_mean(key, self._asked)}"
            self.note(entries[0], f"{entries[0].key} is left out: {reason}")


def without_secrets(location: str) -> str:
    """A path or URL to show. A URL's login and query may hold a password."""
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", location)


def members(value: Value) -> list[Value]:
    """Wherever Rspamd takes a list, it takes a single value too."""
    return value if isinstance(value, list) else [value]
