"""Dovecot's auth policy protocol: an `allow` is an attempt to log in, and a `report` its result.

Nothing of a request's body is logged, since it holds a hash of the password.
"""

import logging
from collections import Counter
from typing import Any

import h11

from throttled.engine.engine import Engine
from throttled.engine.request import ALLOW, LOGIN, LOGIN_RESULT, Outcome, Request
from throttled.rules.event import Event
from throttled.rules.known_events import LOGIN_FAILED, LOGIN_SUCCEEDED
from throttled.rules.limits import REFUSALS
from throttled.sockets import Listening
from throttled.sources.connection import BadRequestError, Connection
from throttled.sources.http_protocol import (
    HttpReader,
    HttpRequest,
    json_response,
    refusal_of,
    wrong_token,
)

log = logging.getLogger(__name__)

GO_ON = json_response(200, status=0, msg="")
MAX_VALUE = 1024
_FIELDS = {
    "login": "user",
    "remote": "remote_ip",
    "protocol": "protocol",
    "pwhash": "password_hash",
}
_MAX_ADDRESSES = 2000
_MAX_USERS_OF_ONE = 100


def login_request(command: bytes, content: Any) -> Request | None:
    """None for a report that says nothing of the client. Raises ValueError."""
    if type(content) is not dict or "login" not in content:
        raise ValueError('the body must be a JSON object with "login"')
    event: Event = {"event": LOGIN_FAILED, "tls": "yes" if content.get("tls") is True else "no"}
    for name, field in _FIELDS.items():
        event[field] = value = content.get(name, "")
        if type(value) is not str or len(value) > MAX_VALUE:
            raise ValueError(f'"{name}" must be text of at most {MAX_VALUE} characters')
    if command == b"allow":
        return Request(event, LOGIN)
    if type(content.get("success")) is not bool:
        raise ValueError('a report needs "success", true or false')
    request = Request(event, LOGIN_RESULT)
    if content.get("policy_reject") is True:
        request.was_refused = True
    elif content["success"]:
        event["event"] = LOGIN_SUCCEEDED
    elif content.get("fail_type") == "internal":
        return None  # the password database is down
    return request


def reply_for(outcome: Outcome) -> bytes:
    if outcome.action in REFUSALS:
        return json_response(200, status=-1, msg=outcome.message)
    return json_response(200, status=outcome.delay_ms // 1000, msg="")


class LoginConnection(Connection):
    """One of the connections that Dovecot's auth process keeps."""

    request: HttpRequest

    def __init__(self) -> None:
        self._reader = HttpReader()
        self._fed = 0

    def take_request(self) -> bool:
        # An unfinished request stays in the inbox, where the listener sees it trickle.
        news, self._fed = self.inbox[self._fed :], len(self.inbox)
        try:
            request = self._reader.feed(news) if news else None
        except h11.RemoteProtocolError as error:
            raise BadRequestError(
                "its request is too large, or not HTTP", refusal_of(error)
            ) from None
        if request is None:
            return False
        self.request, self.inbox = request, self._reader.rest()
        self._reader, self._fed = HttpReader(), 0
        if request.head.http_version < b"1.1" or b"close" in request.header(b"connection").lower():
            self.end_after_reply()
        return True

    def fail_open(self) -> bytes:
        return GO_ON


class LoginSource:
    name = "logins"

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._token: str | None = None
        self._requests: Counter[str] = Counter()
        self._users_by_address: dict[str, set[int]] = {}

    def configure(self, listening: Listening) -> None:
        self._token = listening.token

    def connect(self) -> LoginConnection:
        return LoginConnection()

    def status(self) -> dict[str, Any]:
        """The requests by kind, and the address from which the most users have logged in."""
        users = {address: len(each) for address, each in self._users_by_address.items()}
        busiest = max(users, key=users.__getitem__, default=None)
        return {
            "requests": dict(self._requests),
            "busiest_address": busiest,
            "its_users": users.get(busiest or "", 0),
        }

    async def answer(self, batch: list[LoginConnection]) -> None:
        asking, requests = [], []
        for connection in batch:
            translated = self._translate(connection)
            if isinstance(translated, bytes):
                connection.reply(translated)
            else:
                asking.append(connection)
                requests.append(translated)
        outcomes = await self._engine.answer(requests)
        for connection, request, outcome in zip(asking, requests, outcomes, strict=True):
            is_plain = outcome is ALLOW or request.ability is LOGIN_RESULT
            connection.reply(GO_ON if is_plain else reply_for(outcome))

    def _translate(self, connection: LoginConnection) -> Request | bytes:
        """The request, or the reply where there is none."""
        asked = connection.request
        if not asked.has_token(self._token):
            self._requests["wrong_token"] += 1
            log.warning("logins: %s has a missing or wrong token", connection.peer)
            return wrong_token()
        query = asked.head.target.partition(b"?")[2].split(b"&")
        command = next((part[8:] for part in query if part.startswith(b"command=")), b"")
        try:
            if asked.head.method != b"POST" or command not in (b"allow", b"report"):
                raise ValueError("POST to ?command=allow or ?command=report")
            request = login_request(command, asked.json())
        except ValueError as error:
            self._requests["malformed"] += 1
            reason = str(error).partition(":")[0]
            log.warning("logins: refusing a request of %s: %s", connection.peer, reason)
            return json_response(400, error=reason)
        self._requests[command.decode()] += 1
        if request and request.event["event"] == LOGIN_SUCCEEDED:
            self._note_user(request.event)
        return request or GO_ON

    def _note_user(self, event: Event) -> None:
        seen = self._users_by_address
        if len(seen) >= _MAX_ADDRESSES:
            busiest = sorted(seen, key=lambda address: -len(seen[address]))[: _MAX_ADDRESSES // 10]
            self._users_by_address = seen = {address: seen[address] for address in busiest}
        users = seen.setdefault(event["remote_ip"], set())
        if len(users) < _MAX_USERS_OF_ONE:
            users.add(hash(event["user"].lower()))
