"""The Lua scripts, and the form in which they are given their arguments."""

import dataclasses
import functools
import hashlib
from importlib import resources
from typing import Any

import msgpack

from throttled.counting.buckets import TokenBucket
from throttled.counting.charge import Meter


class Script:
    def __init__(self, *names: str) -> None:
        folder = resources.files(__package__)
        self.source = b"".join(folder.joinpath(f"{name}.lua").read_bytes() for name in names)
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest().encode()


SETTLE = Script("arithmetic", "settle")
NOTES = Script("notes")
PROBE = Script("probe")


def pack(value: object) -> bytes:
    # Redis's msgpack has one type for text and bytes.
    return msgpack.packb(value, use_bin_type=False, unicode_errors="surrogatepass")


def unpack(reply: bytes) -> Any:
    return msgpack.unpackb(reply, raw=True)


@functools.lru_cache(maxsize=4096)
def describe(meter: Meter) -> bytes:
    """A meter as arithmetic.lua reads it."""
    buckets: list[dict[str, object]] = [
        {
            "kind": bucket.kind,
            "limit": float(bucket.limit),
            "expire": float(bucket.expire),
            "refuses": bucket.refuses,
            "rate": isinstance(bucket, TokenBucket) and float(bucket.rate),
        }
        for bucket in meter.buckets
    ]
    for index, place, dynamic in meter.dynamic:
        buckets[index]["dynamic"] = {"place": place + 1, **dataclasses.asdict(dynamic)}
    slots = len(meter.layout.slots)
    return pack(
        {
            "signature": meter.layout.signature,
            "slots": slots,
            "values_format": "<" + "dd" * slots,
            "record_format": "<dfc0" + "dd" * slots,
            "count_refused": meter.count_refused,
            "buckets": buckets,
        }
    )
