"""The record: all that is counted for one key of one throttle, as bytes. Every store keeps these.

Little-endian, without padding:

    float64  when the record can be forgotten
    float32  usage: the highest level / limit when it was written; at least 1 if an event
             did not fit then
    uint8    n
    n times  uint32 slot id
    n times  two float64: a bucket's level and stamp, or a key's rate and burst multipliers
    ...      only with `distinct`: the values seen, as distinct.py describes them

A slot id is the CRC-32 of the slot's name, such as "clock:60000:0". Since records name their slots,
counts follow their buckets through a reload that adds, removes or reorders them. A bucket with more
than two numbers has several slots.
"""

import struct
import zlib
from collections.abc import Callable, Sequence

_HEAD = struct.Struct("<df")
SIGNATURE_AT = _HEAD.size
head: Callable[[bytes], tuple[float, ...]] = _HEAD.unpack_from  # (expires, usage)
GONE = _HEAD.pack(0, 0) + b"\0"


def after_slots(record: bytes) -> int:
    return len(GONE) + 20 * record[SIGNATURE_AT]


class Layout:
    """Packs and unpacks the records of one list of slots."""

    __slots__ = ("blank", "pack", "signature", "slots", "unpack")

    def __init__(self, names: Sequence[str]) -> None:
        count = len(names)
        self.slots = [zlib.crc32(name.encode()) for name in names]
        self.signature = struct.pack(f"<B{count}I", count, *self.slots)
        self.pack = struct.Struct(f"<df{len(self.signature)}s{2 * count}d").pack
        skipped = _HEAD.size + len(self.signature)
        self.unpack = struct.Struct(f"<{skipped}x{2 * count}d").unpack_from
        self.blank = (0.0,) * (2 * count)

    def carried_over(self, record: bytes) -> list[float]:
        """The values from a record of another layout, and zeros where it has no such slot."""
        count = record[SIGNATURE_AT]
        stored = struct.unpack_from(f"<{count}I{2 * count}d", record, len(GONE))
        pairs = {stored[n]: stored[count + 2 * n : count + 2 * n + 2] for n in range(count)}
        return [value for slot in self.slots for value in pairs.get(slot, (0.0, 0.0))]
