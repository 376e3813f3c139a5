"""Turns whatever a worker puts in an event into fields that the protocol can carry. No I/O."""

import enum
import itertools
from collections.abc import Collection, Iterable, Mapping

from throttled_client._wire import MAX_FIELDS, MAX_MEMBERS, MAX_WORKER_FRAME, encode

Event = Mapping[str, object]
Scalar = str | int | float
Value = Scalar | list[Scalar]

_NOT_LISTS = (str, int, bytes, bytearray, memoryview, Mapping)
_INTEGERS = range(-(2**63), 2**64)
# The rest of a frame is its kind, id and flag.
_ROOM = MAX_WORKER_FRAME - 64
_EMPTY_FRAME = len(encode([]))
_LONGEST_HEADER = 5


def wire_value(value: object) -> Value | None:
    """The value as the daemon will see it, or None if it counts as missing."""
    try:
        if not isinstance(value, _NOT_LISTS) and isinstance(value, Collection):
            members = map(_scalar, itertools.islice(value, MAX_MEMBERS))
            return [member for member in members if member is not None]
        return _scalar(value)
    except Exception:  # The value's own methods can raise anything.
        return None


def select(event: Event, names: Iterable[str]) -> dict[str, Value]:
    """The fields called `names`, where "*" stands for all, cut down to fit one frame."""
    wanted = dict.fromkeys(["event", *names])
    if "*" in wanted:
        wanted.update(dict.fromkeys(name for name in event if isinstance(name, str)))
    fields: dict[str, Value] = {}
    for name in wanted:
        if len(fields) < MAX_FIELDS and (value := wire_value(event.get(name))) is not None:
            fields[name] = value
    return fields if _size(fields) <= _ROOM else _shrink(fields)


def _scalar(value: object) -> Scalar | None:
    if isinstance(value, enum.Enum):
        value = value.value
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, int) and int(value) in _INTEGERS:
        return int(value)
    if isinstance(value, float):
        return float(value)
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value[:_ROOM]).decode(errors="backslashreplace")
    return None if isinstance(value, Collection) else _text(str(value))


def _text(text: str) -> str:
    text = text[:_ROOM]
    if text.isascii():
        return text
    try:
        # Undo surrogateescape, so that the same bytes make the same key from every source.
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeEncodeError:
        return text.encode(errors="backslashreplace").decode()


def _size(value: object) -> int:
    return len(encode([value])) - _EMPTY_FRAME


def _shrink(fields: dict[str, Value]) -> dict[str, Value]:
    """Cut the largest fields. Dropping the report would let one long value evade every throttle."""
    kept = {}
    room = _ROOM
    smallest_first = sorted(fields.items(), key=_size)
    for done, (name, value) in enumerate(smallest_first):
        share = room // (len(fields) - done) - _size(name)
        cut = value if _size(value) <= share else _cut(value, share - _LONGEST_HEADER)
        if cut is not None:
            kept[name] = cut
            room -= _size(name) + _size(cut)
    return kept


def _cut(value: Value, room: int) -> Value | None:
    if room > 0 and isinstance(value, str):
        return value.encode()[:room].decode(errors="ignore")
    if room > 0 and isinstance(value, list):
        kept = []
        for member in value:
            if (size := _size(member)) <= room:
                kept.append(member)
                room -= size
        return kept
    return None
