"""Windows that count different values. distinct.lua is the twin.

What they have seen follows the slots of the record, little-endian:

    uint8        1, the version
    each window  uint32 its first slot's id, uint8 its parts, and for each part
                 uint16 n, and n entries: 8 bytes of digest, and uint8 uses

`uses` is how many events the value has let through, so that giving one back frees the value only if
no other has passed on it. 0 marks a value that was counted but kept out, and 255 stays for good.
A value moves to the newest part whenever it is seen.
"""

import hashlib
import struct
from collections import Counter
from collections.abc import Iterable, Sequence

from throttled.counting.buckets import TOLERANCE, Window
from throttled.counting.record import after_slots

MAX_COUNT = 5000  # a record is read and written whole
_VERSION = b"\1"
_DIGEST, _ENTRY = 8, 9
_MOST_USES = 255
_LEAST_ROOM = 250
_SECTION, _PART = struct.Struct("<IB"), struct.Struct("<H")


def digests_of(key: str, values: Iterable[str]) -> tuple[bytes, ...]:
    """The same value looks different under each key."""
    texts = (f"{key}\0{value}".encode("utf-8", "surrogatepass") for value in dict.fromkeys(values))
    return tuple(hashlib.blake2b(text, digest_size=_DIGEST).digest() for text in texts)


class Seen:
    """The values that one window has seen of one key. It keeps the window's state in step."""

    def __init__(
        self, window: Window, values: list[float], at: int, parts: list[bytes] | None
    ) -> None:
        if parts is None:
            values[at] = 0.0  # a count whose values are lost would shut out those very values
        self.window, self.values, self.at = window, values, at
        self.parts = parts or [b""] * window.parts

    def advance(self, now: float) -> None:
        window = self.window
        ended = window.parts_ended(self.values, self.at, now)
        self.parts = [b""] * ended + self.parts[: window.parts - ended]
        window.count(self.values, self.at, 0, now)

    def count(self, digests: Sequence[bytes]) -> dict[bytes, int]:
        """Count the new values, and return the uses of the others. `remember` must follow."""
        found = self._take_out(digests)
        for part, moved in Counter(part for part, _ in found.values()).items():
            self.window.adjust(self.values, self.at, part, -moved)
        self.window.adjust(self.values, self.at, 0, len(digests))
        return {digest: uses for digest, (_, uses) in found.items()}

    def keeps_out(self) -> bool:
        return self.window.withholds and self.values[self.at] > self.window.limit + TOLERANCE

    def remember(self, digests: Sequence[bytes], known: dict[bytes, int], kept_out: bool) -> None:
        # Far past the limit, a new value is counted each time, and takes no more space.
        room = min(max(2 * self.window.limit, _LEAST_ROOM), 2 * MAX_COUNT)
        room -= sum(map(len, self.parts)) // _ENTRY + len(known)
        entries = [self.parts[0]]
        for digest in digests:
            if digest not in known and (room := room - 1) < 0:
                continue
            uses = known.get(digest, 0)
            entries += digest, bytes([min(uses + 1, _MOST_USES) if uses or not kept_out else 0])
        self.parts[0] = b"".join(entries)

    def take_back(self, digests: Sequence[bytes], left: list[float]) -> None:
        if (charged_in := self.window.part_of(self.values, self.at, left)) is None:
            return
        without_room = max(self.values[self.at] - sum(map(len, self.parts)) // _ENTRY, 0)
        found = self._take_out(digests)
        unremembered = min(len(digests) - len(found), without_room)
        self.window.adjust(self.values, self.at, charged_in, -unremembered)
        kept = [[entries] for entries in self.parts]
        for digest in filter(found.__contains__, digests):
            part, uses = found[digest]
            if uses <= 1:
                self.window.adjust(self.values, self.at, part, -1)
            else:
                kept[part] += digest, bytes([uses - (uses < _MOST_USES)])
        self.parts = [b"".join(entries) for entries in kept]

    def _take_out(self, digests: Sequence[bytes]) -> dict[bytes, tuple[int, int]]:
        """Remove these values' entries, and return the part and the uses of each."""
        found = {}
        for part, entries in enumerate(self.parts):
            starts = []
            for digest in digests if entries else ():
                start = entries.find(digest)
                while start > 0 and start % _ENTRY:
                    start = entries.find(digest, start + 1)
                if start >= 0:
                    found[digest] = part, entries[start + _DIGEST]
                    starts.append(start)
            if starts:
                starts.sort()
                gaps = zip([-_ENTRY, *starts], [*starts, len(entries)], strict=True)
                self.parts[part] = b"".join(entries[hit + _ENTRY : end] for hit, end in gaps)
        return found


def unpack_seen(record: bytes | None) -> dict[int, list[bytes]]:
    """The entries of each part, by slot id."""
    sections: dict[int, list[bytes]] = {}
    if record is None or not record.startswith(_VERSION, at := after_slots(record)):
        return sections
    at += 1
    while at < len(record):
        slot, count = _SECTION.unpack_from(record, at)
        at += _SECTION.size
        sections[slot] = parts = []
        for _ in range(count):
            start = at + _PART.size
            at = start + _ENTRY * _PART.unpack_from(record, at)[0]
            parts.append(record[start:at])
    return sections


def pack_seen(slots: Sequence[int], windows: Iterable[Seen]) -> bytes:
    pieces = [_VERSION]
    for seen in windows:
        pieces.append(_SECTION.pack(slots[seen.at // 2], len(seen.parts)))
        for entries in seen.parts:
            pieces += _PART.pack(len(entries) // _ENTRY), entries
    return b"".join(pieces)
