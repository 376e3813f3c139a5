"""What the daemon decided, in a form that is safe to act on whatever the daemon sent."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal, cast, get_args

from throttled_client._wire import MAX_DELAY_MS, ProtocolError

# With its codes, the text still fits the 512 bytes of an SMTP reply line.
_MAX_TEXT = 490
_UNPRINTABLE = re.compile(r"[^ -~]")
_SMTP_STATUS = re.compile(r"([45])[0-9]{2}( \1\.[0-9]{1,3}\.[0-9]{1,3})?")
_DEFAULT_SMTP_STATUS = {"defer": "450 4.7.1", "reject": "550 5.7.1"}

_Action = Literal["allow", "tag", "delay", "hold", "defer", "reject"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """The answer to one event. It is "allow" within limits, and when the daemon cannot be asked."""

    action: _Action = "allow"
    delay_ms: int = 0
    tags: list[str] = field(default_factory=list)
    scores: dict[str, float] = field(default_factory=dict)
    message: str | None = None
    smtp_status: str | None = None
    retry_after_ms: int | None = None
    exempt_recipients: list[str] = field(default_factory=list)
    # The throttles that have counted a refused message all the same.
    _charged: list[str] = field(default_factory=list, repr=False, compare=False)


def printable(text: str) -> str:
    """One short line of ASCII, which can forge neither a reply nor a log line."""
    return _UNPRINTABLE.sub("?", text[:_MAX_TEXT])


def read_decision(members: list[Any]) -> Decision:
    """Read what follows the id in a `decision` message."""
    match members:
        case [str(action), int(delay_ms), dict(details), *_] if delay_ms >= 0:
            pass
        case _:
            raise ProtocolError("a decision is malformed")
    if action == "allow" or action not in get_args(_Action):
        return Decision()
    tags = _detail(details, "tags", list) or []
    scores = _detail(details, "scores", dict) or {}
    exempt = _detail(details, "exempt_recipients", list) or []
    message = printable(_detail(details, "message", str) or "Rate limit exceeded")
    return Decision(
        action=cast(_Action, action),
        delay_ms=min(delay_ms, MAX_DELAY_MS),
        tags=[tag for tag in tags if type(tag) is str],
        scores={tag: score for tag, score in scores.items() if type(score) in (int, float)},
        message=None if action in ("tag", "delay") else message,
        smtp_status=_smtp_status(action, _detail(details, "smtp_status", str) or ""),
        retry_after_ms=_detail(details, "retry_after_ms", int),
        exempt_recipients=[recipient for recipient in exempt if type(recipient) is str],
        _charged=[name for name in _detail(details, "charged", list) or [] if type(name) is str],
    )


def _detail(details: dict[str, Any], key: str, kind: type) -> Any:
    value = details.get(key)
    return value if type(value) is kind else None


def _smtp_status(action: str, offered: str) -> str | None:
    # A code of the wrong class would bounce deferred mail, or acknowledge undelivered mail.
    default = _DEFAULT_SMTP_STATUS.get(action)
    if default and _SMTP_STATUS.fullmatch(offered) and offered[0] == default[0]:
        return offered
    return default
