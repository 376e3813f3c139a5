"""Editing the text of main.cf and master.cf, and leaving every other byte as it was.

All that setup adds is named throttled_*, or stands in one marked block. So it can be taken out
again without a record, whatever the admin has changed since.
"""

import abc
import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from throttled.ctl.doctor.postconf import TOKEN
from throttled.ctl.setup.change import with_line_ends_of

_HOW_TO_UNDO = "`throttlectl setup postfix --undo` takes out all that bears our name."
_COMMENT = re.compile(r"^[ \t]*#.*", re.M)
# It goes on over indented lines, and over the comments and empty lines between them.
_LOGICAL_LINE = re.compile(r"^[^\s\0].*(?:\n(?:[ \t\0].*|\r?)$)*", re.M)
_SETTING = re.compile(r"([^\s=]+)\s*=")
_OPTION = re.compile(r"(?<=\s)-o\s*(?:\{\s*([^\s=]+)\s*=((?:[^{}]|\{[^{}]*\})*)\}|([^\s=]+)=(\S*))")
_BLANK = " \t\r\n\0"


class Setting(NamedTuple):
    """Where a line of main.cf, or a -o of master.cf, stands in its file."""

    name: str
    start: int
    value_start: int
    value_end: int
    end: int
    takes_spaces: bool


class Service(NamedTuple):
    name: str
    kind: str
    start: int
    end: int


class ConfigText(abc.ABC):
    """Every edit moves what follows it, so look a Setting or a Service up anew after each."""

    def __init__(self, text: str, part: str = "throttled") -> None:
        """`part` names the block."""
        self.text = text
        self._begin, self._end = f"# BEGIN {part}.", f"# END {part}"

    @abc.abstractmethod
    def settings(self) -> list[Setting]: ...

    @abc.abstractmethod
    def remove(self, setting: Setting) -> None: ...

    def take_out(
        self,
        names: Collection[str],
        spares: Callable[[Setting], bool] = lambda setting: False,
        default: Collection[str] = (),
    ) -> None:
        """The settings of these names, those that depend on one, and each $name in a list.

        A list in our block goes too, if no more is left of it than nothing or `default`.
        """
        our_word = re.compile(rf"\$[({{]?({'|'.join(names)})[)}}]?")
        conditions = tuple(f"${{{name}?" for name in names)
        # From the end, so that no edit moves what is still to be done.
        for setting in reversed(self.settings()):
            words = self.words(setting)
            ours = [place for place, word in enumerate(words) if our_word.fullmatch(word)]
            rest = [word for place, word in enumerate(words) if place not in ours]
            is_added = ours and rest in ([], list(default)) and self._is_in_block(setting.start)
            if spares(setting):
                continue
            depends = len(words) == 1 and words[0].startswith(conditions)
            if setting.name in names or depends or is_added:
                self.remove(setting)
                continue
            for place in reversed(ours):
                shorter = next(each for each in self.settings() if each.start == setting.start)
                self._remove_word(shorter, place)

    def value(self, setting: Setting) -> str:
        return " ".join(self._code(setting.value_start, setting.value_end).split())

    def words(self, setting: Setting) -> list[str]:
        return TOKEN.findall(self.value(setting))

    def insert(self, setting: Setting, place: int, word: str) -> None:
        """Into a list, before its word at `place`, and parted from it as its other words are."""
        spans = self._spans(setting)
        if not spans:
            start = setting.value_start
            self._replace(start, start, " " * setting.takes_spaces + word)
            return
        has_commas = len(spans) == 1 or any(self.text[end : end + 1] == "," for _, end in spans)
        gap = "," * (has_commas or not setting.takes_spaces) + " " * setting.takes_spaces
        neighbour = spans[min(place, len(spans) - 1)][0]
        indent = self.text[self.text.rfind("\n", 0, neighbour) + 1 : neighbour]
        if indent.isspace() and setting.takes_spaces:
            gap = gap.strip() + with_line_ends_of(self.text, "\n") + indent
        at = spans[place][0] if place < len(spans) else spans[-1][1]
        self._replace(at, at, word + gap if place < len(spans) else gap + word)

    def _remove_word(self, setting: Setting, place: int) -> None:
        spans = self._spans(setting)
        start, end = spans[place]
        if place + 1 < len(spans) and "#" not in self.text[end : spans[place + 1][0]]:
            end = spans[place + 1][0]
        else:
            start = len(self._masked[:start].rstrip(" \t\r\n,"))
        self._replace(start, end, "")

    def _spans(self, setting: Setting) -> list[tuple[int, int]]:
        code = self._code(0, setting.value_end)
        return [found.span() for found in TOKEN.finditer(code, setting.value_start)]

    @property
    def _masked(self) -> str:
        return _COMMENT.sub(lambda comment: "\0" * len(comment[0]), self.text)

    def _code(self, start: int, end: int) -> str:
        return self._masked[start:end].replace("\0", " ")

    def _logical_lines(self) -> Iterator[tuple[int, str]]:
        for line in _LOGICAL_LINE.finditer(self._masked):
            yield line.start(), line[0].rstrip(_BLANK).replace("\0", " ")

    def _replace(self, start: int, end: int, text: str) -> None:
        self.text = self.text[:start] + text + self.text[end:]

    def _remove_lines(self, start: int, end: int) -> None:
        self._replace(start, self.text.find("\n", end) + 1 or len(self.text), "")

    def add_to_block(self, lines: str) -> None:
        if self._block() is None:
            self.text += with_line_ends_of(
                self.text, f"\n{self._begin} {_HOW_TO_UNDO}\n{self._end}\n"
            )
        end = [line.start() for line in re.finditer(rf"(?m)^{self._end}\r?$", self.text)][-1]
        self._replace(end, end, with_line_ends_of(self.text, lines))

    def _is_in_block(self, start: int) -> bool:
        block = self._block()
        return block is not None and block.start() <= start < block.end()

    def close_block(self) -> None:
        """Its markers and comments go. A setting in it is the admin's by now, and stays."""
        if block := self._block():
            before, after = self.text[: block.start()], self.text[block.end() :]
            kept = re.sub(r"(?m)^(#.*|\r?)\n", "", block["body"]) + after
            gap = block["gap"] if kept and not before.endswith("\n") else ""
            self.text = before + gap + kept

    def _block(self) -> re.Match[str] | None:
        head = rf"(?P<gap>\r?\n){re.escape(self._begin)}.*\n"
        return re.search(rf"{head}(?P<body>(?:.*\n)*?){self._end}\r?(?:\n|\Z)", self.text)


class MainCf(ConfigText):
    def settings(self) -> list[Setting]:
        return [
            Setting(head[1], start, start + head.end(), start + len(line), start + len(line), True)
            for start, line in self._logical_lines()
            if (head := _SETTING.match(line))
        ]

    def find(self, name: str) -> Setting | None:
        """The last setting of a name wins."""
        return next((each for each in reversed(self.settings()) if each.name == name), None)

    def remove(self, setting: Setting) -> None:
        self._remove_lines(setting.start, setting.end)


class MasterCf(ConfigText):
    def services(self) -> list[Service]:
        lines = ((start, line, line.split()) for start, line in self._logical_lines())
        return [
            Service(fields[0], fields[1], start, start + len(line))
            for start, line, fields in lines
            if len(fields) >= 8
        ]

    def service(self, name: str, kind: str) -> Service:
        return [each for each in self.services() if (each.name, each.kind) == (name, kind)][-1]

    def settings(self, service: Service | None = None) -> list[Setting]:
        start, end = (service.start, service.end) if service else (0, len(self.text))
        return [
            Setting(each[1], each.start(), *each.span(2), each.end(), True)
            if each[1]
            else Setting(each[3], each.start(), *each.span(4), each.end(), False)
            for each in _OPTION.finditer(self._code(0, end), start)
        ]

    def find(self, service: Service, name: str) -> Setting | None:
        return next((each for each in reversed(self.settings(service)) if each.name == name), None)

    def copy_service(self, service: Service, name: str, options: dict[str, str]) -> None:
        """Into our block. `options` take the place of its own of those names."""
        copy = MasterCf(self.text[service.start : service.end].replace("\r\n", "\n"))
        for setting in reversed(copy.settings()):
            if setting.name in options:
                copy.remove(setting)
        lines = [name + copy.text.removeprefix(service.name)]
        lines += (f"  -o {option}={value}" for option, value in options.items())
        self.add_to_block("\n".join(lines) + "\n")

    def remove_service(self, service: Service) -> None:
        self._remove_lines(service.start, service.end)

    def add_option(self, service: Service, option: str) -> None:
        self._replace(service.end, service.end, with_line_ends_of(self.text, f"\n  -o {option}"))

    def remove(self, setting: Setting) -> None:
        start = len(self._masked[: setting.start].rstrip())
        rest_of_line = self.text[setting.end :].partition("\n")[0]
        if rest_of_line.strip() and "\n" in self.text[start : setting.start]:
            start = setting.start  # Other options need its line.
        self._replace(start, setting.end, "")
