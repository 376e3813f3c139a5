"""The second key of a counter whose meter release 1.0 cannot have. record.lua says why."""

import functools
import itertools

from throttled.stores.redis.keys import SLOTS, slot_of


def copy_of(counter: bytes) -> bytes:
    """In the same Cluster slot, and unlike any counter, since it does not end in a brace."""
    start, _, rest = counter.partition(b"{")
    if not rest.startswith(b"}"):
        return counter + b":v2"
    # Empty braces, as of a global throttle, do not choose the slot.
    return b"%b{%d}{%b:tagged-v2" % (start, _tags()[slot_of(counter)], rest)


@functools.cache
def _tags() -> list[int]:
    """For each slot, the lowest number that falls in it."""
    tags: dict[int, int] = {}
    numbers = itertools.count()
    while len(tags) < SLOTS:
        tags.setdefault(slot_of(b"%d" % (number := next(numbers))), number)
    return [tags[slot] for slot in range(SLOTS)]
