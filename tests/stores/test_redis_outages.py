"""Redis hangs, dies, forgets, or moves its slots."""

import math
import struct

import pytest
import trio

from tests.servers.redis import redis_cluster
from tests.stores.rig import (
    admitted,
    catching_up_of,
    count,
    limit_of,
    listing,
    redis_store,
    running,
    send,
)
from throttled.counting.buckets import Dynamic, FirstUseWindow
from throttled.counting.charge import BucketSet, Charge
from throttled.stores.base import StoreError
from throttled.stores.redis.keys import slot_of
from throttled.stores.settings import StoreSettings

BUCKET_SET = limit_of(3)
FAULTS = pytest.mark.parametrize(("fault", "mend"), [("pause", "resume"), ("kill", "start")])


@pytest.fixture
def own_cluster(folder):
    with redis_cluster(folder) as url_and_nodes:
        yield url_and_nodes


def keys_on_each_node():
    by_node = {slot_of(b"user%d" % n) * 3 // 16384: f"user{n}" for n in range(20)}
    return [by_node[node] for node in range(3)]


@FAULTS
async def test_an_outage_is_counted_locally_and_ends_by_itself(
    own_redis, folder, caplog, fault, mend
):
    async with running(redis_store(own_redis.url, folder, timeout=1)) as store:
        await send(store, BUCKET_SET, "bob", 2)
        own_redis.call("SAVE")
        getattr(own_redis, fault)()
        assert [await send(store, BUCKET_SET, "ann") for _ in range(4)] == [True] * 3 + [False]
        assert str(own_redis.port) in store.status().error
        assert store.status().errors > 0
        assert store.status().stand_in
        assert await count(store, BUCKET_SET, "ann") == 3
        assert [key for key, _ in await listing(store, BUCKET_SET)] == ["ann"]
        with pytest.raises(StoreError, match=str(own_redis.port)):
            await store.reset(BUCKET_SET, "ann")
        assert await send(store, BUCKET_SET, "ann")
        getattr(own_redis, mend)()
        await catching_up_of(store)
        assert not store.status().stand_in
        # The script that a stopped Redis found on waking has not counted.
        assert [await count(store, BUCKET_SET, key) for key in ("ann", "bob")] == [1, 2]
    assert [record.levelname for record in caplog.records] == ["ERROR", "WARNING"]


@FAULTS
async def test_a_redis_that_is_down_at_start_up_is_found_later(own_redis, folder, fault, mend):
    getattr(own_redis, fault)()
    async with running(redis_store(own_redis.url, folder), healthy=False) as store:
        assert store.status().error
        assert [await send(store, BUCKET_SET, "ann") for _ in range(4)] == [True] * 3 + [False]
        getattr(own_redis, mend)()
        await catching_up_of(store)
        await send(store, BUCKET_SET, "bob")
    assert own_redis.keys("*count*") == [
        f"throttled:v1:count:sends:{{{k}}}" for k in ("ann", "bob")
    ]


async def test_a_hung_cluster_holds_no_decision_for_the_workers_timeout(
    own_cluster, folder, mock_clock
):
    url, nodes = own_cluster
    keys, waits = keys_on_each_node(), []

    async def decide(delay):
        await trio.sleep(delay)
        start = trio.current_time()
        bill = [Charge(limit_of(99, name), key, 1) for name, key in zip("abc", keys, strict=True)]
        await store.charge([bill])
        assert admitted(bill)
        waits.append(trio.current_time() - start)

    mock_clock.rate = 1
    async with running(redis_store(url, folder, timeout=StoreSettings.timeout)) as store:
        for node in nodes:
            node.pause()
        # Now time passes only while all tasks wait, however busy the machine is.
        mock_clock.rate, mock_clock.autojump_threshold = 0, 0.005
        async with trio.open_nursery() as nursery:
            for number in range(40):
                nursery.start_soon(decide, number / 100)
    assert StoreSettings.timeout * 0.99 <= max(waits) < 0.25
    assert waits[-1] == 0


async def test_flushed_scripts_and_a_step_of_the_servers_clock_cost_nothing(own_redis, folder):
    async with running(redis_store(own_redis.url, folder)) as store:
        own_redis.call("SCRIPT", "FLUSH")
        await send(store, BUCKET_SET, "ann")
        for node in store._topology.nodes.values():
            node.clock_offset -= 3600
        await send(store, BUCKET_SET, "ann")
        assert (await count(store, BUCKET_SET, "ann"), store.status().errors) == (2, 0)


async def test_foreign_values_under_our_keys_count_as_nothing(own_redis, folder):
    own_redis.call("SET", "throttled:v1:count:sends:{ann}", "some text of over 13 bytes")
    own_redis.call("LPUSH", "throttled:v1:count:sends:{bob}", "member")
    async with running(redis_store(own_redis.url, folder)) as store:
        assert await listing(store, BUCKET_SET) == []
        for key in "ann", "bob":
            assert [await send(store, BUCKET_SET, key) for _ in range(4)] == [True] * 3 + [False]
        assert store.status().errors == 0


async def test_a_garbled_record_does_not_stop_decisions(own_redis, folder):
    bucket_set = BucketSet("sends", [FirstUseWindow(limit=3, expire=9999, dynamic=Dynamic())])
    record = struct.pack("<df", 1e12, 0) + bucket_set.layout.signature
    record += struct.pack("<4d", *[math.nan] * 4)
    own_redis.raw("SET", "throttled:v1:count:sends:{ann}", value=record)
    async with running(redis_store(own_redis.url, folder)) as store:
        assert await send(store, bucket_set, "ann")
        assert await send(store, bucket_set, "bob")
    assert own_redis.keys("*{bob}")


async def test_only_the_keys_of_a_dead_node_are_counted_locally(own_cluster, folder):
    url, nodes = own_cluster
    keys, pool = keys_on_each_node(), limit_of(5, "pool")
    async with running(redis_store(url, folder)) as store:
        await store.charge([[Charge(BUCKET_SET, key, 1)] for key in keys])
        nodes[0].kill()
        bills = [[Charge(BUCKET_SET, keys[0], 1), Charge(pool, keys[1], 1)] for _ in range(5)]
        await store.charge(bills)
        assert sum(map(admitted, bills)) == 3
        assert await count(store, pool, keys[1]) == 3
        assert [await count(store, BUCKET_SET, key) for key in keys] == [3, 1, 1]
        assert sorted(key for key, _ in await listing(store, BUCKET_SET)) == sorted(keys)
        nodes[0].start()
        await catching_up_of(store)
        assert [await count(store, BUCKET_SET, key) for key in keys] == [3, 1, 1]


async def test_counts_stay_exact_while_their_slot_moves(own_cluster, folder):
    url, (source, target, other) = own_cluster
    key, bucket_set = keys_on_each_node()[0], limit_of(99)
    slot, counter = slot_of(key.encode()), f"throttled:v1:count:sends:{{{key}}}"
    source_id, target_id = (node.call("CLUSTER", "MYID") for node in (source, target))
    steps = [
        (target, "CLUSTER", "SETSLOT", slot, "IMPORTING", source_id),
        (source, "CLUSTER", "SETSLOT", slot, "MIGRATING", target_id),
        (source, "MIGRATE", "127.0.0.1", target.port, counter, 0, 20000),
        *(
            (node, "CLUSTER", "SETSLOT", slot, "NODE", target_id)
            for node in (target, source, other)
        ),
    ]
    async with running(redis_store(url, folder)) as store:
        for node, *command in steps:
            await send(store, bucket_set, key)
            assert node.call(*command) == "OK"
        await send(store, bucket_set, key)
        assert (await count(store, bucket_set, key), store.status().errors) == (7, 0)
    assert target.keys(counter) == [counter]
