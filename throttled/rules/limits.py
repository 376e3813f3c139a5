"""A throttle's buckets and what happens beyond each. The sleep formula is `BucketRule.delay`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from throttled.counting.buckets import Bucket
from throttled.counting.charge import BucketSet, Reading
from throttled.rules.messages import Template

MAX_DELAY = 60.0
DEFAULT_MAX_QUEUED = 1000
DEFAULT_MAX_WAITING = 60
DEFAULT_MAX_WAITING_PER_KEY = 20


class Action(StrEnum):
    """From the weakest to the strongest."""

    ALLOW = "allow"
    TAG = "tag"
    DELAY = "delay"
    QUEUE = "queue"
    HOLD = "hold"
    DEFER = "defer"
    REJECT = "reject"


STRENGTH = {action: strength for strength, action in enumerate(Action)}
REFUSALS = frozenset((Action.DEFER, Action.REJECT))
HOLDS = frozenset((Action.QUEUE, Action.HOLD))


def strongest(actions: Iterable[Action]) -> Action:
    return max(actions, key=STRENGTH.__getitem__)


@dataclass(frozen=True, slots=True)
class BucketRule:
    label: str | int  # "short", "long", or the place in `buckets`
    bucket: Bucket
    action: Action
    message: Template | None
    symbol: str | None
    delay_step: float | None
    max_delay: float

    def delay(self, reading: Reading) -> float:
        """Seconds, in proportion to the overage."""
        bucket = reading.bucket
        step = bucket.span / bucket.limit if self.delay_step is None else self.delay_step
        return min((reading.level - bucket.limit) * step, self.max_delay)

    @staticmethod
    def score(reading: Reading) -> float:
        return 2 * math.tanh(reading.level / (2 * reading.bucket.limit))


class Limits(BucketSet):
    """The limits that one key is held to: the throttle's own, or those of an override."""

    __slots__ = ("block_for", "bucket_rules", "max_queued", "origin", "queues", "shadow")

    def __init__(
        self,
        name: str,
        limits: Sequence[BucketRule],
        *,
        count_refused: bool = False,
        local: bool = False,
        shadow: bool = False,
        block_for: float | None = None,
        origin: str | None = None,
        max_queued: int = DEFAULT_MAX_QUEUED,
    ) -> None:
        # A shadow throttle measures demand, so it counts what others refuse.
        super().__init__(name, [limit.bucket for limit in limits], count_refused or shadow, local)
        self.bucket_rules = tuple(limits)
        self.shadow = shadow
        self.block_for = block_for
        self.origin = origin
        self.queues = not shadow and any(limit.action is Action.QUEUE for limit in limits)
        self.max_queued = max_queued
