"""Counters in memory.

Each throttle's records are spread over many small dicts, so that no resize, sweep or listing
touches more than a few thousand keys at once. Keys and records are str and bytes, which the garbage
collector never has to visit.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import itemgetter

import trio

from throttled.counting.charge import BucketSet
from throttled.counting.record import GONE, head
from throttled.stores.base import Charges, Clock, Note, PageVisitor, Store, StoreStatus

log = logging.getLogger(__name__)

DEFAULT_MAX_KEYS = 2_000_000
SHARDS = 256
_PAGE_KEYS = 1000
_SWEEP_PAUSE = 5.0
_EVICTION_SAMPLE = 4000
# A record outlives its expiry a little, so that a small backward step of the clock finds it.
_GRACE = 2.0

Shard = dict[str, bytes]


class MemoryStore(Store):
    def __init__(self, clock: Clock = time.time, max_keys: int = DEFAULT_MAX_KEYS) -> None:
        self.max_keys = max_keys
        self.notes: dict[str, Note] = {}
        # Blobs that this host keeps for itself, by name. A durable store brings them back.
        self.history: dict[str, bytes] = {}
        self._clock = clock
        self._tables: defaultdict[str, list[Shard]] = defaultdict(
            lambda: [{} for _ in range(SHARDS)]
        )
        self._keys = 0
        self._keys_dropped = 0
        self._sampled_last = 0
        self._no_room_at = 0.0
        self._sweeping = trio.Lock()

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        task_status.started()
        while True:
            async with self._sweeping:
                await self.sweep()
            await trio.sleep(_SWEEP_PAUSE)

    async def charge(self, bills: Sequence[Charges]) -> None:
        now, tables, changed = self._clock(), self._tables, self._changed
        for bill in bills:
            # `settle`, for the usual bill: one charge, for a known key that has room.
            if len(bill) == 1:
                (charge,) = bill
                name, key = charge.limits.name, charge.key
                shard = tables[name][hash(key) % SHARDS]
                if old := shard.get(key):
                    new = charge.weigh(old, now)
                    if charge.usage <= 1.0:
                        shard[key] = new
                        changed(name, key, new)
                        continue
            self.settle(bill, False, now)

    def settle(self, bill: Charges, refused: bool, now: float) -> None:
        """Charge one bill, or this host's part of one that may already be refused elsewhere."""
        writes = []
        for charge in bill:
            name, key = charge.limits.name, charge.key
            shard = self._tables[name][hash(key) % SHARDS]
            old = shard.get(key)
            writes.append((charge, name, shard, key, old, charge.weigh(old, now)))
            if charge.usage > 1 and charge.refuses():
                refused = True
        for charge, name, shard, key, old, new in writes:
            if refused and not charge.limits.count_refused:
                if old is not None:
                    self._write(name, shard, key, charge.uncharged(old))
            elif key in shard:  # `_write`, where it has no room to make
                shard[key] = new
                self._changed(name, key, new)
            else:
                self._write(name, shard, key, new)

    async def give_back(self, charges: Charges) -> None:
        """Undo charges that were settled earlier, except for what has drained or ended since."""
        now = self._clock()
        for charge in charges:
            name, key = charge.limits.name, charge.key
            shard = self._shard(name, key)
            if key in shard:
                self._write(name, shard, key, charge.given_back(shard[key], now))

    def now(self) -> float:
        return self._clock()

    def record(self, bucket_set: BucketSet, key: str) -> bytes | None:
        return self._shard(bucket_set.name, key).get(key)

    async def peek(self, bill: Charges) -> None:
        now = self._clock()
        for charge in bill:
            charge.weigh(self.record(charge.limits, charge.key), now)

    async def feedback(self, bill: Charges, spam: bool) -> None:
        now = self._clock()
        for charge in bill:
            name, key = charge.limits.name, charge.key
            shard = self._shard(name, key)
            self._write(name, shard, key, charge.after_verdict(shard.get(key), now, spam))

    async def scan(self, bucket_set: BucketSet, visit: PageVisitor) -> None:
        for shard in self._tables.get(bucket_set.name, ()):
            keys = list(shard)
            for start in range(0, len(keys), _PAGE_KEYS):
                page = [
                    (key, shard[key]) for key in keys[start : start + _PAGE_KEYS] if key in shard
                ]
                await visit(page, self._clock())
                await trio.lowlevel.checkpoint()

    async def reset(self, bucket_set: BucketSet, key: str) -> bool:
        shard = self._shard(bucket_set.name, key)
        if key not in shard:
            return False
        return head(self._remove(bucket_set.name, shard, key))[0] > self._clock()

    async def put_note(self, name: str, note: Note | None) -> None:
        self._set_note(name, note)

    def put_history(self, name: str, blob: bytes | None) -> None:
        """Keep or drop a blob across restarts. Memory alone has no restart to keep it for."""

    def status(self) -> StoreStatus:
        return StoreStatus("memory", "", None, 0, self._keys, self._keys_dropped)

    async def sweep(self) -> None:
        """Free what has expired, pausing often."""
        now = self._clock()
        for name, note in list(self.notes.items()):
            if note.expires_at is not None and note.expires_at <= now:
                self._set_note(name, None)
        visited = 0
        for _, shard in self._shards():
            visited += len(shard)
            self._drop_expired(shard)
            if visited >= _PAGE_KEYS:
                await trio.sleep(visited / 50_000)
                visited = 0

    def _changed(self, name: str, key: str, record: bytes) -> None:
        """Tells a durable store of each record to save; GONE for a removed one."""

    def _set_note(self, name: str, note: Note | None) -> None:
        if note is None:
            self.notes.pop(name, None)
        else:
            self.notes[name] = note
        self.on_note(name, note)

    def _shard(self, name: str, key: str) -> Shard:
        return self._tables[name][hash(key) % SHARDS]

    def _shards(self) -> Iterator[tuple[str, Shard]]:
        tables = list(self._tables.items())
        for index in range(SHARDS):
            for name, shards in tables:
                yield name, shards[index]

    def _write(self, name: str, shard: Shard, key: str, record: bytes) -> None:
        if key not in shard:
            if self._keys >= self.max_keys and not self._make_room():
                self._keys_dropped += 1
                return
            self._keys += 1
        shard[key] = record
        self._changed(name, key, record)

    def _remove(self, name: str, shard: Shard, key: str) -> bytes:
        self._keys -= 1
        self._changed(name, key, GONE)
        return shard.pop(key)

    def _drop_expired(self, shard: Shard) -> None:
        before = self._clock() - _GRACE
        expired = [key for key, record in shard.items() if head(record)[0] <= before]
        for key in expired:
            del shard[key]
        self._keys -= len(expired)
        if len(expired) > len(shard):
            # A dict keeps its size after deletions.
            live = dict(shard.items())
            shard.clear()
            shard.update(live)

    def _make_room(self) -> bool:
        """Evict the least used of a sample of keys, but never one that has reached its limit."""
        now = self._clock()
        if 0 <= now - self._no_room_at < 1:
            return False
        before = self._keys
        sample = self._eviction_sample()
        # Room is made for many keys at once, and what has just expired counts towards it.
        wanted = len(sample) // 4 + 1 - (before - self._keys)
        if wanted <= 0:
            return True
        if not self._keys_dropped:
            log.error("max_keys (%d) is reached: the least used keys are forgotten", self.max_keys)
        spare = sorted((entry for entry in sample if entry[0] < 1), key=itemgetter(0))
        for _, name, shard, key in spare[:wanted]:
            self._remove(name, shard, key)
            self._keys_dropped += 1
        if not spare and self._keys >= self.max_keys:
            self._no_room_at = now
            return False
        return True

    def _eviction_sample(self) -> list[tuple[float, str, Shard, str]]:
        sample: list[tuple[float, str, Shard, str]] = []
        for _ in range(SHARDS):
            self._sampled_last = index = (self._sampled_last + 1) % SHARDS
            # A shard of every throttle, so that a flood in one is in every sample.
            for name, shards in self._tables.items():
                shard = shards[index]
                self._drop_expired(shard)
                sample += [(head(record)[1], name, shard, key) for key, record in shard.items()]
            if len(sample) >= _EVICTION_SAMPLE:
                break
        return sample
