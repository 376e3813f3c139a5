"""One round trip: parts of bills go out in one script call for each slot, and records come back.

A call is sent again only when Redis has answered that it did nothing, so none is charged twice.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import trio
from coredis.exceptions import AskError, MovedError, NoScriptError, RedisError, TryAgainError

from throttled.counting.charge import Meter
from throttled.stores.base import Bill, Clock
from throttled.stores.redis.node import Node
from throttled.stores.redis.scripts import SETTLE, describe, pack, unpack
from throttled.stores.redis.topology import Topology

_ATTEMPTS = 3

Step = Literal["charge", "refused", "give back", "peek", "ham", "spam", "reset"]


class Part:
    """The charges of one bill that share a slot, and what is to be done with them."""

    __slots__ = ("charges", "keys", "now", "records", "slot", "step")

    now: float

    def __init__(self, step: Step, slot: int, charges: Bill, keys: Sequence[bytes]) -> None:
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
        for charge, record in zip(self.charges, self.records, strict=True):
            charge.weigh(record, self.now)
        return True


class _Call:
    def __init__(self, node: Node, parts: list[Part], clock: Clock | None) -> None:
        self.node: Node | None = node
        self.parts = parts
        self.asking = False
        self.script = (b"EVALSHA", SETTLE.sha)
        self.keys = [key for part in parts for key in part.keys]
        numbers: dict[Meter, int] = {}
        steps = []
        for part in parts:
            step: list[object] = [part.step]
            for charge in part.charges:
                number = numbers.setdefault(charge.meter, len(numbers) + 1)
                entry = (number, float(charge.cost), charge.can_refuse)
                step.append((*entry, charge.values) if part.step == "give back" else entry)
            steps.append(step)
        self.argument = pack([clock() if clock else False, [*map(describe, numbers)], steps])

    def send(self, patience: float) -> bool:
        if self.node is None or (connection := self.node.connection) is None:
            return False
        self.sent_to, self.sent_on, self.sent_at = self.node, connection, trio.current_time()
        too_late = self.sent_at + patience + self.node.clock_offset
        try:
            if self.asking:
                connection.create_request(b"ASKING")
            self.request = connection.create_request(
                *self.script, len(self.keys), *self.keys, too_late, self.argument
            )
        except RedisError as error:
            self.node.fail(connection, error)
            return False
        return True

    def deliver(self, reply: Any) -> bool:
        """Hand out the records, and return whether the script came in time."""
        server_time, *outcome = unpack(reply)
        self.sent_to.clock_offset = server_time - self.sent_at
        if not outcome:
            return False
        now, found = outcome
        records = [record or None for record in found]
        start = 0
        for part in self.parts:
            part.now, part.records = now, records[start : (start := start + len(part.keys))]
        return True


class Exchange:
    """Round trips that together wait at most `timeout` for Redis."""

    def __init__(self, topology: Topology, timeout: float, clock: Clock | None) -> None:
        self._topology = topology
        self._timeout = self._patience = timeout
        self._clock = clock

    async def run(self, parts: Iterable[Part]) -> None:
        by_slot = defaultdict(list)
        for part in parts:
            part.records = None
            by_slot[part.slot].append(part)
        calls = [
            _Call(node, parts, self._clock)
            for slot, parts in by_slot.items()
            if (node := self._topology.owner(slot)) and node.connection
        ]
        for _ in range(_ATTEMPTS):
            if self._patience <= 0:
                break
            # A node is not at fault for missing what little time others have left it.
            fair_chance = self._patience >= self._timeout / 2
            sent = [call for call in calls if call.send(self._patience)]
            for call in reversed(sent):
                if not call.request.complete:
                    await self._wait_for(call)
            calls = [call for call in sent if await self._left_undone(call, fair_chance)]
        if calls:
            self._topology.count_error()

    async def _wait_for(self, call: _Call) -> None:
        # In short spells, so that a stall of this process is not held against Redis.
        while self._patience > 0 and not call.request.complete:
            spell, start = min(self._patience, self._timeout / 4), trio.current_time()
            with trio.move_on_after(spell), contextlib.suppress(Exception):
                await call.request
            self._patience -= min(spell, trio.current_time() - start)

    async def _left_undone(self, call: _Call, fair_chance: bool) -> bool:
        """Take the answer, and return whether the call is to be sent again."""
        if not call.request.complete:
            if fair_chance:
                call.sent_to.fail(call.sent_on, TimeoutError())
            else:
                self._topology.count_error()
            return False
        try:
            return not call.deliver(await call.request)
        except AskError as redirection:
            call.node = self._topology.nodes.get(redirection.node_addr)
            call.asking = not isinstance(redirection, MovedError)
        except NoScriptError:
            call.script = (b"EVAL", SETTLE.source)
        except TryAgainError:
            pass
        except Exception as error:
            call.sent_to.fail(call.sent_on, error)
            return False
        return True
