"""`throttlectl check` and `reload`."""

import sys
from pathlib import Path

import click

from throttled.config.loader import ConfigError, load_config
from throttled.config.paths import DEFAULT_CONFIG
from throttled.ctl.held_timer import queue_warnings
from throttled.ctl.link import Link
from throttled.ctl.options import json_option
from throttled.ctl.output import print_json, say
from throttled.ctl.plans import load_rows


@click.command()
@click.argument("file", required=False, type=click.Path(path_type=Path, readable=False))
@json_option
@click.pass_obj
def check(link: Link, file: Path | None, as_json: bool) -> None:
    """Find the mistakes in a config, without a daemon.

    It also reads each limits_from, and names its wrong rows.

    It exits with 1 if there is an error. Warnings alone leave the status at 0.
    """
    path = file or link.config_file or DEFAULT_CONFIG
    try:
        config = load_config(path)
        errors, of_rows = load_rows(config)
        throttles, warnings = list(config.ruleset.throttles), config.warnings + of_rows
        warnings += queue_warnings(config)
    except ConfigError as error:
        throttles, warnings, errors = [], [], error.problems
    if as_json:
        print_json(
            {"ok": not errors, "throttles": throttles, "errors": errors, "warnings": warnings}
        )
    else:
        for problem in errors:
            click.secho(f"error: {problem}", fg="red", err=True)
        _print_warnings(warnings)
        if not errors:
            say(f"{path} is valid: {_count(throttles)}.")
    sys.exit(1 if errors else 0)


@click.command()
@json_option
@click.pass_obj
def reload(link: Link, as_json: bool) -> None:
    """Make the daemon read its config again.

    Counts and connections are kept. If the config has an error, so are the old rules.
    """
    answer = link.ask("reload")
    if as_json:
        print_json(answer)
    else:
        _print_warnings(answer["warnings"])
        say(f"Reloaded: {_count(answer['throttles'])}.")


def _print_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", "yellow", err=True)


def _count(throttles: list[str]) -> str:
    return f"{len(throttles)} throttle{'s' * (len(throttles) != 1)}"
