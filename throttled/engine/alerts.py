"""Notices when a key crosses a limit: once for each key and window, however often it tries."""

import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from throttled.counting.buckets import Window
from throttled.engine.decision import Overage
from throttled.logs import log_fields
from throttled.rules.limits import Limits
from throttled.units import format_duration, tidy

log = logging.getLogger(__name__)

MAX_REMEMBERED_KEYS = 50_000
_SHORTEST_QUIET = 60

Alert = dict[str, Any]


class Alerts:
    def __init__(self, block: Callable[[Limits, str, float], None]) -> None:
        """`block` is given the limits, the key and the block's end."""
        self.on_alert: Callable[[Alert], None] = lambda alert: None
        self._block = block
        # For each throttle and key: until when each bucket, and "block", stays quiet.
        self._quiet: OrderedDict[tuple[str, str], dict[str | int, float]] = OrderedDict()

    def notice(self, overage: Overage) -> None:
        charge, limit, reading = overage
        limits, now = charge.meter, charge.at
        quiet = self._quiet_times(limits.name, charge.key)
        # A block that an admin lifts early is not put back before its own end.
        blocks = limits.block_for and not limits.shadow and quiet.get("block", 0) <= now
        if blocks and limits.block_for:
            quiet["block"] = now + limits.block_for
            self._block(limits, charge.key, quiet["block"])
        if quiet.get(limit.label, 0) > now:
            return
        bucket = reading.bucket
        is_window = isinstance(bucket, Window)
        quiet[limit.label] = reading.stamp if is_window else now + max(bucket.span, _SHORTEST_QUIET)
        alert = {
            "throttle": limits.name,
            "key": charge.key,
            "bucket": limit.label,
            "count": tidy(reading.level),
            "limit": tidy(bucket.limit),
            "period": format_duration(round(bucket.span, 3)),
            "action": overage.action.value,
            "shadow": limits.shadow,
        }
        if blocks:
            alert["blocked_until"] = math.ceil(quiet["block"])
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
