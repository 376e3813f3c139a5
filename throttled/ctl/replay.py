"""`throttlectl replay`."""

import time
from typing import Any

import click

from throttled.ctl.from_log import load, replay_with_progress
from throttled.ctl.link import Link
from throttled.ctl.options import json_option
from throttled.ctl.output import print_json, print_table, say, shown_key, sparkline
from throttled.units import format_amount, format_period

_MAX_ROWS = 20
_MAX_KEY = 40
_FATES = {
    "tag": "tagged",
    "delay": "delayed",
    "queue": "queued",
    "hold": "held",
    "defer": "deferred",
    "reject": "rejected",
}


@click.command()
@click.argument(
    "logs", metavar="LOG...", nargs=-1, type=click.Path(readable=False, allow_dash=True)
)
@json_option
@click.pass_obj
def replay(link: Link, logs: tuple[str, ...], as_json: bool) -> None:
    """Show what the config would have done to the mail in Postfix's logs.

    It needs no daemon, and changes nothing. A LOG may be compressed, or - for standard input, and
    their order does not matter.
    """
    report = replay_with_progress(load(link), logs).report
    if as_json:
        print_json(report)
        return
    _print_summary(report)
    if report["messages"]:
        _draw_chart(report)
        for throttle in report["throttles"]:
            _print_throttle(throttle, report["limited"])
        _print_outcomes(report)
    if report["not_judged"]:
        say("")
        say("Cannot be judged from a log:", bold=True)
        for entry in report["not_judged"]:
            say(f"  {entry['throttle']}: {entry['reason']}")
    if report["notes"]:
        say("")
    for note in report["notes"]:
        say(note, "yellow")


def _print_summary(report: dict[str, Any]) -> None:
    if report["messages"]:
        mail = (
            f"{_some(report['messages'], 'message')} to {_some(report['recipients'], 'recipient')}"
        )
        first, last = (_when(report[name], "%Y-%m-%d %H:%M") for name in ("first_at", "last_at"))
        say(f"{mail}, from {first} to {last} {_when(report['last_at'], '%Z')}", bold=True)
    else:
        say("No message came in by smtpd or pickup in this log.", bold=True)
    say(f"{_some(report['lines'], 'line')} read, {report['lines_not_understood']:,} not understood")


def _draw_chart(report: dict[str, Any]) -> None:
    chart = report["chart"]
    rows: list[tuple[str, list[int], str | None]] = [("all messages", chart["messages"], None)]
    rows += [(t["throttle"], t["over"], "red") for t in report["throttles"] if any(t["over"])]
    width, columns = max(len(row[0]) for row in rows), len(chart["messages"])
    say("")
    for name, counts, colour in rows:
        say(f"{name:{width}}  {sparkline(counts)}  up to {max(counts):,}", colour)
    style = "%b %d" if chart["step"] >= 86400 else "%b %d %H:%M"
    first, last = (_when(chart["start"] + n * chart["step"], style) for n in (0, columns - 1))
    axis = first + last.rjust(columns - len(first)) if columns > 2 * len(first) else first
    say(f"{'':{width}}  {axis:{columns}}  per {format_period(chart['step'])}")


def _print_throttle(throttle: dict[str, Any], limited: list[dict[str, Any]]) -> None:
    rows = [row for row in limited if row["throttle"] == throttle["throttle"]]
    title = throttle["throttle"] + " (shadow)" * throttle["shadow"]
    counted = _some(throttle["counted"], "event")
    say("")
    if not rows:
        verdict = f"none of {counted} over the limit" if throttle["counted"] else "counted nothing"
        say(f"{title}: {verdict}", bold=True)
        return
    over = f"{sum(throttle['over']):,} of {counted} over the limit"
    say(f"{title}: {over}, from {_some(len(rows), 'key')}", bold=True)
    header = ("KEY", "OVER", "ACTION", "FIRST", "LAST", "PEAK")
    print_table(header, map(_cells, rows[:_MAX_ROWS]))
    if len(rows) > _MAX_ROWS:
        say(f"and {len(rows) - _MAX_ROWS:,} more, which --json lists")
    if blocked := sum(row["blocked"] for row in rows):
        say(f"Its blocks would have stopped {_some(blocked, 'further event')}.")


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    key, peak = shown_key(row["key"]), ""
    if row["limit"]:
        count, limit = (format_amount(row[name], row["limit"]) for name in ("count", "limit"))
        peak = f"{count}/{limit} in {row['period']}"
    return (
        key if len(key) <= _MAX_KEY else f"{key[: _MAX_KEY - 3]}...",
        f"{row['events']:,}",
        row["action"] + ", block" * bool(row["blocked"]),
        *(_when(row[name], "%b %d %H:%M") for name in ("first_at", "last_at")),
        peak,
    )


def _print_outcomes(report: dict[str, Any]) -> None:
    counts = report["outcomes"]
    fates = [f"{counts[action]:,} {fate}" for action, fate in _FATES.items() if counts[action]]
    say("")
    if fates:
        say(f"Of the messages, in whole or in part: {', '.join(fates)}.", bold=True)
    else:
        say("Every message would have passed untouched.", bold=True)
    if any(throttle["shadow"] and any(throttle["over"]) for throttle in report["throttles"]):
        say("A throttle in shadow stops nothing. To see it act, remove shadow = true.")


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _when(moment: float, style: str) -> str:
    return time.strftime(style, time.localtime(moment))
