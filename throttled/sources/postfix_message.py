"""What is remembered of a message while Postfix receives it. No I/O, and bounded in bytes."""

from collections import deque
from typing import NamedTuple

from throttled.counting.charge import Charge
from throttled.engine.decision import Decision
from throttled.rules.limits import REFUSALS, Action, Limits
from throttled.sources.policy_protocol import DUNNO, format_reply

MAX_STEPS = 2000
MAX_BYTES = 16 * 1024 * 1024
_MAX_LEFT = 500
_MESSAGE_BYTES = 1000
_STEP_BYTES = 300


class Reply(NamedTuple):
    data: bytes
    due: float = 0  # when it may be sent, by the engine's clock
    refuses: bool = False


PASS = Reply(DUNNO)


class Message:
    """Most messages never cross a limit, so most of this stays at the class's defaults."""

    # The throttles and keys that postfix_message has been charged to.
    charged: frozenset[tuple[str, str]] = frozenset()
    refusal: Decision | None = None
    scores: dict[str, float] | None = None  # of the symbols that wait for the header
    has_header = False
    is_held = False

    def __init__(self, name: str) -> None:
        self.name = name
        # By step: a recipient, or a newline and then a later stage.
        self.replies: dict[str, Reply] = {}

    def recipients(self) -> list[str]:
        """Those that have not been refused."""
        steps = self.replies.items()
        return [step for step, reply in steps if step[0] != "\n" and not reply.refuses]

    def settle(self, charges: list[Charge[Limits]], decision: Decision) -> None:
        """Note how a request ended that carried these postfix_message charges."""
        refused = decision.action in REFUSALS
        if any(charge.meter.name in decision.refused_by for charge in charges):
            self.refusal = decision
        self.charged |= {
            (c.meter.name, c.key) for c in charges if c.meter.count_refused or not refused
        }

    def action_for(self, decision: Decision, may_prepend: bool) -> bytes:
        """A reply has one action, so symbols that do not fit wait for a later request."""
        if decision.scores and not self.has_header:
            self.scores = {**(self.scores or {}), **decision.scores}
        if decision.smtp_status:
            return format_reply(decision.smtp_status, decision.message or "")
        if decision.action is Action.HOLD and not self.is_held:
            self.is_held = True
            return format_reply("HOLD", decision.message or "")
        if self.scores and may_prepend:
            symbols = ", ".join(f"{symbol}={score:.2f}" for symbol, score in self.scores.items())
            self.has_header, self.scores = True, None
            return format_reply("PREPEND X-Throttle:", symbols)
        return (
            format_reply("HOLD", decision.message or "")
            if decision.action is Action.HOLD
            else DUNNO
        )


class Messages:
    """Two generations: when the newer has used half the budget, the older is dropped whole.

    A connection also holds on to its current message, so a flood cannot take that away.
    """

    def __init__(self) -> None:
        self._newer: dict[str, Message] = {}
        self._older: dict[str, Message] = {}
        self._bytes = 0
        self._left: deque[str] = deque()

    def leave(self, message: Message) -> None:
        """Its connection has gone on to another message, so it is over.

        The last few stay for a client that interleaves messages. Dropping the rest early keeps the
        table within the processor's cache.
        """
        self._left.append(message.name)
        if len(self._left) > _MAX_LEFT:
            self._newer.pop(self._left.popleft(), None)

    def find(self, name: str) -> Message | None:
        return self._newer.get(name) or self._older.get(name)

    def take(self, name: str) -> Message | None:
        older = self._older.pop(name, None)
        return self._newer.pop(name, None) or older

    def keep(self, message: Message, step: str = "") -> None:
        """Keep the message, which is about to remember one more step."""
        self._bytes += _STEP_BYTES + len(step)
        if self._newer.get(message.name) is not message:
            self._newer[message.name] = message
            self._bytes += _MESSAGE_BYTES + len(message.name)
        if self._bytes > MAX_BYTES // 2:
            self._older, self._newer, self._bytes = self._newer, {}, 0
