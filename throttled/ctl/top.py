"""`throttlectl top`."""

import contextlib
import math
import os
import select
import sys
import termios
import time
import tty
from collections.abc import Iterator
from typing import Any

import click
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from throttled.ctl.link import Link
from throttled.ctl.listing import FIELDS
from throttled.ctl.options import json_option, throttle_option
from throttled.ctl.output import bar, percent, print_json, shown_key, time_left, usage_colour
from throttled.units import format_amount

_ROWS_WHEN_PIPED = 20
# Room for the longest key, with every character escaped.
_WIDTH_WHEN_PIPED = 3000
# More rows are fetched than shown, so that a key that climbs into view already has a rate.
_ROWS_FETCHED = 500
_ROUNDING = 0.001


class Sample:
    def __init__(self, link: Link, throttle: str | None, count: int) -> None:
        self.started = time.monotonic()
        self.rows = {tuple(row[:3]): row for row in link.ask("top", throttle=throttle, count=count)}
        self.status = link.ask("status")
        self.at = time.monotonic()

    def rate(self, row: list[Any], before: "Sample | None") -> float | None:
        """What the bucket has taken per second since the sample before."""
        if before is None:
            return None
        seconds = self.at - before.at
        used, _, resets_at, drain = row[3:]
        old = before.rows.get(tuple(row[:3]))
        if old is None:
            return float(used / seconds) if len(before.rows) < _ROWS_FETCHED else None
        # The daemon read each row at some moment of its look, so this much may be mere draining.
        if drain and used <= old[3] - drain * (self.started - before.at) + _ROUNDING:
            return 0.0
        kept = max(old[3] - drain * seconds, 0) if drain or old[5] == resets_at else 0
        return float(max(used - kept, 0) / seconds)


@click.command()
@throttle_option
@click.option(
    "--interval",
    metavar="SECONDS",
    type=click.FloatRange(0.1, 3600),
    default=1.0,
    show_default=True,
    help="The time between updates.",
)
@json_option
@click.pass_obj
def top(link: Link, throttle: str | None, interval: float, as_json: bool) -> None:
    """Watch the keys that are nearest their limits.

    Press q to leave. When piped, it prints one view and ends.
    """
    if math.isnan(interval):  # It passes any range.
        raise click.BadParameter("nan is not a number", param_hint="'--interval'")
    if as_json:
        rows = link.ask("top", throttle=throttle, count=_ROWS_WHEN_PIPED)
        print_json([dict(zip(FIELDS, row, strict=False)) for row in rows])
        return
    console = Console(highlight=False)
    sample, before = Sample(link, throttle, _ROWS_FETCHED), None
    if not console.is_terminal:
        Console(width=_WIDTH_WHEN_PIPED).print(
            _view(sample, before, _ROWS_WHEN_PIPED, expand=False)
        )
        return
    with (
        contextlib.suppress(KeyboardInterrupt),
        _single_keys(),
        Live(console=console, screen=True, auto_refresh=False) as live,
    ):
        pause = interval
        while True:
            live.update(_view(sample, before, console.height - 3, expand=True), refresh=True)
            if _quits_within(pause):
                return
            sample, before = Sample(link, throttle, _ROWS_FETCHED), sample
            # With millions of keys a look takes seconds; the daemon has better things to do.
            pause = max(interval, 4 * (sample.at - sample.started))


def _view(sample: Sample, before: Sample | None, height: int, expand: bool) -> Group:
    table = Table(
        box=None, pad_edge=False, padding=(0, 1, 0, 0), expand=expand, header_style="bold"
    )
    table.add_column("KEY", no_wrap=True, ratio=3)
    table.add_column("THROTTLE", no_wrap=True, ratio=2)
    table.add_column("USAGE", no_wrap=True)
    for title in ("COUNT", "RATE/s", "RESETS"):
        table.add_column(title, justify="right", no_wrap=True)
    for row in list(sample.rows.values())[:height]:
        throttle, key, _, used, limit, resets_at, _ = row
        rate = sample.rate(row, before)
        table.add_row(
            Text(shown_key(key)),
            Text(throttle),
            Text(
                f"{bar(used / limit, 8)} {percent(used / limit):>4}",
                usage_colour(used / limit) or "green",
            ),
            f"{format_amount(used, limit)}/{format_amount(limit, limit)}",
            "-" if rate is None else format_amount(rate, limit),
            time_left(resets_at).split()[0],
        )
    return Group(
        _headline(sample, before, expand), Text(), table if sample.rows else Text("No live counts.")
    )


def _headline(sample: Sample, before: Sample | None, live: bool) -> Text:
    status, store = sample.status, sample.status["store"]
    parts = [
        time.strftime("%H:%M:%S"),
        f"{store['kind']} store{' DEGRADED' if store['error'] else ''}",
    ]
    if before:
        events = max(status["events"] - before.status["events"], 0)
        parts.append(f"{format_amount(events / (sample.at - before.at))} events/s")
    return Text("  ".join(["throttled", *parts, *["(q to quit)"] * live]), no_wrap=True)


@contextlib.contextmanager
def _single_keys() -> Iterator[None]:
    if not sys.stdin.isatty():
        yield
        return
    mode = termios.tcgetattr(sys.stdin)
    tty.setcbreak(sys.stdin)
    try:
        yield
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSADRAIN, mode)


def _quits_within(seconds: float) -> bool:
    keyboard = [sys.stdin] if sys.stdin.isatty() else []
    pressed = select.select(keyboard, [], [], seconds)[0]
    return bool(pressed) and os.read(sys.stdin.fileno(), 1) in (b"q", b"Q", b"")
