"""The commands that take an event: `send`, `explain` and `feedback`."""

import shutil
import sys
import textwrap
from typing import Any

import click

from throttled.ctl.link import Link
from throttled.ctl.options import json_option, typed_text
from throttled.ctl.output import (
    ACTION_COLOURS,
    print_json,
    say,
    shown_amount,
    shown_key,
    time_left,
    warn,
)
from throttled.text import printable


def _event(
    _context: click.Context, _parameter: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, Any]:
    values: dict[str, list[str]] = {}
    for pair in map(typed_text, pairs):
        name, equals, value = pair.partition("=")
        if not name or not equals:
            raise click.BadParameter(f'"{printable(pair[:60])}" is not FIELD=VALUE')
        values.setdefault(name, []).extend(value.split(",") if name == "recipients" else [value])
    return {name: given[0] if len(given) == 1 else given for name, given in values.items()}


_fields = click.argument(
    "event", metavar="FIELD=VALUE...", nargs=-1, required=True, callback=_event
)
_as_dovecot = click.option(
    "--as-dovecot", is_flag=True, help="As a source that cannot refuse, and is delayed instead."
)


@click.command()
@_fields
@_as_dovecot
@json_option
@click.pass_obj
def send(link: Link, event: dict[str, Any], as_dovecot: bool, as_json: bool) -> None:
    """Report one event and print the decision.

    The event is charged like a real one, but nothing sleeps. A field given twice makes a list.

    \b
      throttlectl send event=imap_command_finished cmd_name=APPEND user=ann
    """
    answer = link.ask("send", event=event, can_refuse=not as_dovecot)
    if as_json:
        print_json(answer)
    else:
        _print_decision(answer, "")
        say(f"matched: {', '.join(answer['matched']) or 'no throttle (explain says why)'}")


@click.command()
@_fields
@_as_dovecot
@json_option
@click.pass_obj
def explain(link: Link, event: dict[str, Any], as_dovecot: bool, as_json: bool) -> None:
    """Say what each throttle would do with an event, and why.

    Nothing is charged.

    \b
      throttlectl explain event=postfix_rcpt user=ann@example.org
    """
    answer = link.ask("explain", event=event, can_refuse=not as_dovecot)
    if as_json:
        print_json(answer)
        return
    for throttle in sorted(answer["throttles"], key=lambda entry: entry["matched"]):
        name = throttle["throttle"] + (" (shadow)" if throttle["shadow"] else "")
        if not throttle["matched"]:
            _print_wrapped(f"{name}: skipped, {throttle['reason']}")
        for entry in throttle["keys"]:
            say(f"{name}: key {shown_key(entry['key'])}, cost {entry['cost']}", bold=True)
            if entry["override"] is not None:
                say(f"    override {entry['override']}")
            for bucket in entry["buckets"]:
                _print_bucket(bucket)
    say("")
    _print_decision(answer, "decision: ")
    for warning in answer["warnings"]:
        warn(warning)


@click.command()
@click.argument("verdict", type=click.Choice(["ham", "spam"], case_sensitive=False))
@_fields
@json_option
@click.pass_obj
def feedback(link: Link, verdict: str, event: dict[str, Any], as_json: bool) -> None:
    """Move a key's dynamic limits by one verdict.

    \b
      throttlectl feedback spam user=ann@example.org
    """
    answer = link.ask("feedback", event=event, spam=verdict == "spam")
    if as_json:
        print_json(answer)
    elif changed := answer["keys_changed"]:
        say(f"{verdict}: moved the limits of {changed} key{'s' * (changed > 1)}")
    else:
        say("Nothing changed: no throttle with dynamic limits finds a key in these fields.")


def _print_bucket(bucket: dict[str, Any]) -> None:
    exact = not sys.stdout.isatty()
    used, limit = (
        shown_amount(bucket[name], bucket["limit"], exact) for name in ("count", "limit")
    )
    text = f"    {used} of {limit} per {bucket['period']} used"
    if bucket["count"]:
        text += f", resets in {time_left(bucket['resets_at'])}"
    action = bucket["action"]
    say(f"{text}: {action}", ACTION_COLOURS.get(action, "red"))


def _print_decision(answer: dict[str, Any], lead: str) -> None:
    action = answer["action"]
    delay = f" {answer['delay_ms'] / 1000:.3f} s" if action == "delay" else ""
    say(f"{lead}{action}{delay}", ACTION_COLOURS.get(action, "red"), bold=True)
    if answer["blocked"] is not None:
        say(f"blocked: {shown_key(answer['blocked'])} (undo with throttlectl lift)")
    if "message" in answer:
        _print_wrapped(f"reply: {answer.get('smtp_status', 'HOLD')} {answer['message']}")
    if answer["tags"]:
        say(f"tags: {', '.join(answer['tags'])}")


def _print_wrapped(text: str) -> None:
    lines = [text]
    if sys.stdout.isatty():
        width = shutil.get_terminal_size().columns
        lines = textwrap.wrap(
            printable(text), width, subsequent_indent="    ", break_on_hyphens=False
        )
    for line in lines:
        say(line)
