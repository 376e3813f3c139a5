"""Mail from sendmail as the engine's requests, and its outcomes as a milter's verdicts."""

import logging
import re

from throttled.engine.engine import Engine
from throttled.engine.request import HOLD, Request, Session
from throttled.hold_queue import is_queue_id
from throttled.rules.addresses import is_bounce
from throttled.rules.event import Event
from throttled.rules.known_events import SENDMAIL_MESSAGE
from throttled.rules.limits import HOLDS
from throttled.rules.throttle import ALL_FIELDS
from throttled.sockets import Listening
from throttled.sources.accounts import Accounts
from throttled.sources.connection import Connection
from throttled.sources.milter_protocol import UID_HEADER, MilterReader, Submission, verdict
from throttled.sources.postfix_header import symbols_text

log = logging.getLogger(__name__)

_UID_AND_QUEUE_ID = re.compile(r"([0-9]{1,10})\s+(\S+)")


def sendmail_event(sender: str, recipients: list[str], recipient_count: int) -> Event:
    return {
        "event": SENDMAIL_MESSAGE,
        "sender": sender,
        "bounce": "yes" if is_bounce(sender) else "no",
        "recipients": recipients,
        "recipient_count": recipient_count,
    }


class MilterConnection(Connection, Session):
    """One cleanup process."""

    def __init__(self, measures_size: bool) -> None:
        self.due: bytes | Submission = b""
        self._reader = MilterReader(measures_size)

    def take_request(self) -> bool:
        due, used = self._reader.read(self.inbox)
        self.inbox, self.due = self.inbox[used:], due or b""
        return due is not None

    def fail_open(self) -> bytes:
        return self.due if isinstance(self.due, bytes) else verdict(self.due)

    def queue_id(self) -> str | None:
        queue_id = self.due.queue_id if isinstance(self.due, Submission) else None
        return queue_id if is_queue_id(queue_id) and self.is_local() else None


class SendmailSource:
    name = "sendmail"

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._accounts = Accounts()
        self._measures_size = False

    def configure(self, listening: Listening) -> None:
        routes = self._engine.ruleset.routes(SENDMAIL_MESSAGE)
        self._measures_size = any({"size", ALL_FIELDS} & r.throttle.fields() for r in routes)

    def connect(self) -> MilterConnection:
        return MilterConnection(self._measures_size)

    async def answer(self, batch: list[MilterConnection]) -> None:
        asking, requests = [], []
        for connection in batch:
            if isinstance(message := connection.due, bytes):
                connection.reply(message)
            elif connection.queue_id():
                asking.append((connection, message))
                requests.append(Request(await self._event(message), HOLD, session=connection))
            else:
                log.warning("sendmail: passing a message that has no ID in this host's queue")
                connection.reply(verdict(message))
        outcomes = await self._engine.answer(requests) if requests else []
        for (connection, message), outcome in zip(asking, outcomes, strict=True):
            hold = outcome.message or "" if outcome.action in HOLDS else None
            saved = None if hold is None else self._engine.held.journal.saved
            connection.reply(verdict(message, hold, symbols_text(outcome.scores)), once=saved)

    async def _event(self, message: Submission) -> Event:
        event = sendmail_event(message.sender, message.recipients, message.recipient_count)
        if self._measures_size:
            event["size"] = message.size
        found = _UID_AND_QUEUE_ID.fullmatch(message.uid_header or "")
        if found and found[2] == message.queue_id and int(found[1]) < 2**32:
            event["uid"] = int(found[1])
            event["user"] = await self._accounts.name_of(int(found[1]))
        # Postfix's own bounces, which a site may send through its milters, have no account.
        elif message.sender:
            has = f"no {UID_HEADER} header"
            if message.uid_header is not None:
                has = f"an {UID_HEADER} header with another queue ID"
            log.warning(
                "sendmail: %s has %s, so it has no user; `throttlectl doctor` says what is missing",
                *(message.queue_id, has),
            )
        return event
