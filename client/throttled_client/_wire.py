"""Frames of the wire protocol (docs/protocol.md), shared by the clients and the daemon. No I/O."""

import struct
from typing import Any

import msgpack

VERSION = 1
MAX_DELAY_MS = 60_000
MAX_WORKER_FRAME = 64 * 1024
MAX_DAEMON_FRAME = 1024 * 1024
MAX_FIELDS = 256
MAX_MEMBERS = 5000

_LENGTH = struct.Struct(">I")


class ProtocolError(Exception):
    """The peer sent something that the protocol does not allow."""


def encode(message: list[Any], packer: msgpack.Packer | None = None) -> bytes:
    """A caller with only one thread may save time by bringing its own `packer`."""
    if packer is None:
        packer = msgpack.Packer(unicode_errors="backslashreplace")
    body: bytes = packer.pack(message)
    return _LENGTH.pack(len(body)) + body


def decode(buffer: bytes | bytearray, limit: int) -> tuple[list[Any], int] | None:
    """Return the first message in `buffer` and its size in bytes, or None if it is unfinished."""
    if len(buffer) < _LENGTH.size:
        return None
    (length,) = _LENGTH.unpack_from(buffer)
    if length > limit:
        raise ProtocolError(f"a frame of {length} bytes is over the limit of {limit}")
    end = _LENGTH.size + length
    if len(buffer) < end:
        return None
    try:
        message = msgpack.unpackb(buffer[_LENGTH.size : end], unicode_errors="backslashreplace")
    except (ValueError, TypeError) as error:
        raise ProtocolError(f"a frame is not valid msgpack ({type(error).__name__})") from None
    if type(message) is not list or not message or type(message[0]) is not str:
        raise ProtocolError("a message must be an array that starts with its kind")
    return message, end
