"""Throttles that have never matched."""

import time
from collections.abc import Iterator

from throttled.ctl.doctor.findings import Finding, counted, the_throttles
from throttled.ctl.doctor.installation import Installation
from throttled.units import format_duration

_QUIET_START_SECONDS = 600


def check(installation: Installation) -> Iterator[Finding]:
    status = installation.status
    if status is None:
        yield Finding("skipped", "never_matched", "Only the daemon knows which have matched.")
        return
    idle = [entry["name"] for entry in status["throttles"] if not entry["matched"]]
    uptime = max(int(time.time() - status["started_at"]), 0)
    if not idle:
        if status["throttles"]:
            yield Finding("ok", "never_matched", "Every throttle has matched.")
    elif not status["events"] and uptime < _QUIET_START_SECONDS:
        message = f"No event has come yet, so it is too early to judge {the_throttles(idle)}."
        yield Finding("skipped", "never_matched", message)
    else:
        yield Finding(
            "warning",
            "never_matched",
            f"Nothing has matched {the_throttles(idle)} since the start "
            f"({format_duration(uptime)}, {counted(status['events'], 'event')}).",
            "If such traffic has come, and nothing above explains it, give a typical event to "
            "`throttlectl explain FIELD=VALUE...`.",
        )
