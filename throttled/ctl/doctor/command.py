"""The command: it runs every area's checks and prints their findings."""

import re
import shutil
import sys
import textwrap
from collections.abc import Callable
from pathlib import Path

import click

from throttled.ctl.doctor import (
    config,
    daemon,
    dovecot,
    logins,
    plans,
    postfix,
    queue,
    sendmail,
    sockets,
    store,
    throttles,
)
from throttled.ctl.doctor.findings import Finding, counted
from throttled.ctl.doctor.installation import Installation, examine
from throttled.ctl.link import Link
from throttled.ctl.options import json_option
from throttled.ctl.output import print_json, say
from throttled.text import printable

_AREAS = {
    "daemon": daemon.check,
    "config": config.check,
    "store": store.check,
    "plans": plans.check,
    "sockets": sockets.check,
    "dovecot": dovecot.check,
    "logins": logins.check,
    "postfix": postfix.check,
    "sendmail": sendmail.check,
    "queue": queue.check,
    "throttles": throttles.check,
}
_COLOURS = {"ok": "green", "skipped": "cyan", "warning": "yellow", "error": "red"}
_INDENT = " " * 11


def config_options(command: Callable[..., None]) -> Callable[..., None]:
    dovecot_option = click.option(
        "--dovecot-config",
        metavar="FILE",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="Dovecot's config file, if not its default.",
    )
    postfix_option = click.option(
        "--postfix-config",
        metavar="DIR",
        type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
        help="Postfix's config folder, if not its default.",
    )
    return dovecot_option(postfix_option(command))


@click.command()
@config_options
@json_option
@click.pass_obj
def doctor(
    link: Link, dovecot_config: Path | None, postfix_config: Path | None, as_json: bool
) -> None:
    """Check the installation, and say how to fix what is wrong.

    Run it as root. It changes nothing. It exits with 1 if there is an error; warnings and skipped
    checks leave the status at 0.
    """
    installation = examine(link, dovecot_config, postfix_config)
    found: list[tuple[str, Finding]] = []
    for area in _AREAS:
        findings = findings_in(area, installation)
        found += [(area, finding) for finding in findings]
        if not as_json:
            print_area(area, findings)
    levels = [finding.level for _, finding in found]
    if as_json:
        rows = [{"area": area, **finding._asdict()} for area, finding in found]
        print_json({"ok": "error" not in levels, "findings": rows})
    else:
        errors, warnings = (counted(levels.count(level), level) for level in ("error", "warning"))
        say("")
        say(f"{errors}, {warnings}, {levels.count('skipped')} skipped.", bold=True)
    sys.exit(1 if "error" in levels else 0)


def findings_in(area: str, installation: Installation) -> list[Finding]:
    return list(dict.fromkeys(_AREAS[area](installation)))


def print_area(area: str, findings: list[Finding]) -> None:
    if findings:
        say(area, bold=True)
    for finding in findings:
        _print(finding)


def _print(finding: Finding) -> None:
    lines = _wrap(finding.message) + (_wrap(f"Fix: {finding.fix}") if finding.fix else [])
    label = click.style(f"  {finding.level}".ljust(len(_INDENT)), fg=_COLOURS[finding.level])
    click.echo(label + f"\n{_INDENT}".join(lines))


def _wrap(text: str) -> list[str]:
    """Paths, `commands` and settings stay whole, so that they can be copied."""
    prose, *literal = map(printable, text.split("\n"))
    width = max(min(shutil.get_terminal_size().columns, 100), 40) - len(_INDENT)
    glued = re.sub(r"`[^`]{1,45}`", lambda command: command[0].replace(" ", "\0"), prose)
    wrapped = textwrap.wrap(glued, width, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in wrapped] + [f"  {line}" for line in literal]
