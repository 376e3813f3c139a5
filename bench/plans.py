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
    """Every user of the load has a row. Each read gives other plans, so none can be skipped."""
    database = folder / "billing.db"
    with contextlib.closing(sqlite3.connect(database)) as billing, billing:
        billing.execute("CREATE TABLE mailbox (name)")
        rows = ((USER.replace("@" * 7, f"{n:07}"),) for n in range(ROWS))
        billing.executemany("INSERT INTO mailbox VALUES (?)", rows)

    query = "SELECT name, 'p' || abs(random() % 5) FROM mailbox"
    source = f'limits_from = {{ dsn = "sqlite://{database}", query = "{query}", refresh = "1h" }}'
    rules = rule("t", "event=postfix_rcpt", extra=_PLANS + source)
    with (
        Throttled(folder / "plain", rule("t", "event=postfix_rcpt")) as plain,
        Throttled(folder / "plans", rules) as planned,
    ):
        saved = planned.state_dir / "limits_from" / "t.rows"
        wait_until(saved.exists, "the rows", 120)
        memory = planned.resident_bytes() - plain.resident_bytes()
        ratio = load.ratio(planned.policy, plain.policy, seconds, rounds)
        if {row["limit"] for row in planned.json("list") if row["bucket"] == "short"} != {
            LIMIT + n for n in range(5)
        }:
            raise RuntimeError("the load did not meet the rows")

        planned.config_path.write_text(planned.config_path.read_text().replace('"1h"', '"100ms"'))
        planned.ctl("reload")
        run, started = load.start(planned.policy, 600), time.monotonic()
        for _ in range(_REFRESHES):
            before = saved.stat().st_ino
            wait_until(lambda old=before: saved.stat().st_ino != old, "new rows", 120)
        took = (time.monotonic() - started) / _REFRESHES
        run.process.terminate()
        longest = run.result().max_ms
        # Its reader goes on beside the other daemon, so that both have the same competition.
        at_rest = load.start(plain.policy, took * _REFRESHES).result().max_ms
    return Figures(ratio, longest, at_rest, took, memory / ROWS)
