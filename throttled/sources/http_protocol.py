"""HTTP requests with a JSON body, read by h11, and their responses. No I/O."""

import hmac
import json
import re
from http import HTTPStatus
from typing import Any, NamedTuple

import h11

MAX_HEAD_BYTES = 16 * 1024
MAX_BODY_BYTES = 64 * 1024
CLOSE = "connection: close"
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


class HttpRequest(NamedTuple):
    head: h11.Request
    body: bytes

    def header(self, name: bytes) -> bytes:
        return next((value for key, value in self.head.headers if key == name), b"")

    def has_token(self, token: str | None) -> bool:
        scheme, _, given = self.header(b"authorization").partition(b" ")
        is_bearer = scheme.lower() == b"bearer"
        return bool(token and is_bearer and hmac.compare_digest(given.strip(), token.encode()))

    def json(self) -> Any:
        """Raises ValueError. Bytes that are not UTF-8 are spelled as the other sources do."""
        text = self.body.decode("utf-8", "surrogateescape").removeprefix("\ufeff")
        if not text.isascii():
            text = _UNDECODED_BYTE.sub(lambda match: rf"\\x{ord(match[0]) & 0xFF:02x}", text)
        try:
            content = json.loads(text)
            if "\\u" in text:
                # JSON can spell a lone surrogate, which no key may hold.
                json.dumps(content, ensure_ascii=False).encode()
        except (ValueError, RecursionError) as error:
            raise ValueError(f"the body is not JSON in UTF-8: {error}") from None
        return content


class HttpReader:
    """Reads one request. Raises h11.RemoteProtocolError, whose hint is the status to answer."""

    def __init__(self) -> None:
        self._parser = h11.Connection(h11.SERVER, MAX_HEAD_BYTES)
        self._head: h11.Request | None = None
        self._body = b""
        self._fed = 0

    @property
    def awaits_continue(self) -> bool:
        return self._parser.they_are_waiting_for_100_continue

    @property
    def has_begun(self) -> bool:
        return self._fed > 0

    def rest(self) -> bytes:
        """What came after the request."""
        return self._parser.trailing_data[0]

    def feed(self, data: bytes) -> HttpRequest | None:
        """None until the request is whole. `data` must not be empty."""
        self._fed += len(data)
        self._parser.receive_data(data)
        while (event := self._parser.next_event()) is not h11.NEED_DATA:
            if isinstance(event, h11.Request):
                self._head = event
                self._check_head(HttpRequest(event, b""))
            elif isinstance(event, h11.Data):
                self._body += event.data
            elif self._head and len(self._body) <= MAX_BODY_BYTES:
                return HttpRequest(self._head, self._body)
            else:
                raise _too_large()
        # The second bound is on the framing around tiny chunks.
        if len(self._body) > MAX_BODY_BYTES or self._fed > MAX_HEAD_BYTES + 1.5 * MAX_BODY_BYTES:
            raise _too_large()
        if self._head is None and self._fed >= MAX_HEAD_BYTES:
            raise _head_too_large()
        return None

    def _check_head(self, request: HttpRequest) -> None:
        if self._fed > MAX_HEAD_BYTES and self._fed - len(self.rest()) > MAX_HEAD_BYTES:
            raise _head_too_large()
        if int(request.header(b"content-length") or 0) > MAX_BODY_BYTES:
            raise _too_large()


def _too_large() -> h11.RemoteProtocolError:
    return h11.RemoteProtocolError("the body is too large", error_status_hint=413)


def _head_too_large() -> h11.RemoteProtocolError:
    return h11.RemoteProtocolError("the head is too large", error_status_hint=431)


def response(code: int, body: bytes, kind: str, *headers: str) -> bytes:
    """No part of the head may come from a peer."""
    lines = (
        f"HTTP/1.1 {code} {HTTPStatus(code).phrase}",
        f"content-type: {kind}",
        f"content-length: {len(body)}",
        *headers,
    )
    return "\r\n".join((*lines, "", "")).encode() + body


def json_response(code: int, /, *headers: str, **content: object) -> bytes:
    return response(code, json.dumps(content).encode() + b"\n", "application/json", *headers)


def refusal_of(error: h11.RemoteProtocolError) -> bytes:
    code = error.error_status_hint
    return json_response(code, CLOSE, error=HTTPStatus(code).phrase)


def wrong_token(*headers: str) -> bytes:
    return json_response(
        401, "www-authenticate: Bearer", *headers, error="the token is missing or wrong"
    )
