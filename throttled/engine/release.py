"""Which held messages may leave, and when the others should.

A message is charged when it is named for release, and its record goes when root reports it gone.
If root dies in between, the next run names it again, for free.
"""

import math
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

import trio

from throttled.counting.buckets import TOLERANCE, Window
from throttled.counting.charge import Charge, Reading
from throttled.engine.bill import Bill
from throttled.engine.engine import Engine
from throttled.engine.held import HeldMessage, Line, State, line_of
from throttled.rules.limits import Action, Limits

# Decisions get their turn after so many messages.
_AT_ONCE = 100


class Released(NamedTuple):
    queue_ids: list[str]
    blocked: int


async def take_due(engine: Engine) -> Released:
    """Charge, oldest first, the waiting messages that the limits have room for."""
    due, blocked = [], 0
    full: set[Line] = set()
    async for message in _messages(engine):
        if not message.is_queued or message.state is not State.SEEN:
            continue
        bill = _bill(engine, message)
        if bill.block:
            blocked += 1
            # It keeps its place among the blocked key's mail, and must not fill a shared line.
            own = [line for line in message.lines if line[1].lower() == bill.block.key.lower()]
            engine.held.move_to_lines(message, tuple(own))
            continue
        lines = [line for line in map(line_of, bill) if line in full]
        if bill and not lines:
            await engine.store.peek(bill)
            lines = [line_of(charge) for charge in bill if _must_wait(charge)]
        # It stands only in the lines that it waits for, and holds up nobody in the others.
        if lines:
            full.update(lines)
            engine.held.move_to_lines(message, tuple(lines))
        elif await _pay(engine, message, bill):
            due.append(message.queue_id)
        else:
            full.update(map(line_of, bill))
    return Released(due, blocked)


async def take_all(engine: Engine, key: str) -> Released:
    """Charge all of a key's messages, whatever its limits say."""
    keys, taken, blocked = _spellings(engine, key), [], 0
    async for message in _messages(engine):
        if message.state in (State.SEEN, State.MOVED) and message.belongs_to(keys):
            bill = _bill(engine, message)
            if bill.block:
                blocked += 1
            else:
                await _pay(engine, message, bill, regardless=True)
                taken.append(message.queue_id)
    return Released(taken, blocked)


async def rows(engine: Engine, key: str | None) -> list[dict[str, Any]]:
    """A row for each of the key's messages, or with None for each key and action."""
    keys = None if key is None else _spellings(engine, key)
    forecast = _Forecast(engine)
    found: dict[object, dict[str, Any]] = {}
    async for message in _messages(engine):
        if message.state is State.MISSING:
            continue
        bill = _bill(engine, message)
        due_at = await forecast.add(bill) if message.waits and not bill.block else None
        if keys is not None and not message.belongs_to(keys):
            continue
        is_moved = message.state is State.MOVED
        row = {
            "key": message.key,
            "action": "queue" if message.waits else "hold",
            "throttle": message.throttle,
            "reason": "someone else may have held it since" if is_moved else message.reason,
            "blocked": bill.block is not None,
            "since": message.held_at,
            "due_at": due_at,
        }
        if keys is not None:
            found[message.queue_id] = {"queue_id": message.queue_id, **row}
        else:
            first = found.setdefault((message.key, message.waits, is_moved), row | {"messages": 0})
            first["messages"] += 1
            first["blocked"] |= row["blocked"]
            first["due_at"] = due_at and first["due_at"] and max(due_at, first["due_at"])
    return sorted(found.values(), key=lambda row: -row.get("messages", 0))


class _Forecast:
    """When each line will have drained so far, if nothing else takes its room."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._present: dict[Line, Charge[Limits]] = {}
        self._ahead: dict[tuple[Line, int], float] = {}

    async def add(self, bill: Bill) -> float:
        due_at = self._engine.clock()
        for charge in bill:
            line = line_of(charge)
            if line not in self._present:
                self._present[line] = Charge(charge.limits, charge.key, 0)
                await self._engine.store.peek([self._present[line]])
            present = self._present[line]
            for reading in _pacing(present):
                at = present.limits.places[reading.position]
                level = self._level_with(charge.cost, reading, (line, at))
                limit = reading.bucket.limit
                if level > limit + TOLERANCE:
                    rounds = math.ceil(level / limit - TOLERANCE) - 2
                    fits_at = reading.bucket.fits_at(present.values, at, level - rounds * limit)
                    due_at = max(due_at, fits_at + rounds * reading.bucket.span)
        return due_at

    def _level_with(self, cost: float, reading: Reading, place: tuple[Line, int]) -> float:
        """All that must have passed the bucket for this message to leave."""
        bucket, limit = reading.bucket, reading.bucket.limit
        # A bucket forgets the rest of a huge message.
        most = limit + bucket.drain * bucket.expire
        ahead = self._ahead.get(place, min(reading.level, most))
        if isinstance(bucket, Window) and bucket.parts == 1 and ahead % limit + cost > limit:
            # What a message leaves of a window, since it does not fit there, is lost.
            ahead = math.ceil(ahead / limit) * limit
        self._ahead[place] = ahead + min(cost, most)
        return ahead + min(cost, limit)


async def _messages(engine: Engine) -> AsyncIterator[HeldMessage]:
    by_id = engine.held.by_id
    for count, message in enumerate([*by_id.values()]):
        if not count % _AT_ONCE:
            await trio.lowlevel.checkpoint()
        if by_id.get(message.queue_id) is message:
            yield message


def _spellings(engine: Engine, key: str) -> set[str]:
    throttles = engine.ruleset.throttles.values()
    return {key.lower(), *(each.lower() for t in throttles for each in t.selector.spellings(key))}


def _bill(engine: Engine, message: HeldMessage) -> Bill:
    return engine.precedence.bill_for_debts(message.event, message.debts)


def _pacing(charge: Charge[Limits]) -> list[Reading]:
    limits = charge.limits.bucket_rules
    return [each for each in charge.readings() if limits[each.position].action is not Action.TAG]


def _must_wait(charge: Charge[Limits]) -> bool:
    """What is larger than a whole bucket goes once that is empty, as it never fits."""
    return any(each.over and charge.before(each).level > TOLERANCE for each in _pacing(charge))


async def _pay(engine: Engine, message: HeldMessage, bill: Bill, regardless: bool = False) -> bool:
    """False if another host has taken the room since it was looked at."""
    if bill:
        fitted = [] if regardless else [c for c in bill if not any(r.over for r in _pacing(c))]
        await engine.store.charge([bill])
        if any(reading.over for charge in fitted for reading in _pacing(charge)):
            await engine.store.give_back(bill)
            return False
        engine.held.mark_paid(message)
        engine.alerts.notice_near(bill, refused=False)
    return True
