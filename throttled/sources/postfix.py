"""Postfix's policy requests as events, and decisions as its replies.

A request is its stage's event. While a message lasts it is `postfix_message` as well, for each
throttle and key that the message has not been charged to yet. Both go into one bill, so a request
that either refuses is charged to neither.
"""

import logging
from collections import defaultdict

from throttled.counting.charge import Charge
from throttled.engine.decision import ALLOW, Bill, Decision
from throttled.engine.engine import Engine
from throttled.rules.addresses import is_bounce
from throttled.rules.event import Event, text_of
from throttled.rules.known_events import POSTFIX_EVENTS, POSTFIX_MESSAGE, POSTFIX_STAGES
from throttled.rules.limits import REFUSALS, Limits
from throttled.rules.throttle import ALL_FIELDS
from throttled.rules.watches import needed_fields
from throttled.sources.policy_protocol import AttributeReader, PolicyConnection
from throttled.sources.postfix_header import HeaderTiming
from throttled.sources.postfix_message import MAX_RECIPIENTS, PASS, Message, Messages, Reply

log = logging.getLogger(__name__)

_OWN_ATTRIBUTES = (
    *("protocol_state", "instance", "sasl_username", "client_address", "client_port"),
    *("server_port", "sender", "recipient", "recipient_count"),
)
_WITH_INSTANCE = frozenset(("postfix_rcpt", "postfix_data", "postfix_end_of_message"))
_WITH_SENDER = frozenset(("postfix_mail", POSTFIX_MESSAGE, *_WITH_INSTANCE))
_MAX_LOST_REPLIES = 200
_MAX_NAME = 600


def add_derived_fields(event: Event, with_bounce: bool = True) -> None:
    """`user` and `remote_ip` have the same names for every source."""
    event.setdefault("user", event.get("sasl_username", ""))
    event.setdefault("remote_ip", event.get("client_address", ""))
    if with_bounce and "sender" in event and event["event"] in _WITH_SENDER:
        event.setdefault("bounce", "yes" if is_bounce(text_of(event["sender"])) else "no")


class PostfixConnection(PolicyConnection):
    """One smtpd process, which receives one message at a time."""

    def __init__(self, source: "PostfixSource") -> None:
        super().__init__(source.reader)
        self.message: Message | None = None
        self.message_charges: list[Charge[Limits]] = []
        self.step = ""  # names the request in hand within its message, if that has an instance
        self.last_reply: Reply | None = None
        self.asks_at_data = False
        self.port = ""
        self._source = source

    def take_request(self) -> bool:
        self.reader = self._source.reader
        return super().take_request()

    def reply_lost(self) -> None:
        if self.last_reply and not self.step:
            self._source.expect_again(self.raw, self.last_reply)

    def closed(self) -> None:
        self.turn_to(None)

    def turn_to(self, message: Message | None) -> None:
        if self.message and self.message.scores and not self.asks_at_data:
            self._source.header.missed_data(self.port)
        self.message = message


class PostfixSource:
    name = "postfix"

    def __init__(self, engine: Engine) -> None:
        self.requests: defaultdict[str, int] = defaultdict(int)  # by stage
        self.header = HeaderTiming()
        self._engine = engine
        self._messages = Messages()
        self._lost: dict[bytes, Reply] = {}
        self.configure()

    def configure(self) -> None:
        """Take up the engine's rules."""
        ruleset = self._engine.ruleset
        throttles = {route.throttle for name in POSTFIX_EVENTS for route in ruleset.routes(name)}
        fields = set(_OWN_ATTRIBUTES).union(*(needed_fields(ruleset, t) for t in throttles))
        self.reader = AttributeReader(None if ALL_FIELDS in fields else fields)
        self._wants_bounce = not fields.isdisjoint(("bounce", ALL_FIELDS))
        self._wants_messages = bool(ruleset.routes(POSTFIX_MESSAGE))
        self.header.configure(ruleset)

    def connect(self) -> PostfixConnection:
        return PostfixConnection(self)

    def expect_again(self, request: bytes, reply: Reply) -> None:
        """Without an instance, only a lost reply shows that the same request is a repeat."""
        if len(self._lost) >= _MAX_LOST_REPLIES:
            del self._lost[next(iter(self._lost))]
        self._lost[request] = reply

    async def answer(self, batch: list[PostfixConnection]) -> None:
        asking, bills = [], []
        for connection in batch:
            planned = self._plan(connection)
            if isinstance(planned, Bill):
                asking.append(connection)
                bills.append(planned)
            else:
                self._send(connection, planned)
        for connection, decision in zip(asking, await self._engine.decide(bills), strict=True):
            self._send(connection, self._carry_out(connection, decision))

    def _send(self, connection: PostfixConnection, reply: Reply) -> None:
        connection.last_reply = reply
        wait = min(max(reply.due - self._engine.clock(), 0), 60) if reply.due else 0
        connection.reply(reply.data, wait)

    def _plan(self, connection: PostfixConnection) -> Bill | Reply:
        """The request's bill, or its reply if that is settled already."""
        event: Event = connection.attributes
        connection.step, connection.last_reply = "", None
        state = event.get("protocol_state", "")
        stage = POSTFIX_STAGES.get(state) or POSTFIX_STAGES.get(state.strip().upper())
        if stage is None:
            log.warning('postfix: passing a request with the unknown protocol_state "%.40s"', state)
            return PASS
        event["event"] = stage
        event.pop("recipients", None)
        add_derived_fields(event, self._wants_bounce)
        if stage in _WITH_INSTANCE and event.get("instance"):
            repeat = self._continue_message(connection, event)
        else:
            repeat = self._lost.pop(connection.raw, None) if connection.requests == 1 else None
            self._begin_without_instance(connection, event)
        if repeat:
            return repeat
        self.requests[stage] += 1
        bill = self._engine.plan(event)
        if self._wants_messages and connection.message:
            return self._add_message_event(connection, connection.message, bill)
        return bill

    def _begin_without_instance(self, connection: PostfixConnection, event: Event) -> None:
        message = Message(_name_at_mail(event)) if event["event"] in _WITH_SENDER else None
        connection.turn_to(message)
        if message and event["event"] == "postfix_mail":
            self._messages.keep(message)

    def _continue_message(self, connection: PostfixConnection, event: Event) -> Reply | None:
        """Find the request's message, and the earlier reply if it is a repeat."""
        name = f"{event['instance']} {event['remote_ip']} {event['user']}"[:_MAX_NAME]
        message = before = connection.message
        if message is None or message.name != name:
            message = self._messages.find(name)
            if message is None and "postfix_mail" in self.requests:
                message = self._messages.take(_name_at_mail(event))
            message = message or Message(name)
            message.name = name
            if message is not before:
                connection.turn_to(message)
        stage, recipient = event["event"], event.get("recipient", "")
        connection.step = step = f"{stage} {event.get('recipient_count')} {recipient}"[:_MAX_NAME]
        if earlier := message.replies.get(step):
            # On the same connection, the first reply arrived, and with it the header.
            return PASS if message is before and earlier.data.startswith(b"action=PRE") else earlier
        if len(message.replies) < 2 * MAX_RECIPIENTS:
            self._messages.keep(message, step)
            message.replies[step] = PASS
        if stage != "postfix_rcpt" and message.recipients and not recipient:
            event["recipients"] = message.recipients
        return None

    def _add_message_event(
        self, connection: PostfixConnection, message: Message, bill: Bill
    ) -> Bill | Reply:
        offered = self._engine.plan({**connection.attributes, "event": POSTFIX_MESSAGE})
        refusal = message.refusal
        if refusal and any(charge.meter.name in refusal.refused_by for charge in offered):
            connection.message_charges = []
            return self._carry_out(connection, refusal)
        # A filter such as event=postfix_* matches both events, but this is only one request.
        billed = [charge.meter.name for charge in bill]
        connection.message_charges = [
            charge
            for charge in offered
            if charge.meter.name not in billed
            and (charge.meter.name, charge.key) not in message.charged
        ]
        bill += connection.message_charges
        bill.block = bill.block or offered.block
        return bill

    def _carry_out(self, connection: PostfixConnection, decision: Decision) -> Reply:
        event, message = connection.attributes, connection.message or Message("")
        stage = event["event"]
        if connection.message_charges:
            message.settle(connection.message_charges, decision)
            connection.message_charges = []
        if stage == "postfix_data":
            connection.asks_at_data = True
            self.header.saw_data(event.get("server_port", "")[:5])
        elif stage == "postfix_rcpt" and decision.action not in REFUSALS:
            recipient = event.get("recipient")
            if recipient and len(message.recipients) < MAX_RECIPIENTS:
                message.recipients.append(recipient[:_MAX_NAME])
        if decision is ALLOW and not message.scores:
            return PASS
        data = message.action_for(decision, self._may_prepend(connection, stage))
        reply = Reply(
            data, self._engine.clock() + decision.delay_ms / 1000 if decision.delay_ms else 0
        )
        if connection.step in message.replies:
            message.replies[connection.step] = reply
        return reply

    def _may_prepend(self, connection: PostfixConnection, stage: str) -> bool:
        connection.port = connection.attributes.get("server_port", "")[:5]
        if stage == "postfix_mail" or (stage == "postfix_rcpt" and connection.step):
            return not (connection.asks_at_data or self.header.waits_for_data(connection.port))
        return stage not in ("postfix_end_of_message", "postfix_vrfy", "postfix_etrn")


def _name_at_mail(event: Event) -> str:
    """A message has no instance yet at MAIL; its session and sender tie it to later requests."""
    parts = (event["remote_ip"], event.get("client_port"), event["user"], event.get("sender"))
    return " ".join(map(str, parts))[:_MAX_NAME]
