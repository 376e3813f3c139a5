"""The kinds of bucket. kinds.lua has their twins.

A bucket's state for one key is a few numbers, `values[at:at + width]`, all zero if it is unused.
The first is its level and the second a stamp: the end of a window, or a token bucket's last event.

When the clock steps back, a level is kept and its stamp is pulled near the present. The step grants
no new allowance, and a clock that was once far ahead cannot lock a key out for that long.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

from throttled.units import format_duration, format_period

# Leaking leaves rounding dust, which must not push the last permitted event over the limit.
TOLERANCE = 1e-6
IDLE_LIFE = 2 * 86400.0
_LEAST_DEBT_KEPT = 100
_SHORTEST_QUIET = 60
_SLICES = 20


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
    """One limit, and the arithmetic of counting against it. It holds no key's state."""

    kind: ClassVar[str]
    width: ClassVar[int] = 2
    has_peaks: ClassVar[bool] = False  # whether a key's highest level says what limit it needs
    in_first_release: ClassVar[bool] = False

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

    @property
    def period(self) -> str:
        """`span`, for people."""
        return format_duration(round(self.span, 3))

    @property
    def written_expire(self) -> str:
        """`expire`, as a config would say it."""
        return format_period(self.expire)

    @property
    def drain(self) -> float:
        """By how much the level falls each second, if it falls steadily."""
        return 0

    @property
    def steady_for(self) -> float:
        """If the stamp is ahead by at most this, counting only adds to a level. A shortcut."""
        return 0.0

    def starts_around(self, now: float) -> tuple[float, ...]:
        """What its twin in Redis has to be told of the calendar."""
        return ()

    @abstractmethod
    def count(self, values: list[float], at: int, cost: float, now: float) -> float:
        """Bring the state up to `now`, add `cost`, and return when the bucket is empty again."""

    @abstractmethod
    def take_back(self, values: list[float], at: int, cost: float, left: list[float]) -> None:
        """Take from an up-to-date state what remains of a cost that once `left` these values."""

    @abstractmethod
    def fits_at(self, values: list[float], at: int, level: float) -> float:
        """When an event that would now bring the bucket to `level` fits."""

    def quiet_until(self, stamp: float, now: float) -> float:
        """Until when one alert stands for all."""
        return now + max(self.span, _SHORTEST_QUIET)

    @abstractmethod
    def scaled(self, rate: float, burst: float) -> Self:
        """This bucket under a key's dynamic multipliers."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Window(Bucket):
    """Keeps what it counts in `parts`, the newest first, each of which ends as a whole."""

    has_peaks = True
    parts: ClassVar[int] = 1

    distinct: str | None = None  # what it counts the different values of, in place of events
    withholds: bool = False  # whether a value past the limit is kept out, and so gets no free pass

    @property
    def shape(self) -> str:
        shape = f"{self.kind}:{round(self.expire * 1000)}"
        return shape if self.distinct is None else f"{shape}:distinct {self.distinct}"

    @property
    def span(self) -> float:
        return self.expire

    @property
    def steady_for(self) -> float:
        return self.expire

    def parts_ended(self, values: list[float], at: int, now: float) -> int:
        """How many parts `count` is about to drop."""
        return 0 if values[at] and now < values[at + 1] else 1

    def part_of(self, values: list[float], at: int, left: list[float]) -> int | None:
        """The part that has the charge which once `left` these values; None if it has ended."""
        return 0 if left[at + 1] == values[at + 1] else None

    def adjust(self, values: list[float], at: int, part: int, amount: float) -> None:
        values[at] = max(values[at] + amount, 0.0)

    def take_back(self, values: list[float], at: int, cost: float, left: list[float]) -> None:
        if (part := self.part_of(values, at, left)) is not None:
            self.adjust(values, at, part, -cost)

    def fits_at(self, values: list[float], at: int, level: float) -> float:
        return values[at + 1]

    def quiet_until(self, stamp: float, now: float) -> float:
        return stamp

    def scaled(self, rate: float, burst: float) -> Self:
        # So many per window is a rate, and a window has no separate burst.
        return replace(self, limit=max(math.floor(self.limit * rate + TOLERANCE), 1))


@dataclass(frozen=True, slots=True, kw_only=True)
class ClockWindow(Window):
    kind = "clock"
    in_first_release = True

    def count(self, values: list[float], at: int, cost: float, now: float) -> float:
        expire, stamp = self.expire, values[at + 1]
        end = (math.floor(now / expire) + 1) * expire
        if values[at] and now < stamp:
            cost += values[at]
            end = stamp if stamp <= now + expire else min(stamp, end + expire)
        values[at], values[at + 1] = cost, end
        return end


class Calendar(Protocol):
    """The days, weeks or months of one time zone."""

    @property
    def period(self) -> str: ...

    def starts_around(self, now: float) -> tuple[float, ...]:
        """When the previous one began, the present one, and the next three."""


@dataclass(frozen=True, slots=True, kw_only=True)
class CalendarWindow(Window):
    """`expire` is only its usual length."""

    kind = "calendar"

    calendar: Calendar

    @property
    def period(self) -> str:
        return self.calendar.period

    @property
    def written_expire(self) -> str:
        return self.period

    def starts_around(self, now: float) -> tuple[float, ...]:
        return self.calendar.starts_around(now)

    def count(self, values: list[float], at: int, cost: float, now: float) -> float:
        stamp = values[at + 1]
        _, _, end, next_end, _ = self.starts_around(now)
        if values[at] and now < stamp:
            cost += values[at]
            end = stamp if stamp <= now + self.expire else min(stamp, next_end)
        values[at], values[at + 1] = cost, end
        return end


@dataclass(frozen=True, slots=True, kw_only=True)
class FirstUseWindow(Window):
    kind = "first-use"
    in_first_release = True

    def count(self, values: list[float], at: int, cost: float, now: float) -> float:
        end = now + self.expire
        if values[at] and now < values[at + 1]:
            values[at] += cost
            end = min(values[at + 1], end)
        else:
            values[at] = cost
        values[at + 1] = end
        return end


@dataclass(frozen=True, slots=True, kw_only=True)
class RollingWindow(Window):
    """Counts by slices of a twentieth of `expire`. A slice is dropped `expire` after its end.

    After level and stamp, the state has the number of the newest slice, and each slice's count.
    """

    kind = "rolling"
    parts = _SLICES + 1
    width = 3 + parts

    @property
    def steady_for(self) -> float:
        return 0.0

    def parts_ended(self, values: list[float], at: int, now: float) -> int:
        passed = math.floor(now / (self.expire / _SLICES)) - values[at + 2]
        return int(min(max(passed, 0), self.parts)) if values[at] else self.parts

    def count(self, values: list[float], at: int, cost: float, now: float) -> float:
        length, first, parts = self.expire / _SLICES, at + 3, self.parts
        newest: float = math.floor(now / length)
        if ended := self.parts_ended(values, at, now):
            values[first : first + parts] = [0.0] * ended + values[first : first + parts - ended]
            self.adjust(values, at, 0, 0.0)
        else:
            newest = min(values[at + 2], newest + 1)
        values[at] += cost
        values[first] += cost
        values[at + 1], values[at + 2] = (newest + 1) * length, newest
        unused = 0
        while unused < _SLICES and not values[first + unused]:
            unused += 1
        return (newest - unused + parts) * length

    def part_of(self, values: list[float], at: int, left: list[float]) -> int | None:
        part = int(max(values[at + 2] - left[at + 2], 0))
        return part if part < self.parts else None

    def adjust(self, values: list[float], at: int, part: int, amount: float) -> None:
        values[at + 3 + part] = max(values[at + 3 + part] + amount, 0.0)
        level = 0.0
        for count in values[at + 3 : at + self.width]:  # sum() does not round as Lua does
            level += count
        values[at] = level

    def fits_at(self, values: list[float], at: int, level: float) -> float:
        part = _SLICES
        while part and (level := level - values[at + 3 + part]) > self.limit + TOLERANCE:
            part -= 1
        return (values[at + 2] - part + self.parts) * (self.expire / _SLICES)

    def quiet_until(self, stamp: float, now: float) -> float:
        return now + self.expire


@dataclass(frozen=True, slots=True, kw_only=True)
class TokenBucket(Bucket):
    kind = "token"
    in_first_release = True

    rate: float  # per second

    @property
    def shape(self) -> str:
        return self.kind

    @property
    def span(self) -> float:
        return self.limit / self.rate

    @property
    def drain(self) -> float:
        return self.rate

    def count(self, values: list[float], at: int, cost: float, now: float) -> float:
        idle = max(now - values[at + 1], 0.0)
        left = max(values[at] - idle * self.rate, 0.0) if idle < self.expire else 0.0
        if left > self.limit:
            # Without a bound, one huge download would slow its user down for months.
            left = min(left, self.limit + max(self.rate * self.expire, _LEAST_DEBT_KEPT))
        values[at] = level = left + cost
        values[at + 1] = now
        return now + min(level / self.rate, self.expire)

    def take_back(self, values: list[float], at: int, cost: float, left: list[float]) -> None:
        idle = max(values[at + 1] - left[at + 1], 0.0)
        if idle < self.expire:
            remains = min(cost, max(left[at] - idle * self.rate, 0.0))
            values[at] = max(values[at] - remains, 0.0)

    def fits_at(self, values: list[float], at: int, level: float) -> float:
        return values[at + 1] + min((level - self.limit) / self.rate, self.expire)

    def scaled(self, rate: float, burst: float) -> Self:
        limit = max(self.limit * burst, min(self.limit, 1))
        return replace(self, limit=limit, rate=self.rate * rate)
