"""Who was limited, by what and when."""

import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from throttled.engine.bill import Overage
from throttled.rules.limits import STRENGTH, Action

MAX_COLUMNS = 48
_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_STEPS = (
    *(1, 5, 15, _MINUTE, 5 * _MINUTE, 15 * _MINUTE, 30 * _MINUTE),
    *(_HOUR, 2 * _HOUR, 4 * _HOUR, 6 * _HOUR, 12 * _HOUR, _DAY, 2 * _DAY),
)


class Timeline:
    """The log's span, cut into a chart's columns at round times."""

    def __init__(self, first_at: float, last_at: float) -> None:
        least = (last_at - first_at) / (MAX_COLUMNS - 1)
        weeks = int(least // (7 * _DAY)) + 1
        self.step = next((step for step in _STEPS if step >= least), weeks * 7 * _DAY)
        offset = time.localtime(first_at).tm_gmtoff
        self.start = int(first_at) - (int(first_at) + offset) % min(self.step, _DAY)
        self._columns = self.column(last_at) + 1

    def column(self, at: float) -> int:
        return int((at - self.start) // self.step)

    def zeros(self) -> list[int]:
        return [0] * self._columns


@dataclass(slots=True)
class _Limited:
    """One key of one throttle."""

    first_at: float
    last_at: float = 0
    events: int = 0
    messages: int = 0
    blocked: int = 0
    last_message: int = -1
    action: Action = Action.ALLOW
    usage: float = 0
    worst: dict[str, Any] | None = None  # the bucket that was furthest over


class Tally:
    """The result so far. It grows with the keys that were limited, and with nothing else."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.messages = timeline.zeros()
        self.over: defaultdict[str, list[int]] = defaultdict(timeline.zeros)  # by throttle
        self.recipients = self.from_sendmail = self.incomplete = 0
        self.outcomes: Counter[Action] = Counter()  # messages, by the strongest that each met
        self._limited: dict[tuple[str, str], _Limited] = {}
        self._message = 0
        self._at = 0.0

    def begin_message(self, at: float) -> None:
        self._message, self._at = self._message + 1, at
        self.messages[self.timeline.column(at)] += 1

    def note_overages(self, found: list[Overage]) -> None:
        """Those of one request. As in the daemon, a key counts once for all its buckets."""
        for charge in dict.fromkeys(overage.charge for overage in found):
            self._entry(charge.limits.name, charge.key).events += 1
            self.over[charge.limits.name][self.timeline.column(self._at)] += 1
        for overage in found:
            entry = self._entry(overage.charge.limits.name, overage.charge.key, overage.action)
            if (usage := overage.reading.level / overage.reading.bucket.limit) > entry.usage:
                entry.usage, entry.worst = usage, overage.facts()

    def note_blocked(self, throttle: str, key: str) -> None:
        self._entry(throttle, key).blocked += 1

    def note_queued(self, throttle: str, key: str) -> None:
        """A message waits behind earlier ones also when the limit has room."""
        self._entry(throttle, key, Action.QUEUE)

    def limited(self) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [
            {
                "throttle": throttle,
                "key": key,
                "events": entry.events,
                "first_at": int(entry.first_at),
                "last_at": int(entry.last_at),
                "messages": entry.messages,
                "blocked": entry.blocked,
                "action": entry.action.value,
                **{name: (entry.worst or {}).get(name) for name in ("count", "limit", "period")},
            }
            for (throttle, key), entry in self._limited.items()
        ]
        return sorted(rows, key=lambda row: -row["events"] - row["blocked"])

    def _entry(self, throttle: str, key: str, action: Action = Action.ALLOW) -> _Limited:
        entry = self._limited.get((throttle, key))
        if entry is None:
            entry = self._limited[throttle, key] = _Limited(self._at)
        if entry.last_message != self._message:
            entry.last_message, entry.last_at = self._message, self._at
            entry.messages += 1
        if STRENGTH[action] > STRENGTH[entry.action]:
            entry.action = action
        return entry
