"""Notices when a key nears or crosses a limit: once for each key and window, however it tries.

A block is news each time.
"""

import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from throttled.counting.buckets import TOLERANCE
from throttled.engine.bill import Bill, Overage
from throttled.logs import log_fields
from throttled.rules.limits import Action
from throttled.rules.ruleset import Ruleset

log = logging.getLogger(__name__)

MAX_REMEMBERED_KEYS = 50_000

Alert = dict[str, Any]


class Alerts:
    def __init__(self) -> None:
        self.on_alert: Callable[[Alert], None] = lambda alert: None
        self.warn_at: dict[str, float] = {}  # by throttle
        # For each throttle and key: until when each bucket stays quiet.
        self._quiet: OrderedDict[tuple[str, str], dict[str | int, float]] = OrderedDict()

    def configure(self, ruleset: Ruleset) -> None:
        self.warn_at = {t.name: t.warn_at for t in ruleset.throttles.values() if t.warn_at}

    def notice_near(self, bill: Bill, refused: bool) -> None:
        """Only the event that reaches the mark warns, so no other host and no restart does."""
        for charge in bill:
            limits = charge.limits
            share = self.warn_at.get(limits.name)
            if not share or charge.usage < share - TOLERANCE or charge in bill.postponed:
                continue
            if not limits.count_refused and (refused or any(each.refuses() for each in bill)):
                continue
            for reading in charge.readings():
                mark = share * reading.bucket.limit - TOLERANCE
                if charge.before(reading).level < mark <= reading.level and not reading.over:
                    self._warn(
                        Overage(
                            charge, limits.bucket_rules[reading.position], reading, Action.ALLOW
                        )
                    )

    def notice(self, overage: Overage, blocked_until: float | None) -> None:
        charge, limit, reading, _ = overage
        limits, now = charge.limits, charge.at
        quiet = self._quiet_times(limits.name, charge.key)
        if quiet.get(limit.label, 0) > now and not blocked_until:
            return
        quiet[limit.label] = charge.quiet_until(reading)
        alert = {**overage.facts(), "action": overage.action.value, "shadow": limits.shadow}
        if blocked_until:
            alert["blocked_until"] = math.ceil(blocked_until)
        self._raise("limit crossed", alert, now)

    def forget(self, throttle: str, key: str) -> None:
        self._quiet.pop((throttle, key), None)

    def _warn(self, near: Overage) -> None:
        charge, limit, reading, action = near
        quiet, topic = self._quiet_times(charge.limits.name, charge.key), f"near {limit.label}"
        if quiet.get(topic, 0) <= charge.at:
            quiet[topic] = charge.quiet_until(reading)
            alert = {**near.facts(), "action": action.value, "shadow": charge.limits.shadow}
            self._raise("limit near", {**alert, "warning": True}, charge.at)

    def _raise(self, what: str, alert: Alert, now: float) -> None:
        log_fields(log, logging.WARNING, what, alert)
        self.on_alert({"time": math.floor(now), **alert})

    def _quiet_times(self, throttle: str, key: str) -> dict[str | int, float]:
        times = self._quiet.setdefault((throttle, key), {})
        self._quiet.move_to_end((throttle, key))
        if len(self._quiet) > MAX_REMEMBERED_KEYS:
            self._quiet.popitem(last=False)
        return times
