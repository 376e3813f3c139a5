"""Days, weeks and months as a time zone has them, for `align = "calendar"`."""

from datetime import UTC, date, datetime, time, timedelta, tzinfo

DAY, WEEK, MONTH = "1d", "1w", "1 month"
USUAL_LENGTH = {DAY: 86400.0, WEEK: 7 * 86400.0, MONTH: 30 * 86400.0}


class ZoneCalendar:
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
