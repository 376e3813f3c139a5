"""An event is a dict of fields. Its name is the field `event`.

A value is text, a number, a boolean or a flat list of those. A missing field and an empty one are
the same, except that an empty `sender` marks a bounce.
"""

import math
from collections.abc import Callable
from typing import Any

from throttled.rules.addresses import plain_recipient
from throttled_client._wire import MAX_FIELDS, MAX_MEMBERS

Event = dict[str, Any]

# Either may be missing where the other has the address, so filters read them together.
RECIPIENT_NAMES = ("recipient", "recipients")

_SCALARS = frozenset((str, int, float, bool))


def checked_event(fields: object) -> Event:
    """Take a map that came from outside as an event, or raise ValueError."""
    if type(fields) is not dict:
        raise ValueError("an event must be a map of field names to values")
    if len(fields) > MAX_FIELDS:
        raise ValueError(f"an event has more than {MAX_FIELDS} fields")
    for value in fields.values():
        if type(value) is not str and type(value) is not int:
            fields = {n: _checked_value(n, v) for n, v in fields.items() if v is not None}
            if type(fields.get("recipient")) is list:
                fields["recipients"] = fields.pop("recipient")
            break
    if "recipients" in fields:
        fields["recipients"] = texts_of(fields["recipients"])
    if type(fields.get("event", "")) is not str:
        raise ValueError("an event's name must be text")
    return fields


def _checked_value(name: object, value: object, nested: bool = False) -> object:
    if type(value) in _SCALARS:
        return value
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if type(value) is list and not nested and len(value) <= MAX_MEMBERS:
        return [_checked_value(name, member, True) for member in value if member is not None]
    raise ValueError(
        f"the field {str(name)[:60]} is not text, a number, a boolean "
        f"or a flat list of at most {MAX_MEMBERS} of those"
    )


def text_of(value: object) -> str:
    """A single value as text; "" for a missing one, and a list's first member."""
    if type(value) is str:
        return value
    if type(value) is list:
        return text_of(value[0]) if value else ""
    return "" if value is None else str(value).lower()


def texts_of(value: object) -> list[str]:
    """Each non-empty member of a value as text."""
    members = value if type(value) is list else [value]
    return [text for text in map(text_of, members) if text]


def number_of(value: Any) -> float | None:
    """Postfix and the command line give numbers as text."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def recipients_of(event: Event) -> list[str]:
    recipients: list[str] | None = event.get("recipients")
    return recipients or texts_of(event.get("recipient"))


def spellings_of_recipients(event: Event, delimiter: str) -> list[str]:
    """Every recipient as given, and without its extension."""
    given = recipients_of(event)
    return given + [
        plain_recipient(to, delimiter) for mark in delimiter for to in given if mark in to
    ]


def with_recipients(event: Event, keep: Callable[[str], object]) -> Event | None:
    """The event as if it had only the recipients to `keep`; None if that leaves none.

    The list may be longer than `recipient_count`, as Postfix can refuse a recipient after asking
    us, or shorter. Recipients that are not listed are kept, so that no sender gains from either.
    """
    recipients = recipients_of(event)
    kept = [recipient for recipient in recipients if keep(recipient)]
    if len(kept) == len(recipients):
        return event
    count = number_of(event.get("recipient_count")) or 0
    unlisted = max(count - len(recipients), 0)
    if not kept and not unlisted:
        return None
    narrowed = {**event, "recipients": kept, "recipient": kept[0] if len(kept) == 1 else ""}
    if count:
        narrowed["recipient_count"] = min(count, len(kept) + unlisted)
    return narrowed
