"""Postfix's policy requests as the engine's requests, and its outcomes as Postfix's replies."""

import logging
from collections import defaultdict

from throttled.engine.engine import Engine
from throttled.engine.request import ALLOW, SMTP, Outcome, Request, Session
from throttled.hold_queue import is_queue_id
from throttled.rules.addresses import is_bounce
from throttled.rules.event import Event, text_of
from throttled.rules.filter_match import comparisons
from throttled.rules.known_events import (
    MESSAGE_STAGES,
    POSTFIX_EVENTS,
    POSTFIX_MESSAGE,
    POSTFIX_STAGES,
    STAGES_WITH_QUEUE_ID,
)
from throttled.rules.limits import HOLDS
from throttled.rules.throttle import ALL_FIELDS
from throttled.rules.watches import needed_fields
from throttled.sockets import Listening
from throttled.sources.exim import EximSession
from throttled.sources.policy_protocol import (
    DUNNO,
    AttributeReader,
    PolicyConnection,
    format_reply,
)
from throttled.sources.postfix_header import HeaderTiming, symbols_text

log = logging.getLogger(__name__)

_OWN_ATTRIBUTES = (
    *("protocol_state", "instance", "queue_id", "sasl_username", "client_address"),
    *("recipient", "recipient_count", "mail_server"),
)
# A message has no instance yet at MAIL. With the client's address and user, these name it.
_NAME_AT_MAIL = ("client_port", "sender")
_WITH_SENDER = frozenset((POSTFIX_MESSAGE, *MESSAGE_STAGES))
_MAX_LOST_REPLIES = 200
_MAX_NAME = 600


def postfix_request(
    event: Event, session: Session | None = None, reads: frozenset[str] | None = None
) -> Request:
    """For one of Postfix's events. `reads` spares the work for fields that no rule looks at."""
    stage = event["event"]
    # These two have the same names for every source.
    user = event.setdefault("user", event.get("sasl_username", ""))
    address = event.setdefault("remote_ip", event.get("client_address", ""))
    if reads is None or reads:
        _add_and_tidy(event, reads)
    if stage != "postfix_mail":
        instance = event.get("instance")
        name = f"{instance} {address} {user}"[:_MAX_NAME] if instance else ""
        request = Request(event, SMTP, name, session)
        if "client_port" in event:
            request.began_as = _name_at_mail(event)
        return request
    return Request(event, SMTP, _name_at_mail(event) if "client_port" in event else "", session)


def _add_and_tidy(event: Event, reads: frozenset[str] | None) -> None:
    for field in ("sender", "recipient"):
        # Postfix delivers "ann@example.org." without the dot, so filters must not see it.
        if type(address := event.get(field)) is str and address[-1:] == ".":
            event[field] = address[:-1]
    if (
        (reads is None or "bounce" in reads)
        and "sender" in event
        and event["event"] in _WITH_SENDER
    ):
        event.setdefault("bounce", "yes" if is_bounce(text_of(event["sender"])) else "no")


def _is_from_exim(event: Event) -> bool:
    return event.get("mail_server") == "exim"


def _name_at_mail(event: Event) -> str:
    names = ("remote_ip", "user", *_NAME_AT_MAIL)
    return " ".join(text_of(event.get(name)) for name in names)[:_MAX_NAME]


def reply_for(outcome: Outcome, can_tag_and_hold: bool = False) -> bytes:
    if outcome.smtp_status:
        return format_reply(outcome.smtp_status, outcome.message or "")
    hold = format_reply("HOLD", outcome.message or "") if outcome.action in HOLDS else b""
    if outcome.header:
        header = format_reply("PREPEND X-Throttle:", symbols_text(outcome.header))
        return hold[:-1] + header if can_tag_and_hold else header
    return hold or DUNNO


class PostfixConnection(PolicyConnection, Session):
    """One smtpd process."""

    def __init__(self, source: "PostfixSource") -> None:
        super().__init__(source.reader)
        self.request: Request | None = None
        self.message = None
        self.asks_at_data = False
        self._port = ""
        self._source = source

    def reply_lost(self) -> None:
        if self.request and not self.attributes.get("instance"):
            self._source.expect_again(self.raw, self.request)

    def closed(self) -> None:
        self._source.engine.end_session(self)

    def can_tag(self) -> bool:
        stage = self.attributes["event"]
        if stage == "postfix_mail" or (stage == "postfix_rcpt" and self.attributes.get("instance")):
            return not (self.asks_at_data or self._source.header.waits_for_data(self.port()))
        return stage != "postfix_end_of_message"

    def will_ask_again(self) -> bool:
        return self._source.header.asks_at_end(self.client())

    def queue_id(self) -> str | None:
        # Postfix always sends the attribute, if only empty.
        queue_id = self.attributes.get("queue_id")
        return queue_id if (queue_id == "" or is_queue_id(queue_id)) and self.is_local() else None

    def has_asked_late(self) -> bool:
        return not STAGES_WITH_QUEUE_ID.isdisjoint(self._source.requests)

    def missed_tags(self) -> None:
        if not self.asks_at_data:
            self._source.header.missed_data(self._port)

    def port(self) -> str:
        self._port = self.attribute("server_port")[:5]
        return self._port

    def client(self) -> str:
        """Who sends the message in hand, and to which of the mail server's services."""
        names = ("server_address", "server_port", "client_address", "sasl_username")
        return " ".join((self.peer, *map(self.attribute, names)))[:_MAX_NAME]


class PostfixSource:
    name = "postfix"

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.requests: defaultdict[str, int] = defaultdict(int)  # by stage
        self.header = HeaderTiming()
        self.reader = AttributeReader(None)
        # The address and port of each session in which the daemon is mailing its own alerts.
        self.own_sessions: set[tuple[str, str]] = set()
        self._lost: dict[bytes, Request] = {}
        self.configure()

    def configure(self, listening: Listening | None = None) -> None:
        ruleset = self.engine.ruleset
        throttles = {route.throttle for name in POSTFIX_EVENTS for route in ruleset.routes(name)}
        fields = set(_OWN_ATTRIBUTES).union(*(needed_fields(ruleset, t) for t in throttles))
        filtered = {term.field for t in throttles for term in comparisons(t.filter.tree)}
        reads = (fields & {"bounce"}) | (filtered & {"sender", "recipient", "recipients"})
        self._reads = None if ALL_FIELDS in fields else frozenset(reads)
        if "bounce" in fields:
            fields.add("sender")
        if "postfix_mail" in self.requests:
            fields.update(_NAME_AT_MAIL)
        self.reader.want(None if ALL_FIELDS in fields else fields)
        self.header.configure(ruleset)

    def connect(self) -> PostfixConnection:
        return PostfixConnection(self)

    def expect_again(self, raw: bytes, request: Request) -> None:
        """Without an instance, only a lost reply shows that the same request is a repeat."""
        if len(self._lost) >= _MAX_LOST_REPLIES:
            del self._lost[next(iter(self._lost))]
        self._lost[raw] = request

    async def answer(self, batch: list[PostfixConnection]) -> None:
        asking, requests = [], []
        for connection in batch:
            connection.request = request = self._translate(connection)
            if request:
                asking.append(connection)
                requests.append(request)
            else:
                connection.reply(DUNNO)
        for connection, outcome in zip(asking, await self.engine.answer(requests), strict=True):
            if outcome is ALLOW:
                connection.reply(DUNNO)
            else:
                saved = self.engine.held.journal.saved if outcome.action in HOLDS else None
                reply = reply_for(outcome, _is_from_exim(connection.attributes))
                connection.reply(reply, outcome.delay_ms / 1000, saved)

    def _translate(self, connection: PostfixConnection) -> Request | None:
        event: Event = connection.attributes
        state = event.get("protocol_state", "")
        stage = POSTFIX_STAGES.get(state) or POSTFIX_STAGES.get(state.strip().upper())
        if stage is None:
            log.warning('postfix: passing a request with the unknown protocol_state "%.40s"', state)
            return None
        if self.own_sessions and self._is_own_session(connection):
            return None
        event["event"] = stage
        if (
            self._lost
            and connection.requests == 1
            and (lost := self._lost.pop(connection.raw, None))
        ):
            lost.session = connection
            return lost
        if "recipients" in event:
            del event["recipients"]
        self.requests[stage] += 1
        if "mail_server" in event and _is_from_exim(event):
            return postfix_request(event, EximSession(stage), self._reads)
        if stage != "postfix_rcpt":
            self._learn_hook(connection, stage)
        return postfix_request(event, connection, self._reads)

    def _is_own_session(self, connection: PostfixConnection) -> bool:
        client = connection.attribute("client_address"), connection.attribute("client_port")
        return client in self.own_sessions

    def _learn_hook(self, connection: PostfixConnection, stage: str) -> None:
        if stage == "postfix_data":
            connection.asks_at_data = True
            self.header.saw_data(connection.port())
        elif stage == "postfix_end_of_message" and self.header.has_symbols:
            self.header.saw_end(connection.client(), connection)
        elif stage == "postfix_mail":
            connection.attributes.update({n: connection.attribute(n) for n in _NAME_AT_MAIL})
            if self.requests[stage] == 1:
                self.configure()
