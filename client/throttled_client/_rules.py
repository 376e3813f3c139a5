"""The daemon's rules: which events are worth a report, and with which fields. No I/O."""

from collections.abc import Callable
from typing import Any, NamedTuple

from throttled_client._fields import Event, Value, select, wire_value
from throttled_client._wire import ProtocolError

_MAX_DEPTH = 80
_MAX_REMEMBERED_NAMES = 1024

_Condition = Callable[[Event], bool]


class _UndecidableError(Exception):
    """Only the daemon can tell whether the condition holds."""


class _Watch(NamedTuple):
    name_parts: list[str]
    fields: list[str]
    when: _Condition


class Rules:
    def __init__(self, body: dict[str, Any]) -> None:
        watches = body.get("watches", [])
        if type(watches) is not list:
            raise ProtocolError("the watches are not a list")
        self._watches = [_read_watch(watch) for watch in watches]
        self._feedback_fields = _texts(body.get("feedback_fields", []))
        self._watches_by_name: dict[str, list[_Watch]] = {}

    def report_fields(self, event: Event) -> dict[str, Value] | None:
        """The fields to report, or None if no throttle can match the event."""
        name = wire_value(event.get("event"))
        watches = self._watching(name if isinstance(name, str) else "")
        try:
            if not any(watch.when(event) for watch in watches):
                return None
        except _UndecidableError:
            pass
        return select(event, (field for watch in watches for field in watch.fields))

    def feedback_fields(self, event: Event) -> dict[str, Value]:
        return select(event, self._feedback_fields)

    def _watching(self, name: str) -> list[_Watch]:
        watches = self._watches_by_name.get(name)
        if watches is None:
            watches = [watch for watch in self._watches if _like(name, watch.name_parts)]
            if len(self._watches_by_name) < _MAX_REMEMBERED_NAMES:
                self._watches_by_name[name] = watches
        return watches


def _texts(value: Any) -> list[str]:
    if type(value) is not list or any(type(member) is not str for member in value):
        raise ProtocolError("the rules hold something other than a list of strings")
    return value


def _read_watch(watch: Any) -> _Watch:
    if type(watch) is not dict or type(watch.get("event")) is not str:
        raise ProtocolError("a watch names no event")
    try:
        when = _compile(watch.get("when"), _MAX_DEPTH)
    except _UndecidableError:
        when = _always
    return _Watch(watch["event"].split("*"), _texts(watch.get("fields")), when)


def _always(event: Event) -> bool:
    return True


def _compile(condition: Any, depth_left: int) -> _Condition:
    match condition:
        case True:
            return _always
        case ["like", str(field), [_, *_] as parts, *_] if all(type(p) is str for p in parts):
            return lambda event: _value_like(wire_value(event.get(field)), parts)
        case ["not", operand, *_] if depth_left:
            negated = _compile(operand, depth_left - 1)
            return lambda event: not negated(event)
        case ["and" | "or" as operator, *operands] if depth_left:
            combine = all if operator == "and" else any
            members = [_compile(operand, depth_left - 1) for operand in operands]
            return lambda event: combine(member(event) for member in members)
    raise _UndecidableError


def _value_like(value: Value | None, parts: list[str]) -> bool:
    if value is None or value == "":
        return False
    if isinstance(value, list):
        return any(_value_like(member, parts) for member in value)
    if isinstance(value, bool | float):
        raise _UndecidableError
    return _like(str(value).lower(), parts)


def _like(text: str, parts: list[str]) -> bool:
    """Whether `text` is `parts` with anything between them. Never backtracks."""
    if len(parts) == 1:
        return text == parts[0]
    first, *middle, last = parts
    start, end = len(first), len(text) - len(last)
    if start > end or not text.startswith(first) or not text.endswith(last):
        return False
    for part in middle:
        found = text.find(part, start, end)
        if found < 0:
            return False
        start = found + len(part)
    return True
