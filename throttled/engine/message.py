"""What is remembered of one message while a mail server receives it. No I/O.

- A question that is asked again gets its first answer.
- A refusal of `postfix_message` holds for the rest of the message.
- A message that is refused whole gets back what it has paid.
"""

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from throttled.counting.charge import Charge
from throttled.engine.bill import Bill, ChargeList, enforced, outcome_of, overages
from throttled.engine.queue import Parking
from throttled.engine.request import ALLOW, SMTP, Outcome
from throttled.rules.event import Event, text_of
from throttled.rules.limits import REFUSALS, Action, Limits

MAX_STEPS = 2000
MAX_TEXT = 600
# Several restriction lists may ask about one recipient. Beyond that, it is the client's doing.
_FREE_REPEATS = 3

# The stage; the recipient or, later, their number; and the policy context if it is a further one.
Step = tuple[str, str, str | None]
Identity = tuple[str, str, Sequence[bytes]]


class Answer(NamedTuple):
    outcome: Outcome
    due: float = 0  # when its delay ends


PASSED = Answer(ALLOW)


class Message:
    """Owns a message's answers, and what it has paid. Most never cross a limit, and use little."""

    has_recipient = False
    # The throttles and keys that postfix_message has been charged to. With `distinct` the values
    # belong to it, since each recipient may bring a new one.
    counted: frozenset[Identity] = frozenset()
    # What MAIL had paid and has got back, in case a recipient passes after all.
    owed: tuple[Charge[Limits], ...] = ()
    refusal: Outcome | None = None
    # The refusal holds for the requests that these count; None: for all.
    refused_by: frozenset[str] | None = None
    scores: dict[str, float] | None = None  # of the tags that wait for the header
    has_header = False
    hold: Outcome | None = None  # earned by a request whose reply could not carry it
    is_held = False
    parking: Parking | None = None
    repeats: Counter[Step] | None = None
    first_contexts: dict[Step, str] | None = None

    def __init__(self, name: str) -> None:
        self.name = name
        self.answers: dict[Step, Answer] = {}
        self.paid: ChargeList = []

    def copy(self) -> "Message":
        twin = Message(self.name)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        return twin

    def recipients(self) -> list[str]:
        """Those that have not been refused."""
        return [
            recipient
            for (stage, recipient, context), answer in self.answers.items()
            if stage == "postfix_rcpt" and context is None and answer.outcome.action not in REFUSALS
        ]

    def in_context(self, step: Step, context: str) -> Step:
        """The first policy context to ask makes the plain step, and each further one its own."""
        contexts = self.first_contexts = self.first_contexts or {}
        if len(contexts) < MAX_STEPS:
            contexts.setdefault(step, context)
        return step if contexts.get(step, context) == context else (step[0], step[1], context)

    def earlier_answer(self, step: Step, was_answered: bool) -> Answer | None:
        """None if the request counts again."""
        answer = self.answers[step]
        if not was_answered:
            return answer
        self.repeats = self.repeats or Counter()
        self.repeats[step] += 1
        if self.repeats[step] > _FREE_REPEATS and answer.outcome.action not in REFUSALS:
            return None
        # The first reply arrived, and with it the header.
        return answer._replace(outcome=replace(answer.outcome, header=None))

    def note_message_charges(self, bill: Bill, refused: bool) -> None:
        """Remember what `postfix_message` has cost, or that it was refused."""
        if refused and not bill.settled:
            # Another throttle's refusal of one recipient is not the message's.
            found = enforced(overages(bill.of_message, SMTP))
            own = outcome_of(found)
            if own.action in REFUSALS:
                self.refusal = own
                self.refused_by = frozenset(
                    overage.charge.limits.name for overage in found if overage.action in REFUSALS
                )
            elif own.action is Action.HOLD:
                self.hold = own
        paid = (
            [c for c in bill.of_message if c.limits.count_refused] if refused else bill.of_message
        )
        self.counted = self.counted.union(map(identity_of, paid))

    def give_back(self, stage: str, refusal: Outcome) -> ChargeList:
        """For a refused request: what the message has paid, if none of it will be delivered."""
        if stage == "postfix_rcpt" and self.has_recipient:
            return []
        refunds = [charge for charge in self.paid if not charge.limits.count_refused]
        self.paid = []
        if stage == "postfix_rcpt":
            self.owed = tuple(c for c in refunds if identity_of(c) not in self.counted)
            self.counted = self.counted.difference(map(identity_of, refunds))
        elif refunds:
            # A client may go on after a refused DATA, and would have its recipients for nothing.
            self.refusal, self.refused_by = refusal, None
        return refunds


def identity_of(charge: Charge[Limits]) -> Identity:
    return charge.limits.name, charge.key, charge.digests


def step_of(event: Event) -> Step:
    stage = event["event"]
    about = event.get("recipient" if stage == "postfix_rcpt" else "recipient_count")
    return stage, text_of(about)[:MAX_TEXT], None
