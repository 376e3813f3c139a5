"""The messages that mail servers are receiving. No I/O, and bounded in bytes.

A request is its stage's event. It is `postfix_message` as well, for each throttle and key that the
message has not paid yet. Both go into one bill, so what either refuses costs neither.

While all rules are about single recipients, a message that passes only needs its repeated questions
recognised. Then a hash of each question is kept, and a `Message` is made once something happens.
"""

from collections import deque
from dataclasses import replace

from throttled.engine.bill import Bill, ChargeList
from throttled.engine.message import (
    MAX_STEPS,
    MAX_TEXT,
    PASSED,
    Answer,
    Message,
    Step,
    identity_of,
    step_of,
)
from throttled.engine.precedence import Precedence
from throttled.engine.request import ALLOW, Outcome, Request, Session
from throttled.engine.tags import with_tags_and_hold
from throttled.rules.event import text_of
from throttled.rules.known_events import MESSAGE_STAGES, POSTFIX_MESSAGE
from throttled.rules.limits import HOLDS, MAX_DELAY, REFUSALS, Action
from throttled.rules.postfix_hooks import message_stages
from throttled.rules.queueing import actions_of
from throttled.rules.ruleset import Ruleset
from throttled.stores.base import Clock

MAX_BYTES = 16 * 1024 * 1024
_MAX_PAID = 10_000
_MAX_ENDED = 500
_MAX_PASSED = 4000
_MESSAGE_BYTES = 1000
_STEP_BYTES = 300
_CHARGE_BYTES = 400


class Messages:
    """The messages in progress: `plan` makes a request's bill, and `conclude` notes its outcome.

    They are kept in two generations: when the newer has used half the budget, the older is dropped
    whole. A session also holds on to its current message, so a flood cannot take that away.
    """

    def __init__(self, precedence: Precedence, clock: Clock) -> None:
        self._precedence = precedence
        self._clock = clock
        self._newer: dict[str, Message] = {}
        self._older: dict[str, Message] = {}
        self._bytes = 0
        self._ended: deque[str] = deque()
        self._passed: set[int] = set()
        self._passed_before: set[int] = set()

    def configure(self, ruleset: Ruleset) -> None:
        throttles = ruleset.throttles.values()
        self._by_context = {t.name for t in throttles if "policy_context" in t.fields()}
        stages = {
            r.throttle.name: message_stages(r.throttle) for r in ruleset.routes(POSTFIX_MESSAGE)
        }
        self._counts_messages = bool(stages)
        at_rcpt = [route.throttle for route in ruleset.routes("postfix_rcpt")]
        self._is_by_recipient = not (
            self._by_context
            or any(each.limits.block_for or Action.QUEUE in actions_of(each) for each in at_rcpt)
            or any(map(ruleset.routes, {*MESSAGE_STAGES, POSTFIX_MESSAGE} - {"postfix_rcpt"}))
        )
        self._too_early_for = {
            stage: {name for name in stages if stage not in stages[name]}
            for stage in MESSAGE_STAGES
        }

    def find(self, name: str) -> Message | None:
        return self._newer.get(name) or self._older.get(name)

    def plan(self, request: Request) -> Bill:
        event, session = request.event, request.session
        if request.answer:
            if session:
                session.message = self.find(request.message)
            return self._repeat(request, request.answer)
        request.answer, stage, name = PASSED, event["event"], request.message
        message = before = session.message if session else None
        if stage not in MESSAGE_STAGES:
            self.end(session)
            return self._precedence.bill_for(request, event)
        has_passed = False
        if self._is_by_recipient:
            question = _question(request)
            has_passed = question in self._passed or question in self._passed_before
            if message and message.name != name:
                self.end(session)
                message = None
            is_kept = message or request.began_as or name in self._newer or name in self._older
            if not (has_passed or is_kept):
                if name and not request.look:
                    if len(self._passed) >= _MAX_PASSED:
                        self._passed_before, self._passed = self._passed, set()
                    self._passed.add(question)
                return self._precedence.bill_for(request, event)
        if message is None or message.name != name or stage == "postfix_mail":
            message = self._turn_to(request, stage)
        elif not name:
            message = Message("")
        step = step_of(event)
        if (
            stage != "postfix_rcpt"
            and not event.get("recipient")
            and (recipients := message.recipients())
        ):
            event["recipients"] = recipients
        if self._by_context:
            step = message.in_context(step, text_of(event.get("policy_context"))[:MAX_TEXT])
        elif has_passed and stage == "postfix_rcpt" and step not in message.answers:
            message.answers[step], before = PASSED, message
        answers = message.answers
        if step in answers:
            was_answered = message is before or bool(session and not session.asks_again_if_cut_off)
            if answer := message.earlier_answer(step, was_answered):
                return self._repeat(request, answer)
        elif len(answers) < MAX_STEPS:
            answers[step] = PASSED
        bill = self._precedence.bill_for(request, event)
        if self._counts_messages or message.owed or message.refusal:
            self._add_message_event(request, message, bill)
        if step[2] is not None:
            # A second hook at one stage is news only to the throttles that tell hooks apart.
            bill[:] = [c for c in bill if c.limits.name in self._by_context or c in bill.of_message]
        self._keep(request, bill, message, step)
        return bill

    def begin_late(self, request: Request, bill: Bill) -> None:
        """For a request that was planned without a message, and has not simply passed."""
        event = request.event
        if event["event"] in MESSAGE_STAGES:
            self._passed.discard(_question(request))
            message, step = self._turn_to(request, event["event"]), step_of(event)
            message.answers.setdefault(step, PASSED)
            self._keep(request, bill, message, step)

    def conclude(
        self, request: Request, bill: Bill, outcome: Outcome, refunds: ChargeList
    ) -> Outcome:
        """Returns the outcome as the reply must carry it. Adds what to give back to `refunds`."""
        message = bill.message
        refused = outcome is not ALLOW and outcome.action in REFUSALS
        if message:
            if bill.of_message:
                message.note_message_charges(bill, refused)
            if not refused:
                if len(message.paid) < _MAX_PAID:
                    message.paid += bill
                if bill.postponed:
                    message.paid = [c for c in message.paid if c not in bill.postponed]
                if bill.step[0] != "postfix_mail":
                    message.has_recipient = True
            elif message.paid:
                refunds += message.give_back(bill.step[0], outcome)
            if outcome.scores or message.scores or message.hold or outcome.action in HOLDS:
                outcome = with_tags_and_hold(request, message, outcome)
        if outcome is not ALLOW:
            request.answer = Answer(outcome, self._clock() + outcome.delay_ms / 1000)
            if message and bill.step in message.answers:
                message.answers[bill.step] = request.answer
        return outcome

    def end(self, session: Session | None) -> None:
        """The session has no message now. Another may carry the last one on."""
        if session and (message := session.message):
            session.message = None
            if message.scores:
                session.missed_tags()

    def _keep(self, request: Request, bill: Bill, message: Message, step: Step) -> None:
        bill.message, bill.step = message, step
        if request.message and not request.look:
            self._bytes += _STEP_BYTES + len(step[1]) + _CHARGE_BYTES * len(bill)
            if self._newer.get(message.name) is not message:
                self._newer[message.name] = message
                self._bytes += _MESSAGE_BYTES + len(message.name)
            if self._bytes > MAX_BYTES // 2:
                self._older, self._newer, self._bytes = self._newer, {}, 0

    def _turn_to(self, request: Request, stage: str) -> Message:
        name, session, message = request.message, request.session, None
        if stage != "postfix_mail":
            message = self._newer.get(name) or self._older.get(name)
            if message is None and request.began_as:
                message = self.find(request.began_as)
                if message and not request.look:
                    self._older.pop(message.name, None)
                    self._newer.pop(message.name, None)
                    message.name = name
        if message is None:
            message = Message(name)
        elif request.look:
            message = message.copy()
        if session:
            before, session.message = session.message, message
            if before and before is not message:
                if before.scores:
                    session.missed_tags()
                # No mail server comes back to a message. For a client that interleaves them, the
                # last few keep their answers but get no refund. More would not fit the CPU cache.
                before.paid = []
                self._ended.append(before.name)
                if len(self._ended) > _MAX_ENDED:
                    self._newer.pop(self._ended.popleft(), None)
        return message

    def _repeat(self, request: Request, answer: Answer) -> Bill:
        bill, outcome = Bill(), answer.outcome
        if outcome.delay_ms:
            left = min(max(answer.due - self._clock(), 0), MAX_DELAY)
            outcome = replace(outcome, delay_ms=round(left * 1000))
        bill.settled = outcome
        request.answer = answer
        if request.trace:
            names = self._precedence.ruleset.throttles
            request.trace.reasons = dict.fromkeys(names, "this request has been answered before")
        return bill

    def _add_message_event(self, request: Request, message: Message, bill: Bill) -> None:
        too_early = self._too_early_for[request.event["event"]]
        event = {**request.event, "event": POSTFIX_MESSAGE}
        offered = self._precedence.bill_for(request, event, too_early)
        if message.owed:
            offered += [charge.again() for charge in message.owed]
        reasons = request.trace.reasons if request.trace else {}
        for name in too_early:
            reasons[name] = "it counts this message at a later stage"
        if message.refusal and (
            message.refused_by is None
            or not message.refused_by.isdisjoint(charge.limits.name for charge in offered)
        ):
            bill.settled = message.refusal
            for charges in (bill, offered):
                reasons |= {c.limits.name: "the message is refused already" for c in charges}
                charges[:] = [charge for charge in charges if charge.limits.count_refused]
        if offered.block and not bill.block:
            bill.block = offered.block
        due = []
        for charge in offered:
            name = charge.limits.name
            if message.counted and identity_of(charge) in message.counted:
                reasons[name] = "it has counted this message already"
                continue
            # A filter such as event=postfix_* matches both events, but this is only one request.
            for billed in bill:
                if billed.limits.name == name:
                    break
            else:
                due.append(charge)
        bill += due
        # A blocked request is never weighed, so the message has nothing to settle.
        if not bill.block:
            bill.of_message = due


def _question(request: Request) -> int:
    event = request.event
    return hash((request.message, event["event"], str(event.get("recipient"))))
