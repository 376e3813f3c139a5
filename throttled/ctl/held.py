"""`throttlectl held` and `release`.

They run as root, and the daemon does not. Of all that it answers, only well-formed queue IDs reach
Postfix, and only those that were found on the hold queue just before.
"""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from throttled.ctl.held_postfix import Instance, find_instances
from throttled.ctl.link import Link
from throttled.ctl.options import json_option, typed_text
from throttled.ctl.output import login, print_json, print_table, say, shown_key, time_left
from throttled.hold_queue import PAGE, Sighting, is_queue_id
from throttled.units import format_duration

Item = TypeVar("Item")

_key_argument = click.argument("key", required=False, type=lambda text: typed_text(text).strip())
_instances_option = click.option(
    "--postfix-config",
    "folders",
    metavar="DIR",
    multiple=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Postfix's config folder, if not its default. Repeat it for each instance.",
)


@click.command()
@_key_argument
@_instances_option
@json_option
@click.pass_obj
def held(link: Link, key: str | None, folders: tuple[Path, ...], as_json: bool) -> None:
    """Show the mail that throttled has put on hold.

    With KEY, show its messages. Into a pipe that is just their queue IDs, one on each line, for
    postcat or postsuper.
    """
    if os.geteuid() == 0:
        _compare_with_postfix(link, folders)
    else:
        say("Only root can see Postfix's queue, so some of this may be gone.", "yellow", err=True)
    rows: list[dict[str, Any]] = []
    link.ask("held", rows.extend, key=key)
    if as_json:
        print_json(rows)
    elif key is not None and not sys.stdout.isatty():
        for queue_id in _well_formed([row["queue_id"] for row in rows]):
            click.echo(queue_id)
    elif not rows:
        say("Nothing is held." if key is None else f"Nothing is held for {shown_key(key)}.")
    elif key is None:
        header = ["KEY", "MESSAGES", "ACTION", "OLDEST", "ALL OUT", "REASON"]
        print_table(header, ([shown_key(r["key"]), r["messages"], *_cells(r)] for r in rows))
    else:
        header = ["QUEUE ID", "ACTION", "AGE", "OUT", "REASON"]
        print_table(header, ([row["queue_id"], *_cells(row)] for row in rows))


@click.command()
@_key_argument
@click.option("--due", is_flag=True, help="The queued mail that the limits now have room for.")
@_instances_option
@json_option
@click.pass_obj
def release(
    link: Link, key: str | None, due: bool, folders: tuple[Path, ...], as_json: bool
) -> None:
    """Send held mail on its way: all of KEY's, or what is due.

    Run it as root. It leaves alone what others have put on hold, and the mail of a blocked key.
    """
    if due == (key is not None):
        raise click.UsageError("give either a KEY or --due")
    if os.geteuid() != 0:
        raise click.ClickException("only root can release mail; use sudo")
    instances = _compare_with_postfix(link, folders)
    named: list[object] = []
    blocked = link.ask("held_to_release", named.extend, key=key, login=login())
    released: list[str] = []
    kept: dict[str, str] = {}
    for instance in instances:
        ours = [i for i in _well_formed(named) if instance.still_holds(i)]
        checks = {i: check for i in ours if (check := instance.other_holder(i))}
        free = [i for i in ours if i not in checks and instance.still_holds(i)]
        instance.release(free)
        for page in _pages(free):
            link.ask("held_released", queue_ids=page)
        for pairs in _pages([*checks.items()]):
            link.ask("held_by_others", checks=pairs)
        released += free
        kept |= checks
    if as_json:
        print_json({"released": released, "blocked": blocked, "held_by_others": [*kept]})
    else:
        # The timer runs every minute, and should not fill the journal.
        if released or not due or sys.stdout.isatty():
            say(f"Released {_messages(len(released))}.")
        for queue_id, check in kept.items():
            say(f"{queue_id} stays: Postfix's {check} holds it too.", "yellow", err=True)
    if key is not None and blocked:
        raise click.ClickException(
            f"a block keeps {_messages(blocked)} on hold; see `throttlectl list`, and lift it first"
        )


def _compare_with_postfix(link: Link, folders: Sequence[Path]) -> list[Instance]:
    """Tell the daemon what has become of the messages that it held."""
    named: list[object] = []
    up_to = link.ask("held_ids", named.extend)
    queue_ids = _well_formed(named)
    if not queue_ids:
        return []
    instances = find_instances(folders)
    found = {queue_id: Sighting(queue_id, "nowhere") for queue_id in queue_ids}
    for instance in instances:
        found.update((seen.queue_id, seen) for seen in instance.look({*queue_ids}))
    for page in _pages([*found.values()]):
        link.ask("held_seen", sightings=page, up_to=up_to)
    return instances


def _well_formed(named: list[Any]) -> list[str]:
    return list(dict.fromkeys(filter(is_queue_id, named)))


def _pages(items: list[Item]) -> Iterator[list[Item]]:
    return (items[start : start + PAGE] for start in range(0, len(items), PAGE))


def _cells(row: dict[str, Any]) -> list[str]:
    age = format_duration(max(round(time.time() - row["since"]), 0))
    if row["blocked"]:
        out = "blocked"
    elif row["due_at"] is None:
        out = "by hand"
    else:
        out = f"in {time_left(row['due_at'])}" if row["due_at"] > time.time() else "now"
    return [row["action"], age, out, row["reason"]]


def _messages(count: int) -> str:
    return f"{count:,} message{'s' * (count != 1)}"
