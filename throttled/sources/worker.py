"""The workers' side of the daemon (docs/protocol.md). It can report, and can list nothing."""

from typing import Any, NoReturn

import msgpack

from throttled.engine.engine import Engine
from throttled.engine.request import ALLOW, REFUSE, WAIT, Outcome, Request
from throttled.rules.event import checked_event
from throttled.rules.limits import Action
from throttled.rules.parts import Parts, parts_by_event
from throttled.rules.watches import rules_for_workers
from throttled.sockets import Listening
from throttled.sources.connection import BadRequestError, Connection
from throttled_client._wire import MAX_WORKER_FRAME, VERSION, ProtocolError, decode, encode

_INFO_KEYS = ("client", "service", "dovecot_version", "client_limit")
_PACKER = msgpack.Packer()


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
        return encode(["decision", self.message[1], "allow", 0, {}], _PACKER)

    def closed(self) -> None:
        self._greeted.discard(self)


def _refuse(reason: str) -> NoReturn:
    raise BadRequestError(reason, encode(["error", None, reason]))


def _decision(number: int, outcome: Outcome) -> bytes:
    details = outcome.details()
    if outcome.action is Action.ALLOW:
        del details["tags"], details["scores"]
    return encode(["decision", number, outcome.action.value, outcome.delay_ms, details])


class WorkerSource:
    name = "workers"

    def __init__(self, engine: Engine) -> None:
        self.greeted: set[WorkerConnection] = set()
        self._engine = engine
        self._rules = b""
        self._parts: dict[str, Parts] = {}
        self.configure()

    def configure(self, listening: Listening | None = None) -> None:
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
        reporters, requests, others = [], [], []
        for connection in batch:
            try:
                if connection.message[0] == "report":
                    requests.append(self._translate(connection.message))
                    reporters.append(connection)
                else:
                    others.append(connection)
            except ValueError as error:
                connection.reply(encode(["error", connection.message[1], str(error)]))
        for connection, outcome in zip(reporters, await self._engine.answer(requests), strict=True):
            if outcome is ALLOW:
                connection.reply(connection.fail_open())
            else:
                connection.reply(_decision(connection.message[1], outcome))
        for connection in others:
            try:
                connection.reply(await self._answer_other(connection))
            except ValueError as error:
                connection.reply(encode(["error", connection.message[1], str(error)]))

    def _translate(self, report: list[Any]) -> Request:
        if len(report) < 4:
            raise ValueError("a report needs an id, an event and can_refuse")
        request = Request(checked_event(report[2]), REFUSE if report[3] else WAIT)
        if len(report) == 4:
            return request
        match report[4]:
            case {"part": part}:
                parts = self._parts.get(request.event.get("event", ""), {})
                request.look = part == "look"
                request.throttles = parts.get("before" if request.look else str(part))
                if request.throttles is None:
                    raise ValueError("this event has no such part")
                if part in ("look", "instalment"):
                    request.paced_by = parts["instalment"]
            case {"without": list(names)}:
                request.throttles = self._engine.ruleset.throttles.keys() - map(str, names)
        return request

    async def _answer_other(self, connection: WorkerConnection) -> bytes:
        match connection.message:
            case ["hello", *_]:
                connection.greet()
                return self._rules
            case ["feedback", number, "ham" | "spam" as verdict, event, *_]:
                changed = await self._engine.feedback(checked_event(event), verdict == "spam")
                return encode(["done", number, changed])
        raise ValueError('a worker may send "report", or "feedback" with "ham" or "spam"')
