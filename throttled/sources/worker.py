"""The workers' side of the daemon (docs/protocol.md). It can report, and can list nothing."""

from typing import Any, NamedTuple, NoReturn

from throttled.engine.decision import ALLOW, Bill, Decision, decide, overages
from throttled.engine.engine import Engine
from throttled.engine.sparing import exempt_recipients
from throttled.rules.event import Event, checked_event
from throttled.rules.limits import REFUSALS
from throttled.rules.parts import Parts, next_instalment, parts_by_event
from throttled.rules.watches import rules_for_workers
from throttled.sources.connection import BadRequestError, Connection
from throttled_client._wire import MAX_WORKER_FRAME, VERSION, ProtocolError, decode, encode

_INFO_KEYS = ("client", "service", "dovecot_version", "client_limit")


class WorkerConnection(Connection):
    def __init__(self, greeted: "set[WorkerConnection]") -> None:
        self.message: list[Any] = []
        self.info: tuple[tuple[str, str], ...] | None = None
        self._greeted = greeted

    def take_request(self) -> bool:
        try:
            frame = decode(self.inbox, MAX_WORKER_FRAME)
        except ProtocolError as error:
            _refuse(str(error))
        if frame is None:
            return False
        self.message = message = frame[0]
        self.inbox = self.inbox[frame[1] :]
        if self.info is None and message[0] != "hello":
            _refuse("this is the workers' socket, and its first message must be hello")
        if len(message) < 2 or type(message[1]) is not int:
            _refuse("a message's second member must be its version or id")
        if self.info is None and message[1] < VERSION:
            _refuse(f"protocol version {message[1]} is unknown; this daemon speaks {VERSION}")
        return True

    def greet(self) -> None:
        info = self.message[2] if self.message[2:] and type(self.message[2]) is dict else {}
        self.info = tuple((key, info[key][:40]) for key in _INFO_KEYS if type(info.get(key)) is str)
        if self.sock.fileno() >= 0:
            self._greeted.add(self)

    def fail_open(self) -> bytes:
        return encode(["decision", self.message[1], "allow", 0, {}])

    def closed(self) -> None:
        self._greeted.discard(self)


def _refuse(reason: str) -> NoReturn:
    raise BadRequestError(reason, encode(["error", None, reason]))


class _Report(NamedTuple):
    id: int
    event: Event
    can_refuse: bool
    part: str | None = None
    throttles: frozenset[str] | None = None  # those that alone see the event


class WorkerSource:
    name = "workers"

    def __init__(self, engine: Engine) -> None:
        self.greeted: set[WorkerConnection] = set()
        self._engine = engine
        self._rules = b""
        self._parts: dict[str, Parts] = {}
        self.configure()

    def configure(self) -> None:
        """Take up the engine's rules, and send them to every worker if they have changed."""
        self._parts = parts_by_event(self._engine.ruleset)
        rules = encode(["rules", VERSION, rules_for_workers(self._engine.ruleset)])
        if rules != self._rules:
            self._rules = rules
            for connection in list(self.greeted):
                connection.push(rules)

    def connect(self) -> WorkerConnection:
        return WorkerConnection(self.greeted)

    async def answer(self, batch: list[WorkerConnection]) -> None:
        reporters, bills, others = [], [], []
        for connection in batch:
            try:
                report = (
                    self._read(connection.message) if connection.message[0] == "report" else None
                )
                if report and report.part != "look":
                    bills.append(self._plan(report))
                    reporters.append((connection, report))
                else:
                    others.append(connection)
            except ValueError as error:
                connection.reply(encode(["error", connection.message[1], str(error)]))
        decisions = await self._engine.decide(bills) if bills else []
        for (connection, report), bill, decision in zip(reporters, bills, decisions, strict=True):
            if decision is ALLOW and report.part != "instalment":
                connection.reply(connection.fail_open())
            else:
                connection.reply(self._verdict(report, bill, decision))
        for connection in others:
            try:
                connection.reply(await self._answer_other(connection))
            except ValueError as error:
                connection.reply(encode(["error", connection.message[1], str(error)]))

    def _read(self, message: list[Any]) -> _Report:
        if len(message) < 4:
            raise ValueError("a report needs an id, an event and can_refuse")
        report = _Report(message[1], checked_event(message[2]), bool(message[3]))
        match message[4:]:
            case [{"part": part}, *_]:
                parts = self._parts.get(report.event.get("event", ""), {})
                seen_by = parts.get("before" if part == "look" else str(part))
                if seen_by is None:
                    raise ValueError("this event has no such part")
                return report._replace(part=part, throttles=seen_by)
            case [{"without": list(names)}, *_]:
                seen_by = frozenset(self._engine.ruleset.throttles).difference(map(str, names))
                return report._replace(throttles=seen_by)
        return report

    def _plan(self, report: _Report) -> Bill:
        names, seen_by = self._engine.ruleset.throttles, report.throttles
        without = None if seen_by is None else names.keys() - seen_by
        return self._engine.plan(report.event, report.can_refuse, without=without)

    async def _look(self, report: _Report) -> bytes:
        """A command waits beforehand for a block and for bytes that are owed, not for its count."""
        planned = self._plan(report)
        paced = self._parts[report.event["event"]]["instalment"]
        bill = Bill(charge for charge in planned if charge.meter.name in paced)
        if bill:
            await self._engine.store.peek(bill)
        return self._verdict(report, bill, decide(planned.block, list(overages(bill))))

    def _verdict(self, report: _Report, bill: Bill, decision: Decision) -> bytes:
        details = {} if decision is ALLOW else decision.details()
        if report.part in ("look", "instalment") and (size := next_instalment(bill)):
            details["instalment"] = size
        if decision.message and "recipients" in report.event:
            details["exempt_recipients"] = exempt_recipients(self._engine, report.event, bill)
            refused = decision.action in REFUSALS
            charged = {c.meter.name for c in bill if c.meter.count_refused or not refused}
            if charged and details["exempt_recipients"]:
                details["charged"] = sorted(charged)
        return encode(["decision", report.id, decision.action.value, decision.delay_ms, details])

    async def _answer_other(self, connection: WorkerConnection) -> bytes:
        match connection.message:
            case ["hello", *_]:
                connection.greet()
                return self._rules
            case ["report", *_]:
                return await self._look(self._read(connection.message))
            case ["feedback", number, "ham" | "spam" as verdict, event, *_]:
                changed = await self._engine.feedback(checked_event(event), verdict == "spam")
                return encode(["done", number, changed])
        raise ValueError('a worker may send "report", or "feedback" with "ham" or "spam"')
