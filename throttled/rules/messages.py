"""The text of a refusal: a template with placeholders, and optional SMTP codes in front."""

import re
import string
from collections.abc import Mapping

from throttled.text import did_you_mean, reply_text

PLACEHOLDERS = ("throttle", "key", "limit", "period", "count", "retry_after")
MAX_LENGTH = 300
# A bare "500 messages a day is the limit" starts with a number, not with a code.
_CODES = re.compile(r"\s*(?:([2-5]\d\d)\s+)?([2-5]\.\d{1,3}\.\d{1,3})(?:\s+|$)", re.ASCII)
_DEFAULT_CODES = {"defer": ("450", "4.7.1"), "reject": ("554", "5.7.1")}


class Template:
    """Raises ValueError for a template that cannot be used."""

    def __init__(self, template: str) -> None:
        if len(template) > MAX_LENGTH:
            raise ValueError(f"a message may have at most {MAX_LENGTH} characters")
        codes = _CODES.match(template)
        self._code: str | None = codes[1] if codes else None
        self._enhanced: str | None = codes[2] if codes else None
        self._template = template[codes.end() :] if codes else template
        try:
            fields = list(string.Formatter().parse(self._template))
        except ValueError:
            raise ValueError("a brace is not closed; write {{ and }} for plain braces") from None
        for _, name, style, conversion in fields:
            if name is not None and (name not in PLACEHOLDERS or style or conversion):
                hint = did_you_mean(name, PLACEHOLDERS) or f"; there are {', '.join(PLACEHOLDERS)}"
                raise ValueError(f"unknown placeholder {{{name}}}{hint}")

    def check_codes(self, action: str) -> None:
        """Raises ValueError if the message's codes contradict the action."""
        if self._code in ("421", "521"):
            raise ValueError(f"{self._code} would drop the client's connection")
        if action in _DEFAULT_CODES:
            wanted = _DEFAULT_CODES[action][0][0]
            if any(code and code[0] != wanted for code in (self._code, self._enhanced)):
                raise ValueError(f'the codes of "{action}" must start with {wanted}')

    def smtp_status(self, action: str) -> str | None:
        if action not in _DEFAULT_CODES:
            return None
        code, enhanced = _DEFAULT_CODES[action]
        return f"{self._code or code} {self._enhanced or enhanced}"

    def render(self, values: Mapping[str, object]) -> str:
        return reply_text(self._template.format_map(values)) or "Rate limit exceeded"


EXCEEDED = Template("Rate limit of {limit} per {period} exceeded ({throttle})")
TRY_LATER = Template(
    "Rate limit of {limit} per {period} exceeded ({throttle}), try again in {retry_after}"
)
TOO_LARGE = Template(
    "This message alone exceeds the rate limit of {limit} per {period} ({throttle})"
)
BLOCKED = Template("Blocked for now; try again later, or ask the mail administrator")
BEHIND_OTHERS = Template("Rate limit exceeded, and earlier messages are still waiting")
TOO_MANY_QUEUED = Template("Rate limit exceeded, and the queue is full; try again later")
TOO_MANY_WAITING = Template("Rate limit exceeded, and too many are waiting; try again later")
