"""The syntax of dovecot.conf: one setting or block boundary a line."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from throttled.importers.source import MAX_DEPTH, SourceError

MAX_INCLUDES = 1000

# Given the including file's name and a pattern, the name and text of each file that matches.
IncludeReader = Callable[[str, str], Iterator[tuple[str, str]]]

_BEFORE_COMMENT = re.compile(r"""(?:"(?:[^"\\]|\\.)*+"?|'(?:[^'\\]|\\.)*+'?|[^#"'])*+""")
_INCLUDE = re.compile(r"(!include(?:_try)?)\s+(.+)")
_SETTING = re.compile(r'("[^"]*+"|[^\s="]++)\s*=\s*(.*)')
_BLOCK = re.compile(r'("[^"]*+"|[^\s{]++)\s*+("[^"]*+"|[^{"]*+)\s*\{')
_VARIABLE = re.compile(r"(?:^|\s)\$[A-Za-z_]")


@dataclass(frozen=True)
class Block:
    kind: str
    name: str


@dataclass(frozen=True)
class Statement:
    """A setting, the start of a block (no key), or an include that matched no file."""

    place: str
    blocks: tuple[Block, ...]
    key: str = ""
    value: str = ""
    indirect: bool = False  # Dovecot takes the value from a file or a variable


class DovecotParser:
    def __init__(self, read_include: IncludeReader) -> None:
        self._read_include = read_include
        self._files = 0

    def statements(
        self, text: str, name: str, blocks: tuple[Block, ...] = (), depth: int = 0
    ) -> Iterator[Statement]:
        """Raises SourceError, which quotes no line, since a line may hold a password."""
        opened: list[str] = []
        lines = enumerate(text.split("\n"), 1)
        for number, line in _logical_lines(lines):
            place = f"{name}:{number}"
            if depth + len(opened) > MAX_DEPTH:
                raise SourceError(f"{place}: nested deeper than the limit of {MAX_DEPTH} levels")
            if include := _INCLUDE.fullmatch(line):
                missing = Statement(place, blocks, include[1], _unquoted(include[2]))
                yield from self._included(missing, name, depth + len(opened) + 1)
            elif setting := _SETTING.fullmatch(line):
                value, indirect = _value(setting[2], lines, place)
                yield Statement(place, blocks, _unquoted(setting[1]), value, indirect)
            elif line == "}":
                if not opened:
                    raise SourceError(f"{place}: this }} closes no block")
                opened.pop()
                blocks = blocks[:-1]
            elif block := _BLOCK.fullmatch(line):
                opened.append(place)
                blocks = (*blocks, Block(block[1].lower(), _unquoted(block[2].strip())))
                yield Statement(place, blocks)
            else:
                raise SourceError(
                    f'{place}: expected "name = value", "block {{" or "}}", each on its own line'
                )
        if opened:
            raise SourceError(f"{opened[-1]}: this block is not closed")

    def _included(self, include: Statement, parent: str, depth: int) -> Iterator[Statement]:
        files_before = self._files
        for name, text in self._read_include(parent, include.value):
            self._files += 1
            if self._files > MAX_INCLUDES:
                raise SourceError(f"{include.place}: over the limit of {MAX_INCLUDES:,} includes")
            yield from self.statements(text, name, include.blocks, depth)
        if self._files == files_before:
            yield include


def _logical_lines(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Without comments and blank lines, and joined where a line ends in a backslash."""
    parts: list[str] = []
    first = 0
    for number, raw in lines:
        code = _BEFORE_COMMENT.match(raw)
        line = (code[0] if code else raw).strip()
        if not line:
            continue
        first = first if parts else number
        parts.append(line.removesuffix("\\").rstrip())
        if not line.endswith("\\"):
            yield first, " ".join(parts).strip()
            parts = []
    if parts:
        yield first, " ".join(parts).strip()


def _value(text: str, lines: Iterator[tuple[int, str]], place: str) -> tuple[str, bool]:
    if text.startswith("<<") and (marker := text[2:].strip()):
        body: list[str] = []
        for _, line in lines:
            if line.strip() == marker:
                return "\n".join(body), False
            body.append(line)
        raise SourceError(f"{place}: this <<text has no end")
    value = _unquoted(text)
    return value, value == text and (text.startswith("<") or bool(_VARIABLE.search(text)))


def _unquoted(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        return re.sub(r"\\(.)", r"\1", text[1:-1])
    return text
