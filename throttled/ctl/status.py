"""`throttlectl status`."""

import time

import click

from throttled.ctl.link import Link
from throttled.ctl.options import json_option
from throttled.ctl.output import print_json, print_table, say
from throttled.units import format_duration


@click.command()
@json_option
@click.pass_obj
def status(link: Link, as_json: bool) -> None:
    """Show the daemon's health and what it has done."""
    state = link.ask("status")
    if as_json:
        print_json(state)
        return
    store = state["store"]
    uptime = format_duration(int(time.time() - state["started_at"]))
    say(f"throttled {state['version']}, pid {state['pid']}, up {uptime}", bold=True)
    say(f"config:   {state['config']}")
    say(f"store:    {store['kind']} {store['location']}".rstrip())
    say(f"keys:     {store['keys']} on this host")
    for role, addresses in state["sockets"].items():
        if addresses:
            connected = (
                f" ({state['connections'][role]} connected)" if role in state["connections"] else ""
            )
            say(f"{role + ':':9} {', '.join(addresses)}{connected}")
    say(f"events:   {state['events']}")
    for feed in state.get("limits_from", ()):
        age = feed["read_at"] and format_duration(int(time.time() - feed["read_at"]))
        read = f"{feed['rows']:,} rows, read {age} ago" if age else "not read yet"
        say(f"limits:   {feed['throttle']} from {feed['source']}: {read}")
    if state["interventions"]:
        say(f"blocks, exemptions and overrides: {state['interventions']} (list --interventions)")
    held = state.get("held", {})
    if held.get("queued") or held.get("held"):
        say(f"on hold:  {held['queued']:,} queued, {held['held']:,} held (throttlectl held)")
    if held.get("error"):
        say(f"error: {held['error']}", "red")
    if store["error"]:
        say(f"error: the store is degraded: {store['error']}", "red")
    for error in state["errors"]:
        say(f"error: not in force: {error.splitlines()[0]}", "red")
    for warning in state["warnings"]:
        say(f"warning: {warning}", "yellow")
    say("")
    print_table(
        ("THROTTLE", "MATCHED", "OVER", "MODE"),
        (
            (
                entry["name"],
                entry["matched"],
                entry["over"],
                "shadow" if entry["shadow"] else "enforced",
            )
            for entry in state["throttles"]
        ),
    )
