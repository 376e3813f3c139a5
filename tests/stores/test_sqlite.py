"""The SQLite store under stops, crashes and bad disks."""

import contextlib
import os
import resource
import sqlite3
import subprocess
import sys
import threading

import pytest
import trio

from tests.servers.process import REPOSITORY
from tests.stores.rig import (
    DAY,
    count,
    eventually,
    limit_of,
    listing,
    recovery_of,
    redis_store,
    running,
    send,
)
from throttled.counting.charge import Charge
from throttled.stores import sqlite
from throttled.stores.base import Note, StoreError
from throttled.stores.sqlite import SqliteStore
from throttled.stores.sqlite_file import FILE_NAME, SqliteFile

BUCKET_SET = limit_of(10**9)
BLOCK = Note("blocked", None)
NOBODY = 65534
ENDLESS_LOAD = """
import pathlib, sys, time, trio
from tests.stores.rig import Charge, SqliteStore, limit_of, running

async def main():
    bucket_set = limit_of(10**9)
    async with running(SqliteStore(pathlib.Path(sys.argv[1]))) as store:
        while True:
            bills = [[Charge(bucket_set, f"user{n}", 1)] for n in range(2000)]
            await store.charge(bills)
            print(time.monotonic(), bills[0][0].values[0], flush=True)
            await trio.sleep(0.005)

trio.run(main)
"""


@pytest.fixture
def path(folder):
    return folder / FILE_NAME


@pytest.fixture
def new_store(folder, clock, monkeypatch):
    monkeypatch.setattr(sqlite, "_RETRY_PAUSE", 0.05)
    monkeypatch.setattr(sqlite, "_FLUSH_PAUSE", 0.01)
    monkeypatch.setattr(sqlite, "_REWRITE_KEYS_PER_FLUSH", 100)
    return lambda: SqliteStore(folder, clock)


def query(path, text):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        return database.execute(text).fetchall()


def saved_bytes(path):
    return query(path, "SELECT total(length(page)) FROM counter_pages")[0][0]


async def charge_users(store, number):
    await store.charge([[Charge(BUCKET_SET, f"user{n}", 1)] for n in range(number)])


async def counts_of_users(store, number):
    return {await count(store, BUCKET_SET, f"user{n}") for n in range(number)}


@contextlib.contextmanager
def full_disk():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextlib.contextmanager
def read_only(folder):
    user = os.geteuid()
    for path in folder, *folder.iterdir():
        path.chmod(0o555)
    os.seteuid(user or NOBODY)  # root may write anywhere
    try:
        yield
    finally:
        os.seteuid(user)
        for path in folder, *folder.iterdir():
            path.chmod(0o755)


async def test_a_clean_stop_loses_nothing(folder, path):
    async with running(SqliteStore(folder)) as store:
        await store.put_note("ann", BLOCK)
        await charge_users(store, 500)
        store.put_history("peaks", b"\0\xff")
    assert path.stat().st_mode & 0o777 == 0o600
    async with running(SqliteStore(folder)) as store:
        assert await counts_of_users(store, 500) == {1}
        assert (store.told, store.history) == ({"ann": BLOCK}, {"peaks": b"\0\xff"})
        store.put_history("peaks", None)
        await store.put_note("ann", None)
    async with running(SqliteStore(folder)) as store:
        assert (store.told, store.history) == ({}, {})


async def test_kill_9_under_load_loses_at_most_the_last_second(folder):
    for seconds in 1.3, 1.55, 1.8:
        command = [sys.executable, "-c", ENDLESS_LOAD, folder]
        with subprocess.Popen(command, cwd=REPOSITORY, stdout=subprocess.PIPE) as process:  # noqa: ASYNC220
            lines = [process.stdout.readline()]
            await trio.sleep(seconds)
            process.kill()
            lines += process.stdout.readlines()
        progress = [tuple(map(float, line.split())) for line in lines]
        killed_at, most = progress[-1]
        least = max((done for at, done in progress if at <= killed_at - 1), default=1)
        async with running(SqliteStore(folder)) as store:
            counts = await counts_of_users(store, 2000)
            assert store.status().errors == 0
        assert least <= min(counts) <= max(counts) <= most + 1


async def test_a_decision_does_not_wait_for_the_disk(new_store, monkeypatch):
    stuck, mended, write = threading.Event(), threading.Event(), SqliteFile.write

    def slow_write(file, update):
        stuck.set()
        assert mended.wait(60)
        write(file, update)

    async with running(new_store()) as store:
        monkeypatch.setattr(SqliteFile, "write", slow_write)
        await send(store, BUCKET_SET, "ann")
        await eventually(stuck.is_set, "a write")
        await send(store, BUCKET_SET, "ann")
        mended.set()
    async with running(new_store()) as store:
        assert await count(store, BUCKET_SET, "ann") == 2


@pytest.mark.parametrize("stop_at_once", [False, True])
async def test_a_full_disk_degrades_to_memory_and_nothing_is_lost(new_store, caplog, stop_at_once):
    async with running(new_store()) as store:
        for turn in range(40):
            await send(store, BUCKET_SET, "pardoned")
            await charge_users(store, 1)
            await store.save_now()
            await store.charge([[Charge(BUCKET_SET, f"{turn}.{n}", 1)] for n in range(50)])
        with full_disk():
            await charge_users(store, 1000)
            await eventually(lambda: store.status().errors > 2, "retries")
            assert "cannot write" in store.status().error
            with pytest.raises(StoreError, match="cannot write"):
                await store.put_note("ann", BLOCK)
            with pytest.raises(StoreError, match="cannot write"):
                await store.reset(BUCKET_SET, "pardoned")
            await charge_users(store, 1000)
            assert store.told == {"ann": BLOCK}
        if not stop_at_once:
            await recovery_of(store)
    assert caplog.text.count("counting in memory") == 1
    async with running(new_store()) as store:
        assert await counts_of_users(store, 1000) == {2, 42}
        assert await count(store, BUCKET_SET, "pardoned") == 0
        assert store.told == {"ann": BLOCK}


async def test_a_read_only_disk_is_read_and_later_written_again(new_store, folder):
    async with running(new_store()) as store:
        await send(store, BUCKET_SET, "ann")
        await store.put_note("bob", BLOCK)
    async with contextlib.AsyncExitStack() as stack:
        with read_only(folder):
            store = await stack.enter_async_context(running(new_store(), healthy=False))
            assert "cannot write" in store.status().error
            await send(store, BUCKET_SET, "ann")
            assert (await count(store, BUCKET_SET, "ann"), store.told) == (2, {"bob": BLOCK})
        await recovery_of(store)
    async with running(new_store()) as store:
        assert await count(store, BUCKET_SET, "ann") == 2


async def test_a_state_dir_that_cannot_be_made_degrades_to_memory(folder):
    (folder / "file").touch()
    async with running(SqliteStore(folder / "file" / "state"), healthy=False) as store:
        assert "Not a directory" in store.status().error
        assert [await send(store, limit_of(1), "ann") for _ in range(2)] == [True, False]


async def test_a_second_store_leaves_the_file_to_the_first(new_store):
    async with running(new_store()) as first:
        async with running(new_store(), healthy=False) as second:
            assert "another daemon uses this state_dir" in second.status().error
            await send(second, BUCKET_SET, "ann", 7)
        await send(first, BUCKET_SET, "ann")
    async with running(new_store()) as store:
        assert await count(store, BUCKET_SET, "ann") == 1


async def test_a_deleted_file_is_written_anew(new_store, path):
    async with running(new_store()) as store:
        await charge_users(store, 300)
        await store.put_note("ann", BLOCK)
        path.unlink()
        await send(store, BUCKET_SET, "ann")
        await eventually(path.exists, "the file")
    async with running(new_store()) as store:
        assert (await counts_of_users(store, 300), store.told) == ({1}, {"ann": BLOCK})


async def test_a_file_that_replaces_the_open_one_is_set_aside_whole(new_store, path):
    async with running(new_store()) as store:
        await charge_users(store, 300)
        backup = path.with_name("backup")
        backup.write_bytes(b"a backup")
        backup.replace(path)
        await store.put_note("ann", BLOCK)
    async with running(new_store()) as store:
        assert (await counts_of_users(store, 300), store.told) == ({1}, {"ann": BLOCK})
    assert [kept.read_bytes() for kept in path.parent.glob("*.corrupt-*")] == [b"a backup"]


def overwrite(path):
    path.write_bytes(b"not a database " * 1000)


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def change_a_record(path):
    path.write_bytes(path.read_bytes().replace(b"user7", b"userX"))


def garble_a_note(path):
    path.write_bytes(path.read_bytes().replace(b"blocked", b"\xfflocked"))


def put_another_database(path):
    path.unlink()
    query(path, "CREATE TABLE precious (text)")
    query(path, "PRAGMA user_version = 7")


@pytest.mark.parametrize(
    "damage", [overwrite, truncate, change_a_record, garble_a_note, put_another_database]
)
async def test_a_corrupt_file_is_set_aside_as_it_is(new_store, folder, path, caplog, damage):
    damaged = []
    for _ in range(2):
        async with running(new_store()) as store:
            await charge_users(store, 1000)
            await store.put_note("ann", BLOCK)
        damage(path)
        damaged.append(path.read_bytes())
        async with running(new_store()) as store:
            assert store.status().errors == 1
            await send(store, BUCKET_SET, f"after{len(damaged)}")
    kept = [each.read_bytes() for each in sorted(folder.glob("*.corrupt-*[Z_]"))]
    assert kept == damaged
    assert "is kept as" in caplog.text
    async with running(new_store()) as store:
        assert await count(store, BUCKET_SET, "after2") == 1


@pytest.mark.parametrize("with_redis", [False, True])
async def test_a_newer_schema_is_refused_and_left_alone(new_store, folder, path, with_redis):
    async with running(new_store()):
        pass
    query(path, "PRAGMA user_version = 2")
    before = path.read_bytes()
    store = redis_store(f"unix://{folder}/none", folder) if with_redis else new_store()
    with pytest.raises(StoreError, match=r"schema version 2, from a newer release.*Upgrade"):
        await store.run()
    assert path.read_bytes() == before


async def test_expired_counts_and_notes_leave_the_file(new_store, path, clock):
    async with running(new_store()) as store:
        await charge_users(store, 10_000)
        await store.put_note("ann", Note("blocked", clock.now + DAY))
    large = path.stat().st_size
    async with running(new_store()) as store:
        clock.now += 2 * DAY
        await store.sweep()
        assert store.status().keys == 0
        await eventually(lambda: not saved_bytes(path), "pruning")
    assert query(path, "SELECT * FROM notes") == []
    assert path.stat().st_size < large / 4


async def test_the_log_of_pages_is_rewritten_and_is_whole_at_every_moment(
    new_store, folder, path, clock
):
    async with running(new_store()) as store:
        await charge_users(store, 1000)
        await store.reset(BUCKET_SET, "user999")
        once = saved_bytes(path)
        for rounds in range(2, 50):
            await charge_users(store, 300)
            await store.save_now()
            assert saved_bytes(path) < 10 * once
            copy = folder / f"copy{rounds}"
            copy.mkdir()
            query(path, f"VACUUM INTO '{copy / FILE_NAME}'")
            async with running(SqliteStore(copy, clock)) as restored:
                assert await counts_of_users(restored, 300) == {rounds}
                assert len(await listing(restored, BUCKET_SET)) == 999
