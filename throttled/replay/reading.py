"""From log files to the messages in them, in the order of their arrival."""

import itertools
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol, TypeVar

from throttled.replay.arrivals import Arrival, Arrivals
from throttled.replay.files import LogError, LogFile
from throttled.replay.postfix_lines import QUEUE_ID
from throttled.replay.spool import Row, Spool
from throttled.replay.syslog import WallClock, day_of, is_filler, read_stamp, split_line

# Processes log a little out of order. A longer step back is another file, or winter time.
_JITTER_SECONDS = 60
_ITEMS_A_REPORT = 1000

T = TypeVar("T")


class Progress(Protocol):
    def begin(self, step: str, total: int | None) -> None: ...

    def advance(self, amount: int) -> None: ...


class Logs:
    """Reads the logs once, and then knows their span, their messages and what was amiss."""

    def __init__(self, spool: Spool, own_refusals: Sequence[str], progress: Progress) -> None:
        self.lines = 0
        self.notes: list[str] = []
        self.joined = Arrivals(own_refusals)
        self._spool = spool
        self._progress = progress
        self._malformed = 0
        self._first_malformed: str | None = None
        self._runs = itertools.count()
        # Of the lines without a year.
        self._days: set[int] = set()
        self._written_at = -math.inf

    @property
    def not_understood(self) -> int:
        return self._malformed + self.joined.not_understood

    @property
    def first_not_understood(self) -> str | None:
        return self._first_malformed or self.joined.first_not_understood

    def read(self, paths: Sequence[str]) -> None:
        """Raises LogError."""
        files = [LogFile(path) for path in dict.fromkeys(paths)]
        sizes = [file.size for file in files if file.size is not None]
        self._progress.begin("Reading", sum(sizes) if len(sizes) == len(files) else None)
        for file in sorted(files, key=lambda file: file.written_at):
            self._spool.add_lines(self._rows(file))
            if file.damage:
                self.notes.append(
                    f"{file.name} is damaged, and was read only in part: {file.damage}"
                )
        if not self._spool.lines and self._malformed:
            raise LogError(
                f"found no mail in the log, and did not understand {self._first_malformed}\n"
                "A line must begin with its time, as in syslog or `journalctl -o short-iso`."
            )
        if self._days:
            self._spool.date_lines(self._wall_clock().moment)
        entries = self._spool.lines_by_time()
        self._spool.add_arrivals(
            self.joined.join(self._shown("Sorting", self._spool.lines, entries))
        )

    def arrivals(self) -> Iterator[Arrival]:
        return self._shown("Replaying", self._spool.arrivals, self._spool.arrivals_by_time())

    def _wall_clock(self) -> WallClock:
        clock = WallClock(self._days, self._written_at)
        zone = "/".join(dict.fromkeys(time.tzname))
        self.notes.append(
            f"The log has no year or time zone. It is read as {zone}; set TZ for another."
        )
        if clock.may_overlap:
            self.notes.append("It has every day of the year, so two years may be counted as one.")
        return clock

    def _rows(self, file: LogFile) -> Iterator[Row]:
        stamp, seconds, lacks_year = "", math.inf, False
        run, is_repeated_hour = 0, False
        number = 0
        for number, text in enumerate(file.lines(self._progress.advance), 1):
            line = split_line(text := text.strip("\0\ufeff \t\n"))
            if line is None:
                if not is_filler(text):
                    self._note_malformed(file, number, text)
                continue
            # syslog_name may be anything, but Postfix always adds a slash and the program.
            if "/" not in line.tag or not (queue_id := QUEUE_ID.match(line.text)):
                continue
            if line.stamp != stamp:
                before = seconds
                try:
                    seconds, lacks_year = read_stamp(line.stamp)
                except ValueError:
                    self._note_malformed(file, number, text)
                    continue
                stamp = line.stamp
                if went_back := before - seconds > _JITTER_SECONDS:
                    run = next(self._runs)
                if lacks_year:
                    if before == math.inf or day_of(before) != day_of(seconds):
                        is_repeated_hour = False
                    elif went_back:
                        is_repeated_hour = before - seconds <= 3600
                    self._days.add(day_of(seconds))
                    self._written_at = max(self._written_at, file.written_at)
            yield Row(
                *(seconds, lacks_year, is_repeated_hour, run, _short_name(line.host)),
                f"{line.tag.rpartition('/')[2]} {line.pid}",
                *(queue_id[1] or "NOQUEUE", line.text[queue_id.end() :]),
            )
        self.lines += number

    def _note_malformed(self, file: LogFile, number: int, text: str) -> None:
        self._malformed += 1
        self._first_malformed = self._first_malformed or f"{file.name}, line {number}: {text[:80]}"

    def _shown(self, step: str, total: int, items: Iterable[T]) -> Iterator[T]:
        self._progress.begin(step, total)
        for count, item in enumerate(items, 1):
            yield item
            if not count % _ITEMS_A_REPORT:
                self._progress.advance(_ITEMS_A_REPORT)


def _short_name(host: str | None) -> str:
    """Postfix's own logger gives only the first label of a name."""
    return "" if not host else host if host[0].isdigit() else host.partition(".")[0]
