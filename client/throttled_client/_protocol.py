"""The worker's side of docs/protocol.md. It does no I/O, and is given the time.

- Nothing that the daemon sends raises: it ends the connection, which settles every ticket.
- A request is queued on one connection only, so it is never sent twice.
- A ticket keeps its place when its caller leaves, so no answer goes to the wrong caller.
"""

import logging
import os
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from throttled_client import _wire
from throttled_client._decision import Decision, printable, read_decision
from throttled_client._rules import Rules
from throttled_client._wire import ProtocolError

_LOOK_INTERVAL = 1.0
_FIRST_BACKOFF = 0.5
_LONGEST_BACKOFF = 5.0
_ERROR_LOG_INTERVAL = 60.0
_ANSWER_KINDS = {"report": "decision", "feedback": "done"}

Answer = Decision | int | None


@dataclass(slots=True, eq=False)
class Ticket:
    """One caller's wait for the daemon. `wake` is set for as long as the caller is waiting."""

    deadline: float
    answer_kind: str = "rules"
    id: int | None = None
    wake: Callable[[], object] | None = None
    settled: bool = False
    answer: Answer = None

    def settle(self, answer: Answer = None) -> None:
        self.answer = answer
        self.settled = True
        if self.wake:
            self.wake()


class Protocol:
    """The state of one worker, over any number of connections in turn.

    Its owner sends `outgoing`, logs `notices`, and closes the socket when `connected` turns false.
    """

    def __init__(self) -> None:
        self.connected = False
        self.greeted = False
        self.rules: Rules | None = None  # The last known: they outlive their connection.
        self.outgoing = bytearray()
        self.notices: deque[tuple[int, str]] = deque()
        self._incoming = bytearray()
        self._tickets: deque[Ticket] = deque()
        self._last_id = 0
        self._backoff = 0.0
        self._failed_after_greeting = False
        self._retry_at = self._look_at = self._log_error_at = float("-inf")

    @property
    def in_outage(self) -> bool:
        return self._backoff > 0

    def backing_off(self, now: float) -> bool:
        return now < self._retry_at

    def take_look(self, now: float) -> bool:
        """True once a second: time to look for new rules, even with nothing to report."""
        if now < self._look_at:
            return False
        self._look_at = now + _LOOK_INTERVAL
        return True

    def connection_made(self) -> None:
        self.connected = True
        service = os.path.basename(sys.argv[0]) if sys.argv else ""
        info = {"client": "python", "service": printable(service)}
        self.outgoing += _wire.encode(["hello", _wire.VERSION, info])

    def expect_rules(self, deadline: float) -> Ticket:
        ticket = Ticket(deadline, settled=self.greeted or not self.connected)
        if not ticket.settled:
            self._tickets.append(ticket)
        return ticket

    def request(self, kind: str, members: list[Any], deadline: float) -> Ticket:
        if not self.greeted:
            return Ticket(deadline, settled=True)
        self._last_id = (self._last_id + 1) % 2**32
        self._tickets.append(ticket := Ticket(deadline, _ANSWER_KINDS[kind], self._last_id))
        self.outgoing += _wire.encode([kind, ticket.id, *members])
        return ticket

    def wake_one(self) -> None:
        for ticket in self._tickets:
            if ticket.wake:
                ticket.wake()
                return

    def receive(self, data: bytes, now: float) -> None:
        self._incoming += data
        try:
            while frame := _wire.decode(self._incoming, _wire.MAX_DAEMON_FRAME):
                message, size = frame
                del self._incoming[:size]
                self._handle(message, now)
        except ProtocolError as error:
            self.fail(str(error), now)

    def overdue(self, now: float) -> bool:
        return bool(self._tickets) and now >= self._tickets[0].deadline

    def expire(self, now: float) -> None:
        if self.overdue(now):
            self.fail("no answer in time", now)

    def connection_lost(self, now: float) -> None:
        if self._tickets:
            self.fail("the daemon closed the connection", now)
        else:
            self.disconnect()  # A restart between two events: the next daemon may be up already.

    def fail(self, reason: str, now: float) -> None:
        if not self.in_outage:
            text = f"{printable(reason)}; going on unthrottled until the daemon is back"
            self.notices.append((logging.WARNING, text))
        self._failed_after_greeting |= self.greeted
        self._backoff = min(self._backoff * 2, _LONGEST_BACKOFF) or _FIRST_BACKOFF
        self._retry_at = self._look_at = now + self._backoff
        self.disconnect()

    def disconnect(self) -> None:
        self.connected = self.greeted = False
        self.outgoing.clear()
        self._incoming.clear()
        self._settle_all()

    def _settle_all(self) -> None:
        while self._tickets:
            self._tickets.popleft().settle()

    def _handle(self, message: list[Any], now: float) -> None:
        match message:
            case ["decision", int(request_id), *members]:
                self._answer(request_id, "decision", read_decision(members))
            case ["done", int(request_id), int(keys_changed), *_]:
                self._answer(request_id, "done", keys_changed)
            case ["rules", _wire.VERSION, dict(body), *_]:
                self._adopt(Rules(body))
            case ["error", None, str(text), *_]:
                raise ProtocolError(f"the daemon hung up: {text}")
            case ["error", int(request_id), str(text), *_]:
                self._answer(request_id, "error", None)
                if now >= self._log_error_at:
                    self._log_error_at = now + _ERROR_LOG_INTERVAL
                    text = f"a request was refused and had no effect: {printable(text)}"
                    self.notices.append((logging.WARNING, text))
            case ["decision" | "done" | "rules" | "error" as kind, *_]:
                raise ProtocolError(f"cannot read the daemon's {kind} message")

    def _adopt(self, rules: Rules) -> None:
        self.rules = rules
        if not self.greeted:
            self.greeted = True
            self._settle_all()
            # A daemon that greets and then fails has to prove itself with an answer.
            if not self._failed_after_greeting:
                self._recover()

    def _answer(self, request_id: int, kind: str, answer: Answer) -> None:
        oldest = self._tickets[0] if self._tickets else None
        if not oldest or oldest.id != request_id or kind not in (oldest.answer_kind, "error"):
            raise ProtocolError("an answer fits no request")
        self._tickets.popleft().settle(answer)
        self._recover()

    def _recover(self) -> None:
        if self.in_outage:
            self.notices.append((logging.INFO, "the daemon is back"))
        self._backoff = 0.0
        self._failed_after_greeting = False
