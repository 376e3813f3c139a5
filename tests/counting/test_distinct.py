"""Windows that count different values, on every store."""

import random

import pytest
import trio

from tests.counting.lua import in_lua
from tests.stores.rig import DAY, HOUR, MIDNIGHT, admitted, count, limit_of, listing, running
from throttled.counting.buckets import ClockWindow, FirstUseWindow, RollingWindow, TokenBucket
from throttled.counting.charge import BucketSet, Charge
from throttled.counting.distinct import digests_of
from throttled.stores.memory import MemoryStore


def window(limit, kind=ClockWindow, expire=DAY, refuses=True):
    return kind(limit=limit, expire=expire, refuses=refuses, withholds=refuses, distinct="x")


def distinct(limit, *terms, count_refused=False, **more):
    return BucketSet("values", [window(limit, *terms, **more)], count_refused)


def charge_of(bucket_set, values, key="ann"):
    digests = digests_of(key, values)
    return Charge(bucket_set, key, len(digests), True, digests)


async def passes(store, bucket_set, *events):
    """Each event is its values: "ab" has two. Returns + for each that passes, and - otherwise."""
    bills = [[charge_of(bucket_set, values)] for values in events]
    await store.charge(bills)
    return "".join("+" if admitted(bill) else "-" for bill in bills)


@pytest.mark.parametrize("kind", [ClockWindow, FirstUseWindow, RollingWindow])
async def test_known_values_pass_a_full_window_and_refused_ones_never(new_store, clock, kind):
    bucket_set = distinct(3, kind)
    async with running(new_store()) as store:
        assert await passes(store, bucket_set, "a", "aa", "bcd", "ab", "c", "d", "d") == "++-++--"
    async with running(new_store()) as store:
        assert await passes(store, bucket_set, "cba", "ad", "d") == "+--"
        assert await count(store, bucket_set, "ann") == 3
        clock.now += 1.05 * DAY
        assert await passes(store, bucket_set, "def", "a") == "+-"
        await store.reset(bucket_set, "ann")
        assert await passes(store, bucket_set, "abc", "d") == "+-"
        assert store.status().errors == 0


async def test_a_value_that_another_throttle_refuses_is_not_remembered(new_store):
    bucket_set = distinct(1)
    async with running(new_store()) as store:
        await store.charge([[charge_of(bucket_set, "a"), Charge(limit_of(1), "bob", 2)]])
        assert await passes(store, bucket_set, "b", "a") == "+-"


async def test_with_count_refused_a_value_counts_once_and_stays_refused(new_store):
    bucket_set = distinct(1, count_refused=True)
    async with running(new_store()) as store:
        assert await passes(store, bucket_set, *"abbba") == "+---+"
        assert await count(store, bucket_set, "ann") == 2
        assert await passes(store, distinct(2, count_refused=True), *"bcb") == "+-+"


async def test_each_window_has_its_own_values(clock):
    store, bucket_set = MemoryStore(clock), BucketSet("values", [window(1, expire=HOUR), window(2)])
    assert await passes(store, bucket_set, *"ab") == "+-"
    clock.now += HOUR
    assert await passes(store, bucket_set, *"ba") == "+-"
    clock.now += HOUR
    assert await passes(store, bucket_set, *"ca") == "-+"


@pytest.mark.parametrize("kind", [ClockWindow, RollingWindow])
async def test_a_window_that_is_taken_out_and_put_back_shuts_out_no_known_value(new_store, kind):
    async with running(new_store()) as store:
        assert await passes(store, distinct(1, kind), "a") == "+"
        assert await passes(store, distinct(1, kind, HOUR), "a") == "+"
        assert await passes(store, distinct(1, kind), *"ab") == "+-"


async def test_hosts_that_race_admit_exactly_the_limit(new_host):
    bucket_set, passed = distinct(20), set()

    async def send(store, value):
        bill = [charge_of(bucket_set, [value]), Charge(limit_of(1000), value, 1)]
        await store.charge([bill])
        if admitted(bill):
            passed.add(value)

    async with running(new_host("a")) as a, running(new_host("b")) as b:
        async with trio.open_nursery() as nursery:
            for number in range(300):
                nursery.start_soon(send, (a, b)[number % 2], str(number % 75))
        assert len(passed) == await count(a, bucket_set, "ann") == 20
        assert await passes(b, bucket_set, passed) == "+"


async def test_no_span_of_a_rolling_window_holds_more_values(clock):
    dice, store, bucket_set = random.Random(1), MemoryStore(clock), distinct(4, RollingWindow, 100)
    last_passed, verdicts = {}, ""
    for _ in range(2000):
        clock.now += dice.random() * 20
        values = dice.sample("abcdefgh", dice.randint(1, 2))
        verdicts += await passes(store, bucket_set, values)
        span = 100 if verdicts[-1] == "+" else 105
        recent = {value for value, time in last_passed.items() if time > clock.now - span}
        assert (len(recent.union(values)) <= 4) == (verdicts[-1] == "+")
        if verdicts[-1] == "+":
            last_passed |= dict.fromkeys(values, clock.now)
    assert set(verdicts) == {"+", "-"}


async def test_space_is_bounded_where_nothing_is_refused_and_holds_no_value(new_store):
    bucket_set = distinct(10, refuses=False)
    async with running(new_store()) as store:
        for batch in range(10):
            await passes(store, bucket_set, [f"secret{batch}-{n}" for n in range(500)])
        ((_, record),) = await listing(store, bucket_set)
        assert await count(store, bucket_set, "ann") == 5000
    assert len(record) < 2400
    assert b"secret" not in record


async def test_a_value_is_given_back_unless_another_event_passed_on_it(clock):
    store, bucket_set = MemoryStore(clock), distinct(3)
    await store.charge(
        [first := [charge_of(bucket_set, "ab")], second := [charge_of(bucket_set, "bc")]]
    )
    await store.give_back(first)
    assert await passes(store, bucket_set, "d", "a") == "+-"
    await store.give_back(second)
    assert await count(store, bucket_set, "ann") == 1


def record_of(bucket_set, *events):
    """Each event is its hour, and its cost or values."""
    record = None
    for hour, cost in events:
        charge = (
            charge_of(bucket_set, cost) if bucket_set.distinct else Charge(bucket_set, "ann", cost)
        )
        record = charge.weigh(record, MIDNIGHT + hour * HOUR)
    return record


@pytest.mark.parametrize(
    ("bucket", "ours", "theirs", "levels"),
    [
        (ClockWindow(limit=9, expire=DAY), [(1, 2)], [(2, 3)], [5, 0, 0]),
        (ClockWindow(limit=9, expire=DAY), [(1, 2)], [(-1, 3)], [2, 0, 0]),
        (FirstUseWindow(limit=9, expire=DAY), [], [(2, 3)], [3, 3, 0]),
        (RollingWindow(limit=9, expire=20 * HOUR), [(0, 2)], [(-9, 4), (5, 3)], [9, 3, 0]),
        (TokenBucket(limit=9, rate=1 / HOUR, expire=DAY), [(5, 3)], [(4, 5)], [5, 0, 0]),
        (window(9), [(1, "ab")], [(2, "bc")], [3, 0, 0]),
        (
            window(9, RollingWindow, 20 * HOUR),
            [(0, "ab"), (5, "c")],
            [(0, "c"), (5, "bd")],
            [4, 3, 0],
        ),
    ],
)
def test_merging_adds_what_the_other_record_still_holds(redis, bucket, ours, theirs, levels):
    bucket_set = BucketSet("any", [bucket])
    call = (
        "merged",
        bucket_set,
        record_of(bucket_set, *ours),
        record_of(bucket_set, *theirs),
        MIDNIGHT + 6 * HOUR,
    )
    ((record, _),) = in_lua(redis, [call])
    for hour, level in zip((6, 25, 26), levels, strict=True):
        (charge := Charge(bucket_set, "ann", 0)).weigh(record, MIDNIGHT + hour * HOUR)
        assert charge.readings()[0].level == pytest.approx(level)
    if bucket_set.distinct:
        (charge := charge_of(bucket_set, "abc")).weigh(record, MIDNIGHT + 6 * HOUR)
        assert charge.added(charge.readings()[0]) == 0
