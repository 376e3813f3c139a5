"""After an outage Redis gets what was counted, once, and the resets that were given."""

import contextlib
import shutil

import pytest
import trio

from tests.stores.rig import (
    DAY,
    HOUR,
    catching_up_of,
    count,
    eventually,
    limit_of,
    recovery_of,
    redis_store,
    running,
    send,
)
from tests.stores.test_contract import ODD_TEXTS
from throttled.counting.buckets import ClockWindow, RollingWindow, TokenBucket
from throttled.counting.charge import BucketSet, Charge
from throttled.stores.base import StoreError
from throttled.stores.redis.stand_in import reset_name

BUCKET_SET = limit_of(10)


class Line:
    """One host's way to Redis, which can be cut, or lose a request or its answer."""

    def __init__(self, server):
        self.server = server
        self.up = True
        self.lose_request = self.lose_answer = None
        self._scopes = []

    def cut(self):
        self.up = False
        for scope in self._scopes:
            scope.cancel()

    async def relay(self, client):
        doomed = False

        async def copy(source, sink):
            nonlocal doomed
            with contextlib.suppress(trio.BrokenResourceError):
                async for data in source:
                    if self.lose_request and self.lose_request in data:
                        self.lose_request = self.cut()
                    if source is client and self.lose_answer and self.lose_answer in data:
                        self.lose_answer, doomed = None, True
                    if sink is client and doomed:
                        self.cut()
                    await sink.send_all(data)
            both.cancel_scope.cancel()

        async with client:
            if self.up:
                server = await trio.open_unix_socket(self.server.socket)
                async with server, trio.open_nursery() as both:
                    self._scopes.append(both.cancel_scope)
                    both.start_soon(copy, client, server)
                    both.start_soon(copy, server, client)


class Host:
    def __init__(self, line, new_store):
        self.line, self._new_store = line, new_store
        self.limits = BUCKET_SET

    @contextlib.asynccontextmanager
    async def running(self):
        self.store = self._new_store()
        self.store.bucket_set_of = lambda name, key: self.limits if name == "sends" else None
        async with running(self.store, healthy=self.line.up):
            yield self.store

    async def cut_off(self):
        self.line.cut()
        await eventually(lambda: self.store.status().stand_in, "the outage")

    async def reconnect(self):
        await eventually(lambda: self.store.status().stand_in, "the outage")
        self.line.up = True
        await catching_up_of(self.store)


@pytest.fixture
async def hosts(redis, folder, clock, prefix, nursery):
    async def host(name):
        line = Line(redis)
        (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
        await nursery.start(trio.serve_listeners, line.relay, [listener])
        url = f"redis://127.0.0.1:{listener.socket.getsockname()[1]}"
        return Host(line, lambda: redis_store(url, folder / name, clock, prefix=prefix))

    return await host("a"), await host("b")


async def reset_in_outage(store, key):
    with pytest.raises(StoreError, match="sent later"):
        await store.reset(BUCKET_SET, key)


async def test_every_host_adds_what_it_admitted_and_no_outage_grants_more(hosts):
    a, b = hosts
    async with a.running(), b.running():
        await send(a.store, BUCKET_SET, "ann")
        for host in hosts:
            await host.cut_off()
        assert [await send(a.store, BUCKET_SET, "ann", 4) for _ in range(3)] == [True, True, False]
        await send(b.store, BUCKET_SET, "ann", 3)
        await send(b.store, limit_of(9, "host", local=True), "ann")
        for host in hosts:
            await host.reconnect()
        assert await count(b.store, BUCKET_SET, "ann") == 12
        assert await count(b.store, limit_of(9, "host"), "ann") == 0
        await a.cut_off()
        assert [await send(a.store, BUCKET_SET, "ann", 2) for _ in range(2)] == [True, False]
        await a.reconnect()
        assert await count(b.store, BUCKET_SET, "ann") == 14


async def test_a_window_that_has_ended_and_a_throttle_that_is_gone_add_nothing(hosts, clock):
    a, _ = hosts
    async with a.running() as store:
        await a.cut_off()
        await send(store, BUCKET_SET, "ann")
        clock.now += DAY
        await send(store, limit_of(9, "old"), "ann")
        await a.reconnect()
        assert [
            await count(store, bucket_set, "ann") for bucket_set in (BUCKET_SET, limit_of(9, "old"))
        ] == [0, 0]


@pytest.mark.parametrize("lost", ["lose_request", "lose_answer"])
@pytest.mark.parametrize("what", [b"sends:{ann}", b":added:"], ids=["charge", "catching up"])
async def test_whatever_is_lost_an_event_counts_once(hosts, lost, what):
    a, _ = hosts
    async with a.running() as store:
        await send(store, BUCKET_SET, "ann")
        setattr(a.line, lost, what)
        if what == b":added:":
            await a.cut_off()
        await send(store, BUCKET_SET, "ann", 2)
        await send(store, BUCKET_SET, "ann", 4)
        if what == b":added:":
            a.line.up = True
            await eventually(lambda: not a.line.up, "the loss")
        await a.reconnect()
        assert await count(store, BUCKET_SET, "ann") == 7


@pytest.mark.parametrize(
    "bucket",
    [
        ClockWindow(limit=10, expire=DAY),
        TokenBucket(limit=10, rate=1 / HOUR, expire=DAY),
        RollingWindow(limit=10, expire=DAY),
    ],
    ids=lambda bucket: bucket.kind,
)
async def test_other_kinds_of_bucket_are_added_and_reset(hosts, bucket):
    a, _ = hosts
    a.limits = bucket_set = BucketSet("sends", [bucket])
    async with a.running() as store:
        await send(store, bucket_set, "ann", 2)
        await a.cut_off()
        await send(store, bucket_set, "ann", 3)
        await a.reconnect()
        assert await count(store, bucket_set, "ann") == 5
        assert await store.reset(bucket_set, "ann")
        assert await count(store, bucket_set, "ann") == 0


async def test_a_daemon_that_dies_before_it_saves_its_success_adds_nothing_twice(hosts, folder):
    a, _ = hosts
    a.line.cut()
    async with a.running() as store:
        await store.charge([[Charge(BUCKET_SET, f"user{n}", 2)] for n in range(250)])
    shutil.copytree(folder / "a", folder / "as it died")
    a.line.up = True
    for _ in range(2):
        async with a.running() as store:
            await catching_up_of(store)
            assert {await count(store, BUCKET_SET, f"user{n}") for n in range(250)} == {2}
        shutil.copytree(folder / "as it died", folder / "a", dirs_exist_ok=True)


async def test_a_cluster_is_caught_up_for_any_key(cluster, folder, clock, prefix):
    async with running(redis_store(f"unix://{folder}/none", folder, clock), False) as store:
        await reset_in_outage(store, "")
        for cost, key in enumerate(ODD_TEXTS, 1):
            await send(store, BUCKET_SET, key, cost)
    async with running(redis_store(cluster[0], folder, clock, prefix=prefix)) as store:
        await catching_up_of(store)
        assert [await count(store, BUCKET_SET, key) for key in ODD_TEXTS] == list(range(1, 11))
        assert all([await store.reset(BUCKET_SET, key) for key in ODD_TEXTS])
        assert store.status().errors == 0


@pytest.mark.parametrize("after_the_outage", [False, True])
async def test_a_charge_is_given_back_where_it_is(hosts, after_the_outage):
    a, _ = hosts
    async with a.running() as store:
        await store.charge([before := [Charge(BUCKET_SET, "ann", 1)]])
        await a.cut_off()
        await store.charge(
            [during := [Charge(BUCKET_SET, "ann", 2)], [Charge(BUCKET_SET, "ann", 4)]]
        )
        await store.give_back(before)
        assert await count(store, BUCKET_SET, "ann") == 6
        if not after_the_outage:
            await store.give_back(during)
        await a.reconnect()
        if after_the_outage:
            await store.give_back(during)
        assert await count(store, BUCKET_SET, "ann") == 5
        await a.cut_off()
        assert await count(store, BUCKET_SET, "ann") == 4


async def test_a_reset_in_an_outage_outlives_a_restart_and_precedes_any_decision(hosts):
    a, b = hosts
    async with a.running() as store:
        await send(store, BUCKET_SET, "ann", 10)
        await a.cut_off()
        await send(store, BUCKET_SET, "ann", 10)
        await reset_in_outage(store, "ann")
        assert await send(store, BUCKET_SET, "ann", 2)
    async with a.running() as store, b.running():
        store._resets.catch_up, resume = trio.lowlevel.checkpoint, store._resets.catch_up
        a.line.up = True
        await recovery_of(store)
        assert await count(b.store, BUCKET_SET, "ann") == 10
        assert await send(store, BUCKET_SET, "ann")
        store._resets.catch_up = resume
        await catching_up_of(store)
        assert await count(b.store, BUCKET_SET, "ann") == 3


async def test_a_reset_whose_answer_is_lost_is_not_carried_out_twice(hosts):
    a, b = hosts
    async with a.running(), b.running():
        await send(a.store, BUCKET_SET, "ann", 10)
        a.line.lose_answer = b"sends:{ann}"
        await reset_in_outage(a.store, "ann")
        await eventually(lambda: b.line.server.keys("*:reset:*:sends:ann"), "the reset")
        assert await send(b.store, BUCKET_SET, "ann", 3)
        await a.reconnect()
        assert await count(a.store, BUCKET_SET, "ann") == 3


@pytest.mark.parametrize(
    "order",
    ["a-back reset b-back", "a-back b-back reset", "reset a-back b-back", "reset b-back a-back"],
)
async def test_a_reset_ends_what_another_host_counted_in_an_outage(hosts, clock, order):
    a, b = hosts
    async with a.running(), b.running():
        for host in hosts:
            await host.cut_off()
        for key in "ann", "bob":
            await send(b.store, BUCKET_SET, key, 10)
        for step in order.split():
            clock.now += 1
            if step == "reset":
                with contextlib.suppress(StoreError):
                    await a.store.reset(BUCKET_SET, "ann")
            else:
                await {"a-back": a, "b-back": b}[step].reconnect()
        assert [await count(b.store, BUCKET_SET, key) for key in ("ann", "bob")] == [0, 10]
        await eventually(lambda: reset_name("sends", "ann") in b.store._local.stamps, "the news")
        await b.cut_off()
        assert [await count(b.store, BUCKET_SET, key) for key in ("ann", "bob")] == [0, 10]
        assert a.store.told == b.store.told == {}


async def test_redis_itself_keeps_out_counts_from_before_a_reset(hosts, clock):
    a, b = hosts
    async with a.running(), b.running():
        b.store._notes.on_removal = lambda name, stamp: None
        await b.cut_off()
        await send(b.store, BUCKET_SET, "ann", 10)
        clock.now += HOUR
        for key in "ann", "bob":
            await a.store.reset(BUCKET_SET, key)
        clock.now += HOUR
        await send(b.store, BUCKET_SET, "bob", 2)
        await b.reconnect()
        assert [await count(b.store, BUCKET_SET, key) for key in ("ann", "bob")] == [0, 2]
