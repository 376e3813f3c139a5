"""`limits_from` with 500,000 rows: the rate beside a daemon without it, and stalls in a refresh."""

import contextlib
import sqlite3
import time
from pathlib import Path
from typing import NamedTuple

from bench.load import USER, Load
from bench.servers import LIMIT, Throttled, rule
from tests.servers.process import wait_until

ROWS = 500_000
_REFRESHES = 3
_PLANS = "".join(f"plan.p{n}.short_bucket_max_count = {LIMIT + n}\n" for n in range(5))


class Figures(NamedTuple):
    rate_ratio: float
    longest_wait_ms: float
    longest_wait_at_rest_ms: float
    read_seconds: float
    bytes_per_row: float


def measure(folder: Path, load: Load, seconds: float, rounds: int) -> Figures:
    """Every user of the load has a row. Each refresh changes all rows, so none can be skipped."""
    database = folder / "billing.db"
    with contextlib.closing(sqlite3.connect(database)) as billing, billing:
        billing.execute("CREATE TABLE mailbox (name, number)")
        rows = ((USER.replace("@" * 7, f"{n:07}"), n) for n in range(ROWS))
        billing.executemany("INSERT INTO mailbox VALUES (?, ?)", rows)

    def rules(shift: int) -> str:
        query = f"SELECT name, 'p' || ((number + {shift}) % 5) FROM mailbox"
        source = f'limits_from = {{ dsn = "sqlite://{database}", query = "{query}" }}'
        return rule("t", "event=postfix_rcpt", extra=_PLANS + source)

    with (
        Throttled(folder / "plain", rule("t", "event=postfix_rcpt")) as plain,
        Throttled(folder / "plans", rules(0)) as planned,
    ):
        saved = planned.state_dir / "limits_from" / "t.rows"
        wait_until(saved.exists, "the rows", 120)
        memory = planned.resident_bytes() - plain.resident_bytes()
        results = load.compare({"plain": plain.policy, "plans": planned.policy}, seconds, rounds)
        if {row["limit"] for row in planned.json("list") if row["bucket"] == "short"} != {
            LIMIT + n for n in range(5)
        }:
            raise RuntimeError("the load did not meet the rows")

        run, started = load.start(planned.policy, 600), time.monotonic()
        config = planned.config_path.read_text()
        for shift in range(1, _REFRESHES + 1):
            before = saved.stat().st_ino
            planned.config_path.write_text(config.replace(rules(0), rules(shift)))
            planned.ctl("reload")
            wait_until(lambda old=before: saved.stat().st_ino != old, "new rows", 120)
        took = (time.monotonic() - started) / _REFRESHES
        run.process.terminate()
        longest = run.result().max_ms
        at_rest = load.start(plain.policy, took * _REFRESHES).result().max_ms
    return Figures(
        results["plans"].rate / results["plain"].rate, longest, at_rest, took, memory / ROWS
    )
