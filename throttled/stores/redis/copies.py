"""The second key of a counter whose bucket set release 1.0 cannot have. record.lua says why."""

from throttled.stores.redis.keys import slot_of, slot_tags


def copy_of(counter: bytes) -> bytes:
    """In the same Cluster slot, and unlike any counter, since it does not end in a brace."""
    start, _, rest = counter.partition(b"{")
    if not rest.startswith(b"}"):
        return counter + b":v2"
    # Empty braces, as of a global throttle, do not choose the slot.
    return b"%b{%d}{%b:tagged-v2" % (start, slot_tags()[slot_of(counter)], rest)
