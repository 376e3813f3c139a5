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
from throttled.counting.charge import BucketSet
from throttled.stores.base import Charges
from throttled.stores.redis.copies import copy_of


class Script:
    def __init__(self, *names: str, rare: bool = True) -> None:
        """Without `rare`, the blocks whose first line ends in "-- rare" are left out."""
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

    charges: Charges
    keys: Sequence[bytes]


def script_for(tasks: Iterable[Task]) -> Script:
    for task in tasks:
        if task.step not in ("charge", "refused", "peek"):
            return SETTLE
        for charge in task.charges:
            if charge.limits.dynamic or not charge.limits.in_first_release:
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
    numbers: dict[BucketSet, int] = {}
    bucket_sets: list[bytes] = []
    steps: list[object] = []
    copied: list[int] = []
    for task in tasks:
        step, place = task.step, len(keys)
        keys += task.keys
        steps += step, len(keys) - place
        for charge in task.charges:
            bucket_set, place = charge.limits, place + 1
            if bucket_set not in numbers:
                bucket_sets.append(describe(bucket_set, about if now is None else now))
                numbers[bucket_set] = len(bucket_sets)
            cost = charge.digests if bucket_set.distinct else float(charge.cost)
            detail = charge.values if step == "give back" else charge.can_refuse
            steps += numbers[bucket_set], cost, detail
            if not bucket_set.in_first_release:
                copied.append(place)
    copies = {}
    for place in copied:
        keys.append(copy_of(keys[place - 1]))
        copies[place] = len(keys)
    time = False if now is None else now
    return keys, pack([too_late, time, bucket_sets, steps, copies or False, *(receipt or ())])


def describe(bucket_set: BucketSet, about: float) -> bytes:
    """A bucket set as `bucket_set_of` in arithmetic.lua reads it, around the time `about`."""
    if bucket_set.in_first_release:
        return _describe(bucket_set)
    return _describe(bucket_set, *(bucket.starts_around(about) for bucket in bucket_set.buckets))


@functools.lru_cache(maxsize=4096)
def _describe(bucket_set: BucketSet, *starts: tuple[float, ...]) -> bytes:
    buckets = [_terms(*pair) for pair in zip(bucket_set.buckets, bucket_set.places, strict=True)]
    for terms, its_starts in zip(buckets, starts, strict=False):
        terms["starts"] = its_starts or False
    for index, place, dynamic in bucket_set.dynamic:
        buckets[index]["dynamic"] = {"place": place + 1, **dataclasses.asdict(dynamic)}
        buckets[index]["width"] = bucket_set.buckets[index].width
    slots = len(bucket_set.layout.slots)
    return pack(
        _without_false(
            {
                "signature": bucket_set.layout.signature,
                "values_format": "<" + "dd" * slots,
                "record_format": "<dfc0" + "dd" * slots,
                "count_refused": bucket_set.count_refused,
                "distinct": bucket_set.distinct,
                "dynamic": bool(bucket_set.dynamic),
                "buckets": [*map(_without_false, buckets)],
            }
        )
    )


def _without_false(terms: dict[str, object]) -> dict[str, object]:
    """Lua takes what is missing for false, and a Cluster unpacks a bucket set for every key."""
    return {name: value for name, value in terms.items() if value is not False}


def _terms(bucket: Bucket, at: int) -> dict[str, object]:
    """Every number and switch of the bucket, under its name."""
    terms: dict[str, object] = {"kind": bucket.kind, "at": at + 1}
    for field in dataclasses.fields(bucket):
        if isinstance(value := getattr(bucket, field.name), int | float):
            terms[field.name] = value if isinstance(value, bool) else float(value)
    return terms
