"""Counters in Redis, and on this host for `local` throttles and whenever Redis does not answer."""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import trio

from throttled.counting.charge import BucketSet, Charge
from throttled.stores.base import Charges, Clock, Note, PageVisitor, Store, StoreError, StoreStatus
from throttled.stores.redis.catch_up import CatchUp
from throttled.stores.redis.exchange import Exchange, Part, Receipts, Step
from throttled.stores.redis.node import Node
from throttled.stores.redis.notes import SharedNotes
from throttled.stores.redis.resets import Resets
from throttled.stores.redis.settlement import HERE, settle, split
from throttled.stores.redis.stand_in import StandIn
from throttled.stores.redis.topology import Topology
from throttled.stores.redis.url import parse_url
from throttled.stores.settings import StoreSettings
from throttled.stores.sqlite import SqliteStore

log = logging.getLogger(__name__)

# Redis serves nobody else while a script runs.
_CHARGES_AT_ONCE = 1000
_PAGE_KEYS = 200
_START_WAIT = 1.0
_CATCH_UP_PAUSE = 0.5
# SCAN repeats keys that it has just given when Redis shrinks its table.
_PAGES_REMEMBERED = 16


class RedisStore(Store):
    def __init__(
        self, settings: StoreSettings, local: SqliteStore, clock: Clock | None = None
    ) -> None:
        """Without `clock`, the time is Redis's, which is the same for all hosts."""
        self._url = parse_url(settings.url or "")
        self._timeout = settings.timeout
        self._local = local
        self._clock = clock
        self._topology = Topology(self._url, settings)
        self._notes = SharedNotes(self._topology, local)
        self._stand_in = StandIn(local)
        self._resets = Resets(self._topology, self._stand_in, self._notes, clock)
        self._receipts = Receipts()
        self._waiting: list[tuple[Sequence[Charges], trio.Event]] = []
        self._work = trio.Event()
        self._running = False
        local.on_note = lambda name, note: self.on_note(name, note)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        async with trio.open_nursery() as nursery:
            try:
                await nursery.start(self._local.run)
            except StoreError as error:
                refusal = error  # raised outside the nursery, which would wrap it in a group
            else:
                self._resets.load()
                nursery.start_soon(self._topology.run)
                nursery.start_soon(self._catch_up)
                nursery.start_soon(self._notes.run)
                with trio.move_on_after(_START_WAIT):
                    while not (self._topology.errors or self._ready()):  # noqa: ASYNC110
                        await trio.sleep(0.01)
                task_status.started()
                await self._settle_batches()
        raise refusal

    async def charge(self, bills: Sequence[Charges]) -> None:
        if not self._running or all(charge.limits.local for bill in bills for charge in bill):
            for bill in bills:
                self._stand_in.settle(bill, False, {})
            return
        settled = trio.Event()
        self._waiting.append((bills, settled))
        self._work.set()
        await settled.wait()

    async def give_back(self, charges: Charges) -> None:
        await self._carry_out("give back", await self._stand_in.give_back(charges), self._timeout)

    async def peek(self, bill: Charges) -> None:
        for part in await self._carry_out("peek", bill, self._timeout):
            if not part.weigh():
                await self._local.peek(part.charges)

    async def feedback(self, bill: Charges, spam: bool) -> None:
        for part in await self._carry_out("spam" if spam else "ham", bill, self._timeout):
            if part.records is None:
                await self._local.feedback(part.charges, spam)
                continue
            for charge, record in zip(part.charges, part.records, strict=True):
                charge.after_verdict(record, part.now, spam)

    async def scan(self, bucket_set: BucketSet, visit: PageVisitor) -> None:
        if bucket_set.local:
            await self._local.scan(bucket_set, visit)
            return
        topology = self._topology
        up = [node for node in topology.nodes.values() if node.connection]
        degraded = topology.error is not None
        for node in up:
            await self._scan_node(node, bucket_set, visit)

        async def visit_stand_ins(page: list[tuple[str, bytes]], now: float) -> None:
            slots = (topology.slot(topology.keys.counter(bucket_set.name, key)) for key, _ in page)
            owners = map(topology.owner, slots)
            await visit([row for row, by in zip(page, owners, strict=True) if by not in up], now)

        if degraded:
            await self._local.scan(bucket_set, visit_stand_ins)

    async def reset(self, bucket_set: BucketSet, key: str) -> bool:
        if bucket_set.local:
            return await self._local.reset(bucket_set, key)
        return await self._resets.reset(bucket_set.name, key)

    async def put_note(self, name: str, note: Note | None) -> None:
        await self._notes.put(name, note)

    def status(self) -> StoreStatus:
        local = self._local.status()
        policies = (node.eviction_policy for node in self._topology.nodes.values())
        return replace(
            local,
            kind="redis",
            location=str(self._url),
            error="; ".join(filter(None, (self._topology.error, local.error))) or None,
            errors=self._topology.errors + local.errors,
            shared=True,
            stand_in=self._topology.error is not None,
            eviction_policy=next(filter(None, policies), None),
        )

    def _ready(self) -> bool:
        return self._notes.in_step.is_set() and self._topology.error is None

    async def _catch_up(self) -> None:
        catch_up = CatchUp(self._topology, self._stand_in, self.bucket_set_of, self._clock)
        while True:
            with trio.move_on_after(_CATCH_UP_PAUSE):
                await self._topology.node_came_up.wait()
            self._topology.node_came_up = trio.Event()
            try:
                await self._resets.catch_up()
                if not self._resets.overdue:
                    await catch_up.send_accounts()
            except Exception:
                log.exception("store: cannot bring Redis up to date")
                self._topology.count_error()
                await trio.sleep(60)

    async def _settle_batches(self) -> None:
        """While one batch is away the next gathers, so a caller waits for two at most."""
        self._running = True
        try:
            while True:
                await self._work.wait()
                self._work, callers = trio.Event(), len(self._waiting)
                batch: list[Charges] = []
                charges = 0
                for bill in [bill for bills, _ in self._waiting for bill in bills]:
                    if charges >= _CHARGES_AT_ONCE:
                        await self._settle(batch)
                        batch, charges = [], 0
                    batch.append(bill)
                    charges += len(bill)
                await self._settle(batch)
                self._release(callers)
        finally:
            self._running = False
            now = self._local.now()
            for bills, _ in self._waiting:
                for bill in bills:
                    self._local.settle(bill, False, now)
            self._release(len(self._waiting))

    def _release(self, callers: int) -> None:
        for _, settled in self._waiting[:callers]:
            settled.set()
        del self._waiting[:callers]

    async def _settle(self, bills: list[Charges]) -> None:
        exchange = self._exchange(self._timeout)
        try:
            await settle(bills, self._topology, exchange, self._stand_in)
        except Exception:
            # Such as a record that something else has garbled. The mail must not suffer for it.
            log.exception("store: cannot use what Redis answered")
            self._topology.count_error()
            await self._local.charge(bills)

    async def _carry_out(self, step: Step, bill: Charges, patience: float) -> list[Part]:
        parts = split(bill, step, self._topology)
        await self._exchange(patience).run(part for part in parts if part.slot != HERE)
        return parts

    def _exchange(self, patience: float) -> Exchange:
        overdue = self._resets.overdue.keys()
        return Exchange(self._topology, patience, self._clock, self._receipts, overdue)

    async def _scan_node(self, node: Node, bucket_set: BucketSet, visit: PageVisitor) -> None:
        keys = self._topology.keys
        recent: deque[set[bytes]] = deque(maxlen=_PAGES_REMEMBERED)
        cursor = b"0"
        while True:
            cursor, counters = await node.call(
                b"SCAN", cursor, b"MATCH", keys.counters(bucket_set.name), b"COUNT", _PAGE_KEYS
            )
            if new := set(counters).difference(*recent, self._resets.overdue):
                recent.append(new)
                bill = [
                    Charge(bucket_set, keys.key_in(bucket_set.name, counter), 0) for counter in new
                ]
                parts = await self._carry_out("peek", bill, self._topology.slow_timeout)
                page = []
                for part in parts:
                    if part.records is None:
                        raise StoreError(self._topology.problem)
                    pairs = zip(part.charges, part.records, strict=True)
                    page += [(charge.key, record) for charge, record in pairs if record]
                await visit(page, parts[-1].now)
            if cursor == b"0":
                return
