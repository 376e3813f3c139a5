"""Turns the readings of an event's buckets into one decision. No I/O."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from throttled.counting.charge import Charge, Reading
from throttled.rules.limits import MAX_DELAY, REFUSALS, Action, Limit, Limits, strongest
from throttled.rules.messages import BLOCKED, EXCEEDED, TOO_LARGE, TRY_LATER
from throttled.units import format_duration, tidy


class Block(NamedTuple):
    key: str
    seconds_left: float | None
    can_refuse: bool
    met_in: str | None  # the throttle, if the block concerns only what that one counts


class Bill(list[Charge[Limits]]):
    """The charges of one event, and the block that it has met, if any."""

    block: Block | None = None
    is_delivery = False  # noted only while a throttle has block_for


@dataclass(frozen=True, slots=True)
class Decision:
    action: Action = Action.ALLOW
    delay_ms: int = 0
    scores: Mapping[str, float] = field(default_factory=dict)  # by symbol
    message: str | None = None
    smtp_status: str | None = None
    retry_after_ms: int | None = None
    refused_by: frozenset[str] = frozenset()

    def details(self) -> dict[str, Any]:
        optional = {
            "message": self.message,
            "smtp_status": self.smtp_status,
            "retry_after_ms": self.retry_after_ms,
        }
        given = {name: value for name, value in optional.items() if value is not None}
        return {"tags": list(self.scores), "scores": dict(self.scores), **given}


ALLOW = Decision()


class Overage(NamedTuple):
    """One bucket that an event takes past its limit."""

    charge: Charge[Limits]
    limit: Limit
    reading: Reading

    @property
    def action(self) -> Action:
        """What the throttle asks for, also if it is only a shadow."""
        action = self.limit.action
        can_refuse = self.charge.can_refuse or self.charge.meter.shadow
        return action if can_refuse or action is Action.TAG else Action.DELAY

    @property
    def never_fits(self) -> bool:
        # Whatever spam verdicts have done, an idle bucket admits up to its configured limit.
        return self.charge.cost > max(self.reading.bucket.limit, self.limit.bucket.limit)

    @property
    def retry_after(self) -> float:
        charge, (_, bucket, level, stamp) = self.charge, self.reading
        # Where this attempt is itself counted, the next one needs room on top of it.
        needed = level + charge.cost if charge.meter.count_refused else level
        return max(bucket.admits_at(needed, stamp) - charge.at, 0.001)

    def facts(self) -> dict[str, Any]:
        """As a refusal and an alert tell them."""
        return {
            "throttle": self.charge.meter.name,
            "key": self.charge.key,
            "bucket": self.limit.label,
            "count": math.ceil(tidy(self.reading.level)),
            "limit": tidy(self.reading.bucket.limit),
            "period": period_of(self.reading),
        }


def period_of(reading: Reading) -> str:
    return format_duration(round(reading.bucket.span, 3))


def overages(bill: Bill) -> Iterator[Overage]:
    for charge in bill:
        if charge.usage > 1:
            for reading in charge.readings():
                if reading.over:
                    yield Overage(charge, charge.meter.limits[reading.position], reading)


def decide(block: Block | None, found: list[Overage]) -> Decision:
    if block and block.can_refuse:
        retry = None if block.seconds_left is None else math.ceil(block.seconds_left * 1000)
        status = BLOCKED.smtp_status(Action.DEFER)
        return Decision(Action.DEFER, 0, {}, BLOCKED.render({}), status, retry)
    enforced = [overage for overage in found if not overage.charge.meter.shadow]
    scores: dict[str, float] = {}
    for _, limit, reading in enforced:
        if limit.symbol:
            scores[limit.symbol] = max(round(limit.score(reading), 2), scores.get(limit.symbol, 0))
    if block:
        return Decision(Action.DELAY, round(MAX_DELAY * 1000), scores)
    if not enforced:
        return ALLOW
    action = strongest(overage.action for overage in enforced)
    deciding = [overage for overage in enforced if overage.action is action]
    if action is Action.TAG:
        return Decision(action, 0, scores)
    if action is Action.DELAY:
        return Decision(action, _delay_ms(deciding), scores)
    longest = max(deciding, key=lambda overage: (overage.never_fits, overage.retry_after))
    default = TRY_LATER if action is Action.DEFER else EXCEEDED
    message = longest.limit.message or (TOO_LARGE if longest.never_fits else default)
    wait = format_duration(math.ceil(longest.retry_after))
    can_retry = action in REFUSALS and not longest.never_fits
    return Decision(
        action,
        scores=scores,
        message=message.render({**longest.facts(), "retry_after": wait}),
        smtp_status=message.smtp_status(action),
        retry_after_ms=math.ceil(longest.retry_after * 1000) if can_retry else None,
        refused_by=frozenset(o.charge.meter.name for o in enforced if o.action in REFUSALS),
    )


def _delay_ms(delaying: list[Overage]) -> int:
    """The largest delay of each throttle, summed, and capped."""
    by_throttle: dict[str, float] = {}
    for charge, limit, reading in delaying:
        name = charge.meter.name
        by_throttle[name] = max(limit.delay(reading), by_throttle.get(name, 0))
    return round(min(sum(by_throttle.values()), MAX_DELAY) * 1000)
