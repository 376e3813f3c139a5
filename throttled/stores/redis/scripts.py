"""The Lua scripts, and the form in which they are given their arguments."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Iterable, Sequence
from importlib import resources
from typing import Any, Protocol

import msgpack

from throttled.counting.buckets import Bucket
from throttled.counting.charge import Meter
from throttled.stores.base import Bill
from throttled.stores.redis.copies import copy_of


class Script:
    def __init__(self, *names: str, rare: bool = True) -> None:
        """Without `rare`, the functions whose first line ends in "-- rare" are left out."""
        folder = resources.files(__package__)
        self.source = b"".join(folder.joinpath(f"{name}.lua").read_bytes() for name in names)
        if not rare:
            self.source = re.sub(rb"(?ms)^[^\n]* -- rare$.*?^end$", b"", self.source)
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest().encode()


ARITHMETIC = ("record", "kinds", "distinct", "arithmetic")  # the twin of throttled.counting
SETTLE = Script(*ARITHMETIC, "settle")
# Redis defines a script's functions anew in each call, and a Cluster takes a call for each key.
SETTLE_PLAIN = Script("record", "kinds", "arithmetic", "settle", rare=False)
NOTES = Script("notes")
PROBE = Script("probe")


# Redis's msgpack has one type for text and bytes.
pack: Callable[[object], bytes] = msgpack.Packer(
    use_bin_type=False, unicode_errors="surrogatepass"
).pack


def unpack(reply: bytes) -> Any:
    return msgpack.unpackb(reply, raw=True)


class Task(Protocol):
    """One step of settle.lua, for some charges."""

    @property
    def step(self) -> str: ...

    charges: Bill
    keys: Sequence[bytes]


def script_for(tasks: Iterable[Task]) -> Script:
    for task in tasks:
        if task.step not in ("charge", "refused", "peek"):
            return SETTLE
        for charge in task.charges:
            if charge.meter.dynamic or not charge.meter.in_first_release:
                return SETTLE
    return SETTLE_PLAIN


def settle_arguments(
    tasks: Iterable[Task],
    now: float | None,
    about: float,
    too_late: float,
    receipt: tuple[bytes, str] | None,
) -> tuple[list[bytes], bytes]:
    """The keys and the argument of settle.lua.

    Without `now` the time is Redis's own, and `about` is a guess of it. After `too_late` the
    script does nothing. `receipt` is a key, and what to set it to.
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
    copies = {}
    for place in copied:
        keys.append(copy_of(keys[place]))
        copies[place + 1] = len(keys)
    meters = [describe(meter, about if now is None else now) for meter in numbers]
    return keys, pack(
        [too_late, False if now is None else now, meters, steps, copies, *(receipt or ())]
    )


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
        _without_false(
            {
                "signature": meter.layout.signature,
                "slots": slots,
                "values_format": "<" + "dd" * slots,
                "record_format": "<dfc0" + "dd" * slots,
                "count_refused": meter.count_refused,
                "distinct": meter.distinct,
                "dynamic": bool(meter.dynamic),
                "buckets": [*map(_without_false, buckets)],
            }
        )
    )


def _without_false(terms: dict[str, object]) -> dict[str, object]:
    """Lua takes what is missing for false, and a Cluster unpacks a meter for every key."""
    return {name: value for name, value in terms.items() if value is not False}


def _terms(bucket: Bucket, at: int) -> dict[str, object]:
    """Every number and switch of the bucket, under its name."""
    terms: dict[str, object] = {"kind": bucket.kind, "at": at + 1, "width": bucket.width}
    for field in dataclasses.fields(bucket):
        if isinstance(value := getattr(bucket, field.name), int | float):
            terms[field.name] = value if isinstance(value, bool) else float(value)
    return terms
