"""`throttlectl list`. Rows are sorted in a temporary file, so millions of them fit."""

import contextlib
import json
import sqlite3
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import click

from throttled.ctl.link import Link
from throttled.ctl.options import json_option, throttle_option, typed_text
from throttled.ctl.output import (
    describe_intervention,
    percent,
    print_json,
    say,
    shown_amount,
    shown_key,
    time_left,
    usage_colour,
    warn,
)
from throttled.rules.addresses import Network
from throttled.rules.wildcard import Pattern

FIELDS = ("throttle", "key", "bucket", "count", "limit", "resets_at")
_WIDTHS = """
    SELECT count(*), max(length(throttle)),
        max(length(shown(used, cap))), max(length(shown(cap, cap)))
    FROM rows
"""


@click.command("list")
@click.argument("whose", metavar="[KEY]", type=typed_text, required=False)
@throttle_option
@click.option(
    "--key", metavar="PATTERN", type=typed_text, help="Only these keys; * and ? are wildcards."
)
@click.option("--over", is_flag=True, help="Only buckets that are delaying or refusing.")
@click.option("--interventions", is_flag=True, help="Only blocks, exemptions and overrides.")
@json_option
@click.pass_obj
def list_buckets(
    link: Link,
    whose: str | None,
    throttle: str | None,
    key: str | None,
    over: bool,
    interventions: bool,
    as_json: bool,
) -> None:
    """Show the live counts, the fullest first.

    Blocks, exemptions and overrides follow them. KEY is the same as --key.
    """
    if whose is not None and key is not None:
        raise click.UsageError("give either KEY or --key")
    key = key if whose is None else whose
    if key and key.startswith("@"):
        key = f"*{key}"
    try:
        with contextlib.closing(sqlite3.connect("")) as spool:
            if interventions:
                entries = link.ask("interventions")
            else:
                spool.execute(
                    "CREATE TABLE rows (throttle, key, bucket, used, cap, resets_at, drain)"
                )
                entries = link.ask(
                    "list",
                    lambda page: spool.executemany("INSERT INTO rows VALUES (?,?,?,?,?,?,?)", page),
                    throttle=throttle,
                    key=key,
                    over=over,
                )
                (_print_json_rows if as_json else _print_rows)(spool)
                for warning in link.ask("warnings"):
                    warn(warning)
    except sqlite3.Error as error:
        raise click.ClickException(f"cannot sort in a temporary file: {error}") from None
    pattern = Pattern((key or "*").lower())
    entries = [
        entry
        for entry in entries
        if (pattern.matches(entry["key"].lower()) or _is_within(key or "", entry["key"]))
        and (throttle is None or entry["throttle"] in (None, throttle))
        and (not over or entry["kind"] == "block")
    ]
    if as_json and interventions:
        print_json(entries)
    elif not as_json:
        if entries and not interventions:
            say("")
        for entry in entries:
            say(f"{describe_intervention(entry)}, by {entry['by']}")
        if interventions and not entries:
            say("No blocks, exemptions or overrides.", err=True)


def _is_within(key: str, group: str) -> bool:
    """Whether the key belongs to an @domain or a network."""
    network = Network.parse(group)
    return network.holds(key) if network else group.startswith("@") and key.lower().endswith(group)


def _pages(spool: sqlite3.Connection) -> Iterator[list[Any]]:
    rows = spool.execute("SELECT * FROM rows ORDER BY 1.0 * used / cap DESC, throttle, key, rowid")
    while page := rows.fetchmany(2000):
        yield page


def _print_json_rows(spool: sqlite3.Connection) -> None:
    separator = "[\n  "
    for page in _pages(spool):
        objects = (json.dumps(dict(zip(FIELDS, row, strict=False))) for row in page)
        click.echo(separator + ",\n  ".join(objects), nl=False)
        separator = ",\n  "
    click.echo("[]" if separator.startswith("[") else "\n]")


def _print_rows(spool: sqlite3.Connection) -> None:
    shown = partial(shown_amount, exact=not sys.stdout.isatty())
    spool.create_function("shown", 2, shown)
    count, name_width, used_width, limit_width = spool.execute(_WIDTHS).fetchone()
    if not count:
        say("No live counts.", err=True)
        return
    # The key comes last, and no other cell has a space, so that awk can read the columns.
    line = (
        f"{{:{max(name_width, 8)}}}  {{!s:6}}  {{:>{max(used_width, 5)}}}  "
        f"{{:>{max(limit_width, 5)}}}  {{:>5}}  {{:>8}}  {{}}"
    ).format
    say(line("THROTTLE", "BUCKET", "COUNT", "LIMIT", "USAGE", "RESETS", "KEY"), bold=True)
    for page in _pages(spool):
        resets = {moment: time_left(moment).replace(" ", "") for moment in {row[5] for row in page}}
        lines = []
        for throttle, key, bucket, used, limit, resets_at, _ in page:
            text = line(
                throttle,
                bucket,
                shown(used, limit),
                shown(limit, limit),
                percent(used / limit),
                resets[resets_at],
                shown_key(key),
            )
            colour = usage_colour(used / limit)
            lines.append(click.style(text, fg=colour) if colour else text)
        click.echo("\n".join(lines))
