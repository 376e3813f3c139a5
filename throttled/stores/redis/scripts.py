"""The Lua scripts, and the form in which they are given their arguments."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any, Protocol

import msgpack

from throttled.counting.buckets import Bucket
from throttled.counting.charge import Meter
from throttled.stores.base import Bill
from throttled.stores.redis.copies import copy_of


class Script:
    def __init__(self, *names: str) -> None:
        folder = resources.files(__package__)
        self.source = b"".join(folder.joinpath(f"{name}.lua").read_bytes() for name in names)
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest().encode()


ARITHMETIC = ("record", "kinds", "distinct", "arithmetic")  # the twin of throttled.counting
SETTLE = Script(*ARITHMETIC, "settle")
NOTES = Script("notes")
PROBE = Script("probe")


def pack(value: object) -> bytes:
    # Redis's msgpack has one type for text and bytes.
    return msgpack.packb(value, use_bin_type=False, unicode_errors="surrogatepass")


def unpack(reply: bytes) -> Any:
    return msgpack.unpackb(reply, raw=True)


class Task(Protocol):
    """One step of settle.lua, for some charges."""

    @property
    def step(self) -> str: ...

    charges: Bill
    keys: Sequence[bytes]


def settle_arguments(
    tasks: Iterable[Task], now: float | None, about: float
) -> tuple[list[bytes], bytes]:
    """The keys and the argument of settle.lua.

    Without `now` the time is Redis's own, and `about` is a guess of it.
    """
    keys: list[bytes] = []
    numbers: dict[Meter, int] = {}
    steps: list[object] = []
    copied: list[int] = []
    for task in tasks:
        step = task.step
        steps += step, len(task.keys)
        for index, charge in enumerate(task.charges):
            meter = charge.meter
            cost = charge.digests if meter.distinct else float(charge.cost)
            detail = charge.values if step == "give back" else charge.can_refuse
            steps += numbers.setdefault(meter, len(numbers) + 1), cost, detail
            if not meter.in_first_release:
                copied.append(len(keys) + index)
        keys += task.keys
    copies = {place + 1: len(keys) + 1 + n for n, place in enumerate(copied)}
    keys += [copy_of(keys[place]) for place in copied]
    meters = [describe(meter, about if now is None else now) for meter in numbers]
    return keys, pack([False if now is None else now, meters, steps, copies])


def describe(meter: Meter, about: float) -> bytes:
    """A meter as `meter_of` in arithmetic.lua reads it, around the time `about`."""
    if meter.in_first_release:
        return _describe(meter)
    return _describe(meter, *(bucket.starts_around(about) for bucket in meter.buckets))


@functools.lru_cache(maxsize=4096)
def _describe(meter: Meter, *starts: tuple[float, ...]) -> bytes:
    buckets = [_terms(*pair) for pair in zip(meter.buckets, meter.places, strict=True)]
    for terms, its_starts in zip(buckets, starts, strict=False):
        terms["starts"] = its_starts or False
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
            "distinct": meter.distinct,
            "dynamic": bool(meter.dynamic),
            "buckets": buckets,
        }
    )


def _terms(bucket: Bucket, at: int) -> dict[str, object]:
    """Every number and switch of the bucket, under its name."""
    terms: dict[str, object] = {"kind": bucket.kind, "at": at + 1, "width": bucket.width}
    for field in dataclasses.fields(bucket):
        if isinstance(value := getattr(bucket, field.name), int | float):
            terms[field.name] = value if isinstance(value, bool) else float(value)
    return terms
