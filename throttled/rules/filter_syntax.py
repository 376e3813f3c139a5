"""Parses Dovecot's event filter language into a tree.

AND and OR have equal precedence and group to the left, as in Dovecot. NOT binds tighter.
"""

import contextlib
import re
from dataclasses import dataclass
from typing import NamedTuple

from throttled.rules.addresses import Network
from throttled.rules.wildcard import Pattern
from throttled.text import printable
from throttled.units import parse_amount, parse_duration

MAX_LENGTH = 16_384
MAX_DEPTH = 32
_TOKEN = re.compile(
    r"""\s*(?:(?P<sign><=|>=|[<>=()])|"(?P<quoted>(?:[^"\\]|\\.)*+)"|"""
    r"""(?P<word>(?:[^\s"'“”<>=()!&|,\\]|\\.)++)|(?P<end>\Z)|(?P<stray>.))""",
    re.DOTALL,
)
_KEYWORDS = ("AND", "OR", "NOT")
_STRAY_HINTS = {
    '"': "this quote is never closed",
    "'": "values take double quotes",
    "“": "values take straight double quotes",
    "!": "write NOT field=value",
    "&": "write AND",
    "|": "write OR",
}
_EQUALITY_ONLY = ("event", "category", "source_location")


class FilterError(ValueError):
    def __init__(self, problem: str, text: str, position: int) -> None:
        start = max(position - 50, 0)
        before, after = (
            printable(re.sub(r"\s", " ", part))
            for part in (text[start:position], text[position : position + 20])
        )
        super().__init__(
            f"{problem} at column {position + 1}\n    {before}{after}\n    {' ' * len(before)}^"
        )


class Comparison:
    """`field operator value`, with the value in each form that it can be read in."""

    def __init__(self, field: str, operator: str, value: str, source: str) -> None:
        self.field = field
        self.operator = operator
        self.value = value
        self.source = source
        self.pattern = Pattern(value if field == "event" else value.lower())
        self.number = None if field in _EQUALITY_ONLY else _number(field, value)
        self.network = None if field in _EQUALITY_ONLY else Network.parse(value)


@dataclass(frozen=True)
class Junction:
    operator: str  # AND or OR
    members: "tuple[Node, ...]"


@dataclass(frozen=True)
class Negation:
    member: "Node"


Node = Comparison | Junction | Negation


class Filter(NamedTuple):
    text: str
    tree: Node
    mixes_and_or: bool


def parse_filter(text: str) -> Filter:
    """Raises a ValueError that shows the position of the mistake."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a filter may have at most {MAX_LENGTH} characters")
    parser = _Parser(text)
    tree = parser.expression(0)
    if parser.token.kind != "end":
        raise parser.error(
            'this ")" closes nothing' if parser.token.kind == ")" else "expected AND or OR"
        )
    if _depth(tree) > MAX_DEPTH:
        raise ValueError(f"a filter may nest at most {MAX_DEPTH} deep")
    return Filter(text, tree, parser.mixes_and_or)


def _depth(node: Node) -> int:
    if isinstance(node, Junction):
        return 1 + max(map(_depth, node.members))
    return 1 + _depth(node.member) if isinstance(node, Negation) else 0


def _number(field: str, value: str) -> float | None:
    sign, digits = (-1, value[1:]) if value.startswith("-") else (1, value)
    # "1m" is a minute for a duration, and a megabyte for anything else.
    timed = field == "duration" or field.endswith("_usecs")
    if not (timed and digits[-1:].isalpha()):
        with contextlib.suppress(ValueError):
            return sign * parse_amount(digits, kilo=1024)
    with contextlib.suppress(ValueError):
        return sign * round(parse_duration(digits) * 1e6)
    return None


class _Token(NamedTuple):
    kind: str  # "text", "end", a keyword or a sign
    value: str
    start: int
    end: int


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.mixes_and_or = False
        self.token = _Token("", "", 0, 0)
        self._advance()

    def error(self, problem: str) -> FilterError:
        return FilterError(problem, self.text, self.token.start)

    def expression(self, depth: int) -> Node:
        members = [self._operand(depth)]
        operator = ""
        while self.token.kind in ("AND", "OR"):
            if operator not in ("", self.token.kind):
                self.mixes_and_or = True
                members = [Junction(operator, tuple(members))]
                if _depth(members[0]) > MAX_DEPTH:
                    raise self.error(f"a filter may nest at most {MAX_DEPTH} deep")
            operator = self._advance().kind
            members.append(self._operand(depth))
        return Junction(operator, tuple(members)) if operator else members[0]

    def _operand(self, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self.error(f"a filter may nest at most {MAX_DEPTH} deep")
        if self.token.kind == "NOT":
            self._advance()
            return Negation(self._operand(depth + 1))
        if self.token.kind != "(":
            return self._comparison()
        self._advance()
        inner = self.expression(depth + 1)
        self._expect((")",), 'expected AND, OR or ")"')
        return inner

    def _comparison(self) -> Comparison:
        field = self._expect(("text",), "expected a field name")
        operators = ("=",) if field.value in _EQUALITY_ONLY else ("=", "<", ">", "<=", ">=")
        operator = self._expect(operators, f"expected {' or '.join(operators)}").kind
        value = self._value()
        comparison = Comparison(
            field.value, operator, value.value, self.text[field.start : value.end]
        )
        if operator != "=" and comparison.number is None:
            raise FilterError(f"{operator} needs a number", self.text, value.start)
        return comparison

    def _value(self) -> _Token:
        """As in Dovecot, a keyword is a value here."""
        problem = 'expected a value (write "" for an empty one)'
        value = self._expect(("text", *_KEYWORDS), problem)
        if value.kind != "text" and self.token.kind not in ("AND", "OR", ")", "end"):
            # In `a= AND b=1`, the value is what is missing.
            raise FilterError(problem, self.text, value.start)
        return value

    def _expect(self, kinds: tuple[str, ...], problem: str) -> _Token:
        if self.token.kind not in kinds:
            raise self.error(problem)
        return self._advance()

    def _advance(self) -> _Token:
        """Return the current token, and read the next."""
        passed = self.token
        match = _TOKEN.match(self.text, passed.end)
        assert match is not None
        group = str(match.lastgroup)
        value = match[group]
        kind = {"sign": value, "end": "end"}.get(group, "text")
        if group == "word" and value.upper() in _KEYWORDS:
            kind = value.upper()
        self.token = _Token(kind, value, match.start(group) - (group == "quoted"), match.end())
        if group == "stray":
            raise self.error(_STRAY_HINTS.get(value, "this character needs double quotes"))
        return passed
