"""Notes reach every host, whoever was away."""

import pytest
import trio

from tests.stores.rig import DAY, HOUR, SetClock, eventually, redis_store, running
from throttled.stores.base import Note, StoreError
from throttled.stores.redis import notes
from throttled.stores.sqlite import SqliteStore

BLOCK, PARDON = Note("blocked", None), Note("exempt", None)


async def holding(store, expected):
    await eventually(lambda: store.told == expected, expected)


async def test_every_host_has_a_note_when_putting_it_returns(new_host, monkeypatch):
    monkeypatch.setattr(notes, "_POLL_PAUSE", 0.02)  # leaves a busy machine more room
    async with running(new_host("a")) as a, running(new_host("b")) as b:
        for writer, reader, note in (a, b, BLOCK), (b, a, PARDON), (a, b, None):
            await writer.put_note("ann", note)
            assert reader.told.get("ann") == note


async def test_a_host_that_was_away_learns_of_all_changes(new_host, clock):
    async with running(new_host("a")) as a:
        await a.put_note("lifted", BLOCK)
        await a.put_note("ended", BLOCK)
    async with running(new_host("b")) as b:
        await b.put_note("lifted", None)
        await b.put_note("ended", Note("blocked", clock.now + HOUR))
        await b.put_note("new", BLOCK)
        clock.now += DAY
        async with running(new_host("a")) as a:
            await holding(a, {"new": BLOCK})


async def test_a_host_with_a_slow_clock_can_lift_a_note(redis, folder, clock, prefix):
    a = redis_store(redis.url, folder / "a", clock, prefix=prefix)
    b = redis_store(redis.url, folder / "b", SetClock(clock.now - HOUR), prefix=prefix)
    async with running(a), running(b):
        await a.put_note("ann", BLOCK)
        await holding(b, {"ann": BLOCK})
        await b.put_note("ann", None)
        await holding(a, {})


async def test_changes_survive_an_outage_and_a_restart_during_it(own_redis, folder):
    async with running(redis_store(own_redis.url, folder / "a")) as a:
        await a.put_note("kept", BLOCK)
        await a.put_note("lifted", BLOCK)
        own_redis.call("SAVE")
        own_redis.kill()
        for name, note in ("lifted", None), ("new", PARDON):
            with pytest.raises(StoreError, match=str(own_redis.port)):
                await a.put_note(name, note)
    async with running(redis_store(own_redis.url, folder / "a"), healthy=False) as a:
        assert a.told == {"kept": BLOCK, "new": PARDON}
        own_redis.start()
        async with running(redis_store(own_redis.url, folder / "b")) as b:
            await holding(b, {"kept": BLOCK, "new": PARDON})


@pytest.mark.parametrize("loss", ["flush", "old snapshot"])
async def test_hosts_give_redis_back_what_it_has_lost(own_redis, folder, loss):
    async with running(redis_store(own_redis.url, folder / "a")) as a:
        await a.put_note("lifted", BLOCK)
        own_redis.call("SAVE")
        await a.put_note("lifted", None)
        await a.put_note("kept", BLOCK)
        if loss == "flush":
            own_redis.call("FLUSHALL")
        else:
            own_redis.kill()
            own_redis.start()
        async with running(redis_store(own_redis.url, folder / "b")) as b:
            await holding(b, {"kept": BLOCK})


async def test_old_removals_are_forgotten_but_not_undone(redis, folder, clock, prefix):
    def host(name):
        return running(redis_store(redis.url, folder / name, clock, prefix=prefix))

    async with host("away") as away:
        await away.put_note("kept", BLOCK)
        await away.put_note("lifted", BLOCK)
    async with host("b") as b:
        await b.put_note("lifted", None)
        clock.now += 31 * DAY
        await eventually(
            lambda: redis.call("HEXISTS", f"{prefix}:v1:notes", "note:lifted") == "0", "forgetting"
        )
        async with host("away") as away:
            await holding(away, {"kept": BLOCK})


async def test_10000_notes_move_from_sqlite_to_every_host(new_host, folder, clock):
    many = {f"user{number}": BLOCK for number in range(10_000)}
    async with running(SqliteStore(folder / "a", clock)) as alone:
        for name, note in many.items():
            alone.mirror_note(name, note, None)
    async with running(new_host("b")) as b, running(new_host("a")):
        await holding(b, many)
        async with trio.open_nursery() as nursery:
            for number in range(20):
                nursery.start_soon(b.put_note, f"user{number}", None)
    async with running(new_host("c")) as c:
        await eventually(lambda: len(c.told) == 9980, "the notes")
