"""held.sqlite."""

import contextlib
import dataclasses
import select
import sqlite3
import threading

import pytest
import trio

from tests.sendmail.rules import throttle
from tests.sendmail.test_queue import MESSAGE, Site
from throttled.engine import held_file
from throttled.engine.held import Debt, HeldMessage, State
from throttled.engine.held_file import HeldFile
from throttled.sockets import UnixAddress, listening
from throttled.sources.listener import Listener
from throttled.sources.postfix import PostfixSource

VERSION_1 = """
CREATE TABLE held (
    queue_id TEXT PRIMARY KEY, number INTEGER NOT NULL, held_at REAL NOT NULL,
    is_queued INTEGER NOT NULL, state TEXT NOT NULL, changed_ns INTEGER NOT NULL,
    missing_since REAL NOT NULL, details TEXT NOT NULL
) WITHOUT ROWID;
INSERT INTO held VALUES ('4AB12C', 7, 100.5, 1, 'seen', 100500000000, 0, '{"key": "j\\u00f6",
 "throttle": "out", "reason": "why", "event": {"user": "J"}, "debts": [["out", "k", 1.0, ["00ff"]]],
 "lines": [["out", "k"]]}');
PRAGMA user_version = 1;
"""
RECORD = HeldMessage(
    *("4AB12C", 100.5, True, "jö", "out", "why", {"user": "J"}),
    *((Debt("out", "k", 1, (b"\0\xff",)),), (("out", "k"),), State.SEEN, 100500000000, 0, 7),
)


def write(folder, script):
    with contextlib.closing(sqlite3.connect(folder / "held.sqlite")) as connection:
        connection.executescript(script)


def loaded(folder):
    file = HeldFile(folder)
    with contextlib.closing(file):
        return [dataclasses.astuple(message) for message in file.load()]


@pytest.fixture
async def site(tmp_path, nursery, monkeypatch):
    monkeypatch.setattr(held_file, "_PATIENCE_SECONDS", 200)
    site = Site(throttle(1, event=f"{MESSAGE} OR event=sendmail_message"))
    site.held.journal = HeldFile(tmp_path)
    nursery.start_soon(site.held.journal.run)
    return site


def test_version_1_is_read(tmp_path):
    write(tmp_path, VERSION_1)
    assert loaded(tmp_path) == [dataclasses.astuple(RECORD)]


async def test_the_file_is_made_for_the_first_record_and_follows_the_changes(site, tmp_path):
    await site.sendmail(1)
    assert [*tmp_path.iterdir()] == []
    site.held.journal.put(RECORD.queue_id, RECORD)
    await site.held.journal.saved()
    assert loaded(tmp_path) == [dataclasses.astuple(RECORD)]
    site.held.journal.put(RECORD.queue_id, None)
    await site.held.journal.saved()
    assert loaded(tmp_path) == []


async def test_a_hold_waits_for_its_record_and_nothing_else_does(site, folder, monkeypatch):
    disk, real = threading.Event(), HeldFile._write
    monkeypatch.setattr(HeldFile, "_write", lambda *given: (disk.wait(), real(*given)))

    async def ask(user, queue_id):
        stream = await trio.open_unix_socket(folder / "policy")
        await stream.send_all(
            f"protocol_state=DATA\nsasl_username={user}\nqueue_id={queue_id}\n\n".encode()
        )
        return streams.enter_context(stream.socket)

    with contextlib.ExitStack() as streams, listening(UnixAddress(folder / "policy")) as sock:
        streams.callback(disk.set)
        async with trio.open_nursery() as serving:
            await serving.start(Listener(PostfixSource(site.engine), [sock], may_wait=False).run)
            await (await ask("ann", "4AB12A")).recv(99)
            queued, other = await ask("ann", "4AB12B"), await ask("bob", "4AB12C")
            assert await other.recv(99) == b"action=DUNNO\n\n"
            assert not select.select([queued], [], [], 0)[0]
            disk.set()
            assert (await queued.recv(99)).startswith(b"action=HOLD")
            assert [row[0] for row in loaded(site.held.journal.path.parent)] == ["4AB12B"]
            serving.cancel_scope.cancel()


async def test_while_it_cannot_be_written_smtp_mail_is_deferred(site, tmp_path):
    (tmp_path / "held.sqlite").mkdir()
    await site.sendmail(2)
    while not site.held.journal.error:  # noqa: ASYNC110
        await trio.sleep(0.05)
    assert (await site.smtp(until="rcpt"), await site.sendmail(1)) == (["defer"], ["queue"])
    (tmp_path / "held.sqlite").rmdir()
    while site.held.journal.error:  # noqa: ASYNC110
        await trio.sleep(0.05)
    assert [row[0] for row in loaded(tmp_path)] == ["ID0001", "ID0003"]


def test_a_damaged_file_is_kept_aside(tmp_path, caplog):
    (tmp_path / "held.sqlite").write_bytes(b"not a database" * 100)
    assert loaded(tmp_path) == []
    assert [path.name[:19] for path in tmp_path.iterdir()] == ["held.sqlite.damaged"]
    assert "postsuper -H" in caplog.text


def test_a_newer_file_is_left_alone(tmp_path, caplog):
    write(tmp_path, VERSION_1 + "PRAGMA user_version = 2;")
    before = (tmp_path / "held.sqlite").read_bytes()
    assert loaded(tmp_path) == []
    assert (tmp_path / "held.sqlite").read_bytes() == before
    assert "newer release" in caplog.text
