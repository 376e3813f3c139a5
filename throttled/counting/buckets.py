"""The three kinds of bucket.

A bucket's state for one key is two numbers: its level, and a stamp. For a window the stamp is the
window's end, and for a token bucket the time of the last event. (0, 0) is an unused bucket.

When the clock steps back, a level is kept and its stamp is pulled near the present. The step grants
no new allowance, and a clock that was once far ahead cannot lock a key out for that long.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

# Leaking leaves rounding dust, which must not push the last permitted event over the limit.
TOLERANCE = 1e-6
IDLE_LIFE = 2 * 86400.0
_LEAST_DEBT_KEPT = 100


@dataclass(frozen=True, slots=True)
class Dynamic:
    """How ham and spam verdicts move a key's two multipliers. Names and defaults are Rspamd's."""

    ham_factor_rate: float = 1.01
    ham_factor_burst: float = 1.02
    spam_factor_rate: float = 0.99
    spam_factor_burst: float = 0.98
    max_rate_mult: float = 5.0
    max_bucket_mult: float = 10.0

    def bounded(self, rate: float, burst: float) -> tuple[float, float]:
        return (
            min(max(rate, 1 / self.max_rate_mult), self.max_rate_mult),
            min(max(burst, 1 / self.max_bucket_mult), self.max_bucket_mult),
        )

    def after_verdict(self, rate: float, burst: float, spam: bool) -> tuple[float, float]:
        if spam:
            return self.bounded(rate * self.spam_factor_rate, burst * self.spam_factor_burst)
        return self.bounded(rate * self.ham_factor_rate, burst * self.ham_factor_burst)


@dataclass(frozen=True, slots=True, kw_only=True)
class Bucket(ABC):
    kind: ClassVar[str]

    limit: float
    expire: float  # a window's length, or how long an idle token bucket is remembered
    refuses: bool = False
    dynamic: Dynamic | None = None

    @property
    @abstractmethod
    def shape(self) -> str:
        """What a count is bound to: it carries over to a new bucket of the same shape."""

    @property
    @abstractmethod
    def span(self) -> float:
        """The time in which the bucket admits `limit`."""

    @abstractmethod
    def add(
        self, level: float, stamp: float, cost: float, now: float
    ) -> tuple[float, float, float]:
        """Return the level and stamp at `now` with `cost` added, and when it is empty again."""

    @abstractmethod
    def admits_at(self, level: float, stamp: float) -> float:
        """When the event that would bring the bucket to `level` fits."""

    @abstractmethod
    def left_of(
        self, cost: float, level: float, stamp: float, stamp_now: float, now: float
    ) -> float:
        """How much is still counted of a `cost` that once left this level and stamp."""

    @abstractmethod
    def scaled(self, rate: float, burst: float) -> Self:
        """This bucket under a key's dynamic multipliers."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Window(Bucket):
    @property
    def shape(self) -> str:
        return f"{self.kind}:{round(self.expire * 1000)}"

    @property
    def span(self) -> float:
        return self.expire

    def admits_at(self, level: float, stamp: float) -> float:
        return stamp

    def left_of(
        self, cost: float, level: float, stamp: float, stamp_now: float, now: float
    ) -> float:
        return cost if stamp == stamp_now else 0.0

    def scaled(self, rate: float, burst: float) -> Self:
        # So many per window is a rate, and a window has no separate burst.
        return replace(self, limit=max(math.floor(self.limit * rate + TOLERANCE), 1))


@dataclass(frozen=True, slots=True, kw_only=True)
class ClockWindow(Window):
    kind = "clock"

    def add(
        self, level: float, stamp: float, cost: float, now: float
    ) -> tuple[float, float, float]:
        expire = self.expire
        if level and now < stamp <= now + expire:
            return level + cost, stamp, stamp
        end = (math.floor(now / expire) + 1) * expire
        if level and now < stamp:
            end = min(stamp, end + expire)
            return level + cost, end, end
        return cost, end, end


@dataclass(frozen=True, slots=True, kw_only=True)
class FirstUseWindow(Window):
    kind = "first-use"

    def add(
        self, level: float, stamp: float, cost: float, now: float
    ) -> tuple[float, float, float]:
        end = now + self.expire
        if level and now < stamp:
            end = min(stamp, end)
            return level + cost, end, end
        return cost, end, end


@dataclass(frozen=True, slots=True, kw_only=True)
class TokenBucket(Bucket):
    kind = "token"

    rate: float  # per second

    @property
    def shape(self) -> str:
        return self.kind

    @property
    def span(self) -> float:
        return self.limit / self.rate

    def add(
        self, level: float, stamp: float, cost: float, now: float
    ) -> tuple[float, float, float]:
        idle = max(now - stamp, 0.0)
        left = max(level - idle * self.rate, 0.0) if idle < self.expire else 0.0
        # Without a bound, one huge download would slow its user down for months.
        level = min(left, self.limit + max(self.rate * self.expire, _LEAST_DEBT_KEPT)) + cost
        return level, now, now + min(level / self.rate, self.expire)

    def admits_at(self, level: float, stamp: float) -> float:
        return stamp + min((level - self.limit) / self.rate, self.expire)

    def left_of(
        self, cost: float, level: float, stamp: float, stamp_now: float, now: float
    ) -> float:
        return min(cost, replace(self, limit=math.inf).add(level, stamp, 0, now)[0])

    def scaled(self, rate: float, burst: float) -> Self:
        limit = max(self.limit * burst, min(self.limit, 1))
        return replace(self, limit=limit, rate=self.rate * rate)
