"""The highest count that each key has reached in a window: what `throttlectl suggest` draws on.

Keys are known only by a checksum. Past MAX_KEYS a series keeps those whose checksum is under a
threshold, which is an even sample. Peaks age out in two generations. A global throttle has only one
key, so there each window stands for a key.
"""

import logging
from collections.abc import Iterable, Mapping
from typing import Any
from zlib import crc32

import msgpack

from throttled.counting.charge import Charge
from throttled.rules.limits import BucketRule, Limits
from throttled.rules.ruleset import Ruleset
from throttled.rules.throttle import Throttle

log = logging.getLogger(__name__)

MAX_KEYS = 10_000
GENERATION = 14 * 86400
_EVERY_KEY = 2**32


class Series:
    __slots__ = ("changed", "current", "previous", "rotated_at", "since", "threshold")

    def __init__(self, now: float) -> None:
        self.since = self.rotated_at = now
        self.threshold = _EVERY_KEY
        self.current: dict[int, float] = {}
        self.previous: dict[int, float] = {}
        self.changed = False

    def thin_out(self) -> None:
        self.threshold //= 2
        self.current, self.previous = (
            {checksum: peak for checksum, peak in peaks.items() if checksum < self.threshold}
            for peaks in (self.current, self.previous)
        )

    def age(self, now: float, window: float) -> None:
        if now - self.rotated_at >= max(GENERATION, 2 * window):
            self.previous, self.current = self.current, {}
            self.since, self.rotated_at = self.rotated_at, now
            if len(self.previous) < MAX_KEYS // 4:
                # A flood has passed. The old sample would count wrongly beside a denser one.
                if self.threshold < _EVERY_KEY:
                    self.previous, self.since = {}, now
                self.threshold = _EVERY_KEY
            self.changed = True

    def summary(self) -> dict[str, Any]:
        peaks = dict(self.previous)
        for checksum, peak in self.current.items():
            peaks[checksum] = max(peak, peaks.get(checksum, 0))
        return {
            "since": self.since,
            "one_in": _EVERY_KEY // self.threshold,
            "peaks": sorted(peaks.values()),
        }

    def to_bytes(self) -> bytes:
        state = [self.since, self.rotated_at, self.threshold, self.current, self.previous]
        return msgpack.packb(state)

    @classmethod
    def from_bytes(cls, blob: bytes) -> "Series":
        series = cls(0)
        state = msgpack.unpackb(blob, strict_map_key=False)
        series.since, series.rotated_at, series.threshold, series.current, series.previous = state
        return series


def _keyed_by(throttle: Throttle) -> str:
    names = ("selector", "ipv4_prefix", "ipv6_prefix")
    given = [f"{name}={throttle.settings[name]}" for name in names if name in throttle.settings]
    return " ".join((throttle.type, *given))


class Peaks:
    def __init__(self) -> None:
        self._series: dict[str, Series] = {}
        # For each throttle's own limits: a window's place among the values, its limit and series.
        self._watched: dict[Limits, list[tuple[int, BucketRule, Series]]] = {}

    def load(self, history: Mapping[str, bytes]) -> None:
        for name, blob in history.items():
            try:
                if name.startswith("peaks "):
                    self._series[name] = Series.from_bytes(blob)
            except (ValueError, TypeError):
                log.error("the stored %s cannot be read, and start afresh", name)

    def configure(self, ruleset: Ruleset, now: float) -> None:
        self._watched = {}
        for throttle in ruleset.throttles.values():
            self._watched[throttle.limits] = watched = []
            for place, limit in zip(
                throttle.limits.places, throttle.limits.bucket_rules, strict=True
            ):
                if limit.bucket.has_peaks:
                    # Peaks mean nothing once the key or the cost is another.
                    counted = f"{_keyed_by(throttle)} {throttle.cost or 1} {limit.bucket.shape}"
                    name = f"peaks {throttle.name} {counted}"
                    watched.append((place, limit, self._series.setdefault(name, Series(now))))

    def observe(self, charges: Iterable[Charge[Limits]]) -> None:
        for charge in charges:
            key, values = charge.key, charge.values
            checksum = crc32(key.encode())
            for place, _, series in self._watched.get(charge.limits, ()):
                if not key:
                    checksum = crc32(repr(values[place + 1]).encode())
                if checksum < series.threshold:
                    peak = series.current.get(checksum, 0.0)
                    if values[place] > peak:
                        series.current[checksum] = values[place]
                        series.changed = True
                        if not peak and len(series.current) > MAX_KEYS:
                            series.thin_out()

    def of(self, limits: Limits) -> list[tuple[BucketRule, Series]]:
        return [(limit, series) for _, limit, series in self._watched.get(limits, ())]

    def changes(self, now: float) -> dict[str, bytes | None]:
        """What to save since the last call; None for a series whose bucket is long gone."""
        windows = {s: limit.bucket.expire for row in self._watched.values() for _, limit, s in row}
        changes: dict[str, bytes | None] = {}
        for name, series in list(self._series.items()):
            if series in windows:
                series.age(now, windows[series])
            elif now - series.rotated_at > 2 * GENERATION:
                del self._series[name]
                changes[name] = None
                continue
            if series.changed:
                series.changed = False
                changes[name] = series.to_bytes()
        return changes
