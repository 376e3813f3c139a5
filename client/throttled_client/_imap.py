"""The events and the tagged reply of one IMAP command. No I/O."""

import re
from typing import AnyStr

from throttled_client._calls import record_delay
from throttled_client._decision import Decision
from throttled_client._fields import Event

_MARK = "[THROTTLED]"
_SECONDS = re.compile(r" \(throttled [0-9]+\.[0-9]{3} secs\)\Z")


class CommandScope:
    """What the blocking and the trio scope share."""

    def __init__(self, cmd_name: str, fields: Event) -> None:
        self.event: dict[str, object] = {
            "category": ["imap"],
            "protocol": "imap",
            **fields,
            "event": "imap_command_finished",
            "cmd_name": cmd_name.upper(),
        }
        self._throttled_any = 0
        self._reported = False

    def _inherit(self, event: Event) -> Event:
        inherited = {**self.event, "event": None, "throttled_any": None}
        return {**inherited, **event}

    def _add_delay(self, event: Event, decision: Decision) -> None:
        record_delay(event, decision)
        if decision.delay_ms:
            self._throttled_any += decision.delay_ms
            self.event["throttled_any"] = self._throttled_any

    def _claim_report(self) -> bool:
        """True the first time only, since a command counts once."""
        first, self._reported = not self._reported, True
        return first

    def _describe(self, reply: str | bytes, fields: Event) -> None:
        tag, state, text = _split(_as_text(reply).rstrip("\r\n"))
        self.event.setdefault("cmd_tag", tag)
        self.event.update(tagged_reply_state=state, tagged_reply=f"{state} {text}".rstrip())
        self.event.update(fields)

    def _mark(self, reply: AnyStr) -> AnyStr:
        if not self._throttled_any:
            return reply
        marked = _mark_line(_as_text(reply), self._throttled_any)
        return marked if isinstance(reply, str) else marked.encode(errors="surrogateescape")


def _as_text(reply: str | bytes) -> str:
    return reply if isinstance(reply, str) else reply.decode(errors="surrogateescape")


def _split(line: str) -> tuple[str, str, str]:
    tag, _, rest = line.partition(" ")
    state, _, text = rest.partition(" ")
    return tag, state, text


def _mark_line(reply: str, delay_ms: int) -> str:
    line = reply.rstrip("\r\n")
    without_seconds, was_marked = _SECONDS.subn("", line)
    tag, state, text = _split(without_seconds)
    if not text.startswith("["):
        text = f"{_MARK} {text}".rstrip()
    elif not (text.startswith(_MARK) or (was_marked and text.endswith(_MARK))):
        text = f"{text} {_MARK}"  # Clients depend on the first response code, such as APPENDUID.
    return f"{tag} {state} {text} (throttled {delay_ms / 1000:.3f} secs){reply[len(line) :]}"
