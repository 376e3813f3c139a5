"""The command: show, ask, back up, apply, check, reload, and run doctor. Or put everything back."""

import contextlib
import functools
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import click

from throttled.ctl.doctor.command import config_options, findings_in, print_area
from throttled.ctl.doctor.findings import UncheckableError
from throttled.ctl.doctor.installation import Installation, examine
from throttled.ctl.link import Link
from throttled.ctl.output import say
from throttled.ctl.setup.change import Edit, Server, UnsureError, applied, show
from throttled.ctl.setup.dovecot import Dovecot
from throttled.ctl.setup.postfix import Postfix
from throttled.text import printable

# These are mended in the rules or by hand, and taking the change back would not help.
_NOT_ABOUT_THE_CHANGE = ("postfix_hold", "postfix_stage", "client_limit")


@click.command()
@click.argument("which", metavar="postfix|dovecot", type=click.Choice(["postfix", "dovecot"]))
@click.option("--logins", is_flag=True, help="For Dovecot: judge logins too.")
@click.option("--sendmail", is_flag=True, help="For Postfix: count mail from sendmail too.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask.")
@click.option(
    "--undo",
    is_flag=True,
    help="Take throttled's part out again. With --logins or --sendmail, only that.",
)
@config_options
@click.pass_obj
def setup(
    link: Link,
    which: str,
    logins: bool,
    sendmail: bool,
    yes: bool,
    undo: bool,
    dovecot_config: Path | None,
    postfix_config: Path | None,
) -> None:
    """Connect Postfix or Dovecot to the daemon.

    Run it as root, while the daemon runs. It shows the change and asks. Then it keeps a backup,
    applies the change, reloads the server and runs doctor. If any of that fails, it puts everything
    back. Where it cannot be sure, it changes nothing and prints the lines to add.
    """
    if sendmail and which != "postfix":
        raise click.UsageError("--sendmail goes with `setup postfix`")
    if logins and which != "dovecot":
        raise click.UsageError("--logins goes with `setup dovecot`")
    look = functools.partial(examine, link, dovecot_config, postfix_config)
    installation = look()
    if installation.status is None and not undo:
        raise click.ClickException(
            f"start the daemon first (`systemctl start throttled`): {installation.why_no_status}"
        )
    try:
        server: Server = (
            Postfix(installation, sendmail) if which == "postfix" else Dovecot(installation, logins)
        )
        edits = server.edits_to_undo() if undo else server.edits()
        edits = [edit for edit in edits if edit.before != edit.after]
        for edit in edits:
            show(edit)
        if edits and not yes:
            click.confirm(f"\nMake this change, and have {server.name} take it up?", abort=True)
        if not undo:
            server.prepare()
        if edits:
            _carry_out(server, edits, None if undo else look)
            say("Undone." if undo else f"{server.name} is set up for throttled.", "green")
        else:
            say(f"Nothing to change in {server.name}'s config.")
            if not undo and not _doctor_approves(server, installation):
                sys.exit(1)
    except UnsureError as error:
        for line in error.lines.splitlines():
            say(line)
        raise click.ClickException(printable(f"nothing was changed: {error}")) from None
    except UncheckableError as error:
        raise click.ClickException(printable(str(error))) from None


def _carry_out(server: Server, edits: list[Edit], look: Callable[[], Installation] | None) -> None:
    was_written = was_taken_up = False
    try:
        with _signals_as_exceptions(), applied(edits):
            was_written = True
            server.check()
            was_taken_up = True
            say(server.take_up())
            if look and not _doctor_approves(server, look()):
                raise click.ClickException("doctor has found an error")
    except BaseException:
        if was_written:
            say("The files are back as they were.", "yellow", err=True)
        if was_taken_up:
            say(server.take_up(), err=True)
        raise


def _doctor_approves(server: Server, installation: Installation) -> bool:
    """The other server may not be set up yet, so its part is left out."""
    findings = []
    for area in server.areas:
        print_area(area, found := findings_in(area, installation))
        findings += found
    return all(each.level != "error" or each.check in _NOT_ABOUT_THE_CHANGE for each in findings)


@contextlib.contextmanager
def _signals_as_exceptions() -> Iterator[None]:
    """A lost terminal must not leave half a change behind."""
    endings = (signal.SIGTERM, signal.SIGHUP)
    before = {number: signal.signal(number, signal.default_int_handler) for number in endings}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
