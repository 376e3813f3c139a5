"""Joins the lines of each message into what Postfix would have asked about it. No I/O.

- A message begins with smtpd's `client=` or pickup's `uid=`. Bounces and forwards have neither.
- Its recipients are those of its deliveries, each once, as the client gave them.
- What comes back from a content filter is a copy, and is left out.
- What throttled itself refused is left out: it was never sent, or it comes again.
"""

import math
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from throttled.replay import postfix_lines as lines
from throttled.replay.postfix_lines import unquoted

MAX_OPEN = 200_000
MAX_RECIPIENTS = 10_000
# How long a message may go without a line: while it is received, and in the queue.
_RECEIVING_SECONDS = 3600
_QUEUED_SECONDS = 7 * 86400
# A filter reports a copy's queue ID after the copy has come in, and perhaps gone out.
_LINGER_SECONDS = 300
_MAX_LINGERING = 20_000
_MAX_NAMESAKES = 32
_MAX_RELAYS = 10
_LOOPBACK, _PIPE = "loopback", "pipe"
_AFTER_RCPT = ("DATA", "BDAT", "END-OF-MESSAGE")


class Entry(NamedTuple):
    """One of Postfix's lines about a message."""

    at: float
    host: str
    process: str  # its program and PID, as in "smtpd 123"
    queue_id: str
    text: str


class Arrival(NamedTuple):
    """A message as it came in."""

    at: float
    number: int
    queue_id: str
    client: dict[str, str]  # the fields of a policy request; empty for pickup
    uid: int | None
    sender: str | None
    recipients: list[str]
    unnamed: int  # further recipients, whose addresses the log does not have
    size: int | None
    has_data: bool


class _Message:
    """What is known of one so far."""

    uid: int | None = None
    sender: str | None = None
    size: int | None = None
    count = 0  # of recipients, after aliases
    message_id = ""
    has_data = is_left_out = is_proxied = False
    # The messages with its Message-ID that were on their way out when it came in.
    namesakes: Sequence["_Message"] = ()
    relays: tuple[tuple[str, str], ...] = ()  # where each is, and its name and port

    def __init__(self, entry: Entry, number: int, client: dict[str, str]) -> None:
        self.at = self.seen_at = entry.at
        self.number = number
        self.queue_id = entry.queue_id
        self.client = client
        self.deliveries: dict[tuple[str, str], None] = {}  # as given, and as rewritten

    @property
    def comes_from(self) -> str | None:
        """As it would be the place of another's relay. No filter logs in."""
        if "sasl_username" in self.client:
            return None
        return _place(self.client["client_address"]) if self.client else _PIPE

    def is_copy_of(self, other: "_Message") -> bool:
        """A list or a redirect also keeps the Message-ID, but has other recipients."""
        # A filter adds a header, and does not get its own copy again.
        filters = {place for place, name in other.relays if (place, name) not in self.relays}
        if self.comes_from not in filters or self.size == other.size:
            return False
        given = {given for given, _ in self.deliveries}
        return not given or any(not given.isdisjoint(pair) for pair in other.deliveries)

    def arrival(self) -> Arrival:
        if self.uid is None:
            sender = self.sender and unquoted(self.sender)
            spelt = (unquoted(given) for given, _ in self.deliveries)
        else:
            # A milter is told of an address in quotes, and with the domain that Postfix adds.
            sender = self.sender
            spelt = (
                to if to.rpartition("@")[0] == given else given.removesuffix(".")
                for given, to in self.deliveries
            )
        recipients = list(dict.fromkeys(spelt))
        # Postfix gives a queue ID only once it has accepted a recipient.
        unnamed = max(min(self.count, MAX_RECIPIENTS) - len(self.deliveries), int(not recipients))
        return Arrival(
            *(self.at, self.number, self.queue_id, self.client, self.uid, sender),
            *(recipients, unnamed, self.size, self.has_data),
        )


def _place(address: str) -> str:
    return (
        _LOOPBACK if address.startswith(("127.", "private/", "/")) or address == "::1" else address
    )


class Arrivals:
    """Owns the messages that are still open at the log's present, and counts what it leaves out."""

    def __init__(self, own_refusals: Sequence[str]) -> None:
        """`own_refusals` are texts by which a refusal is known to be throttled's."""
        self.first_at: float | None = None
        self.last_at: float | None = None
        self.copies = self.refusals = self.not_understood = 0
        self.first_not_understood: str | None = None
        self._own_refusals = own_refusals
        self._number = 0
        self._open: OrderedDict[tuple[str, str], _Message] = OrderedDict()
        self._closed: deque[_Message] = deque()
        self._by_queue_id: dict[str, _Message] = {}  # open or closed, of any host
        self._by_message_id: dict[str, OrderedDict[_Message, None]] = {}
        self._anonymous: deque[_Message] = deque(maxlen=100)

    def join(self, entries: Iterable[Entry]) -> Iterator[Arrival]:
        """The entries are in the order of time. The arrivals are in no order."""
        sweep_at, closed = 0.0, self._closed
        for entry in entries:
            self.first_at, self.last_at = self.first_at or entry.at, entry.at
            if entry.at >= sweep_at:
                self._close_silent(entry.at)
                sweep_at = entry.at + _RECEIVING_SECONDS
            if not self._read(entry):
                self.not_understood += 1
                self.first_not_understood = self.first_not_understood or ": ".join(entry[-2:])
            while closed and (
                closed[0].seen_at < entry.at - _LINGER_SECONDS or len(closed) > _MAX_LINGERING
            ):
                yield from self._finish(closed.popleft())
        self._close_silent(math.inf)
        while closed:
            yield from self._finish(closed.popleft())

    def _read(self, entry: Entry) -> bool:
        """False for a line that should tell something, but is malformed."""
        text = entry.text
        # Before a proxy filter a message has no queue ID, and is known by its smtpd.
        name = entry.host, entry.process if entry.queue_id == "NOQUEUE" else entry.queue_id
        if text.startswith("client="):
            return self._begin_smtp(name, entry)
        if text.startswith("uid="):
            return self._begin_pickup(name, entry)
        if message := self._open.get(name):
            message.seen_at = entry.at
        if text.startswith("to="):
            return self._note_delivery(message, entry)
        if text.startswith("from="):
            return self._note_active(message, text)
        if text.startswith("removed"):
            self._close(name)
        elif text.startswith("message-id="):
            if message:
                message.has_data, message.message_id = True, text.partition("=")[2].strip("<>")
                message.namesakes = self._namesakes(message.message_id)
        elif action := lines.ACTION.match(text):
            self._note_action(name, message, text, *action.groups())
        return True

    def _namesakes(self, message_id: str) -> tuple[_Message, ...]:
        """A filter takes the oldest part of a newsletter first, unless those are stuck."""
        if not (found := self._by_message_id.get(message_id)):
            return ()
        oldest, newest = (islice(each, _MAX_NAMESAKES) for each in (found, reversed(found)))
        return tuple({*oldest, *newest})

    def _begin(self, name: tuple[str, str], entry: Entry, client: dict[str, str]) -> _Message:
        # Postfix uses a short queue ID again.
        self._close(name)
        if len(self._open) >= MAX_OPEN:
            self._close(next(iter(self._open)))
        self._number += 1
        message = _Message(entry, self._number, client)
        self._open[name] = self._by_queue_id[entry.queue_id] = message
        return message

    def _begin_smtp(self, name: tuple[str, str], entry: Entry) -> bool:
        if not (match := lines.CLIENT.match(entry.text)):
            return False
        # Only smtpd asks a policy server.
        if entry.process.startswith("qmqpd "):
            return True
        *values, original = match.groups()
        names = ("client_name", "client_address", "sasl_method", "sasl_username", "sasl_sender")
        client = {n: value for n, value in zip(names, values, strict=True) if value is not None}
        is_copy = original != entry.queue_id and original in self._by_queue_id
        message = self._begin(name, entry, client)
        if is_copy:
            self._leave_out_copy(message)
        elif entry.queue_id != "NOQUEUE" and message.comes_from == _LOOPBACK:
            self._anonymous.append(message)
        return True

    def _begin_pickup(self, name: tuple[str, str], entry: Entry) -> bool:
        if not (match := lines.PICKUP.match(entry.text)):
            return False
        if not match[3]:
            message = self._begin(name, entry, {})
            message.uid, message.sender = int(match[1]), match[2]
        elif requeued := self._open.pop((entry.host, match[3]), None):
            self._close(name)
            self._open[name], requeued.seen_at = requeued, entry.at
        return True

    def _note_active(self, message: _Message | None, text: str) -> bool:
        if not (match := lines.ACTIVE.match(text)):
            return bool(lines.EXPIRED.match(text))
        if message and message.size is None:
            message.size, message.count, message.has_data = int(match[2]), int(match[3]), True
            # pickup logs "root", where a milter is told of "root@example.org".
            if message.sender is None or message.uid is not None:
                message.sender = match[1]
            if message.message_id:
                self._by_message_id.setdefault(message.message_id, OrderedDict())[message] = None
        return True

    def _note_delivery(self, message: _Message | None, entry: Entry) -> bool:
        if not (match := lines.DELIVERY.match(entry.text)):
            return False
        to, given, name, address, result = match.groups()
        if queued := lines.QUEUED_AS.search(result):
            copy = self._by_queue_id.get(queued[1])
            if copy and copy.comes_from and (not message or copy.number > message.number):
                self._leave_out_copy(copy)
        if message:
            message.has_data = True
            if len(message.deliveries) < MAX_RECIPIENTS:
                message.deliveries[given or to, to] = None
            place = _PIPE if entry.process.startswith("pipe ") else address and _place(address)
            relay = place, name + result.partition(",")[0]
            if place and relay not in message.relays and len(message.relays) < _MAX_RELAYS:
                message.relays += (relay,)
        return True

    def _note_action(
        self, name: tuple[str, str], message: _Message | None, text: str, action: str, stage: str
    ) -> None:
        is_ours = action == "reject" and any(own in text for own in self._own_refusals)
        self.refusals += is_ours
        if not message or not (envelope := lines.ENVELOPE.search(text)):
            return
        if message.sender is None:
            message.sender = envelope[1]
        if stage not in _AFTER_RCPT and stage not in ("header", "body"):
            return
        message.has_data = True
        if action == "accept" and (filtered := self._behind_proxy(message, text)):
            filtered.at, filtered.number, filtered.client = (
                message.at,
                message.number,
                message.client,
            )
            filtered.is_proxied = True
            self._leave_out_copy(message)
        if action != "hold":
            if envelope[2] and not message.deliveries:
                message.deliveries[envelope[2], ""] = None
            message.is_left_out |= is_ours
            self._close(name)

    def _behind_proxy(self, front: _Message, text: str) -> _Message | None:
        """The message in the queue that a proxy filter has made of `front`."""
        if (queued := lines.QUEUED_AS.search(text)) and queued[1] in self._by_queue_id:
            return self._by_queue_id[queued[1]]
        for message in self._anonymous:
            is_free = message.has_data and not message.is_proxied and not message.is_left_out
            if is_free and message.number > front.number and message.sender in (None, front.sender):
                return message
        return None

    def _leave_out_copy(self, message: _Message) -> None:
        self.copies += not message.is_left_out
        message.is_left_out = True

    def _close(self, name: tuple[str, str]) -> None:
        if message := self._open.pop(name, None):
            self._closed.append(message)
            if (namesakes := self._by_message_id.get(message.message_id)) and message in namesakes:
                del namesakes[message]
                if not namesakes:
                    del self._by_message_id[message.message_id]

    def _close_silent(self, now: float) -> None:
        for name, message in list(self._open.items()):
            if now - message.seen_at > (
                _QUEUED_SECONDS if message.has_data else _RECEIVING_SECONDS
            ):
                self._close(name)

    def _finish(self, message: _Message) -> Iterator[Arrival]:
        if self._by_queue_id.get(message.queue_id) is message:
            del self._by_queue_id[message.queue_id]
        if not message.is_proxied and any(map(message.is_copy_of, message.namesakes)):
            self._leave_out_copy(message)
        message.namesakes = ()
        if not message.is_left_out:
            yield message.arrival()
