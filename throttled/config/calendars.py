"""Days, weeks and months as a time zone has them, for `align = "calendar"`."""

import contextlib
import difflib
import functools
import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any

from throttled.config.table import Table
from throttled.config.values import duration, text

DAY, WEEK, MONTH = "1d", "1w", "1 month"
USUAL_LENGTH = {DAY: 86400.0, WEEK: 7 * 86400.0, MONTH: 30 * 86400.0}
_MONTHS = re.compile(r"\s*([0-9]*)\s*(?:mo|mon|months?)\s*", re.IGNORECASE)


class ZoneCalendar:
    """Knows when the periods of one zone begin, and keeps those around the time last asked for."""

    def __init__(self, period: str, zone: tzinfo = UTC) -> None:
        self.period = period
        self.zone = zone
        self._starts: tuple[float, ...] = (0.0,) * 5

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZoneCalendar) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __repr__(self) -> str:
        return f"{self.period} in {self.zone}"

    def starts_around(self, now: float) -> tuple[float, ...]:
        if not self._starts[1] <= now < self._starts[2]:
            today = datetime.fromtimestamp(now, self.zone).date()
            starts = tuple(self._start(today, ahead) for ahead in range(-1, 5))
            # Where clocks go back across midnight, a day that has begun does not begin again.
            self._starts = starts[1:] if starts[2] <= now else starts[:-1]
        return self._starts

    def _start(self, today: date, ahead: int) -> float:
        if self.period == MONTH:
            year, month = divmod(12 * today.year + today.month - 1 + ahead, 12)
            day = date(year, month + 1, 1)
        else:
            day = today + timedelta(7 * ahead - today.weekday() if self.period == WEEK else ahead)
        # A midnight that summer time skips is taken as the moment of the change.
        return datetime.combine(day, time(), self.zone).timestamp()


def is_months(value: Any) -> bool:
    return type(value) is str and bool(_MONTHS.fullmatch(value))


def period_of(expire: Any) -> str:
    if type(expire) is str and (months := _MONTHS.fullmatch(expire)) and months[1] in ("", "1"):
        return MONTH
    with contextlib.suppress(ValueError):
        for period in DAY, WEEK:
            if duration(expire) == USUAL_LENGTH[period]:
                return period
    raise ValueError(f'with align = "calendar", must be "{DAY}", "{WEEK}" or "{MONTH}"')


def time_zone(value: Any) -> tzinfo:
    return _zone_named(text(value).strip())


@functools.lru_cache(maxsize=8)
def _zone_named(name: str) -> tzinfo:
    import zoneinfo

    if name.upper() == "UTC":
        return UTC
    with contextlib.suppress(KeyError, ValueError, OSError):
        return zoneinfo.ZoneInfo(name)
    zones = {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones())}
    typed = name.lower().replace(" ", "_")
    if typed in zones:
        return zoneinfo.ZoneInfo(zones[typed])
    if not zones:
        raise ValueError("this host knows no time zones; install the package tzdata")
    near = [zone for zone in zones if zone.endswith(f"/{typed}")]
    near += difflib.get_close_matches(typed[:100], zones, n=1, cutoff=0.8)
    hint = f'; did you mean "{zones[near[0]]}"?' if near else ""
    raise ValueError(f'"{name[:60]}" is not a time zone such as "Europe/Berlin"{hint}')


def inherited_timezone(root: Table) -> Table:
    """A table with `timezone` alone, as the parent of every throttle."""
    zone = root.optional("timezone", time_zone)
    if zone and not _has_calendar(root.values):
        root.warn("timezone", 'has no effect on a bucket without align = "calendar"')
    return Table({"timezone": root.values["timezone"]} if zone else {}, root.report)


def _has_calendar(node: object) -> bool:
    if isinstance(node, dict):
        align = str(node.get("align")).strip().lower()
        may_bring_one = "function" in node or "limits_from" in node
        return align == "calendar" or may_bring_one or any(map(_has_calendar, node.values()))
    return isinstance(node, list) and any(map(_has_calendar, node))
