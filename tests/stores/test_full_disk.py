"""On a disk that is really full, the store leaves freed space to the mail."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import trio

from tests.servers.process import REPOSITORY
from tests.stores.rig import count, eventually, limit_of, recovery_of, running
from throttled.counting.charge import Charge
from throttled.stores import sqlite
from throttled.stores.sqlite import SqliteStore

MIB = 2**20
BUCKET_SET = limit_of(10**9)


@pytest.mark.parametrize("story", ["freed_space_is_left_alone", "a_flood_leaves_the_reserve"])
def test_on_a_disk_of_16_mib(folder, story):
    script = (
        'mount -t tmpfs -o size=16m tmpfs "$3"; exec "$1" -m tests.stores.test_full_disk "$2" "$3"'
    )
    user = ["--map-root-user"] if os.geteuid() else []
    command = [
        "unshare",
        *user,
        "--mount",
        "sh",
        "-ec",
        script,
        "sh",
        sys.executable,
        story,
        folder,
    ]
    result = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr


async def charge_users(store, users):
    await store.charge([[Charge(BUCKET_SET, f"user{n}@example.org", 1)] for n in users])


async def some_more_tries(store):
    errors = store.status().errors
    await eventually(lambda: store.status().errors > errors + 5, "more tries")


async def freed_space_is_left_alone(disk):
    async with running(SqliteStore(disk / "state")) as store:
        await store.save_now()
        mail = disk / "mail"
        mail.write_bytes(bytes(size := shutil.disk_usage(disk).free))
        await charge_users(store, range(40_000))
        await some_more_tries(store)
        for freed in 1, 3, 6:
            os.truncate(mail, size - freed * MIB)
            await some_more_tries(store)
            assert shutil.disk_usage(disk).free >= freed * MIB
            assert "left to the mail" in store.status().error
        mail.unlink()
        await recovery_of(store)
    async with running(SqliteStore(disk / "state")) as store:
        assert store.status().keys == 40_000
        assert await count(store, BUCKET_SET, "user7@example.org") == 1


async def a_flood_leaves_the_reserve(disk):
    (disk / "mail").write_bytes(bytes(9 * MIB))
    async with running(SqliteStore(disk / "state")) as store:
        for start in range(0, 80_000, 2000):
            await charge_users(store, range(start, start + 2000))
            await trio.sleep(0.02)
        await some_more_tries(store)
    assert shutil.disk_usage(disk).free > 3.5 * MIB


if __name__ == "__main__":
    sqlite._RETRY_PAUSE = sqlite._FLUSH_PAUSE = 0.01
    trio.run(globals()[sys.argv[1]], Path(sys.argv[2]))
