"""Version 1 of what is stored. Every later release must read these bytes: never edit them."""

import contextlib
import sqlite3
from pathlib import Path

from tests.stores.rig import DAY, HOUR, MIDNIGHT, eventually, redis_store, running
from throttled.counting.buckets import ClockWindow, Dynamic, FirstUseWindow, TokenBucket
from throttled.counting.charge import BucketSet, Charge
from throttled.stores.base import Note
from throttled.stores.sqlite import SqliteStore
from throttled.stores.sqlite_file import FILE_NAME

SQLITE_V1 = Path(__file__).with_name("sqlite_v1.sql").read_text("utf-8")
BUCKET_SET = BucketSet(
    "sends",
    [
        ClockWindow(limit=8, expire=60),
        FirstUseWindow(limit=100, expire=DAY),
        TokenBucket(limit=4, rate=1 / HOUR, expire=DAY, dynamic=Dynamic(2, 4)),
    ],
)
RECORD = bytes.fromhex(
    "000000c074c0d941"  # expires
    "0000803e 04"  # usage, and the number of slots
    "7d800a1b f822757b 5bdfcadf 700cf949"  # slot ids
    "0000000000000040 0000000fccbfd941"  # clock:60000:0
    "0000000000000040 0000006020c0d941"  # first-use:86400000:0
    "0000000000000040 00000000ccbfd941"  # token:0
    "0000000000000040 0000000000001040"  # token:0:dynamic
)
BLOCK = Note("blocked", MIDNIGHT + DAY)
NOTE_ENTRY = bytes.fromhex("00000000ccbfd941 0000006020c0d941") + b"blocked"
COUNTER, NOTES = "throttled:v1:count:sends:{änn}", "throttled:v1:notes"


async def write_example(store):
    await store.feedback([Charge(BUCKET_SET, "änn", 0)], spam=False)
    await store.charge([[Charge(BUCKET_SET, "änn", 2)]])
    await store.put_note("block änn", BLOCK)


async def assert_holds_example(store):
    await store.peek([charge := Charge(BUCKET_SET, "änn", 0)])
    assert [(reading.level, reading.stamp) for reading in charge.readings()] == [
        (2, MIDNIGHT + 60),
        (2, MIDNIGHT + DAY),
        (2, MIDNIGHT),
    ]
    assert (charge.buckets[2].rate, charge.buckets[2].limit) == (2 / HOUR, 16)
    assert store.told == {"block änn": BLOCK}


def dump(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        pragmas = [
            f"PRAGMA {name} = {database.execute(f'PRAGMA {name}').fetchone()[0]};"
            for name in ("application_id", "user_version")
        ]
        return "\n".join([*pragmas, *database.iterdump(), ""])


async def test_sqlite_version_1_is_read(folder, clock):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as database:
        database.executescript(SQLITE_V1)
    async with running(SqliteStore(folder, clock)) as store:
        await assert_holds_example(store)
        assert store.history == {"peaks": b"\1\2"}
        assert store.stamps == {"block änn": (MIDNIGHT, False)}


async def test_sqlite_version_1_is_written(folder, clock):
    async with running(SqliteStore(folder, clock)) as store:
        await write_example(store)
        store.mirror_note("block änn", BLOCK, store.new_stamp("block änn"))
        store.put_history("peaks", b"\1\2")
    assert dump(folder / FILE_NAME) == SQLITE_V1
    assert RECORD.hex().upper() in SQLITE_V1


async def test_redis_version_1_is_read(own_redis, folder, clock):
    own_redis.raw("SET", COUNTER, value=RECORD)
    own_redis.raw("HSET", NOTES, "note:block änn", value=NOTE_ENTRY)
    own_redis.call("HSET", NOTES, "generation", "abc", "serial", 1, "change:1", "block änn")
    async with running(redis_store(own_redis.url, folder, clock)) as store:
        await eventually(lambda: store.told, "the note")
        await assert_holds_example(store)


async def test_redis_version_1_is_written(own_redis, folder, clock):
    async with running(redis_store(own_redis.url, folder, clock)) as store:
        await write_example(store)
    passing = {"throttled:v1:probe:0", *own_redis.keys("throttled:v1:receipt:*")}
    assert set(own_redis.keys()) - passing == {COUNTER, NOTES}
    assert own_redis.raw("GET", COUNTER) == RECORD
    fields = own_redis.call("HKEYS", NOTES).split("\n")
    assert sorted(fields) == ["change:1", "generation", "note:block änn", "serial"]
    assert own_redis.raw("HGET", NOTES, "note:block änn") == NOTE_ENTRY
    assert own_redis.call("HMGET", NOTES, "serial", "change:1") == "1\nblock änn"
