"""The messages that this host has put on hold, in the order in which they came. No I/O.

A record is made when Postfix is told to hold, which is before the message has arrived, if it ever
does. So a record is a claim, until `throttlectl` has seen the message on the hold queue.
"""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from throttled.counting.charge import BucketSet, Charge
from throttled.hold_queue import MAX_RECORDS, Sighting

log = logging.getLogger(__name__)

# A look at the wrong Postfix instance must not strand the mail of the right one.
KEEP_MISSING_SECONDS = 7 * 86400
# Between the daemon's clock and a file's, and between Postfix's last write and its closing.
_SLACK_SECONDS = 2

# A throttle's name and a key: the messages that wait for it leave in order.
Line = tuple[str, str]


def line_of(charge: Charge[BucketSet]) -> Line:
    return charge.limits.name, charge.key


class Debt(NamedTuple):
    """What a message is charged when it is released."""

    throttle: str
    key: str
    cost: float
    digests: tuple[bytes, ...] = ()  # for a `distinct` throttle

    @property
    def line(self) -> Line:
        return self.throttle, self.key


class State(StrEnum):
    CLAIMED = "claimed"
    SEEN = "seen"
    MISSING = "missing"  # never arrived, deleted, or in another instance's queue
    MOVED = "moved"  # on hold, but perhaps released and held again by someone else


@dataclass(slots=True, eq=False)
class HeldMessage:
    """One message that we held. With `is_queued` it leaves by itself, and else by an admin."""

    queue_id: str
    held_at: float
    is_queued: bool
    key: str
    throttle: str | None  # None for a block
    reason: str
    event: dict[str, str]  # the fields by which a block or an exemption finds it
    debts: tuple[Debt, ...] = ()  # they cost nothing once paid, but may still meet a block
    lines: tuple[Line, ...] = ()
    state: State = State.CLAIMED
    changed_ns: int = 0  # of its file, when that was first seen
    missing_since: float = 0
    number: int = 0

    @property
    def waits(self) -> bool:
        """It is, for all that we know, on its way out."""
        return self.is_queued and self.state in (State.CLAIMED, State.SEEN)

    def belongs_to(self, keys: set[str]) -> bool:
        return self.key.lower() in keys or self.event.get("user", "").lower() in keys - {""}


class Summary(NamedTuple):
    queued: int
    held: int
    oldest_queued_at: float | None


class Journal:
    """Where the records outlast the daemon. This one keeps nothing, for an engine without one."""

    error: str | None = None  # why it cannot keep them now

    def put(self, queue_id: str, message: HeldMessage | None) -> None:
        """Note a change, without waiting."""

    async def saved(self) -> None:
        """Wait until the changes so far would survive our own death, or for a few seconds."""


class HeldMail:
    """Owns the records, and the length of each line. Every change goes to the journal."""

    def __init__(self) -> None:
        self.by_id: dict[str, HeldMessage] = {}
        self.waiting: Counter[Line] = Counter()
        self.last_number = 0
        self.journal = Journal()
        # What may go when there is no room, as ordered sets: the missing, then the plain holds.
        self._missing: dict[str, None] = {}
        self._holds: dict[str, None] = {}

    def load(self, messages: Iterable[HeldMessage]) -> None:
        for message in messages:
            self.by_id[message.queue_id] = message
            self.last_number = message.number
            self._enter(message)

    def summary(self) -> Summary:
        queued = len(self.by_id) - len(self._missing) - len(self._holds)
        oldest = next(m.held_at for m in self.by_id.values() if m.waits) if queued else None
        return Summary(queued, len(self._holds), oldest)

    def has_room(self) -> bool:
        return len(self.by_id) < MAX_RECORDS or bool(self._missing or self._holds)

    def add(self, message: HeldMessage) -> None:
        earlier = self.by_id.get(message.queue_id)
        if earlier and not earlier.is_queued and earlier.state is not State.MISSING:
            # Whoever can reach our socket must not turn a hold into a release by naming its ID.
            message.is_queued = False
        self.forget(message.queue_id)
        if len(self.by_id) >= MAX_RECORDS:
            dropped = next(iter(self._missing or self._holds), message.queue_id)
            if dropped not in self._missing:
                log.warning(
                    "%s stays on hold, but `throttlectl held` no longer lists it: "
                    "there is room for %d messages",
                    *(dropped, MAX_RECORDS),
                )
            if dropped == message.queue_id:
                return
            self.forget(dropped)
        message.number = self.last_number + 1
        self.load([message])
        self.journal.put(message.queue_id, message)

    def forget(self, queue_id: str) -> None:
        if message := self.by_id.pop(queue_id, None):
            self._leave(message)
            self.journal.put(queue_id, None)

    def mark_paid(self, message: HeldMessage) -> None:
        message.debts = tuple(Debt(*debt.line, 0) for debt in message.debts)
        if self.by_id.get(message.queue_id) is message:
            self.journal.put(message.queue_id, message)

    def leave_to_admin(self, queue_id: str, reason: str) -> None:
        if message := self.by_id.get(queue_id):
            self._leave(message)
            message.is_queued, message.reason = False, reason
            self._enter(message)
            self.journal.put(queue_id, message)

    def move_to_lines(self, message: HeldMessage, lines: tuple[Line, ...]) -> None:
        """Not saved, since each release works them out anew."""
        if lines != message.lines and self.by_id.get(message.queue_id) is message:
            self._leave(message)
            message.lines = lines
            self._enter(message)

    def note(self, sighting: Sighting, up_to_number: int, now: float) -> None:
        """Records after `up_to_number` were made since the look at the queue began."""
        message = self.by_id.get(sighting.queue_id)
        if message is None or message.number > up_to_number or sighting.place == "arriving":
            return
        if sighting.place == "nowhere":
            if message.state is not State.MISSING:
                message.missing_since = now
                self._set_state(message, State.MISSING)
            elif now - message.missing_since > KEEP_MISSING_SECONDS:
                self.forget(message.queue_id)
        elif sighting.place != "hold" or not _is_same_message(message, sighting):
            self.forget(message.queue_id)
        elif _is_untouched(message, sighting):
            message.changed_ns = sighting.changed_ns
            self._set_state(message, State.SEEN)
        elif message.state is State.MISSING:
            self.forget(message.queue_id)
        else:
            self._set_state(message, State.MOVED)

    def _set_state(self, message: HeldMessage, state: State) -> None:
        if state is not message.state:
            self._leave(message)
            message.state = state
            self._enter(message)
            self.journal.put(message.queue_id, message)

    def _enter(self, message: HeldMessage) -> None:
        if message.state is State.MISSING:
            self._missing[message.queue_id] = None
        elif message.waits:
            self.waiting.update(message.lines)
        else:
            self._holds[message.queue_id] = None

    def _leave(self, message: HeldMessage) -> None:
        self._missing.pop(message.queue_id, None)
        self._holds.pop(message.queue_id, None)
        for line in message.lines if message.waits else ():
            self.waiting[line] -= 1
            if not self.waiting[line]:
                del self.waiting[line]


def _is_same_message(message: HeldMessage, sighting: Sighting) -> bool:
    """Ours had begun to arrive when we held it, and was finished afterwards."""
    return sighting.arrived_at <= message.held_at <= sighting.written_at + _SLACK_SECONDS


def _is_untouched(message: HeldMessage, sighting: Sighting) -> bool:
    if message.changed_ns:
        return sighting.changed_ns == message.changed_ns
    unmoved = abs(sighting.changed_ns / 1e9 - sighting.written_at) <= _SLACK_SECONDS
    return unmoved and message.state is not State.MOVED
