"""Rolling and calendar windows, on every store."""

import random
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from tests.stores.rig import HOUR, count, redis_store, running, send
from throttled.config.calendars import DAY, MONTH, USUAL_LENGTH, WEEK, ZoneCalendar
from throttled.counting.buckets import CalendarWindow, RollingWindow
from throttled.counting.charge import BucketSet, Charge
from throttled.stores.memory import MemoryStore
from throttled.stores.redis.scripts import SETTLE, settle_arguments, unpack


def rolling(limit, expire):
    return BucketSet("sends", [RollingWindow(limit=limit, expire=expire, refuses=True)])


def calendar(limit, period, zone):
    terms = {"expire": USUAL_LENGTH[period], "calendar": ZoneCalendar(period, ZoneInfo(zone))}
    return BucketSet("sends", [CalendarWindow(limit=limit, refuses=True, **terms)])


def at(text):
    return datetime.fromisoformat(text).timestamp()


async def test_a_rolling_window_has_no_edge_to_send_twice_at(new_store, clock):
    bucket_set = rolling(10, 40 * HOUR)
    clock.now += 40 * HOUR - 1
    async with running(new_store()) as store:
        assert [await send(store, bucket_set, "ann") for _ in range(10)] == [True] * 10
    clock.now += 2
    async with running(new_store()) as store:
        assert [await send(store, bucket_set, "ann") for _ in range(10)] == [False] * 10
        clock.now += 40 * HOUR
        assert await send(store, bucket_set, "ann", 10)


@pytest.mark.parametrize("seed", range(3))
async def test_no_span_holds_more_and_room_is_at_most_5_percent_late(clock, seed):
    dice, store, bucket_set, passed = random.Random(seed), MemoryStore(clock), rolling(20, 100), []

    def within(seconds):
        return sum(cost for time, cost in passed[-40:] if time > clock.now - seconds)

    for _ in range(2000):
        clock.now += dice.choice([0, 0.1, 1, 5, dice.random() * 30])
        await store.charge([[charge := Charge(bucket_set, "ann", dice.choice([1, 1, 6]))]])
        if charge.refuses():
            assert within(105) + charge.cost > 20
            fits_at, record = charge.fits_at(charge.readings()[0]), store.record(bucket_set, "ann")
            for moment, refused in (fits_at - 0.01, True), (fits_at, False):
                charge.weigh(record, moment)
                assert charge.refuses() is refused
        else:
            passed.append((clock.now, charge.cost))
            assert within(100) <= 20
    assert 200 < len(passed) < 1800


async def test_a_rolling_record_does_not_grow_with_the_limit(clock):
    store, bucket_set, sizes = MemoryStore(clock), rolling(10**6, HOUR), set()
    for _ in range(2000):
        clock.now += 3
        await send(store, bucket_set, "ann")
        sizes.add(len(store.record(bucket_set, "ann")))
    assert sizes == {253}


@pytest.mark.parametrize("step", [1, HOUR, 1000 * HOUR])
async def test_a_step_back_gives_a_rolling_window_no_room_and_locks_nobody_out(clock, step):
    store, bucket_set = MemoryStore(clock), rolling(5, HOUR)
    await send(store, bucket_set, "ann", 5)
    clock.now -= step
    assert not await send(store, bucket_set, "ann")
    clock.now += 1.1 * HOUR
    assert await send(store, bucket_set, "ann")


PERIODS = [
    # Summer time begins and ends: 23 hours, and 25.
    (DAY, "Europe/Berlin", "2027-03-28T00:00+01:00", "2027-03-29T00:00+02:00"),
    (DAY, "Europe/Berlin", "2027-10-31T00:00+02:00", "2027-11-01T00:00+01:00"),
    (WEEK, "Europe/Berlin", "2027-10-25T00:00+02:00", "2027-11-01T00:00+01:00"),
    (MONTH, "Europe/Berlin", "2027-10-01T00:00+02:00", "2027-11-01T00:00+01:00"),
    (DAY, "Australia/Lord_Howe", "2024-10-06T00:00+10:30", "2024-10-07T00:00+11:00"),
    # A midnight that is skipped, and one that comes twice.
    (DAY, "America/Sao_Paulo", "2018-11-04T01:00-02:00", "2018-11-05T00:00-02:00"),
    (DAY, "America/Havana", "2023-11-05T00:00-04:00", "2023-11-06T00:00-05:00"),
    (DAY, "America/St_Johns", "2010-11-07T00:00-02:30", "2010-11-08T00:00-03:30"),
    (DAY, "Asia/Kolkata", "2028-02-29T00:00+05:30", "2028-03-01T00:00+05:30"),
    (MONTH, "Asia/Kolkata", "2028-02-01T00:00+05:30", "2028-03-01T00:00+05:30"),
    (MONTH, "UTC", "2027-12-01T00:00Z", "2028-01-01T00:00Z"),
]


async def test_a_calendar_window_runs_from_midnight_to_midnight(new_store, clock):
    async with running(new_store()) as store:
        for period, zone, start, end in PERIODS:
            clock.now = at(start) - 1
            assert await send(store, calendar(2, period, zone), start, 2)
            for clock.now, passes in zip(
                (at(start), at(start) + 1800, at(end) - 1, at(end)), (1, 1, 0, 1), strict=True
            ):
                assert await send(store, calendar(2, period, zone), start) == passes, start
            assert await count(store, calendar(2, period, zone), start) == 1
            await store.reset(calendar(2, period, zone), start)
        assert store.status().errors == 0


async def test_redis_ends_a_calendar_window_by_its_own_clock(redis, folder, prefix, monkeypatch):
    bucket_set = calendar(2, MONTH, "Asia/Kolkata")
    monkeypatch.setattr(time, "time", lambda real=time.time: real() - 400 * 86400)
    async with running(redis_store(redis.url, folder, prefix=prefix)) as store:
        await store.charge([[charge := Charge(bucket_set, "ann", 1)]])
        assert store.status().errors == 0
    (key,) = redis.keys(f"{prefix}:*{{ann}}")
    assert charge.at > time.time() + 399 * 86400
    assert redis.raw("GET", key) == charge.weigh(None, charge.at)


def test_redis_counts_nothing_with_the_midnights_of_another_year(redis, prefix):
    class Task:
        step, charges, keys = "charge", (Charge(calendar(2, DAY, "UTC"), "ann", 1),), (b"",)

    _, argument = settle_arguments([Task], None, time.time() - 400 * 86400, 1e12, None)
    keys = f"{prefix}:a", f"{prefix}:b"
    reply = redis.raw("EVAL", SETTLE.source.decode(), 2, *keys, value=argument)
    assert len(unpack(reply)) == 1, "only Redis's time, from which the daemon tries again"
    assert redis.keys(f"{prefix}:*") == []
