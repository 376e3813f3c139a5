"""What is remembered of a message while Postfix receives it. No I/O, and bounded in bytes."""

from collections import Counter, deque
from typing import NamedTuple

from throttled.counting.charge import Charge
from throttled.engine.decision import Bill, Decision, decide, overages
from throttled.rules.limits import REFUSALS, Action, Limits
from throttled.sources.policy_protocol import DUNNO, format_reply

MAX_STEPS = 2000
MAX_BYTES = 16 * 1024 * 1024
_MAX_LEFT = 500
# Several restriction lists may ask about one recipient. Beyond that, it is the client's doing.
_FREE_REPEATS = 3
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
    hold: Decision | None = None  # earned by a request that another throttle refused
    is_held = False
    _repeats: Counter[str] | None = None
    _contexts: dict[str, str] | None = None

    def __init__(self, name: str) -> None:
        self.name = name
        # By step: a recipient, or a newline and then a later stage.
        self.replies: dict[str, Reply] = {}

    def recipients(self) -> list[str]:
        """Those that have not been refused."""
        steps = self.replies.items()
        return [step for step, reply in steps if step[0] != "\n" and not reply.refuses]

    def repeat(self, step: str, on_same_connection: bool) -> Reply | None:
        """The reply to a request that was answered before; None if it counts again."""
        reply = self.replies[step]
        if not on_same_connection:
            return reply
        self._repeats = self._repeats or Counter()
        self._repeats[step] += 1
        if self._repeats[step] > _FREE_REPEATS and not reply.refuses:
            return None
        # The first reply arrived, and with it the header.
        return PASS if reply.data.startswith(b"action=PREPEND") else reply

    def first_context(self, step: str, context: str) -> str:
        self._contexts = self._contexts or {}
        if len(self._contexts) >= MAX_STEPS:
            return self._contexts.get(step, context)
        return self._contexts.setdefault(step, context)

    def settle(self, charges: list[Charge[Limits]], decision: Decision) -> None:
        """Note how a request ended that carried these postfix_message charges."""
        refused = decision.action in REFUSALS
        if refused:
            # Another throttle's refusal of one recipient is not the message's.
            own = decide(None, list(overages(Bill(charges))))
            self.refusal = own if own.action in REFUSALS else self.refusal
            self.hold = own if own.action is Action.HOLD else self.hold
        self.charged |= {
            (c.meter.name, c.key) for c in charges if c.meter.count_refused or not refused
        }

    def action_for(self, decision: Decision, may_prepend: bool) -> bytes:
        """A reply has one action, so symbols that do not fit wait for a later request."""
        if decision.scores and not self.has_header:
            self.scores = {**(self.scores or {}), **decision.scores}
        if decision.smtp_status:
            return format_reply(decision.smtp_status, decision.message or "")
        hold = decision if decision.action is Action.HOLD else self.hold
        self.hold = None
        if self.scores and may_prepend and (self.is_held or not hold):
            symbols = ", ".join(f"{symbol}={score:.2f}" for symbol, score in self.scores.items())
            self.has_header, self.scores = True, None
            return format_reply("PREPEND X-Throttle:", symbols)
        if hold:
            self.is_held = True
            return format_reply("HOLD", hold.message or "")
        return DUNNO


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
