"""A request's charges, and the outcome that follows from their readings. No I/O."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from throttled.counting.charge import Charge, Reading
from throttled.engine.interventions import Intervention
from throttled.engine.request import ALLOW, Ability, Outcome
from throttled.rules.limits import MAX_DELAY, REFUSALS, Action, BucketRule, Limits, strongest
from throttled.rules.messages import BLOCKED, EXCEEDED, TOO_LARGE, TRY_LATER
from throttled.units import format_duration, tidy

if TYPE_CHECKING:
    from throttled.engine.message import Message, Step

ChargeList = list[Charge[Limits]]


class Bill(ChargeList):
    """All that the engine knows of one request while it is decided.

    Its members are a charge for each throttle and key, which the store settles all or nothing.
    """

    block: Intervention | None = None
    blocked_in: str | None = None  # the throttle, if the block concerns only what that one counts
    # An earlier outcome that holds for this request too.
    settled: Outcome | None = None
    if_it_succeeds: Sequence[Charge[Limits]] = ()  # of an attempt to log in
    # The members that are given back, to be charged when the message leaves the hold queue.
    postponed: Collection[Charge[Limits]] = ()
    # The rest is for a request that is part of a message.
    message: "Message | None" = None
    step: "Step"
    of_message: Sequence[Charge[Limits]] = ()  # the members that a message pays only once


@dataclass
class Trace:
    """The engine's account of one request, for `explain` and `send`."""

    # Why a throttle whose filter matches has no charge.
    reasons: dict[str, str] = field(default_factory=dict)
    # Also those that a block has kept from being weighed.
    charges: ChargeList = field(default_factory=list)
    matched: list[str] = field(default_factory=list)


class Overage(NamedTuple):
    """One bucket that an event takes past its limit."""

    charge: Charge[Limits]
    limit: BucketRule
    reading: Reading
    action: Action  # as far as the source is able; for a shadow, what it asks for

    @property
    def never_fits(self) -> bool:
        # Whatever spam verdicts have done, an idle bucket admits up to its configured limit.
        return self.charge.cost > max(self.reading.bucket.limit, self.limit.bucket.limit)

    @property
    def retry_after(self) -> float:
        return max(self.charge.fits_at(self.reading) - self.charge.at, 0.001)

    def facts(self) -> dict[str, Any]:
        """As a refusal and an alert tell them."""
        return {
            "throttle": self.charge.limits.name,
            "key": self.charge.key,
            "bucket": self.limit.label,
            "count": math.ceil(tidy(self.reading.level)),
            "limit": tidy(self.reading.bucket.limit),
            "period": self.reading.bucket.period,
        }


def overages(charges: Iterable[Charge[Limits]], ability: Ability) -> Iterator[Overage]:
    for charge in charges:
        if charge.usage > 1:
            instead = {} if charge.limits.shadow else ability.instead
            for reading in charge.readings():
                if reading.over:
                    limit = charge.limits.bucket_rules[reading.position]
                    yield Overage(charge, limit, reading, instead.get(limit.action, limit.action))


def enforced(found: Iterable[Overage]) -> list[Overage]:
    return [overage for overage in found if not overage.charge.limits.shadow]


def outcome_of(found: list[Overage]) -> Outcome:
    """The strongest action among these, none of which is a shadow's."""
    if not found:
        return ALLOW
    action, scores = strongest(overage.action for overage in found), _scores(found)
    deciding = [overage for overage in found if overage.action is action]
    if action is Action.TAG:
        return Outcome(action, 0, scores)
    if action is Action.DELAY:
        return Outcome(action, _delay_ms(deciding), scores)
    longest = max(deciding, key=lambda overage: (overage.never_fits, overage.retry_after))
    default = TRY_LATER if action is Action.DEFER else EXCEEDED
    message = longest.limit.message or (TOO_LARGE if longest.never_fits else default)
    wait = format_duration(math.ceil(longest.retry_after))
    can_retry = action in REFUSALS and not longest.never_fits
    return Outcome(
        action,
        scores=scores,
        message=message.render({**longest.facts(), "retry_after": wait}),
        smtp_status=message.smtp_status(action),
        retry_after_ms=math.ceil(longest.retry_after * 1000) if can_retry else None,
    )


def outcome_of_block(
    block: Intervention, found: list[Overage], ability: Ability, now: float
) -> Outcome:
    action = ability.when_blocked
    if action is Action.DELAY:
        return Outcome(action, round(MAX_DELAY * 1000), _scores(found), blocked=block.key)
    return Outcome(
        action,
        message=BLOCKED.render({}),
        smtp_status=BLOCKED.smtp_status(action),
        retry_after_ms=None if block.until is None else math.ceil((block.until - now) * 1000),
        blocked=block.key,
    )


def _scores(found: list[Overage]) -> dict[str, float]:
    scores: dict[str, float] = {}
    for _, limit, reading, _ in found:
        if limit.symbol:
            scores[limit.symbol] = max(round(limit.score(reading), 2), scores.get(limit.symbol, 0))
    return scores


def _delay_ms(delaying: list[Overage]) -> int:
    """The largest delay of each throttle, summed, and capped."""
    by_throttle: dict[str, float] = {}
    for charge, limit, reading, _ in delaying:
        name = charge.limits.name
        by_throttle[name] = max(limit.delay(reading), by_throttle.get(name, 0))
    return round(min(sum(by_throttle.values()), MAX_DELAY) * 1000)
