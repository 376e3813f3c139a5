"""Sorts on disk, so that memory does not follow the length of the logs.

The lines are sorted because logs come in any order, also within one stream. The messages are
sorted because one is complete only at its last delivery, which may be days after it arrived.
"""

import marshal
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from throttled.replay.arrivals import Arrival, Entry

_MINUTE = "CAST(seconds / 60 AS INTEGER) * 60"


class Row(NamedTuple):
    """A line as it is read, when its year may still be unknown."""

    seconds: float
    lacks_year: bool
    is_repeated_hour: bool
    run: int  # a file, or a stretch of a stream in which time goes forward
    host: str
    process: str
    queue_id: str
    text: str


class Spool:
    """A private database whose file has no name, and is gone when the process ends."""

    def __init__(self) -> None:
        self.lines = self.arrivals = 0
        self._db = sqlite3.connect("")
        self._db.executescript(f"""
            PRAGMA journal_mode = OFF;
            PRAGMA temp_store = FILE;
            CREATE TABLE line ({", ".join(Row._fields)});
            CREATE TABLE minute (wall, is_repeated, at, PRIMARY KEY (wall, is_repeated));
            CREATE TABLE run (number INTEGER PRIMARY KEY, begins, ends);
            CREATE VIEW timed AS
                SELECT coalesce(at + (seconds - wall), seconds) AS at, line.rowid AS number, line.*
                FROM line LEFT JOIN minute
                ON lacks_year AND wall = {_MINUTE} AND is_repeated = is_repeated_hour;
            CREATE TABLE arrival (at, number, packed);
        """)

    def close(self) -> None:
        self._db.close()

    def add_lines(self, rows: Iterable[Row]) -> None:
        marks = ", ".join("?" * len(Row._fields))
        self.lines += self._db.executemany(f"INSERT INTO line VALUES ({marks})", rows).rowcount

    def date_lines(self, moment: Callable[[int, bool], float]) -> None:
        """For those that lack their year. `moment` is asked about each of their minutes."""
        minutes = self._db.execute(
            f"SELECT DISTINCT {_MINUTE}, is_repeated_hour FROM line WHERE lacks_year"
        )
        rows = ((*minute, moment(*minute)) for minute in minutes)
        self._db.executemany("INSERT INTO minute VALUES (?, ?, ?)", rows)

    def lines_by_time(self) -> Iterator[Entry]:
        """A line that is in several logs, as in mail.log and syslog, comes once."""
        self._db.execute("INSERT INTO run SELECT run, min(at), max(at) FROM timed GROUP BY run")
        # A rotation can fall within a second. Then the lines of the older file come first.
        rows = self._db.execute("""
            SELECT at, run, host, process, queue_id, text FROM timed JOIN run ON run.number = run
            ORDER BY at, begins, ends, timed.number
        """)
        second = 0
        runs: dict[tuple[str, ...], int] = {}
        for row in rows:
            if int(row[0]) != second:
                second, runs = int(row[0]), {}
            if runs.setdefault(line := row[2:], row[1]) == row[1]:
                yield Entry(row[0], *line)

    def add_arrivals(self, arrivals: Iterable[Arrival]) -> None:
        rows = ((each.at, each.number, marshal.dumps(tuple(each))) for each in arrivals)
        self.arrivals += self._db.executemany("INSERT INTO arrival VALUES (?, ?, ?)", rows).rowcount

    def arrivals_by_time(self) -> Iterator[Arrival]:
        for (packed,) in self._db.execute("SELECT packed FROM arrival ORDER BY at, number"):
            yield Arrival(*marshal.loads(packed))
