"""The milter protocol, version 6, as far as one verdict at the end of each message needs. No I/O.

A packet is a length, a command letter and data. A local user writes most of that data, and would
get past every limit if it could end the connection. So no size or content is an error: the start
of a long packet is read, and the rest is dropped as it arrives.

That rules out the parser kilter.protocol, which buffers whole packets and raises on text that is
not ASCII. libmilter and its bindings bring their own sockets and threads.
"""

import struct
from dataclasses import dataclass, field

from throttled.sources.connection import BadRequestError
from throttled.text import reply_text
from throttled_client._wire import MAX_MEMBERS

UID_HEADER = "X-Throttle-Uid"
MAX_READ = 2048  # of one packet
MAX_ADDRESS = 320
# Postfix searches the headers anew for each, and all other local mail waits meanwhile.
MAX_REMOVED = 1000

_VERSION = 6
_HEAD = struct.Struct(">Ic")
_NUMBER = struct.Struct(">I")
_OPTIONS = struct.Struct(">III")
_ADD_HEADERS, _CHANGE_HEADERS, _QUARANTINE, _CHOOSE_MACROS = 0x1, 0x10, 0x20, 0x100
_ACTIONS = _ADD_HEADERS | _CHANGE_HEADERS | _QUARANTINE
_END_OF_MESSAGE_MACROS = 5
_NO_BODY = 0x10
# By command: the flag that asks not to be sent it, and the flag that spares the reply to it.
_STEPS = {
    b"C": (0x1, 0x1000),  # connect
    b"H": (0x2, 0x2000),  # HELO
    b"M": (0, 0x4000),  # MAIL
    b"R": (0, 0x8000),  # RCPT
    b"T": (0x200, 0x10000),  # DATA
    b"U": (0x100, 0x20000),  # an unknown SMTP command
    b"L": (0, 0x80),  # a header
    b"N": (0x40, 0x40000),  # the end of the headers
    b"B": (_NO_BODY, 0x80000),  # a piece of the body
}
_WANTED_FLAGS = sum(skip | no_reply for skip, no_reply in _STEPS.values())
_COMMANDS = frozenset((*_STEPS, b"O", b"D", b"E", b"A", b"K", b"Q"))


def packet(command: bytes, data: bytes = b"") -> bytes:
    return _HEAD.pack(len(data) + 1, command) + data


CONTINUE = packet(b"c")


@dataclass(slots=True)
class Submission:
    """What is kept of one message."""

    sender: str = ""
    recipients: list[str] = field(default_factory=list)
    recipient_count: int = 0
    size: int = 0
    queue_id: str = ""
    uid_header: str | None = None  # the first
    uid_headers: int = 0


class MilterReader:
    """One connection's state. It takes bytes, and stops wherever Postfix waits for a reply."""

    def __init__(self, measures_size: bool) -> None:
        self._measures_size = measures_size
        self._flags: int | None = None
        self._to_drop = 0
        self._due: bytes | Submission | None = None
        self._message = Submission()

    def read(self, data: bytes) -> tuple[bytes | Submission | None, int]:
        """The reply that is due, or a message that awaits its verdict; and the bytes used.

        Raises BadRequestError if the peer does not speak the protocol.
        """
        used = 0
        while True:
            dropped = min(self._to_drop, len(data) - used)
            used += dropped
            self._to_drop -= dropped
            if self._to_drop:
                return None, used
            if self._due:
                due, self._due = self._due, None
                return due, used
            if len(data) - used < _HEAD.size:
                return None, used
            length, command = _HEAD.unpack_from(data, used)
            if not length or command not in _COMMANDS or (self._flags is None and command != b"O"):
                raise BadRequestError("it does not speak the milter protocol")
            start, kept = used + _HEAD.size, min(length - 1, MAX_READ)
            if len(data) < start + kept:
                return None, used
            used, self._to_drop = start + kept, length - 1 - kept
            self._due = self._take(command, data[start:used], length - 1)

    def _take(self, command: bytes, data: bytes, length: int) -> bytes | Submission | None:
        message = self._message
        if command == b"L":
            name, _, rest = data.partition(b"\0")
            message.size += length + 2
            if name.lower() == UID_HEADER.lower().encode():
                message.uid_headers += 1
                if message.uid_header is None:
                    message.uid_header = _text(rest)
        elif command == b"R":
            message.recipient_count += 1
            if len(message.recipients) < MAX_MEMBERS:
                message.recipients.append(_address(data))
        elif command == b"M":
            self._message = Submission(_address(data), queue_id=message.queue_id)
        elif command == b"B":
            message.size += length
        elif command == b"D":
            words = data[1:].split(b"\0")
            for name, value in zip(words[::2], words[1::2], strict=False):
                if name in (b"i", b"{i}"):
                    message.queue_id = _text(value)
        elif command == b"O":
            return self._negotiate(data)
        elif command not in _STEPS:
            self._message = Submission()
            if command == b"E":
                message.size += length + 2
                return message
        spared = command not in _STEPS or (self._flags or 0) & _STEPS[command][1]
        return None if spared else CONTINUE

    def _negotiate(self, data: bytes) -> bytes:
        if len(data) < _OPTIONS.size:
            raise BadRequestError("it does not speak the milter protocol")
        version, actions, flags = _OPTIONS.unpack_from(data)
        if actions & _ACTIONS != _ACTIONS:
            raise BadRequestError("it does not let a milter hold mail; set milter_protocol = 6")
        self._flags = flags & _WANTED_FLAGS & ~(_NO_BODY if self._measures_size else 0)
        actions &= _ACTIONS | _CHOOSE_MACROS
        reply = _OPTIONS.pack(min(version, _VERSION), actions, self._flags)
        if actions & _CHOOSE_MACROS:
            # The site's milter_end_of_data_macros may lack the queue ID.
            reply += _NUMBER.pack(_END_OF_MESSAGE_MACROS) + b"i\0"
        return packet(b"O", reply)


def verdict(message: Submission, hold: str | None = None, symbols: str = "") -> bytes:
    """Accept the message without its UID headers. With `hold`, onto the hold queue."""
    name = UID_HEADER.encode()
    # From the last, so that no removal changes the number of another.
    numbers = range(min(message.uid_headers, MAX_REMOVED), 0, -1)
    packets = [packet(b"m", _NUMBER.pack(number) + name + b"\0\0") for number in numbers]
    if symbols:
        packets.append(packet(b"h", b"X-Throttle\0" + reply_text(symbols).encode() + b"\0"))
    if hold is not None:
        packets.append(packet(b"q", (reply_text(hold) or "throttled").encode() + b"\0"))
    return b"".join(packets) + CONTINUE


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0][:MAX_ADDRESS].decode("utf-8", "backslashreplace").strip()


def _address(data: bytes) -> str:
    # Postfix delivers "ann@example.org." without the dot, so filters must not see it.
    return _text(data).removeprefix("<").removesuffix(">").removesuffix(".")
