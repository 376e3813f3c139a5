"""UCL, the syntax of Rspamd's config files.

A key may be given more than once, so an object is a list of entries. Macros such as `.include`
are listed and not run, and variables are not expanded.
"""

import json
import re
from dataclasses import dataclass, field
from typing import TypeAlias

from throttled.importers.source import MAX_DEPTH, MAX_VALUES, SourceError
from throttled.units import parse_amount, parse_duration

Value: TypeAlias = "str | float | bool | Section | list[Value] | None"

_BLANKS = re.compile(r"[ \t\f\v]*")
_COMMENT_MARK = re.compile(r"/\*|\*/")
# What `rspamadm configdump SECTION` prints around its output.
_DUMP_BANNER = re.compile(r"^\*\*\* .* \*\*\*$", re.MULTILINE)
_KEY = re.compile(r"[\w/][\w/.-]*")
_MACRO = re.compile(r"\.\w+[ \t]*(?:\([^()\n]*\))?")
_MORE_KEYS = re.compile(r"[^,;\n{\[]{1,1000}[{\[]")
_DOUBLE_QUOTED = re.compile(r'"(?:[^"\\\n]|\\.)*+"')
_SINGLE_QUOTED = re.compile(r"'(?:[^'\\]|\\.)*+'", re.DOTALL)
_ESCAPE = re.compile(r"(?:\\u[0-9a-fA-F]{4})+|\\.", re.DOTALL)
_HEREDOC = re.compile(r"<<([A-Z]+)[ \t]*\n")
# An atomic group, since Python 3.11.2 mishandles a look-ahead within a possessive repeat.
_BARE = re.compile(r"(?>(?:\\.|\{[^{}\n]{0,200}\}|\[[^\[\]\n]{0,200}\]|/(?!\*)|[^/,;\n#}\]])*)")
_NUMBER = re.compile(
    r"(-?)([0-9]{1,20}(?:\.[0-9]{0,99})?(?:e[+-]?[0-9]{1,2})?)(?:([kmg]b?)|(ms|s|min|h|d|w|y))?"
)
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Entry:
    key: str
    value: Value
    line: int
    source: str


@dataclass(frozen=True)
class Section:
    entries: list[Entry] = field(default_factory=list)


@dataclass(frozen=True)
class Document:
    root: Section
    macros: list[Entry]


def parse_ucl(text: str, name: str) -> Document:
    """Raises SourceError, which calls the file `name`."""
    return _Parser(_DUMP_BANNER.sub("", text), name).document()


class _Parser:
    def __init__(self, text: str, name: str) -> None:
        self._text = text
        self._name = name
        self._at = 0
        self._line = 1
        self._values = 0
        self._macros: list[Entry] = []

    def document(self) -> Document:
        self._skip("\n")
        root = self._section(0, "}" if self._take("{") else "")
        self._skip("\n;,")
        if self._next():
            raise self._error("text follows the closing }")
        return Document(root, self._macros)

    def _section(self, depth: int, closer: str) -> Section:
        section, opened = Section(), self._line
        while not self._closes(closer, opened):
            line = self._line
            if macro := self._match(_MACRO):
                argument = self._value(depth + 1)
                self._macros.append(Entry(macro[0].partition("(")[0].strip(), argument, line, ""))
            else:
                section.entries.append(self._entry(depth + 1))
            self._end_value()
        return section

    def _entry(self, depth: int) -> Entry:
        self._check_depth(depth)
        start, line = self._at, self._line
        if self._next() == '"':
            key = self._quoted()
        elif word := self._match(_KEY):
            key = word[0]
        else:
            raise self._error(f'expected the name of a setting, not "{self._next()}"')
        self._skip()
        separated = self._take("=:")
        self._skip()
        value: Value
        if not separated and _MORE_KEYS.match(self._text, self._at):
            value = Section([self._entry(depth + 1)])  # rates "name" { ... }
        else:
            value = self._value(depth)
        return Entry(key, value, line, self._text[start : self._at])

    def _value(self, depth: int) -> Value:
        self._check_depth(depth)
        self._values += 1
        if self._values > MAX_VALUES:
            raise self._error(f"over the limit of {MAX_VALUES:,} values")
        self._skip("\n")
        if self._take("{"):
            return self._section(depth, "}")
        if self._take("["):
            members, opened = [], self._line
            while not self._closes("]", opened):
                members.append(self._value(depth + 1))
                self._end_value()
            return members
        if self._next() in ('"', "'"):
            return self._quoted()
        if heredoc := self._match(_HEREDOC):
            lines = self._match(re.compile(rf"(.*?)^{heredoc[1]}(?=[;,]|[ \t]*$)", re.S | re.M))
            if not lines:
                raise self._error("this <<text has no end")
            return lines[1].removesuffix("\n")
        if (bare := self._match(_BARE)) and bare[0].strip():
            return _atom(bare[0].strip())
        raise self._error("a value is missing")

    def _quoted(self) -> str:
        if single := self._match(_SINGLE_QUOTED):
            escapes = {"\\'": "'", "\\\n": ""}
            return _ESCAPE.sub(lambda found: escapes.get(found[0], found[0]), single[0][1:-1])
        if double := self._match(_DOUBLE_QUOTED):
            return _ESCAPE.sub(_unescape, double[0][1:-1])
        raise self._error("a quote is not closed")

    def _closes(self, closer: str, opened: int) -> bool:
        self._skip("\n;,")
        if closer and not self._next():
            raise self._error(f"the {closer} for line {opened} is missing")
        return not self._next() or self._take(closer)

    def _end_value(self) -> None:
        bracketed, line = self._text[self._at - 1] in "}]", self._line
        self._skip("\n")
        if not bracketed and line == self._line and self._next() not in ";,}]":
            raise self._error("expected ; or a new line after the value")

    def _skip(self, also: str = "") -> None:
        """Pass blanks, comments, and the characters in `also`."""
        while True:
            self._match(_BLANKS)
            if self._next() == "#":
                end = self._text.find("\n", self._at)
                self._move(end if end >= 0 else len(self._text))
            elif self._text.startswith("/*", self._at):
                self._skip_nested_comment()
            elif not self._take(also):
                return

    def _skip_nested_comment(self) -> None:
        depth = 0
        for mark in _COMMENT_MARK.finditer(self._text, self._at):
            depth += 1 if mark[0] == "/*" else -1
            if not depth:
                self._move(mark.end())
                return
        raise self._error("a /* comment is not closed")

    def _next(self) -> str:
        return self._text[self._at : self._at + 1]

    def _take(self, characters: str) -> bool:
        found = self._at < len(self._text) and self._next() in characters
        if found:
            self._move(self._at + 1)
        return found

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self._at):
            self._move(found.end())
        return found

    def _move(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(f"nested deeper than the limit of {MAX_DEPTH} levels")

    def _error(self, problem: str) -> SourceError:
        return SourceError(f"{self._name}:{self._line}: {problem}")


def _unescape(escape: re.Match[str]) -> str:
    try:
        text: str = json.loads(f'"{escape[0]}"')
    except ValueError:
        return escape[0][1:]
    return text.encode(errors="replace").decode()  # half a surrogate pair cannot be written


def _atom(text: str) -> Value:
    word = text.lower()
    if number := _NUMBER.fullmatch(word):
        sign, digits, size, time = number.groups()
        # Unquoted, "5m" is five million: minutes are "5min".
        unit = parse_amount("1" + size) if size else parse_duration("1" + (time or ""))
        return float(sign + digits) * unit
    return None if text == "null" else _WORDS.get(word, text)
