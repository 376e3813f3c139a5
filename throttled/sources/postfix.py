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
from throttled.rules.filter_match import comparisons
from throttled.rules.known_events import POSTFIX_EVENTS, POSTFIX_MESSAGE, POSTFIX_STAGES
from throttled.rules.limits import MAX_DELAY, REFUSALS, Limits
from throttled.rules.postfix_hooks import message_stages
from throttled.rules.throttle import ALL_FIELDS
from throttled.rules.watches import needed_fields
from throttled.sources.policy_protocol import AttributeReader, PolicyConnection
from throttled.sources.postfix_header import HeaderTiming
from throttled.sources.postfix_message import MAX_STEPS, PASS, Message, Messages, Reply

log = logging.getLogger(__name__)

_OWN_ATTRIBUTES = (
    "protocol_state",
    "instance",
    "sasl_username",
    "client_address",
    "recipient",
    "recipient_count",
)
_WITH_INSTANCE = frozenset(("postfix_rcpt", "postfix_data", "postfix_end_of_message"))
_WITH_SENDER = frozenset(("postfix_mail", POSTFIX_MESSAGE, *_WITH_INSTANCE))
_MAX_LOST_REPLIES = 200
_MAX_NAME = 600
_OTHER_CONTEXT = "\ncontext "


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
        self.standing_refusal: Decision | None = None  # of the message, if it covers this request
        self.step = ""  # names the request in hand within its message, if that has an instance
        self.last_reply: Reply | None = None
        self.asks_at_data = False
        self.port = ""
        self._source = source

    def reply_lost(self) -> None:
        if self.last_reply and not self.step:
            self._source.expect_again(self.raw, self.last_reply)

    def closed(self) -> None:
        self.turn_to(None)

    def note_port(self) -> str:
        self.port = self.attribute("server_port")[:5]
        return self.port

    def turn_to(self, message: Message | None) -> None:
        before, self.message = self.message, message
        if before and message:
            self._source.messages.leave(before)
        if before and before.scores and not self.asks_at_data:
            self._source.header.missed_data(self.port)


class PostfixSource:
    name = "postfix"

    def __init__(self, engine: Engine) -> None:
        self.requests: defaultdict[str, int] = defaultdict(int)  # by stage
        self.header = HeaderTiming()
        self.reader = AttributeReader(None)
        self._engine = engine
        self.messages = Messages()
        self._lost: dict[bytes, Reply] = {}
        self.configure()

    def configure(self) -> None:
        """Take up the engine's rules."""
        ruleset = self._engine.ruleset
        throttles = {route.throttle for name in POSTFIX_EVENTS for route in ruleset.routes(name)}
        fields = set(_OWN_ATTRIBUTES).union(*(needed_fields(ruleset, t) for t in throttles))
        self._wants_bounce = not fields.isdisjoint(("bounce", ALL_FIELDS))
        if self._wants_bounce:
            fields.add("sender")
        self.reader.want(None if ALL_FIELDS in fields else fields)
        filtered = {term.field for t in throttles for term in comparisons(t.filter.tree)}
        if "recipients" in filtered:
            filtered.add("recipient")
        self._addresses = [field for field in ("sender", "recipient") if field in filtered]
        self._by_context = {t.name for t in throttles if "policy_context" in t.fields()}
        stages = {
            route.throttle.name: message_stages(route.throttle)
            for route in ruleset.routes(POSTFIX_MESSAGE)
        }
        self._counts_messages = bool(stages)
        self._too_early_for = {
            stage: {name for name in stages if stage not in stages[name]} for stage in _WITH_SENDER
        }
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
        data, due, _ = reply
        connection.reply(data, min(max(due - self._engine.clock(), 0), MAX_DELAY) if due else 0)

    def _plan(self, connection: PostfixConnection) -> Bill | Reply:
        """The request's bill, or its reply if that is settled already."""
        event: Event = connection.attributes
        connection.step, connection.last_reply, connection.standing_refusal = "", None, None
        state = event.get("protocol_state", "")
        stage = POSTFIX_STAGES.get(state) or POSTFIX_STAGES.get(state.strip().upper())
        if stage is None:
            log.warning('postfix: passing a request with the unknown protocol_state "%.40s"', state)
            return PASS
        event["event"] = stage
        if "recipients" in event:
            del event["recipients"]
        for field in self._addresses:
            # Postfix delivers "ann@example.org." without the dot, so filters must not see it.
            if event.get(field, "")[-1:] == ".":
                event[field] = event[field][:-1]
        add_derived_fields(event, self._wants_bounce)
        if stage in _WITH_INSTANCE and event.get("instance"):
            repeat = self._continue_message(connection, event)
        else:
            repeat = self._lost.pop(connection.raw, None) if connection.requests == 1 else None
            self._begin_without_instance(connection, stage, is_repeat=repeat is not None)
        if repeat:
            return repeat
        self.requests[stage] += 1
        bill = self._engine.plan(event)
        if self._counts_messages and connection.message:
            self._add_message_event(connection, connection.message, bill)
        if self._by_context and connection.step.startswith(_OTHER_CONTEXT):
            bill[:] = [
                charge
                for charge in bill
                if charge.meter.name in self._by_context or charge in connection.message_charges
            ]
        return bill

    def _begin_without_instance(
        self, connection: PostfixConnection, stage: str, is_repeat: bool
    ) -> None:
        message = Message(_name_at_mail(connection)) if stage in _WITH_SENDER else None
        if message and is_repeat:
            message = self.messages.find(message.name) or message
        connection.turn_to(message)
        if message and stage == "postfix_mail":
            self.messages.keep(message)

    def _continue_message(self, connection: PostfixConnection, event: Event) -> Reply | None:
        """Find the request's message, and the earlier reply if it is a repeat."""
        name = f"{event['instance']} {event['remote_ip']} {event['user']}"[:_MAX_NAME]
        message = before = connection.message
        if message is None or message.name != name:
            message = self.messages.find(name)
            if message is None and "postfix_mail" in self.requests:
                message = self.messages.take(_name_at_mail(connection))
            if message is None:
                message = Message(name)
            else:
                message.name = name
            if message is not before:
                connection.turn_to(message)
        recipient = event.get("recipient")
        if recipient and event["event"] == "postfix_rcpt":
            step = recipient[:_MAX_NAME]
        else:
            step = f"\n{event['event']} {event.get('recipient_count')}"[:_MAX_NAME]
            if not recipient and (recipients := message.recipients()):
                event["recipients"] = recipients
        replies = message.replies
        if self._by_context:
            # A second hook at one stage is news only to the throttles that tell hooks apart.
            in_context = f"{_OTHER_CONTEXT}{event.get('policy_context')} {step}"[:_MAX_NAME]
            if message.first_context(step, in_context) != in_context:
                step = in_context
        connection.step = step
        if step in replies:
            return message.repeat(step, on_same_connection=message is before)
        if len(replies) < MAX_STEPS:
            self.messages.keep(message, step)
            replies[step] = PASS
        return None

    def _add_message_event(
        self, connection: PostfixConnection, message: Message, bill: Bill
    ) -> None:
        event = connection.attributes
        offered = self._engine.plan(
            {**event, "event": POSTFIX_MESSAGE}, without=self._too_early_for[event["event"]]
        )
        refusal = message.refusal
        if refusal and any(charge.meter.name in refusal.refused_by for charge in offered):
            connection.standing_refusal = refusal
            bill[:] = [charge for charge in bill if charge.meter.count_refused]
            offered[:] = [charge for charge in offered if charge.meter.count_refused]
        bill.block = bill.block or offered.block
        if bill.block:
            # A blocked request is never weighed, so the message has nothing to settle.
            offered.clear()
        # A filter such as event=postfix_* matches both events, but this is only one request.
        billed = [charge.meter.name for charge in bill]
        connection.message_charges = [
            charge
            for charge in offered
            if charge.meter.name not in billed
            and (charge.meter.name, charge.key) not in message.charged
        ]
        bill += connection.message_charges

    def _carry_out(self, connection: PostfixConnection, decision: Decision) -> Reply:
        stage, message = connection.attributes["event"], connection.message or Message("")
        decision = connection.standing_refusal or decision
        if connection.message_charges:
            message.settle(connection.message_charges, decision)
            connection.message_charges = []
        if stage == "postfix_data":
            connection.asks_at_data = True
            self.header.saw_data(connection.note_port())
        if decision is ALLOW and not message.scores and not message.hold:
            return PASS
        data = message.action_for(decision, self._may_prepend(connection, stage))
        due = self._engine.clock() + decision.delay_ms / 1000 if decision.delay_ms else 0
        reply = Reply(data, due, decision.action in REFUSALS)
        if connection.step in message.replies:
            message.replies[connection.step] = reply
        return reply

    def _may_prepend(self, connection: PostfixConnection, stage: str) -> bool:
        if stage == "postfix_mail" or (stage == "postfix_rcpt" and connection.step):
            port = connection.note_port()
            return not (connection.asks_at_data or self.header.waits_for_data(port))
        return stage not in ("postfix_end_of_message", "postfix_vrfy", "postfix_etrn")


def _name_at_mail(connection: PostfixConnection) -> str:
    """A message has no instance yet at MAIL; its session and sender tie it to later requests."""
    names = ("client_address", "client_port", "sasl_username", "sender")
    return " ".join(map(connection.attribute, names))[:_MAX_NAME]
