"""Several hosts on one Redis or Cluster."""

import time

import pytest
import trio

from tests.stores.rig import (
    DAY,
    HOUR,
    admitted,
    count,
    limit_of,
    listing,
    redis_store,
    running,
    send,
)
from throttled.counting.buckets import ClockWindow, Dynamic, FirstUseWindow, TokenBucket
from throttled.counting.charge import BucketSet, Charge
from throttled.stores.redis import settlement
from throttled.stores.redis.keys import slot_of
from throttled.stores.redis.store import RedisStore
from throttled.stores.settings import StoreSettings
from throttled.stores.sqlite import SqliteStore


@pytest.mark.parametrize(("own", "pooled"), [(20, 25), (25, 20), (20, 20)])
async def test_two_hosts_fill_a_limit_and_a_pool_exactly(new_host, own, pooled):
    user, pool = limit_of(own), limit_of(pooled, "pool")
    bills = [[Charge(user, "ann", 1), Charge(pool, "example.org", 1)] for _ in range(300)]
    async with running(new_host("a")) as a, running(new_host("b")) as b:
        async with trio.open_nursery() as nursery:
            for number, bill in enumerate(bills):
                nursery.start_soon((a, b)[number % 2].charge, [bill])
        assert sum(map(admitted, bills)) == 20
        assert [await count(a, user, "ann"), await count(b, pool, "example.org")] == [20, 20]


@pytest.mark.parametrize(
    ("bucket", "later", "left"),
    [
        (ClockWindow(limit=9, expire=DAY, refuses=True), 0, 2),
        (FirstUseWindow(limit=9, expire=DAY, refuses=True, dynamic=Dynamic()), HOUR, 2),
        (TokenBucket(limit=9, rate=1 / HOUR, expire=DAY, refuses=True), 0, 2),
        # The next window, and a bucket that has drained, hold only the other host's event.
        (ClockWindow(limit=9, expire=HOUR, refuses=True), HOUR, 1),
        (TokenBucket(limit=9, rate=1 / HOUR, expire=DAY, refuses=True), 5 * HOUR, 1),
    ],
)
async def test_an_event_that_loses_a_race_gives_back_what_it_took(
    cluster, folder, clock, prefix, monkeypatch, bucket, later, left
):
    user, pool = BucketSet("sends", [bucket]), limit_of(10, "pool")
    tries = limit_of(99, "tries", count_refused=True)
    a, b = (redis_store(cluster[0], folder / name, clock, prefix=prefix) for name in "ab")

    class Overtaken(settlement.Exchange):
        async def run(self, parts):
            parts = list(parts)
            if [(part.step, part.charges[0].limits) for part in parts] == [("charge", pool)]:
                monkeypatch.undo()
                assert await count(b, user, "ann") == 4
                clock.now += later
                await b.charge([[Charge(user, "ann", 1)], [Charge(pool, "example.org", 10)]])
            await super().run(parts)

    async with running(a), running(b):
        await send(a, user, "ann")
        monkeypatch.setattr("throttled.stores.redis.store.Exchange", Overtaken)
        bill = [Charge(user, "ann", 3), Charge(tries, "ann", 3), Charge(pool, "example.org", 3)]
        await a.charge([bill])
        assert not admitted(bill)
        assert [await count(a, charge.limits, charge.key) for charge in bill] == [left, 3, 10]
        assert a.status().errors == 0


def watch_round_trips(monkeypatch, before_each):
    class Watched(settlement.Exchange):
        async def run(self, parts):
            parts = list(parts)
            await before_each(parts)
            await super().run(parts)

    monkeypatch.setattr("throttled.stores.redis.store.Exchange", Watched)


@pytest.mark.parametrize("reachable", [True, False])
async def test_a_message_to_many_takes_few_round_trips(
    cluster, folder, prefix, monkeypatch, reachable
):
    each, trips = limit_of(2, "to"), []

    async def note(parts):
        trips.append(len(parts))
        if not reachable:
            parts.clear()

    async with running(redis_store(cluster[0], folder, prefix=prefix)) as store:
        watch_round_trips(monkeypatch, note)
        for expected in True, True, False:
            trips.clear()
            bill = [Charge(each, f"r{number}@example.net", 1) for number in range(200)]
            await store.charge([bill])
            assert admitted(bill) == expected
            assert len(trips) <= 6
        monkeypatch.undo()
        assert len(await listing(store, each)) == (200 if reachable else 0)


async def test_a_message_to_many_that_loses_a_race_gives_everything_back(
    cluster, folder, clock, prefix, monkeypatch
):
    each, host = limit_of(2, "to"), limit_of(9, "host", local=True)
    a, b = (redis_store(cluster[0], folder / name, clock, prefix=prefix) for name in "ab")
    recipients, filled = [f"r{number}@example.net" for number in range(30)], []

    async def overtake(parts):
        if len(parts) > 1 and parts[0].step == "charge":
            monkeypatch.undo()
            filled.append(parts[len(parts) // 2].charges[0].key)
            await send(b, each, filled[0], 2)

    async with running(a), running(b):
        watch_round_trips(monkeypatch, overtake)
        bill = [Charge(host, "", 1), *(Charge(each, to, 1) for to in recipients)]
        await a.charge([bill])
        assert not admitted(bill)
        counts = {charge.key: await count(a, charge.limits, charge.key) for charge in bill}
        assert {key: level for key, level in counts.items() if level} == {filled[0]: 2}


async def test_a_local_throttle_is_counted_by_each_host(new_host):
    bucket_set = limit_of(1, local=True)
    async with running(new_host("a")) as a, running(new_host("b")) as b:
        assert [await send(host, bucket_set, "ann") for host in (a, b, a)] == [True, True, False]
        assert await listing(a, limit_of(1)) == []


async def test_prefixes_keep_installations_apart(redis, folder, prefix):
    a, b = (redis_store(redis.url, folder / n, prefix=prefix + n) for n in ("*", "b"))
    async with running(a), running(b):
        assert [await send(host, limit_of(1), "ann") for host in (a, b, a)] == [True, True, False]
        await send(b, limit_of(1), "bob")
        assert [key for key, _ in await listing(a, limit_of(1))] == ["ann"]


async def test_time_is_the_servers_and_every_counter_expires(redis, folder, prefix):
    wrong_clock = SqliteStore(folder, lambda: 1e6)
    settings = StoreSettings(redis.url, prefix, timeout=20)
    async with running(RedisStore(settings, wrong_clock)) as store:
        before, charge = time.time(), Charge(limit_of(5), "ann", 1)
        await store.charge([[charge]])
        assert before - 0.001 <= charge.at <= time.time()
    assert DAY - 300 < int(redis.call("TTL", f"{prefix}:v1:count:sends:{{ann}}")) <= DAY + 3


async def test_waiting_decisions_share_a_script_call(own_redis, folder):
    async with running(redis_store(own_redis.url, folder)) as store:
        async with trio.open_nursery() as nursery:
            for number in range(500):
                nursery.start_soon(send, store, limit_of(5), f"user{number}")
        assert len(own_redis.keys("*count*")) == 500
    calls = own_redis.call("INFO", "commandstats").partition("cmdstat_evalsha:calls=")[2]
    assert int(calls.partition(",")[0]) <= 3


async def test_keys_spread_over_a_cluster(cluster, folder, prefix):
    url, nodes = cluster
    async with running(redis_store(url, folder, prefix=prefix)) as store:
        await store.charge([[Charge(limit_of(5), f"user{n}", 1)] for n in range(900)])
    shares = [len(node.keys(f"{prefix}:v1:count:*")) for node in nodes]
    assert sum(shares) == 900
    assert min(shares) > 250


@pytest.mark.parametrize("key", ["plain", "a{b}c", "a{}b}", "a{b", "a}{b}{c}", "{{ü}}"])
def test_slots_are_those_of_redis(cluster, key):
    assert slot_of(key.encode()) == int(cluster[1][0].call("CLUSTER", "KEYSLOT", key))
