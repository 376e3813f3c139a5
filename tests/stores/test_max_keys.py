"""Floods of new keys."""

import pytest

from tests.stores.rig import DAY, HOUR, count, limit_of, running, send
from throttled.counting.buckets import ClockWindow, TokenBucket
from throttled.counting.charge import BucketSet, Charge
from throttled.stores.memory import MemoryStore
from throttled.stores.sqlite import SqliteStore


async def flood(store, bucket_set, keys, name="flood"):
    for number in range(keys):
        await store.charge([[Charge(bucket_set, f"{name}{number}", 1)]])
        assert store.status().keys <= store.max_keys


@pytest.mark.parametrize("limit", [1, 2, 100])
async def test_a_flood_cannot_flush_out_a_key_that_is_over_its_limit(clock, caplog, limit):
    store, bucket_set = MemoryStore(clock, max_keys=500), limit_of(limit)
    await send(store, bucket_set, "stolen", limit)
    await flood(store, bucket_set, 5000)
    assert not await send(store, bucket_set, "stolen")
    assert store.status().keys + store.status().keys_dropped == 5001
    assert caplog.text.count("max_keys (500) is reached") == 1


async def test_a_token_bucket_that_refuses_is_kept_though_it_has_partly_drained(clock):
    bucket_set = BucketSet("sends", [TokenBucket(limit=2, rate=1 / HOUR, expire=DAY, refuses=True)])
    store = MemoryStore(clock, max_keys=100)
    await send(store, bucket_set, "stolen", 2)
    clock.now += 1.5 * HOUR
    assert not await send(store, bucket_set, "stolen", 2)
    await flood(store, bucket_set, 1000)
    assert not await send(store, bucket_set, "stolen", 2)


async def test_a_flood_in_one_throttle_spares_the_busy_keys_of_another(clock):
    store, users = MemoryStore(clock, max_keys=20_000), limit_of(2)
    await flood(store, users, 9000, "user")
    await flood(store, limit_of(100, "by_ip"), 50_000)
    assert {await count(store, users, f"user{n}") for n in range(9000)} == {1}


async def test_a_flood_spares_busy_keys_that_would_fill_a_sample_alone(clock, monkeypatch):
    # At the real size of a sample, that takes a million keys.
    monkeypatch.setattr("throttled.stores.memory._EVICTION_SAMPLE", 10)
    store, users = MemoryStore(clock, max_keys=20_000), limit_of(2)
    await flood(store, users, 4000, "user")
    await flood(store, limit_of(100, "by_ip"), 25_000)
    assert {await count(store, users, f"user{n}") for n in range(4000)} == {1}


async def test_new_keys_pass_uncounted_while_every_key_is_at_its_limit(clock):
    store, bucket_set = MemoryStore(clock, max_keys=10), limit_of(1)
    await flood(store, bucket_set, 10)
    assert [await send(store, bucket_set, "late") for _ in range(2)] == [True, True]
    clock.now += 2 * DAY
    assert [await send(store, bucket_set, "late") for _ in range(2)] == [True, False]


async def test_expired_keys_make_room_before_live_ones(clock, caplog):
    store = MemoryStore(clock, max_keys=100)
    await flood(store, BucketSet("brief", [ClockWindow(limit=9, expire=60)]), 50)
    await flood(store, limit_of(9), 50)
    clock.now += HOUR
    await flood(store, limit_of(9), 50, "later")
    assert (store.status().keys, store.status().keys_dropped, caplog.text) == (100, 0, "")


async def test_evicted_keys_do_not_return_with_a_restart(folder, clock):
    bucket_set = limit_of(5)
    async with running(SqliteStore(folder, clock, max_keys=200)) as store:
        await send(store, bucket_set, "stolen", 5)
        for wave in range(5):
            await flood(store, bucket_set, 200, f"wave{wave}.")
            await store.save_now()
        kept = store.status().keys
    async with running(SqliteStore(folder, clock, max_keys=200)) as store:
        assert store.status().keys == kept
        assert not await send(store, bucket_set, "stolen")
