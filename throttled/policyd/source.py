"""Postfix's requests, and policyd-rate-limit's replies to them.

Postfix sends a request again when its connection breaks. But equal requests are not always resent
ones: a client may name a recipient twice. So only a request whose reply was lost is remembered, and
it stands for one equal request.
"""

import hashlib
import logging
from collections import OrderedDict

import trio

from throttled.logs import log_fields
from throttled.policyd.counter import Counter, Request
from throttled.sources.policy_protocol import DUNNO, AttributeReader, PolicyConnection, format_reply

log = logging.getLogger(__name__)

REJECT = format_reply("REJECT", "sending limit exceeded")
# Postfix waits 100 s for a reply.
RESEND_SECONDS = 120
_MAX_LOST_REPLIES = 1000


class PolicydConnection(PolicyConnection):
    def __init__(self, source: "PolicydSource") -> None:
        super().__init__(source.reader)
        self.request: Request | None = None
        self._source = source
        self._remembered = False

    def take_request(self) -> bool:
        if not super().take_request():
            return False
        login = self.attributes.get("sasl_username", "").strip()
        self.request = self._source.request_for(self.raw, login) if login else None
        self._remembered = False
        # After a pause of the daemon, the resent request is read before this connection's end.
        self.reply_lost()
        return True

    def reply_lost(self) -> None:
        if self.request and not self._remembered and self._peer_is_gone():
            self._remembered = True
            self._source.expect_again(self.raw, self.request)

    def _peer_is_gone(self) -> bool:
        """A peer that has only shut its sending side, as nc does, will still read the reply."""
        try:
            self.sock.send(b"")
        except OSError as error:
            return isinstance(error, ConnectionError)
        return False


class PolicydSource:
    name = "policyd"

    def __init__(self, counter: Counter) -> None:
        self.reader = AttributeReader(["sasl_username"])
        self._counter = counter
        self._unanswered: OrderedDict[bytes, Request] = OrderedDict()

    def connect(self) -> PolicydConnection:
        return PolicydConnection(self)

    def request_for(self, raw: bytes, login: str) -> Request:
        earlier = self._unanswered.pop(_digest(raw), None) if self._unanswered else None
        if earlier and trio.current_time() - earlier.arrived < RESEND_SECONDS:
            return earlier
        return self._counter.submit(login)

    def expect_again(self, raw: bytes, request: Request) -> None:
        self._unanswered[_digest(raw)] = request
        if len(self._unanswered) > _MAX_LOST_REPLIES:
            self._unanswered.popitem(last=False)

    async def answer(self, batch: list[PolicydConnection]) -> None:
        async with trio.open_nursery() as nursery:
            for connection in batch:
                if connection.request:
                    nursery.start_soon(self._answer, connection, connection.request)
                else:
                    connection.reply(DUNNO)

    async def _answer(self, connection: PolicydConnection, request: Request) -> None:
        try:
            await self._counter.wait(request)
        finally:
            # Also at shutdown: Postfix would defer the mail if it got no reply.
            connection.reply(REJECT if request.refused else DUNNO)
        level, what = (logging.INFO, "refused") if request.refused else (logging.DEBUG, "passed")
        log_fields(log, level, what, {"user": request.login[:256]})


def _digest(raw: bytes) -> bytes:
    return hashlib.sha256(raw).digest()
