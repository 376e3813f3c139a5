"""Settling bills whose charges are not all in one place.

A place is a Cluster slot, a whole Redis without Cluster, or this host. A bill in one place is one
atomic step. Otherwise its parts that can refuse, its gates, are charged first, and the rest follow
when the verdict is known. No limit is ever exceeded, since each gate is atomic.

If a gate refuses, those already charged get their cost back, and meanwhile look too full.
Two things make that rare. A batch with such bills is first tried on a copy of the records, so only
a race with another host can still end in giving back. And the tightest gate comes first, so a key
that is over its own limit never borrows from a pool that others share.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from throttled.stores.base import Charges
from throttled.stores.memory import MemoryStore
from throttled.stores.redis.exchange import Exchange, Part, Step
from throttled.stores.redis.stand_in import StandIn
from throttled.stores.redis.topology import Topology

HERE = -1  # in place of a slot
# Later bills wait for earlier ones on the same key, but not for more round trips than this.
_ORDERED_ROUNDS = 16
# Further gates go together: a round trip for each of a message's recipients would time out.
_GATES_IN_TURN = 3


def split(bill: Charges, step: Step, topology: Topology) -> list[Part]:
    keys, slots = [], []
    for charge in bill:
        keys.append(key := topology.keys.counter(charge.limits.name, charge.key))
        slots.append(HERE if charge.limits.local else topology.slot(key))
    if slots and slots.count(slots[0]) == len(slots):
        return [Part(step, slots[0], bill, keys)]
    places = defaultdict(list)
    for index, slot in enumerate(slots):
        places[slot].append(index)
    return [
        Part(step, slot, [bill[n] for n in indexes], [keys[n] for n in indexes])
        for slot, indexes in places.items()
    ]


def _tightest_limit(part: Part) -> float:
    """Infinite for a part that cannot refuse."""
    buckets = (b for charge in part.charges if charge.can_refuse for b in charge.limits.buckets)
    return min((bucket.limit for bucket in buckets if bucket.refuses), default=math.inf)


def _refuses(charges: Charges) -> bool:
    return any(charge.usage > 1 and charge.refuses() for charge in charges)


class _OpenBill:
    def __init__(self, parts: list[Part]) -> None:
        limits = {part: _tightest_limit(part) for part in parts}
        self.gates = [part for part in parts if limits[part] < math.inf]
        self.rest = [part for part in parts if limits[part] == math.inf]
        # This host comes last, so that it never has to give anything back.
        self.gates.sort(key=lambda part: (part.slot == HERE, limits[part], part.slot))
        self._taken: list[Part] = []
        self._turns = 0
        self._refused = self._moved_here = False

    def due(self, held: set[bytes]) -> list[Part]:
        """The parts to send now. Adds the keys of the others to those that earlier bills hold."""
        parts = self.gates + self.rest
        count = 1 if self.gates else len(parts)
        if self._turns >= _GATES_IN_TURN:
            count = max(count, sum(gate.slot != HERE for gate in self.gates))
        due = []
        for index, part in enumerate(parts):
            if index < count and held.isdisjoint(part.keys):
                due.append(part)
            else:
                held.update(part.keys)
        return due

    def answered(self, part: Part) -> None:
        if not self.gates:
            self.rest.remove(part)
            return
        self.gates.remove(part)
        self._turns += 1
        if _refuses(part.charges):
            self._refused = True
        else:
            self._taken.append(part)

    def unanswered(self, part: Part) -> None:
        """Count the part on this host instead."""
        if part.step == "give back":
            self.rest.remove(part)
            return
        part.slot = HERE
        if self.gates:
            self._turns += 1
            self._moved_here = True

    def end_round(self) -> None:
        """Act on the answers, now that it is known what every gate of the round has taken."""
        if self._refused:
            self._refuse()
        elif self._moved_here:
            here = [gate for gate in self.gates if gate.slot == HERE]
            charges = [charge for gate in here for charge in gate.charges]
            merged = Part("charge", HERE, charges, [key for gate in here for key in gate.keys])
            self.gates = [*(gate for gate in self.gates if gate.slot != HERE), merged]
        self._refused = self._moved_here = False

    def refuse_as_tried(self) -> None:
        """Keep the readings of the trial, which are the ones that explain the refusal."""
        for part in self.gates:
            part.charges = [charge.again() for charge in part.charges]
        self._refuse()

    def _refuse(self) -> None:
        self.gates, self.rest = [], self.gates + self.rest
        for part in self.rest:
            part.step = "refused"
        for part in self._taken:
            owed = [n for n, charge in enumerate(part.charges) if not charge.limits.count_refused]
            if owed:
                charges, keys = [part.charges[n] for n in owed], [part.keys[n] for n in owed]
                self.rest.append(Part("give back", part.slot, charges, keys))


async def settle(
    bills: Sequence[Charges], topology: Topology, exchange: Exchange, stand_in: StandIn
) -> None:
    parted = [split(bill, "charge", topology) for bill in bills if bill]
    if all(len(parts) == 1 for parts in parted):
        await exchange.run(part for (part,) in parted if part.slot != HERE)
        for (part,) in parted:
            if not part.weigh():
                stand_in.settle(part.charges, False, exchange.doubts)
        return
    open_bills = [_OpenBill(parts) for parts in parted]
    if any(len(bill.gates) > 1 for bill in open_bills):
        await _try_on_a_copy(open_bills, exchange, stand_in.local)
    rounds = 0
    while open_bills := [bill for bill in open_bills if bill.gates or bill.rest]:
        rounds += 1
        held: set[bytes] = set()
        due = [
            (bill, part)
            for bill in open_bills
            for part in bill.due(held if rounds <= _ORDERED_ROUNDS else set())
        ]
        await exchange.run(part for _, part in due if part.slot != HERE)
        for bill, part in due:
            if part.slot == HERE:
                stand_in.settle(part.charges, part.step == "refused", exchange.doubts)
                bill.answered(part)
            elif part.step != "give back" and part.weigh():
                bill.answered(part)
            else:
                bill.unanswered(part)
        for bill in open_bills:
            bill.end_round()


async def _try_on_a_copy(bills: list[_OpenBill], exchange: Exchange, local: MemoryStore) -> None:
    """Play the batch on the records as they are now, and refuse the bills that fail."""
    gates = {tuple(gate.keys): gate for bill in bills for gate in bill.gates}
    looks = [Part("peek", gate.slot, gate.charges, gate.keys) for gate in gates.values()]
    await exchange.run(look for look in looks if look.slot != HERE)
    copy: dict[bytes, tuple[bytes | None, float]] = {}
    for look in looks:
        for index, (key, charge) in enumerate(zip(look.keys, look.charges, strict=True)):
            if look.records is None:
                copy[key] = local.record(charge.limits, charge.key), local.now()
            else:
                copy[key] = look.records[index], look.now
    for bill in bills:
        weighed = [
            (key, charge, charge.weigh(*copy[key]))
            for part in bill.gates + bill.rest
            for key, charge in zip(part.keys, part.charges, strict=True)
            if key in copy
        ]
        refused = _refuses([charge for _, charge, _ in weighed])
        for key, charge, record in weighed:
            if not refused or charge.limits.count_refused:
                copy[key] = record, charge.at
        if refused and len(bill.gates) > 1:
            bill.refuse_as_tried()
