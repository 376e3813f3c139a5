"""The names of our keys in Redis, and the Cluster slots that they fall in."""

import functools
import itertools
import re
from binascii import crc_hqx
from collections.abc import Callable

LAYOUT_VERSION = 1
SLOTS = 16384


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def decode(data: bytes) -> str:
    try:
        return data.decode("utf-8", "surrogatepass")
    except UnicodeDecodeError:
        return data.decode("utf-8", "backslashreplace")


def slot_of(key: bytes) -> int:
    tag, closed, _ = key.partition(b"{")[2].partition(b"}")
    return crc_hqx(tag if tag and closed else key, 0) % SLOTS


@functools.cache
def slot_tags() -> dict[int, int]:
    """For each slot, the lowest number that puts a key there when it stands in braces."""
    tags: dict[int, int] = {}
    numbers = itertools.count()
    while len(tags) < SLOTS:
        tags.setdefault(crc_hqx(b"%d" % (number := next(numbers)), 0) % SLOTS, number)
    return tags


class Keys:
    def __init__(self, prefix: str, sharded: bool = False) -> None:
        self._tags = slot_tags() if sharded else {0: 0}
        self._stem = f"{prefix}:v{LAYOUT_VERSION}"
        self.notes = encode(f"{self._stem}:notes")

    def counter(self, name: str, key: str) -> bytes:
        # The braces put all of one user's counters in one slot, where one script charges them.
        return f"{self._stem}:count:{name}:{{{key}}}".encode("utf-8", "surrogatepass")

    def counters(self, name: str) -> bytes:
        """The SCAN pattern for a throttle's counters."""
        return re.sub(rb"[][*?\\]", rb"\\\g<0>", self.counter(name, "")[:-1]) + b"*}"

    def key_in(self, name: str, counter: bytes) -> str:
        return decode(counter[len(self.counter(name, "")) - 1 : -1])

    def receipts(self, receipt: str) -> Callable[[int], bytes]:
        """For each slot, the key that holds the last receipt, SERIES.NUMBER, of its series."""
        before, after = encode(f"{self._stem}:receipt:{{"), encode(receipt.partition(".")[0])
        return lambda slot: b"%b%d}:%b" % (before, self._tags[slot], after)

    def added(self, slot: int, account: str, name: str, key: str) -> bytes:
        return self._in_slot(slot, "added", f"{account}:{name}:{key}")

    def reset(self, slot: int, name: str, key: str) -> bytes:
        return self._in_slot(slot, "reset", f"{name}:{key}")

    def _in_slot(self, slot: int, kind: str, rest: str) -> bytes:
        return encode(f"{self._stem}:{kind}:{{{self._tags[slot]}}}:{rest}")

    def probe(self, number: int) -> bytes:
        return encode(f"{self._stem}:probe:{number}")
