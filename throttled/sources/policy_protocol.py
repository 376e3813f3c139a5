"""Postfix's policy delegation protocol: requests in, replies out. No I/O.

Replies are built only here, each from a fixed action, so that no rule and no client's text can
yield OK (which can open a relay), an empty action or a second line.
"""

import itertools
import re
from collections.abc import Collection

from throttled.sources.connection import BadRequestError, Connection
from throttled.text import printable, reply_text

MAX_REQUEST_BYTES = 32 * 1024
MAX_ATTRIBUTES = 256
DUNNO = b"action=DUNNO\n\n"
_ACTIONS = re.compile(r"REJECT|HOLD|PREPEND X-Throttle:|(?!421|521)[45]\d\d [45]\.\d+\.\d+")
_REQUEST = "smtpd_access_policy"
# CRLF is for someone who tries the daemon by hand.
_BLANK_LINE = re.compile(rb"\n\r?\n")
_MAX_HEADER = 950
_MAX_TEMPLATES = 8


def format_reply(action: str, text: str) -> bytes:
    if not _ACTIONS.fullmatch(action):
        raise ValueError(f"{action!r} is not an action that throttled may send")
    line = reply_text(text, _MAX_HEADER) if action.startswith("PREPEND") else reply_text(text)
    return f"action={action} {line or 'Rate limit exceeded'}\n\n".encode("ascii")


class AttributeReader:
    """Reads requests into dicts that hold at least the `wanted` attributes (None: all of them).

    A Postfix sends the same attributes in the same order every time. A pattern made from its first
    request finds and reads the later ones several times faster than splitting them.
    """

    def __init__(self, wanted: Collection[str] | None) -> None:
        self._templates: list[re.Pattern[str]] = []
        self.want(wanted)

    def want(self, wanted: Collection[str] | None) -> None:
        self._wanted = wanted
        self._templates.clear()

    def read_known(self, data: bytes) -> dict[str, str] | None:
        """If `data` is exactly one request, of a form that has been seen before."""
        if len(data) <= MAX_REQUEST_BYTES:
            text = data.decode("utf-8", "backslashreplace")
            for template in self._templates:
                if match := template.fullmatch(text):
                    return match.groupdict()
        return None

    def read(self, data: bytes) -> tuple[dict[str, str], int] | None:
        """The first request in `data` and its size in bytes, or None if it is unfinished."""
        blank_line = _BLANK_LINE.search(data, 0, MAX_REQUEST_BYTES)
        if blank_line:
            return self._split(data[: blank_line.end()]), blank_line.end()
        if len(data) >= MAX_REQUEST_BYTES:
            raise BadRequestError(f"a request is over the limit of {MAX_REQUEST_BYTES} bytes")
        return None

    def _split(self, request: bytes) -> dict[str, str]:
        text = request.decode("utf-8", "backslashreplace")
        lines = text.replace("\r\n", "\n").split("\n")[:-2]
        if len(lines) > MAX_ATTRIBUTES:
            raise BadRequestError(f"a request has more than {MAX_ATTRIBUTES} attributes")
        attributes = {}
        for line in lines:
            name, equals, value = line.partition("=")
            if not equals:
                raise BadRequestError(f'the line "{printable(line[:60])}" is not name=value')
            attributes[name] = value
        if attributes.get("request", _REQUEST) != _REQUEST:
            raise BadRequestError(f"the request is not request={_REQUEST}")
        if len(self._templates) < _MAX_TEMPLATES and len(attributes) == len(lines):
            self._learn(attributes, text)
        return attributes

    def _learn(self, names: Collection[str], text: str) -> None:
        if all(name.isascii() and name.isidentifier() for name in names):
            template = re.compile("".join(map(self._line_pattern, names)) + "\n")
            if template.fullmatch(text) and template not in self._templates:
                self._templates.append(template)

    def _line_pattern(self, name: str) -> str:
        value = _REQUEST if name == "request" else ".*+"
        if self._wanted is None or name in self._wanted:
            return f"{name}=(?P<{name}>{value})\n"
        if name == "request":
            return f"{name}={value}\n"
        # Names are half of a request. Of this one, only so much is read as shows it to be unwanted.
        others = [f"{each}=" for each in ("request", *self._wanted)]
        starts = itertools.accumulate(f"{name}=")
        return next(s for s in starts if not any(o.startswith(s) for o in others)) + ".*+\n"


class PolicyConnection(Connection):
    """Holds the request in hand as `raw` and `attributes`."""

    def __init__(self, reader: AttributeReader) -> None:
        self.reader = reader
        self.raw = b""
        self.attributes: dict[str, str] = {}

    def take_request(self) -> bool:
        inbox = self.inbox
        if attributes := self.reader.read_known(inbox):
            self.attributes, self.raw, self.inbox = attributes, inbox, b""
            return True
        request = self.reader.read(inbox)
        if request is None:
            return False
        self.attributes, size = request
        self.raw, self.inbox = inbox[:size], inbox[size:]
        return True

    def attribute(self, name: str) -> str:
        """Any attribute of the request in hand, for those that are too seldom needed to want."""
        value = (b"\n" + self.raw).partition(f"\n{name}=".encode())[2].partition(b"\n")[0]
        return value.decode("utf-8", "backslashreplace")

    def fail_open(self) -> bytes:
        return DUNNO
