"""A meter is a throttle's buckets; a charge is what one event would add to them for one key."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Final, Generic, NamedTuple, TypeVar

from throttled.counting.buckets import IDLE_LIFE, TOLERANCE, Bucket, Dynamic
from throttled.counting.record import Layout, head

MAX_BUCKETS = 64
_MAX_USAGE = 1e30  # fits a float32


class Meter:
    """What a store needs to know of a throttle.

    The record has a slot for each bucket, and then one for each dynamic bucket's multipliers.
    """

    __slots__ = ("buckets", "count_refused", "dynamic", "layout", "local", "name")

    def __init__(
        self, name: str, buckets: Sequence[Bucket], count_refused: bool = False, local: bool = False
    ) -> None:
        self.name = name
        self.buckets = tuple(buckets)
        self.count_refused = count_refused
        self.local = local
        seen: Counter[str] = Counter()
        slots = []
        for bucket in buckets:
            slots.append(f"{bucket.shape}:{seen[bucket.shape]}")
            seen[bucket.shape] += 1
        # The bucket's index, the place of its multipliers among the values, and its factors.
        self.dynamic: list[tuple[int, int, Dynamic]] = []
        for index, bucket in enumerate(buckets):
            if bucket.dynamic:
                self.dynamic.append((index, 2 * len(slots), bucket.dynamic))
                slots.append(f"{slots[index]}:dynamic")
        self.layout = Layout(slots)


class Reading(NamedTuple):
    position: int
    bucket: Bucket
    level: float
    stamp: float

    @property
    def over(self) -> bool:
        return self.level > self.bucket.limit + TOLERANCE


AnyMeter = TypeVar("AnyMeter", bound=Meter, covariant=True)


class Charge(Generic[AnyMeter]):
    """A store answers a charge by calling `weigh`, which leaves the readings here.

    They always include the cost, whether or not the event was charged in the end.
    """

    __slots__ = ("at", "buckets", "can_refuse", "cost", "key", "meter", "usage", "values")

    at: float
    buckets: Sequence[Bucket]
    values: list[float]
    usage: float

    def __init__(self, meter: AnyMeter, key: str, cost: float, can_refuse: bool = True) -> None:
        self.meter: Final = meter
        self.key = key
        self.cost = cost
        self.can_refuse = can_refuse

    def weigh(self, record: bytes | None, now: float, least_usage: float = 0.0) -> bytes:
        """Take the readings from the key's record, and return the record with the cost added."""
        meter = self.meter
        layout = meter.layout
        self.at = now
        self.values = values = layout.values(record)
        self.buckets = meter.buckets
        expires = self._apply_multipliers(record) if meter.dynamic else 0.0
        usage = least_usage
        cost = self.cost
        place = 0
        for bucket in self.buckets:
            level, values[place + 1], empty_at = bucket.add(
                values[place], values[place + 1], cost, now
            )
            values[place] = level
            place += 2
            if level and empty_at > expires:
                expires = empty_at
            if level / bucket.limit > usage:
                usage = level / bucket.limit
        self.usage = usage
        return layout.pack(
            expires, usage if usage < _MAX_USAGE else _MAX_USAGE, layout.signature, *values
        )

    def uncharged(self, record: bytes | None) -> bytes:
        """The record to keep when the event is refused: brought up to date, without the cost."""
        # A key that is being refused must look full to max_keys, whatever room it has left.
        return Charge(self.meter, self.key, 0).weigh(record, self.at, float(self.usage > 1))

    def after_verdict(self, record: bytes | None, now: float, spam: bool) -> bytes:
        """Return the record with its multipliers moved by one ham or spam verdict."""
        self.weigh(record, now)
        values, layout = self.values, self.meter.layout
        for _, place, dynamic in self.meter.dynamic:
            values[place : place + 2] = dynamic.after_verdict(
                values[place], values[place + 1], spam
            )
        return self.weigh(layout.pack(now + 1, 0, layout.signature, *values), now)

    def given_back(self, record: bytes | None, now: float) -> bytes:
        """Return the record without this settled charge, except for what has drained or ended."""
        present = Charge(self.meter, self.key, 0)
        present.weigh(record, now)
        values, layout = present.values, self.meter.layout
        for (index, _, level, stamp), bucket in zip(self.readings(), present.buckets, strict=True):
            left = bucket.left_of(self.cost, level, stamp, values[2 * index + 1], now)
            values[2 * index] = max(values[2 * index] - left, 0.0)
        return present.weigh(layout.pack(now + 1, 0, layout.signature, *values), now)

    def readings(self) -> list[Reading]:
        values = self.values
        return [
            Reading(index, bucket, values[2 * index], values[2 * index + 1])
            for index, bucket in enumerate(self.buckets)
        ]

    def refuses(self) -> bool:
        return self.can_refuse and any(
            reading.over and reading.bucket.refuses for reading in self.readings()
        )

    def _apply_multipliers(self, record: bytes | None) -> float:
        """Scale the dynamic buckets, and return how long their multipliers must be kept."""
        values, now = self.values, self.at
        live = record is not None and head(record)[0] > now
        self.buckets = buckets = list(self.buckets)
        expires = 0.0
        for index, place, dynamic in self.meter.dynamic:
            stored = values[place : place + 2] if live and values[place] else (1.0, 1.0)
            rate, burst = values[place : place + 2] = dynamic.bounded(*stored)
            if rate == burst == 1:
                continue
            configured = buckets[index]
            bucket = configured.scaled(rate, burst)
            idle = not bucket.add(values[2 * index], values[2 * index + 1], 0, now)[0]
            if idle and bucket.limit < self.cost <= configured.limit:
                # A bad reputation slows a sender; it must not shut out a message for good.
                bucket = replace(bucket, limit=self.cost)
            buckets[index] = bucket
            expires = max(expires, now + max(configured.expire, IDLE_LIFE))
        return expires
