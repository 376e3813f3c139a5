"""Printing. click leaves the colours out when the output is not a terminal."""

import json
import locale
import math
import os
import time
from collections.abc import Iterable, Sequence
from typing import Any

import click

from throttled.text import printable
from throttled.units import format_amount, format_duration

ACTION_COLOURS = {"allow": "green", "tag": "cyan", "delay": "yellow"}


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def say(text: str, colour: str | None = None, bold: bool = False, err: bool = False) -> None:
    """One line, which may hold anyone's text."""
    click.secho(printable(text), fg=colour, bold=bold or None, err=err)


def warn(text: str) -> None:
    say(f"Warning: {text}", "yellow", err=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(map(str.ljust, line, widths)).rstrip(), bold=line is lines[0])


def shown_amount(number: float, limit: float, exact: bool) -> str:
    """A count or its limit. Unless `exact`, those of a limit in the millions are rounded."""
    return str(number) if exact or limit < 1e6 else format_amount(number, limit)


def usage_colour(usage: float) -> str | None:
    return "red" if usage >= 1 else "yellow" if usage >= 0.8 else None


def percent(usage: float) -> str:
    return f"{math.floor(usage * 100 + 1e-9)}%" if usage < 100 else ">9999%"


def bar(share: float, width: int) -> str:
    full, empty = "█░" if _can_draw() else "#."
    length = min(math.floor(share * width + 1e-9), width) or int(share > 0)
    return full * length + empty * (width - length)


def sparkline(counts: Sequence[int]) -> str:
    """Only a zero is blank."""
    marks, most = " ▁▂▃▄▅▆▇█" if _can_draw() else " .:-=+*%#", max(*counts, 1)
    return "".join(marks[math.ceil(count * 8 / most)] for count in counts)


def _can_draw() -> bool:
    return "utf" in locale.getpreferredencoding().lower()


def time_left(moment: float) -> str:
    left = max(moment - time.time(), 0)
    # Moments are rounded up already, and a fresh window of 1h must not show as 1h 1min.
    return format_duration(math.floor(left) if left > 3600 else math.ceil(left))


def shown_key(key: str) -> str:
    return printable(key) or "(global)"


def name_intervention(entry: dict[str, Any]) -> str:
    noun = "exemption" if entry["kind"] == "exempt" else entry["kind"]
    return f"{noun} of {shown_key(entry['key'])}"


def describe_intervention(entry: dict[str, Any]) -> str:
    words = [name_intervention(entry)]
    if entry["throttle"]:
        words += ["in", entry["throttle"]]
    if entry.get("logins"):
        words.append("and its logins")
    if entry["settings"]:
        words.append(f"({_inline(entry['settings'])})")
    words.append(f"for {time_left(entry['until'])}" if entry["until"] else "until lifted")
    return " ".join(words)


def _inline(value: Any) -> str:
    if isinstance(value, list):
        return f"[{'; '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return " ".join(f"{name}={_inline(member)}" for name, member in value.items())
    return value if isinstance(value, str) else json.dumps(value)


def login() -> str | None:
    return os.environ.get("SUDO_USER")
