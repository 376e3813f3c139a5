"""What syslog, the journal and Postfix's own logger put in front of a line. No I/O."""

import json
import re
from collections.abc import Collection
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

_DAY = 86400
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
# A time without a year is counted from the start of this one, which has every day.
_LEAP_YEAR = date(2000, 1, 1)
# A log may have been written in a zone that is ahead of ours.
_SLACK_DAYS = 2
_CLEAR_PAUSE_DAYS = 30

_TRADITIONAL = r"[A-Za-z]{3} +\d\d? +\d\d?:\d\d:\d\d(?:\.\d+)?"
_RFC_3339 = r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:[Zz]|[+-]\d\d(?::?\d\d)?)?"
# As `journalctl -o short-full` has it.
_WITH_WEEKDAY = r"[A-Za-z]{3} \d{4}-\d\d-\d\d \d\d:\d\d:\d\d (?:[A-Z]{2,5}|[+-]\d\d(?:\d\d)?)"
_UNIX = r"\d{9,10}\.\d+"
_LINE = re.compile(
    rf"(?:<\d+>)?({_TRADITIONAL}|{_RFC_3339}|{_WITH_WEEKDAY}|{_UNIX})\s+"
    # BusyBox and the BSDs put the facility beside the host, and a container may have no host.
    r"(?:<\S+> )?(?:(\S*[^\s:])\s+(?:\w+\.\w+ )?)?([^\s\[:]+)(?:\[(\d+)\])?:(?:\s+|$)(.*)",
    re.ASCII,
)
_RFC_5424 = re.compile(
    rf"(?:<\d+>)?1 ({_RFC_3339}) (\S+) (\S+) (\S+) \S+ (?:-|(?:\[[^\]]*\])+) +(.*)", re.ASCII
)
_NO_ENTRY = re.compile(r"-- .* --$|$|.{15,40} \S+ last message repeated \d+ times?$")


class Line(NamedTuple):
    stamp: str
    host: str | None
    tag: str
    pid: str | None
    text: str


def split_line(line: str) -> Line | None:
    if match := _LINE.match(line) or _RFC_5424.match(line):
        return Line(*match.groups())
    return _from_journal(line) if line.startswith("{") else None


def is_filler(line: str) -> bool:
    """An empty line, or a logger's own remark."""
    return bool(_NO_ENTRY.match(line))


def _from_journal(line: str) -> Line | None:
    try:
        entry = json.loads(line)
        stamp = f"{int(entry['__REALTIME_TIMESTAMP']) / 1e6:.6f}"
        names = ("_HOSTNAME", "SYSLOG_IDENTIFIER", "_PID", "MESSAGE")
        found = Line(stamp, *(_journal_text(entry.get(name)) for name in names))
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return None
    return found if re.fullmatch(_UNIX, stamp) else None


def _journal_text(value: str | list[int] | None) -> str:
    """The journal gives what is not UTF-8 as a list of bytes."""
    if isinstance(value, list):
        return bytes(value).decode("utf-8", "backslashreplace")
    return str(value or "").encode("utf-8", "backslashreplace").decode()


def read_stamp(stamp: str) -> tuple[float, bool]:
    """Seconds, and whether they are of a wall clock and lack the year. Raises ValueError."""
    if stamp[0].isalpha() and "-" not in stamp:
        month, day, clock = stamp.split()
        hour, minute, second = clock.split(":")
        if int(hour) > 23 or int(minute) > 59 or float(second) >= 61:
            raise ValueError(stamp)
        days = (date(_LEAP_YEAR.year, _MONTHS.index(month.lower()) + 1, int(day)) - _LEAP_YEAR).days
        return days * _DAY + int(hour) * 3600 + int(minute) * 60 + min(float(second), 59.999), True
    try:
        if stamp[0].isalpha():
            at = _in_zone(*stamp[4:].rsplit(" ", 1))
        elif stamp[4] == "-":
            at = datetime.fromisoformat(stamp.upper()).timestamp()
        else:
            at = float(stamp)
    except OverflowError:
        raise ValueError(stamp) from None
    if not 0 < at < 2**33:
        raise ValueError(stamp)
    return at, False


def _in_zone(clock: str, zone: str) -> float:
    """A name such as CST is not unique in the world, so it is known only if it is this host's."""
    offset = "Z" if zone in ("UTC", "GMT") else zone
    if offset[0] in "Z+-":
        return datetime.fromisoformat(clock + offset).timestamp()
    for fold in (0, 1):
        local = datetime.fromisoformat(clock).replace(fold=fold).astimezone()
        if local.tzname() == zone:
            return local.timestamp()
    raise ValueError(zone)


def day_of(wall: float) -> int:
    return int(wall // _DAY)


class WallClock:
    """Gives traditional syslog its year, and this host's time zone.

    The year follows from all the days that occur, so the order of the files does not matter: the
    logs end before they were last written, and begin after the longest pause.
    """

    def __init__(self, days: Collection[int], written_at: float) -> None:
        latest = date.fromtimestamp(written_at) + timedelta(_SLACK_DAYS)
        today = (latest.replace(year=_LEAP_YEAR.year) - _LEAP_YEAR).days
        ordered = sorted(days, key=lambda day: (day - today - 1) % 366)
        pauses = [(day - ordered[n - 1] - 1) % 366 for n, day in enumerate(ordered)]
        first = 0 if pauses[0] >= _CLEAR_PAUSE_DAYS else pauses.index(max(pauses))
        # With no pause, a day of one year cannot be told from the same day of the next.
        self.may_overlap = max(pauses) <= 1
        self._last_day = ordered[first - 1]
        self._year = latest.year - (self._last_day > today)
        while not all(map(self._has, days)):
            self._year -= 1

    def moment(self, wall: int, is_repeated: bool) -> float:
        """`is_repeated`: in the second pass of the hour in which summer time ends."""
        local = datetime.combine(self._date(day_of(wall)), time()) + timedelta(seconds=wall % _DAY)
        return local.replace(fold=is_repeated).timestamp()

    def _date(self, day: int) -> date:
        return (_LEAP_YEAR + timedelta(day)).replace(year=self._year - (day > self._last_day))

    def _has(self, day: int) -> bool:
        try:
            self._date(day)
        except ValueError:
            return False
        return True
