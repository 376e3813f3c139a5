"""A source's rows as one block of bytes: a hash table that is searched in place. No I/O.

Format 1, little-endian:

    8 bytes  "THRROWS" and the format's number
    uint32   CRC-32 of all that follows
    uint32   the length of the summary
    ...      the summary as JSON, padded to a multiple of four bytes
    uint32   for each slot and one more: where its entries start, counted from the first entry
    ...      entries: FF, the key, FE, the value; and a last FF. UTF-8 has neither byte

An entry's slot is the CRC-32 of its key, modulo the number of slots.
"""

import itertools
import json
import struct
import sys
from array import array
from collections.abc import Mapping
from typing import NamedTuple
from zlib import crc32

_MAGIC = b"THRROWS"
_FORMAT = 1
_HEAD = struct.Struct("<7sBII")
_CHECKED_FROM = 12


class Summary(NamedTuple):
    source: str
    rows: int
    wrong_rows: int
    problems: list[str]  # of the first wrong rows
    patterns: dict[str, str]  # with their values: they cannot be found by a hash
    prefixes: list[list[int]]  # the width and prefix of the networks, narrowest first


def pack(entries: Mapping[str, str], summary: Summary) -> bytes:
    slots = len(entries) // 2 + 1
    chains = [b""] * slots
    for key, value in entries.items():
        name = key.encode()
        chains[crc32(name) % slots] += b"\xff%b\xfe%b" % (name, value.encode())
    starts = struct.pack(f"<{slots + 1}I", *itertools.accumulate(map(len, chains), initial=0))
    text = json.dumps({"slots": slots, **summary._asdict()}).encode()
    text += b" " * (-len(text) % 4)
    body = b"".join([struct.pack("<I", len(text)), text, starts, *chains, b"\xff"])
    return _MAGIC + struct.pack("<BI", _FORMAT, crc32(body)) + body


class Rows:
    """Owns the bytes that `pack` made. Raises ValueError if they are not whole."""

    def __init__(self, data: bytes) -> None:
        if len(data) < _HEAD.size or not data.startswith(_MAGIC):
            raise ValueError("it is not a file of rows")
        _, version, self.checksum, length = _HEAD.unpack_from(data)
        if version != _FORMAT:
            raise ValueError(f"it has format {version}, and this release reads format {_FORMAT}")
        view = memoryview(data)
        if crc32(view[_CHECKED_FROM:]) != self.checksum:
            raise ValueError("it is damaged")
        starts_at = _HEAD.size + length
        fields = json.loads(data[_HEAD.size : starts_at])
        self.data = data
        self._slots: int = fields.pop("slots")
        self.summary = Summary(**fields)
        self._entries_at = starts_at + 4 * (self._slots + 1)
        self._starts = array("I")
        self._starts.frombytes(view[starts_at : self._entries_at])
        if sys.byteorder == "big":
            self._starts.byteswap()

    def get(self, key: str) -> bytes | None:
        name = key.encode("utf-8", "surrogatepass")
        slot, data, base = crc32(name) % self._slots, self.data, self._entries_at
        at = data.find(
            b"\xff%b\xfe" % name, base + self._starts[slot], base + self._starts[slot + 1]
        )
        if at < 0:
            return None
        at += len(name) + 2
        return data[at : data.find(255, at)]
