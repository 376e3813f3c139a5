"""What a source hands to the engine, and what it gets back."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from throttled.rules.event import Event
from throttled.rules.limits import HOLDS, REFUSALS, Action

if TYPE_CHECKING:
    from throttled.engine.bill import Trace
    from throttled.engine.message import Answer, Message


@dataclass(frozen=True, slots=True, eq=False)
class Ability:
    """What a source is able to do about an event."""

    can_refuse: bool
    when_blocked: Action
    # What it does in place of the actions that it lacks.
    instead: Mapping[Action, Action]
    is_login: bool = False


# A mail server, which asks at each stage of a message, and has few processes to wait in.
SMTP = Ability(True, Action.DEFER, {})
# A worker that asks before it acts.
REFUSE = Ability(True, Action.DEFER, {Action.QUEUE: Action.DEFER})
# A worker whose event has happened, or will happen anyway.
WAIT = Ability(False, Action.DELAY, dict.fromkeys((*HOLDS, *REFUSALS), Action.DELAY))
# A mail server that has the message already. A refusal would bounce it, and a wait stop all others.
HOLD = Ability(
    False,
    Action.HOLD,
    {Action.DELAY: Action.QUEUE, Action.DEFER: Action.QUEUE, Action.REJECT: Action.HOLD},
)
# An attempt to log in, before the password is checked. It is judged, and never charged.
LOGIN = Ability(True, Action.DEFER, dict.fromkeys(HOLDS, Action.DEFER), is_login=True)
# How an attempt has ended. It is charged, and its source only looks on.
LOGIN_RESULT = Ability(False, Action.DELAY, LOGIN.instead, is_login=True)


class Session:
    """A mail server's process, which receives one message at a time.

    A source overrides these methods to say what its next reply can carry.
    """

    message: "Message | None" = None  # the engine's
    # If not, a question that it repeats is the client's doing, also from an earlier session.
    asks_again_if_cut_off = True
    # Whether one reply can carry both a header and a hold.
    can_tag_and_hold = False

    def can_tag(self) -> bool:
        """Whether a header should be added now."""
        return True

    def will_ask_again(self) -> bool:
        """Whether it is sure to ask at the end of this message, so that a hold can wait."""
        return False

    def queue_id(self) -> str | None:
        """Of its message: "" while there is none yet; None without a hold queue on this host."""
        return None

    def has_asked_late(self) -> bool:
        """Whether its mail server has ever asked at a stage that has the queue ID."""
        return True

    def missed_tags(self) -> None:
        """Called when a message has ended while its tags waited for `can_tag`."""


class Request:
    """One question to the engine: an event, and the circumstances in which it is asked.

    An SMTP request that is handed in a second time is answered as before, and not counted again.
    """

    __slots__ = (
        *("ability", "answer", "began_as", "event", "is_known", "look", "message", "paced_by"),
        *("session", "throttles", "trace", "was_refused"),
    )

    def __init__(
        self, event: Event, ability: Ability, message: str = "", session: Session | None = None
    ) -> None:
        self.event = event
        self.ability = ability
        self.session = session
        # A name that all SMTP requests about one message share, and the one that it had at MAIL.
        self.message = message
        self.began_as = ""
        # Say what would happen, and change nothing.
        self.look = False
        # If set, no other throttle sees the event.
        self.throttles: Collection[str] | None = None
        # For a transfer in instalments: the throttles that charge its bytes. Of the others it
        # meets only the blocks.
        self.paced_by: Collection[str] | None = None
        # For a login's result: it failed because we had refused the attempt.
        self.was_refused = False
        self.trace: Trace | None = None
        # The engine's own notes.
        self.answer: Answer | None = None
        self.is_known = False


@dataclass(frozen=True, slots=True)
class Outcome:
    """What the source must do. A request that no limit touches gets `ALLOW` itself."""

    action: Action = Action.ALLOW
    delay_ms: int = 0
    scores: Mapping[str, float] = field(default_factory=dict)  # by symbol
    message: str | None = None
    smtp_status: str | None = None
    retry_after_ms: int | None = None
    blocked: str | None = None  # the key whose block the event met
    # The scores of the whole message, when this reply is to carry them in place of the action.
    header: Mapping[str, float] | None = None
    # Those of the event's `recipients` that a refusal or hold does not concern.
    exempt_recipients: list[str] | None = None
    charged: list[str] | None = None  # the throttles that have counted these all the same
    instalment: int | None = None  # the bytes that a transfer may move before it asks again

    def details(self) -> dict[str, Any]:
        optional = {
            "message": self.message,
            "smtp_status": self.smtp_status,
            "retry_after_ms": self.retry_after_ms,
            "exempt_recipients": self.exempt_recipients,
            "charged": self.charged,
            "instalment": self.instalment,
        }
        given = {name: value for name, value in optional.items() if value is not None}
        return {"tags": list(self.scores), "scores": dict(self.scores), **given}


ALLOW = Outcome()
