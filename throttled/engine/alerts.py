"""Notices when a key crosses a limit: once for each key and window, however often it tries.

A block is news each time.
"""

import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from throttled.engine.bill import Overage
from throttled.logs import log_fields

log = logging.getLogger(__name__)

MAX_REMEMBERED_KEYS = 50_000

Alert = dict[str, Any]


class Alerts:
    def __init__(self) -> None:
        self.on_alert: Callable[[Alert], None] = lambda alert: None
        # For each throttle and key: until when each bucket stays quiet.
        self._quiet: OrderedDict[tuple[str, str], dict[str | int, float]] = OrderedDict()

    def notice(self, overage: Overage, blocked_until: float | None) -> None:
        charge, limit, reading, _ = overage
        limits, now = charge.meter, charge.at
        quiet = self._quiet_times(limits.name, charge.key)
        if quiet.get(limit.label, 0) > now and not blocked_until:
            return
        quiet[limit.label] = charge.quiet_until(reading)
        alert = {**overage.facts(), "action": overage.action.value, "shadow": limits.shadow}
        if blocked_until:
            alert["blocked_until"] = math.ceil(blocked_until)
        log_fields(log, logging.WARNING, "limit crossed", alert)
        self.on_alert({"time": math.floor(now), **alert})

    def forget(self, throttle: str, key: str) -> None:
        self._quiet.pop((throttle, key), None)

    def _quiet_times(self, throttle: str, key: str) -> dict[str | int, float]:
        times = self._quiet.setdefault((throttle, key), {})
        self._quiet.move_to_end((throttle, key))
        if len(self._quiet) > MAX_REMEMBERED_KEYS:
            self._quiet.popitem(last=False)
        return times
