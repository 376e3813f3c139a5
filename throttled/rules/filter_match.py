"""What a filter tree means: compiling it to a function, and saying why it does not match."""

import operator
import textwrap
from collections.abc import Callable, Iterator

from throttled.rules.addresses import DEFAULT_DELIMITER
from throttled.rules.event import (
    RECIPIENT_NAMES,
    Event,
    number_of,
    recipients_of,
    spellings_of_recipients,
    text_of,
    texts_of,
)
from throttled.rules.filter_syntax import Comparison, Junction, Negation, Node

Predicate = Callable[[Event], object]
_OPERATORS = {
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}


def comparisons(node: Node | bool) -> Iterator[Comparison]:
    match node:
        case Comparison():
            yield node
        case Negation(member):
            yield from comparisons(member)
        case Junction(_, members):
            for member in members:
                yield from comparisons(member)


def assuming(node: Node, known: Callable[[Comparison], bool | None]) -> Node | bool:
    """The filter that is left once some comparisons are known to be true or false."""
    if isinstance(node, Comparison):
        truth = known(node)
        return node if truth is None else truth
    if isinstance(node, Negation):
        member = assuming(node.member, known)
        return not member if isinstance(member, bool) else Negation(member)
    decisive = node.operator == "OR"
    members = [assuming(member, known) for member in node.members]
    if decisive in members:
        return decisive
    left = tuple(member for member in members if not isinstance(member, bool))
    if not left:
        return not decisive
    return left[0] if len(left) == 1 else Junction(node.operator, left)


def for_event(node: Node, name: str) -> Node | bool:
    return assuming(node, lambda c: bool(c.pattern.matches(name)) if c.field == "event" else None)


def event_patterns(node: Node) -> list[Comparison] | None:
    """The `event=` terms of which every matching event meets one; None if any event may match."""
    if isinstance(node, Comparison):
        return [node] if node.field == "event" else None
    if isinstance(node, Negation):
        return None
    found = [patterns for patterns in map(event_patterns, node.members) if patterns is not None]
    if node.operator == "OR" and len(found) < len(node.members):
        return None
    return [pattern for patterns in found for pattern in patterns] or None


def compile_filter(node: Node, delimiter: str = DEFAULT_DELIMITER) -> Predicate:
    if isinstance(node, Comparison):
        return _compile_comparison(node, delimiter)
    if isinstance(node, Negation):
        member = compile_filter(node.member, delimiter)
        return lambda event: not member(event)
    members = [compile_filter(member, delimiter) for member in node.members]
    decisive = node.operator == "OR"

    def junction(event: Event) -> bool:
        for member in members:
            if bool(member(event)) is decisive:
                return decisive
        return not decisive

    return junction


def _compile_comparison(comparison: Comparison, delimiter: str) -> Predicate:
    field = comparison.field
    if comparison.pattern.literal == "":
        if field in RECIPIENT_NAMES:
            return lambda event: not recipients_of(event)
        return lambda event: not texts_of(event.get(field))
    test = _text_test(comparison)
    if field in RECIPIENT_NAMES:
        return lambda event: any(map(test, spellings_of_recipients(event, delimiter)))

    def compare(event: Event) -> object:
        value = event.get(field)
        return value and test(value) if type(value) is str else any(map(test, texts_of(value)))

    return compare


def _text_test(comparison: Comparison) -> Callable[[str], object]:
    matches, limit = comparison.pattern.matches, comparison.number
    if comparison.field == "event":
        return matches
    if comparison.network:
        return comparison.network.holds
    if comparison.field == "source_location":
        return lambda text: any(map(matches, _location_spellings(text.lower())))
    if limit is None:
        return lambda text: matches(text.lower())
    holds = _OPERATORS[comparison.operator]

    def test_number(text: str) -> object:
        number = number_of(text)
        if number is None:
            return holds is operator.eq and matches(text.lower())
        return holds(number, limit)

    return test_number


def _location_spellings(location: str) -> list[str]:
    with_line = [location, location.rpartition("/")[2]]
    return with_line + [spelling.rpartition(":")[0] for spelling in with_line if ":" in spelling]


def why_not(node: Node, event: Event, delimiter: str = DEFAULT_DELIMITER) -> str:
    """For a filter that does not match: the part that fails, and what the event has."""
    if isinstance(node, Junction) and node.operator == "AND":
        failing = next(m for m in node.members if not compile_filter(m, delimiter)(event))
        return why_not(failing, event, delimiter)
    fields = dict.fromkeys(comparison.field for comparison in comparisons(node))
    facts = ", ".join(_describe(field, event.get(field)) for field in fields)
    return f"needs {textwrap.shorten(_source(node), 200, placeholder=' ...')}, but {facts}"


def _describe(field: str, value: object) -> str:
    text = ",".join(texts_of(value)) if type(value) is list else text_of(value)
    return f'{field} is "{text[:80]}"' if text else f"there is no {field}"


def _source(node: Node) -> str:
    if isinstance(node, Junction):
        return "(" + f" {node.operator} ".join(map(_source, node.members)) + ")"
    return f"NOT {_source(node.member)}" if isinstance(node, Negation) else node.source
