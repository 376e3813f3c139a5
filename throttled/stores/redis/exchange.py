"""One round trip: parts of bills go out in one script call for each slot, and records come back.

A call is sent again only when Redis has answered that it did nothing, so none is charged twice.
A call that charges leaves a receipt, which tells later whether one without an answer was counted.

We follow a Cluster's redirects ourselves. coredis's Cluster pipeline sends a command again when its
answer is lost, and waits for one node before it writes to the next.
"""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Sequence, Set
from typing import Any, Literal

import trio
from coredis.commands import CommandRequest
from coredis.connection import BaseConnection
from coredis.exceptions import (
    AskError,
    MovedError,
    NoScriptError,
    RedisError,
    ResponseError,
    TryAgainError,
)

from throttled.counting.charge import BucketSet, Charge
from throttled.stores.base import Charges, Clock
from throttled.stores.redis.node import Node
from throttled.stores.redis.scripts import script_for, settle_arguments, unpack
from throttled.stores.redis.topology import Topology

_ATTEMPTS = 3
_ANSWERS = (bytes, ResponseError)

Step = Literal["charge", "refused", "give back", "peek", "ham", "spam"]


class Receipts:
    """Numbers the round trips that charge. Redis keeps only the last receipt of a series."""

    def __init__(self) -> None:
        self.begin_series()

    def begin_series(self) -> None:
        self._series, self._number = secrets.token_hex(8), 0

    def issue(self) -> str:
        self._number += 1
        return f"{self._series}.{self._number}"


class Part:
    """The charges of one bill that share a slot, and what is to be done with them."""

    __slots__ = ("charges", "keys", "now", "records", "slot", "step")

    now: float

    def __init__(self, step: Step, slot: int, charges: Charges, keys: Sequence[bytes]) -> None:
        self.step = step
        self.slot = slot
        self.charges = charges
        self.keys = keys
        # As they were before the step; None unless Redis has answered.
        self.records: list[bytes | None] | None = None

    def weigh(self) -> bool:
        """Take the readings from Redis's answer, and return whether there was one."""
        if self.records is None:
            return False
        for index, charge in enumerate(self.charges):
            charge.weigh(self.records[index], self.now)
        return True


class _Call:
    """The script call for one slot."""

    def __init__(self, parts: list[Part], clock: Clock | None) -> None:
        self.parts = parts
        self.asking = self.unanswered = False
        self.receipt: tuple[bytes, str] | None = None  # its key and value
        self.script = script_for(parts)
        self.command = (b"EVALSHA", self.script.sha)
        self.now = clock() if clock else None

    def deliver(self, now: float, found: list[Any]) -> None:
        records = [record or None for record in found] if False in found else found
        start = 0
        for part in self.parts:
            part.now, part.records = now, records[start : (start := start + len(part.keys))]


_CallsByNode = dict[Node, list[_Call]]


class _Trip:
    """The calls for one node, in one write."""

    def __init__(self, node: Node, connection: BaseConnection, calls: list[_Call]) -> None:
        self.node = node
        self.connection = connection
        self.calls = calls
        self.replies: list[Any] = []

    def send(self, patience: float) -> bool:
        self.sent_at = trio.current_time()
        redis_time = self.sent_at + self.node.clock_offset
        too_late = redis_time + patience
        commands: list[CommandRequest[Any]] = []
        for call in self.calls:
            if call.asking:
                commands.append(CommandRequest(b"ASKING", execution_parameters={}))
            name, script = call.command
            keys, argument = settle_arguments(
                call.parts, call.now, redis_time, too_late, call.receipt
            )
            arguments = (script, b"%d" % len(keys), *keys, argument)
            commands.append(CommandRequest(name, *arguments, execution_parameters={}))
        # coredis hangs up when the wait for a batch is cancelled, so we wait for the last alone.
        *others, last = commands
        try:
            self._others = self.connection.create_request_batch(others) if others else None
            self._last = self.connection.create_request(
                last.name, *last.serialized_arguments, raise_exceptions=False
            )
        except RedisError as error:
            self.node.fail(self.connection, error)
            return False
        for call in self.calls:
            call.unanswered = True
        return True

    async def receive(self) -> None:
        """May be cancelled, and called again."""
        last = await self._last
        self.replies = [*(await self._others if self._others else ()), last]


class Exchange:
    """Round trips that together wait at most `timeout` for Redis."""

    def __init__(
        self,
        topology: Topology,
        timeout: float,
        clock: Clock | None,
        receipts: Receipts,
        withheld: Set[bytes],
    ) -> None:
        """Parts with a counter in `withheld` are left unanswered."""
        self.doubts: dict[Charge[BucketSet], str] = {}
        self._receipts = receipts
        self._withheld = withheld
        self._topology = topology
        self._timeout = self._patience = timeout
        self._clock = clock

    async def run(self, parts: Iterable[Part]) -> None:
        by_slot, receipt = defaultdict(list), ""
        for part in parts:
            part.records = None
            if not receipt and part.step in ("charge", "refused"):
                receipt = self._receipts.issue()
            if not self._withheld or self._withheld.isdisjoint(part.keys):
                by_slot[part.slot].append(part)
        calls: _CallsByNode = defaultdict(list)
        charging, receipt_key = [], self._topology.keys.receipts(receipt)
        for slot, its_parts in by_slot.items():
            if (node := self._topology.owner(slot)) and node.connection:
                calls[node].append(call := _Call(its_parts, self._clock))
                if receipt:
                    call.receipt = receipt_key(slot), receipt
                    charging.append(call)
        for _ in range(_ATTEMPTS):
            if not calls or self._patience <= 0:
                break
            calls = await self._attempt(calls)
        if calls:
            self._topology.count_error()
        if unanswered := [part for call in charging if call.unanswered for part in call.parts]:
            self.doubts |= {charge: receipt for part in unanswered for charge in part.charges}
            self._receipts.begin_series()

    async def _attempt(self, calls: _CallsByNode) -> _CallsByNode:
        """Returns the calls that are to be sent again."""
        # A node is not at fault for missing what little time others have left it.
        fair_chance = self._patience >= self._timeout / 2
        trips = [_Trip(node, node.connection, calls[node]) for node in calls if node.connection]
        trips = [trip for trip in trips if trip.send(self._patience)]
        undone: _CallsByNode = defaultdict(list)
        for trip in trips:
            await self._wait_for(trip)
            if trip.replies:
                replies = iter(trip.replies)
                for call in trip.calls:
                    if call.asking:
                        next(replies)
                    if node := self._take_reply(trip, call, next(replies)):
                        undone[node].append(call)
            elif fair_chance:
                trip.node.fail(trip.connection, TimeoutError())
            else:
                self._topology.count_error()
        return undone

    async def _wait_for(self, trip: _Trip) -> None:
        # In short spells, so that a stall of this process is not held against Redis.
        while not trip.replies:
            spell, start = min(self._patience, self._timeout / 4), trio.current_time()
            with trio.move_on_after(spell):
                await trip.receive()
                spell = min(spell, trio.current_time() - start)
            if not self._patience:
                return  # a last look, at what has come meanwhile
            self._patience -= spell

    def _take_reply(self, trip: _Trip, call: _Call, reply: Any) -> Node | None:
        """Return the node to send the call to again, if Redis has left it undone."""
        call.unanswered = not isinstance(reply, _ANSWERS)
        if isinstance(reply, bytes):
            server_time, *outcome = unpack(reply)
            trip.node.clock_offset = server_time - trip.sent_at
            if not outcome:
                return trip.node  # it came too late, or Redis's clock has stepped
            call.deliver(*outcome)
        elif isinstance(reply, AskError):
            call.asking = not isinstance(reply, MovedError)
            if node := self._topology.nodes.get(reply.node_addr):
                return node
            self._topology.count_error()
        elif isinstance(reply, NoScriptError):
            call.command = (b"EVAL", call.script.source)
            return trip.node
        elif isinstance(reply, TryAgainError):
            return trip.node
        else:
            trip.node.fail(trip.connection, reply)
        return None
