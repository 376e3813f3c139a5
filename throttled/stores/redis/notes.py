"""Notes that every host has a copy of, in its own SQLite file, kept in step through one hash.

Each setting or removal has a stamp, and the higher stamp wins. Hosts can therefore write during an
outage, and give a Redis that has lost its data back what it had. Removed and expired notes keep
their stamps for a while, so that a host that was away does not bring them back.

    note:NAME    float64 stamp; unless removed, then float64 expiry (0 for none) and the text
    serial       counts the changes
    change:N     the name in the latest change whose serial modulo 1000 is N
    generation   random, and new when the hash is
    forgotten    the highest stamp of an entry that has been deleted
"""

import contextlib
import itertools
import secrets
import struct
from collections.abc import Callable

import trio

from throttled.stores.base import Note, StoreError
from throttled.stores.redis.keys import decode, encode
from throttled.stores.redis.node import Node
from throttled.stores.redis.scripts import NOTES, pack, unpack
from throttled.stores.redis.topology import Topology
from throttled.stores.sqlite import SqliteStore
from throttled.stores.sqlite_file import Stamp

_POLL_PAUSE = 0.2
_TIME_TO_SPREAD = 2 * _POLL_PAUSE
_ENTRIES_AT_ONCE = 500
_FORGET_PAUSE = 60.0
_REMOVALS_KEPT = 10_000
_REMOVALS_KEPT_FOR = 30 * 86400.0
_STAMP = struct.Struct("<d")
_HEAD = struct.Struct("<dd")


def _entry(at: float, note: Note | None) -> bytes:
    return _HEAD.pack(at, note.expires_at or 0) + encode(note.text) if note else _STAMP.pack(at)


class SharedNotes:
    def __init__(self, topology: Topology, local: SqliteStore) -> None:
        self.in_step = trio.Event()  # set once the notes have been read for the first time
        # Told the name and stamp of each removal that another host has made.
        self.on_removal: Callable[[str, float], None] = lambda name, stamp: None
        self._topology = topology
        self._local = local
        self._syncing = trio.Lock()
        self._unshared: set[str] = set()
        self._seen_on: object = None  # a connection
        self._generation = b""
        self._serial = 0
        self._forget_at = 0.0

    async def run(self) -> None:
        while True:
            with contextlib.suppress(StoreError):  # the node has logged it
                await self._sync()
            await trio.sleep(_POLL_PAUSE if self.in_step.is_set() else _POLL_PAUSE / 4)

    def change(self, name: str, note: Note | None) -> float:
        """Set or remove a note, to be shared in a moment, and return its stamp."""
        self._local.mirror_note(name, note, stamp := self._local.new_stamp(name))
        self._unshared.add(name)
        return stamp.at

    async def put(self, name: str, note: Note | None) -> None:
        self.change(name, note)
        try:
            await self._sync()
        finally:
            # Redis makes it durable; the file is for a restart during an outage.
            with contextlib.suppress(StoreError):
                await self._local.save_now()
        await trio.sleep(_TIME_TO_SPREAD)

    async def _sync(self) -> None:
        async with self._syncing:
            node = self._topology.require_owner(self._topology.keys.notes)
            await self._trade(node)
            while self._unshared:
                await self._trade(node)
            self.in_step.set()

    async def _trade(self, node: Node) -> None:
        """Send some of our changes, and take in everyone's."""
        local, connection = self._local, node.connection
        names = list(itertools.islice(self._unshared, _ENTRIES_AT_ONCE))
        sent = {name: local.stamps[name] for name in names if name in local.stamps}
        entries = {name: _entry(stamp.at, local.notes.get(name)) for name, stamp in sent.items()}
        to_forget = self._old_removals()
        argument = pack([secrets.token_hex(8), self._generation, self._serial, entries, to_forget])
        reply = await node.evaluate(NOTES, [self._topology.keys.notes], argument)
        generation, serial, forgotten, changes = unpack(reply)
        for name in names:
            if local.stamps.get(name) == sent.get(name):
                self._unshared.discard(name)
                if name in sent:
                    local.mirror_note(name, local.notes.get(name), Stamp(sent[name].at, True))
        for name, at in to_forget.items():
            if local.stamps.get(name) == (at, True):
                local.mirror_note(name, None, None)
        # After a reconnection this may be a replica, or a snapshot, that lacks some changes.
        if changes is False or connection is not self._seen_on:
            await self._read_all(node, forgotten)
        else:
            for name, entry in changes:
                self._take_in(decode(name), entry or b"", forgotten)
        self._seen_on, self._generation, self._serial = connection, generation, serial

    async def _read_all(self, node: Node, forgotten: float) -> None:
        absent = self._local.stamps.keys() | self._local.notes.keys()
        cursor = b"0"
        while True:
            cursor, fields = await node.call(
                b"HSCAN", self._topology.keys.notes, cursor, b"COUNT", _ENTRIES_AT_ONCE
            )
            for field, entry in zip(fields[::2], fields[1::2], strict=True):
                if field.startswith(b"note:"):
                    name = decode(field.removeprefix(b"note:"))
                    absent.discard(name)
                    self._take_in(name, entry, forgotten)
            if cursor == b"0":
                break
        for name in absent:
            self._take_in(name, b"", forgotten)

    def _take_in(self, name: str, entry: bytes, forgotten: float) -> None:
        """Compare Redis's entry, which is empty if it has none, with ours."""
        local = self._local
        ours = local.stamps.get(name)
        if ours is None and name in local.notes:
            # It is from before this host used Redis.
            ours = local.new_stamp(name)
            local.mirror_note(name, local.notes[name], ours)
        if len(entry) < _STAMP.size:
            if ours and ours.shared and ours.at <= forgotten:
                local.mirror_note(name, None, None)
            elif ours:
                self._unshared.add(name)
            return
        (at,) = _STAMP.unpack_from(entry)
        if ours and ours.at > at:
            self._unshared.add(name)
            return
        note = None
        if len(entry) >= _HEAD.size:
            expires_at = _HEAD.unpack_from(entry)[1] or None
            if expires_at is None or expires_at > local.now():
                note = Note(decode(entry[_HEAD.size :]), expires_at)
        elif ours is None or ours.at < at:
            self.on_removal(name, at)
        if (ours, local.notes.get(name)) != (Stamp(at, True), note):
            local.mirror_note(name, note, Stamp(at, True))

    def _old_removals(self) -> dict[str, float]:
        local, now = self._local, self._local.now()
        if 0 <= self._forget_at - now <= _FORGET_PAUSE:
            return {}
        removals = sorted(
            (stamp.at, name)
            for name, stamp in local.stamps.items()
            if stamp.shared and name not in local.notes
        )
        old = sum(at < now - _REMOVALS_KEPT_FOR for at, _ in removals)
        count = max(old, len(removals) - _REMOVALS_KEPT)
        if count <= _ENTRIES_AT_ONCE:
            self._forget_at = now + _FORGET_PAUSE
        return {name: at for at, name in removals[: min(count, _ENTRIES_AT_ONCE)]}
