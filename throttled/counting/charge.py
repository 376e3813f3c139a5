"""A throttle's set of buckets, and a charge: what one event would add to them for one key."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Final, Generic, NamedTuple, TypeVar, cast

from throttled.counting.buckets import IDLE_LIFE, TOLERANCE, Bucket, Dynamic, Window
from throttled.counting.distinct import Seen, pack_seen, unpack_seen
from throttled.counting.record import SIGNATURE_AT, Layout, head

MAX_BUCKETS = 64
MAX_ROLLING = 10  # with these, a record's 255 slots suffice
_MAX_USAGE = 1e30  # fits a float32

# A bucket's place among the values, its limit, its `steady_for`, and itself.
_Step = tuple[int, float, float, Bucket]


class BucketSet:
    """What a store needs to know of a throttle.

    The record has slots for each bucket, and then one for each dynamic bucket's multipliers.
    """

    __slots__ = (
        "buckets",
        "count_refused",
        "distinct",
        "dynamic",
        "in_first_release",
        "layout",
        "local",
        "name",
        "places",
        "steps",
    )

    def __init__(
        self, name: str, buckets: Sequence[Bucket], count_refused: bool = False, local: bool = False
    ) -> None:
        self.name = name
        self.buckets = tuple(buckets)
        self.count_refused = count_refused
        self.local = local
        # Either all of a bucket set's buckets count different values, or none does.
        self.distinct = any(isinstance(each, Window) and each.distinct for each in buckets)
        self.in_first_release = not self.distinct and all(b.in_first_release for b in buckets)
        self.places: list[int] = []  # where each bucket's state begins among the values
        seen: Counter[str] = Counter()
        slots: list[str] = []
        for bucket in buckets:
            self.places.append(2 * len(slots))
            slot = f"{bucket.shape}:{seen[bucket.shape]}"
            slots += slot, *(f"{slot}:{more}" for more in range(1, bucket.width // 2))
            seen[bucket.shape] += 1
        # The bucket's index, the place of its multipliers among the values, and its factors.
        self.dynamic: list[tuple[int, int, Dynamic]] = []
        for index, bucket in enumerate(buckets):
            if bucket.dynamic:
                self.dynamic.append((index, 2 * len(slots), bucket.dynamic))
                slots.append(f"{slots[self.places[index] // 2]}:dynamic")
        self.layout = Layout(slots)
        self.steps = [_step(*pair) for pair in zip(self.places, buckets, strict=True)]


def _step(at: int, bucket: Bucket) -> _Step:
    return at, bucket.limit, bucket.steady_for, bucket


class Reading(NamedTuple):
    position: int
    bucket: Bucket
    level: float
    stamp: float

    @property
    def over(self) -> bool:
        return self.level > self.bucket.limit + TOLERANCE


class _FreePass(Reading):
    """Of a window that has let all of the event's values through before."""

    @property
    def over(self) -> bool:
        return False


AnyBucketSet = TypeVar("AnyBucketSet", bound=BucketSet, covariant=True)


class Charge(Generic[AnyBucketSet]):
    """A store answers a charge by calling `weigh`, which leaves the readings here.

    They always include the cost, whether or not the event was charged in the end.
    Under `distinct`, `digests` are the event's values, and `cost` is how many they are.
    """

    __slots__ = (
        "_added",
        "_free",
        "at",
        "buckets",
        "can_refuse",
        "cost",
        "digests",
        "key",
        "limits",
        "owed",
        "usage",
        "values",
    )

    at: float
    buckets: Sequence[Bucket]
    values: list[float]
    usage: float

    def __init__(
        self,
        limits: AnyBucketSet,
        key: str,
        cost: float,
        can_refuse: bool = True,
        digests: Sequence[bytes] = (),
    ) -> None:
        self.limits: Final = limits
        self.key = key
        self.cost = cost
        self.can_refuse = can_refuse
        self.digests = digests
        # The Redis store's mark that this host has counted it in Redis's place.
        self.owed: tuple[str, Charge[BucketSet]] | None = None

    def again(self) -> "Charge[AnyBucketSet]":
        """The same charge, not yet weighed."""
        return Charge(self.limits, self.key, self.cost, self.can_refuse, self.digests)

    def weigh(self, record: bytes | None, now: float, usage: float = 0.0) -> bytes:
        """Take the readings from the key's record, and return the record with the cost added.

        `usage` is the least that the record is to show.
        """
        bucket_set = self.limits
        layout, steps, cost = bucket_set.layout, bucket_set.steps, self.cost
        self.at = now
        if record is None:
            values = [*layout.blank]
        elif record.startswith(layout.signature, SIGNATURE_AT):
            values = [*layout.unpack(record)]
        else:
            values = layout.carried_over(record)
        self.values = values
        self.buckets = bucket_set.buckets
        expires, seen = 0.0, b""
        if bucket_set.dynamic:
            expires, steps = self._apply_multipliers(record)
        if bucket_set.distinct:
            cost, seen = 0, self._count_values(record)
        for at, limit, steady_for, bucket in steps:
            level, empty_at = values[at], values[at + 1]
            if level and now < empty_at <= now + steady_for:
                values[at] = level = level + cost
            else:
                empty_at = bucket.count(values, at, cost, now)
                if not (level := values[at]):
                    continue
            if empty_at > expires:
                expires = empty_at
            if (share := level / limit) > usage:
                usage = share
        self.usage = usage
        if usage > _MAX_USAGE:
            usage = _MAX_USAGE
        record = layout.pack(expires, usage, layout.signature, *values)
        return record + seen if seen else record

    def uncharged(self, record: bytes | None) -> bytes:
        """The record to keep when the event is refused: brought up to date, without the cost."""
        # A key that is being refused must look full to max_keys, whatever room it has left.
        return Charge(self.limits, self.key, 0).weigh(record, self.at, float(self.usage > 1))

    def after_verdict(self, record: bytes | None, now: float, spam: bool) -> bytes:
        """Return the record with its multipliers moved by one ham or spam verdict."""
        seen = self._seen(self.weigh(record, now))
        values = self.values
        for _, place, dynamic in self.limits.dynamic:
            values[place : place + 2] = dynamic.after_verdict(
                values[place], values[place + 1], spam
            )
        return self._weigh_edited(seen)

    def given_back(self, record: bytes | None, now: float) -> bytes:
        """Return the record without this settled charge, except for what has drained or ended."""
        present = Charge(self.limits, self.key, 0)
        seen = present._seen(present.weigh(record, now))
        for window in seen:
            window.take_back(self.digests, self.values)
        if not seen:
            for at, bucket in zip(self.limits.places, present.buckets, strict=True):
                bucket.take_back(present.values, at, self.cost, self.values)
        return present._weigh_edited(seen)

    def readings(self) -> list[Reading]:
        values, buckets = self.values, self.buckets
        readings = [
            Reading(index, buckets[index], values[at], values[at + 1])
            for index, at in enumerate(self.limits.places)
        ]
        if self.digests:
            for index in self._free:
                readings[index] = _FreePass(*readings[index])
        return readings

    def refuses(self) -> bool:
        return self.can_refuse and any(
            reading.over and reading.bucket.refuses for reading in self.readings()
        )

    def added(self, reading: Reading) -> float:
        """How much of the reading's level is this event's."""
        return self._added[reading.position] if self.digests else self.cost

    def before(self, reading: Reading) -> Reading:
        """The reading without this event."""
        return reading._replace(level=max(reading.level - self.added(reading), 0))

    def fits_at(self, reading: Reading) -> float:
        """When the same event would fit in the reading's bucket."""
        level = reading.level
        if self.limits.count_refused and not self.digests:
            level += self.cost  # this attempt is counted, and the next needs room on top of it
        return reading.bucket.fits_at(self.values, self.limits.places[reading.position], level)

    def empty_at(self, reading: Reading) -> float:
        """The reading may be one of `readings`, or that one `before` the event."""
        at, values = self.limits.places[reading.position], self.values.copy()
        reading.bucket.take_back(values, at, values[at] - reading.level, self.values)
        return reading.bucket.count(values, at, 0, self.at)

    def quiet_until(self, reading: Reading) -> float:
        """Until when an alert about this reading need not be repeated."""
        return reading.bucket.quiet_until(reading.stamp, self.at)

    def _weigh_edited(self, seen: list[Seen]) -> bytes:
        layout = self.limits.layout
        record = layout.pack(self.at + 1, 0, layout.signature, *self.values)
        return self.weigh(record + pack_seen(layout.slots, seen), self.at)

    def _seen(self, record: bytes | None) -> list[Seen]:
        if not self.limits.distinct:
            return []
        stored, slots = unpack_seen(record), self.limits.layout.slots
        return [
            Seen(window, self.values, at, stored.get(slots[at // 2]))
            for at, window in zip(self.limits.places, cast(list[Window], self.buckets), strict=True)
        ]

    def _count_values(self, record: bytes | None) -> bytes:
        """Add the event's new values to the levels, and return all that has been seen."""
        seen, digests = self._seen(record), self.digests
        for window in seen:
            window.advance(self.at)
        if digests:
            known = [window.count(digests) for window in seen]
            self._added = [len(digests) - len(uses) for uses in known]
            self._free = [n for n, uses in enumerate(known) if all(map(uses.get, digests))]
            kept_out = any(each.keeps_out() for n, each in enumerate(seen) if n not in self._free)
            for window, uses in zip(seen, known, strict=True):
                window.remember(digests, uses, kept_out)
        return pack_seen(self.limits.layout.slots, seen)

    def _apply_multipliers(self, record: bytes | None) -> tuple[float, list[_Step]]:
        """Scale the dynamic buckets. Return how long to keep their multipliers, and the steps."""
        values, now, steps = self.values, self.at, self.limits.steps.copy()
        live = record is not None and head(record)[0] > now
        self.buckets = buckets = list(self.buckets)
        expires = 0.0
        for index, place, dynamic in self.limits.dynamic:
            stored = values[place : place + 2] if live and values[place] else (1.0, 1.0)
            rate, burst = values[place : place + 2] = dynamic.bounded(*stored)
            if rate == burst == 1:
                continue
            at, configured = self.limits.places[index], buckets[index]
            bucket = configured.scaled(rate, burst)
            bucket.count(state := values[at : at + bucket.width], 0, 0, now)
            if not state[0] and bucket.limit < self.cost <= configured.limit:
                # A bad reputation slows a sender; it must not shut out a message for good.
                bucket = replace(bucket, limit=self.cost)
            buckets[index], steps[index] = bucket, _step(at, bucket)
            expires = max(expires, now + max(configured.expire, IDLE_LIFE))
        return expires, steps
