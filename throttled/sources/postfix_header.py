"""When to prepend a message's one X-Throttle header.

At DATA all symbols are known, but a Postfix that never asks at DATA would then never get the
header. Requests do not say which stages are hooked, so that is learned for each port that Postfix
serves.

A reply has one action. A message that is first held at DATA gets its header there and its hold at
its end, but only if a process that still runs has asked there about the same client's last message.
"""

from collections.abc import Mapping

from throttled.rules.ruleset import Ruleset
from throttled.sources.connection import Connection

_MISSES_TO_GIVE_UP = 3
_MAX_PORTS = 1000
_MAX_CLIENTS = 5000


def symbols_text(scores: Mapping[str, float]) -> str:
    return ", ".join(f"{symbol}={score:.2f}" for symbol, score in scores.items())


class HeaderTiming:
    def __init__(self) -> None:
        # Tagged messages that ended without a DATA request, since the last such request.
        self._misses: dict[str, int] = {}
        self._misses_assumed = _MISSES_TO_GIVE_UP
        self.has_symbols = False
        self._asked_at_end: dict[str, Connection] = {}

    def configure(self, ruleset: Ruleset) -> None:
        """A symbol that only DATA can earn suggests that DATA is hooked."""
        at_data, at_rcpt = (
            {r.throttle for r in ruleset.routes(name)} for name in ("postfix_data", "postfix_rcpt")
        )
        throttles = at_data - at_rcpt
        tags_at_data = any(limit.symbol for t in throttles for limit in t.limits.bucket_rules)
        everyone = ruleset.throttles.values()
        self.has_symbols = any(limit.symbol for t in everyone for limit in t.limits.bucket_rules)
        self._misses_assumed = 0 if tags_at_data else _MISSES_TO_GIVE_UP

    def waits_for_data(self, port: str) -> bool:
        return self._misses.get(port, self._misses_assumed) < _MISSES_TO_GIVE_UP

    def saw_data(self, port: str) -> None:
        self._note(port, 0)

    def missed_data(self, port: str) -> None:
        self._note(port, self._misses.get(port, self._misses_assumed) + 1)

    def saw_end(self, client: str, connection: Connection) -> None:
        if len(self._asked_at_end) >= _MAX_CLIENTS:
            self._asked_at_end.clear()
        self._asked_at_end[client] = connection

    def asks_at_end(self, client: str) -> bool:
        """Each time that it was seen vouches for one message."""
        witness = self._asked_at_end.pop(client, None)
        return witness is not None and witness.sock.fileno() >= 0

    def _note(self, port: str, misses: int) -> None:
        if len(self._misses) >= _MAX_PORTS:
            self._misses.clear()
        self._misses[port] = misses
