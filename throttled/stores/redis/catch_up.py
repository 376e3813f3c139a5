"""Adding what was counted in an outage to Redis, once.

With each record, Redis sets a mark that names its account. So a record may be sent any number of
times, and it does not matter when an answer is lost or the daemon dies.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable

import trio

from throttled.counting.charge import BucketSet
from throttled.stores.base import Clock, StoreError
from throttled.stores.redis.copies import copy_of
from throttled.stores.redis.scripts import ARITHMETIC, Script, describe, pack
from throttled.stores.redis.stand_in import StandIn, account_and_throttle, record_and_since
from throttled.stores.redis.topology import Topology

_CATCH_UP = Script(*ARITHMETIC, "catch_up")


class CatchUp:
    def __init__(
        self,
        topology: Topology,
        stand_in: StandIn,
        bucket_set_of: Callable[[str, str], BucketSet | None],
        clock: Clock | None,
    ) -> None:
        self._topology = topology
        self._stand_in = stand_in
        self._local = stand_in.local
        self._bucket_set_of = bucket_set_of
        self._clock = clock

    async def send_accounts(self) -> None:
        """Returns when nothing is owed, or when Redis has not taken all that it was sent."""
        # One page is away at a time, so that decisions wait behind one page at most.
        while not self._topology.error and (tables := self._stand_in.closed_tables()):
            for table in tables:
                for page in self._local.pages(table):
                    if self._topology.error:
                        return
                    await self._send_page(table, page)
            if not all(list(map(self._local.drop_if_empty, tables))):
                return

    async def _send_page(self, table: str, page: list[tuple[str, bytes]]) -> None:
        topology, throttle = self._topology, account_and_throttle(table)[1]
        by_slot = defaultdict(list)
        for key, entry in page:
            bucket_set = self._bucket_set_of(throttle, key)
            if bucket_set is None or bucket_set.local:
                self._local.put(table, key, None)
            else:
                slot = topology.slot(topology.keys.counter(throttle, key))
                by_slot[slot].append((key, bucket_set, entry))
        async with trio.open_nursery() as nursery:
            for slot, rows in by_slot.items():
                nursery.start_soon(self._send, table, slot, rows)

    async def _send(self, table: str, slot: int, rows: list[tuple[str, BucketSet, bytes]]) -> None:
        (account, throttle), names = account_and_throttle(table), self._topology.keys
        if (node := self._topology.owner(slot)) is None:
            return
        now = self._clock() if self._clock else False
        about = now or trio.current_time() + node.clock_offset
        keys, entries = [names.receipts(account)(slot)], []
        for key, bucket_set, entry in rows:
            counter, mark = names.counter(throttle, key), names.added(slot, account, throttle, key)
            keys += counter, copy_of(counter), mark, names.reset(slot, throttle, key)
            copied = not bucket_set.in_first_release
            entries.append([describe(bucket_set, about), copied, *record_and_since(entry)])
        with contextlib.suppress(StoreError):  # the node has logged it, or the slot is moving
            await node.evaluate(_CATCH_UP, keys, pack([now, account, entries]))
            for key, _, _ in rows:
                self._local.put(table, key, None)
