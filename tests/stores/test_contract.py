"""What every store must do."""

import pytest
import trio

from tests.stores.rig import (
    DAY,
    HOUR,
    MIDNIGHT,
    admitted,
    count,
    limit_of,
    listing,
    running,
    send,
)
from throttled.counting.buckets import ClockWindow, Dynamic, FirstUseWindow, TokenBucket
from throttled.counting.charge import MAX_BUCKETS, BucketSet, Charge
from throttled.stores.base import Note

ODD_TEXTS = ["", "}", "{a}", "a}b{c", "a b\r\n", "\0", "*[?\\", "üñí@例.jp", "\udcff", "x" * 1000]


@pytest.fixture
async def store(new_store):
    async with running(new_store()) as store:
        yield store
        assert store.status().errors == 0


async def test_a_limit_admits_its_count_and_charges_no_refused_event(store):
    bucket_set = limit_of(3)
    assert [await send(store, bucket_set, "ann") for _ in range(5)] == [True] * 3 + [False] * 2
    assert await count(store, bucket_set, "ann") == 3
    assert await count(store, bucket_set, "bob") == 0
    assert await count(store, limit_of(3, "other"), "ann") == 0


async def test_an_event_larger_than_the_limit_leaves_nothing_behind(store):
    assert not await send(store, limit_of(100), "ann", cost=200)
    assert await listing(store, limit_of(100)) == []


async def test_readings_include_the_cost_and_follow_the_order_of_the_bills(store):
    bills = [[Charge(limit_of(5), "ann", 2)] for _ in range(4)]
    await store.charge(bills)
    readings = [charge.readings()[0] for (charge,) in bills]
    assert [reading.level for reading in readings] == [2, 4, 6, 6]
    assert {reading.stamp for reading in readings} == {MIDNIGHT + DAY}


async def test_empty_bills_are_harmless(store):
    await store.charge([])
    await store.charge([[], [Charge(limit_of(1), "ann", 1)], []])
    await store.peek([])
    assert await count(store, limit_of(1), "ann") == 1


async def test_a_source_that_cannot_refuse_is_charged_past_the_limit(store):
    await store.charge([[Charge(limit_of(1), "ann", 1, can_refuse=False)] for _ in range(3)])
    assert await count(store, limit_of(1), "ann") == 3


@pytest.mark.parametrize("local", [False, True], ids=["shared pool", "local pool"])
@pytest.mark.parametrize(("own", "pooled"), [(2, 5), (5, 2)])
async def test_a_refusal_charges_only_the_bucket_sets_that_count_refusals(
    store, local, own, pooled
):
    user, pool = limit_of(own), limit_of(pooled, "pool", local=local)
    shadow = limit_of(1, "shadow", count_refused=True)
    slow = BucketSet("slow", [ClockWindow(limit=1, expire=DAY)])
    charges = [(user, "ann", True), (pool, "", True), (shadow, "ip", False), (slow, "to", True)]
    bills = [
        [Charge(bucket_set, key, 1, can) for bucket_set, key, can in charges] for _ in range(7)
    ]
    await store.charge(bills)
    assert [admitted(bill) for bill in bills] == [True] * 2 + [False] * 5
    assert [charge.refuses() for charge in bills[-1][:2]] == [own == 2, pooled == 2]
    assert [await count(store, bucket_set, key) for bucket_set, key, _ in charges] == [2, 2, 7, 2]


@pytest.mark.parametrize("local", [False, True])
async def test_giving_back_undoes_those_charges_and_no_others(store, clock, local):
    user, pool = limit_of(5), limit_of(9, "pool", local=local)
    bills = [[Charge(user, "ann", cost), Charge(pool, "", cost)] for cost in (1, 2, 1)]
    await store.charge(bills)
    await store.give_back([])
    await store.give_back(bills[0] + bills[1])
    assert [await count(store, user, "ann"), await count(store, pool, "")] == [1, 1]
    clock.now += DAY
    await send(store, user, "ann")
    await store.give_back(bills[2])
    assert await count(store, user, "ann") == 1


async def test_300_contenders_for_20_places(store):
    bucket_set = BucketSet(
        "burst", [TokenBucket(limit=20, rate=1 / HOUR, expire=DAY, refuses=True)]
    )
    results = []

    async def contend():
        results.append(await send(store, bucket_set, "ann"))

    async with trio.open_nursery() as nursery:
        for _ in range(300):
            nursery.start_soon(contend)
    assert (len(results), sum(results)) == (300, 20)


async def test_a_user_over_the_limit_takes_nothing_from_the_pool(store):
    user, pool = limit_of(20), limit_of(25, "pool")
    senders = ["ann"] * 100 + ["bob"] * 10
    bills = [[Charge(pool, "example.org", 1), Charge(user, name, 1)] for name in senders]
    await store.charge(bills)
    passed = [bill[1].key for bill in bills if admitted(bill)]
    assert passed == ["ann"] * 20 + ["bob"] * 5


async def test_a_user_at_the_daily_limit_can_send_after_a_day_of_downtime(new_store, clock):
    bucket_set = BucketSet("daily", [ClockWindow(limit=1, expire=DAY, refuses=True)])
    async with running(new_store()) as store:
        assert await send(store, bucket_set, "ann")
    clock.now += HOUR
    async with running(new_store()) as store:
        assert not await send(store, bucket_set, "ann")
    clock.now += DAY
    async with running(new_store()) as store:
        assert await send(store, bucket_set, "ann")


async def test_a_clock_that_steps_back_grants_nothing_and_locks_nobody_out(store, clock):
    bucket_set = BucketSet("hourly", [ClockWindow(limit=1, expire=HOUR, refuses=True)])
    assert await send(store, bucket_set, "ann")
    clock.now -= 365 * DAY
    assert not await send(store, bucket_set, "ann")
    clock.now += 2 * HOUR
    assert await send(store, bucket_set, "ann")


async def test_counts_follow_their_buckets_through_a_reload(store):
    hourly, daily = ClockWindow(limit=9, expire=HOUR), FirstUseWindow(limit=9, expire=DAY)
    await send(store, BucketSet("sends", [hourly, daily]), "ann", cost=4)
    reshaped = [FirstUseWindow(limit=2, expire=DAY), ClockWindow(limit=9, expire=60), hourly]
    charge = Charge(BucketSet("sends", reshaped), "ann", 1)
    await store.charge([[charge]])
    assert [reading.level for reading in charge.readings()] == [5, 1, 5]


async def test_the_largest_bucket_set_is_counted(store):
    buckets = [
        FirstUseWindow(limit=9, expire=HOUR + n, dynamic=Dynamic()) for n in range(MAX_BUCKETS)
    ]
    charges = [Charge(BucketSet("wide", buckets), "ann", 1) for _ in range(2)]
    await store.charge([[charge] for charge in charges])
    assert [reading.level for reading in charges[1].readings()] == [2] * MAX_BUCKETS


async def test_verdicts_move_a_limit_but_never_shut_a_sender_out(store, clock):
    dynamic = Dynamic(ham_factor_burst=2, spam_factor_burst=0.1)
    bucket = TokenBucket(limit=4, rate=1 / HOUR, expire=DAY, refuses=True, dynamic=dynamic)
    bucket_set = BucketSet("sends", [bucket])
    await store.feedback([Charge(bucket_set, "ann", 0)], spam=False)
    assert sum([await send(store, bucket_set, "ann") for _ in range(12)]) == 8
    for _ in range(5):
        await store.feedback([Charge(bucket_set, "bob", 0)], spam=True)
    assert [await send(store, bucket_set, "bob", cost) for cost in (3, 1)] == [True, False]
    clock.now += 3 * DAY
    assert sum([await send(store, bucket_set, "bob") for _ in range(12)]) == 4


async def test_a_scan_gives_each_key_of_one_throttle_once_and_in_pages(store):
    bucket_set, keys = limit_of(5), [f"user{n}" for n in range(2500)]
    await store.charge([[Charge(bucket_set, key, 1)] for key in keys])
    await send(store, limit_of(5, "sends2"), "stranger")
    pages = []

    async def visit(page, now):
        assert now == MIDNIGHT
        pages.append(page)

    await store.scan(bucket_set, visit)
    assert sorted(key for page in pages for key, _ in page) == sorted(keys)
    assert max(map(len, pages)) <= 1000


@pytest.mark.parametrize("local", [False, True])
async def test_reset_forgets_one_key_for_good(new_store, clock, local):
    bucket_set = limit_of(1, local=local)
    async with running(new_store()) as store:
        await store.charge([[Charge(bucket_set, key, 1)] for key in ("ann", "bob")])
        assert [await store.reset(bucket_set, "ann") for _ in range(2)] == [True, False]
    async with running(new_store()) as store:
        assert [await count(store, bucket_set, key) for key in ("ann", "bob")] == [0, 1]
        clock.now += DAY
        assert not await store.reset(bucket_set, "bob")


async def test_any_text_can_be_a_key_or_a_note(new_store):
    bucket_set = limit_of(100)
    async with running(new_store()) as store, trio.open_nursery() as nursery:
        for cost, text in enumerate(ODD_TEXTS, 1):
            await send(store, bucket_set, text, cost)
            nursery.start_soon(store.put_note, text, Note(text, None))
    async with running(new_store()) as store:
        assert [await count(store, bucket_set, text) for text in ODD_TEXTS] == list(range(1, 11))
        assert sorted(key for key, _ in await listing(store, bucket_set)) == sorted(ODD_TEXTS)
        notes = store.told or store.notes
        assert notes == {text: Note(text, None) for text in ODD_TEXTS}


async def test_notes_are_reported_when_set_replaced_and_removed(store):
    for note in Note("blocked", None), Note("exempt", MIDNIGHT + HOUR), None:
        await store.put_note("ann", note)
        assert store.told.get("ann") == note


async def test_a_note_expires_by_itself(store, clock):
    await store.put_note("ann", Note("blocked", MIDNIGHT + HOUR))
    await store.put_note("bob", Note("blocked", None))
    clock.now += HOUR
    await getattr(store, "_local", store).sweep()
    assert list(store.told) == ["bob"]
