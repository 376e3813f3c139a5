"""Python and Lua arrive at the same bytes, for every kind of bucket and every operation."""

import random
from dataclasses import replace
from zoneinfo import ZoneInfo

import pytest

from tests.counting.lua import in_lua
from tests.stores.rig import DAY, HOUR, MIDNIGHT
from throttled.config.calendars import USUAL_LENGTH, ZoneCalendar
from throttled.counting.buckets import (
    CalendarWindow,
    ClockWindow,
    Dynamic,
    FirstUseWindow,
    RollingWindow,
    TokenBucket,
)
from throttled.counting.charge import BucketSet, Charge
from throttled.counting.distinct import digests_of

WINDOWS = [ClockWindow, FirstUseWindow, RollingWindow, CalendarWindow]
ZONES = ["Europe/Berlin", "Asia/Kolkata", "Australia/Lord_Howe", "America/Havana"]


def some_bucket(dice, distinct):
    kind = dice.choice(WINDOWS if distinct else [*WINDOWS, TokenBucket])
    terms = {"limit": dice.choice([1, 3, 8, 200]), "expire": dice.choice([7.3, HOUR, DAY])}
    if kind is TokenBucket:
        terms["rate"] = 2.5 / HOUR
    if kind is CalendarWindow:
        period = dice.choice(list(USUAL_LENGTH))
        terms["calendar"] = ZoneCalendar(period, ZoneInfo(dice.choice(ZONES)))
        terms["expire"] = USUAL_LENGTH[period]
    if distinct:
        terms |= {"distinct": "country", "withholds": dice.random() < 0.6}
    dynamic = Dynamic(1.7, 2, 0.4, 0.3) if dice.random() < 0.3 else None
    return kind(**terms, refuses=dice.random() < 0.5, dynamic=dynamic)


def some_bucket_set(dice, distinct, kept=()):
    buckets = [*kept, *(some_bucket(dice, distinct) for _ in range(dice.randint(1, 2)))]
    dice.shuffle(buckets)
    return BucketSet("sends", buckets)


def some_charge(dice, bucket_set):
    if not bucket_set.distinct:
        return Charge(bucket_set, "ann", dice.choice([0.0, 1.0, 1.0, 0.1, 7.0]))
    values = dice.sample(range(500), 150) if dice.random() < 0.1 else dice.sample(range(9), 2)
    digests = digests_of("ann", map(str, values[: dice.choice([1, 150])]))
    return Charge(bucket_set, "ann", len(digests), digests=digests)


def history(dice, distinct):
    """Yields each call for Lua, and what Python makes of it."""
    bucket_set, record, now, settled = some_bucket_set(dice, distinct), None, MIDNIGHT, []
    for _ in range(300):
        now += dice.choice([0, 0, 0, 0.3, 0.3, 200, 200, HOUR, -0.5, -200])
        if dice.random() < 0.05:
            now += dice.choice([DAY, 24 * DAY, -DAY, -90 * DAY])
        if dice.random() < 0.05:
            kept = [replace(bucket, limit=5) for bucket in bucket_set.buckets[: dice.randint(0, 2)]]
            bucket_set, settled = some_bucket_set(dice, distinct, kept), []
        before, step, refuses = record, dice.random(), False
        if step < 0.2 and settled:
            charge = settled.pop(dice.randrange(-min(len(settled), 5), 0))
            record = charge.given_back(before, now)
            call = (
                "given_back",
                bucket_set,
                before,
                charge.digests or charge.cost,
                charge.values,
                now,
            )
        elif step < 0.3:
            verdict = dice.choice(["ham", "spam"])
            record = Charge(bucket_set, "ann", 0).after_verdict(before, now, verdict == "spam")
            call = "after_verdict", bucket_set, before, verdict, now
        else:
            settled.append(charge := some_charge(dice, bucket_set))
            record, refuses = charge.weigh(before, now), charge.refuses()
            call = "weigh", bucket_set, before, charge.digests or charge.cost, now
        yield call, (record, refuses)


@pytest.mark.parametrize("distinct", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_random_histories(redis, seed, distinct):
    calls, expected = zip(*history(random.Random(seed), distinct), strict=True)
    for call, ours, theirs in zip(calls, expected, in_lua(redis, calls), strict=True):
        assert ours == theirs, call
    assert {refuses for _, refuses in expected} == {True, False}
