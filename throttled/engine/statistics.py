"""What the engine has done since the start, in plain counters that are cheap to raise."""

import bisect
from collections import Counter, defaultdict
from collections.abc import Iterable

from throttled.counting.charge import BucketSet, Charge


class Histogram:
    def __init__(self, *bounds: float) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def add(self, value: float, times: int = 1) -> None:
        self.counts[bisect.bisect_left(self.bounds, value)] += times
        self.total += value * times


class Statistics:
    def __init__(self) -> None:
        self.events = 0
        self.blocked = 0
        self.weighed: defaultdict[str, int] = defaultdict(int)  # by throttle
        self.over: Counter[tuple[str, str, bool]] = Counter()  # by throttle, action and shadow
        self.delay = Histogram(0.1, 0.5, 1, 2, 5, 10, 30, 60)
        self.latency = Histogram(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1)

    def add(self, events: int, charges: Iterable[Charge[BucketSet]], seconds: float) -> None:
        """Of events that were decided together."""
        self.events += events
        self.latency.add(seconds, events)
        weighed = self.weighed
        for charge in charges:
            weighed[charge.limits.name] += 1

    def over_by_throttle(self) -> Counter[str]:
        totals: Counter[str] = Counter()
        for (throttle, _, _), count in self.over.items():
            totals[throttle] += count
        return totals
