"""The command line, which is policyd-rate-limit's."""

import re
from pathlib import Path

import click

from throttled import __version__
from throttled.dsn import SetupError
from throttled.policyd.settings import MAX_INTEGER, Window

_COLUMN_VALUE = click.IntRange(0, MAX_INTEGER)
_LOG_LEVELS = ("warning", "info", "debug")


class _CompatibleCommand(click.Command):
    allow_extra_args = True

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # policyd-rate-limit reads -l=5 as -l 5.
        args = [re.sub(r"^(-[slr])=(?=.)", r"\1", argument) for argument in args]
        if super().parse_args(ctx, args) and not ctx.resilient_parsing:
            # click would quote the argument, which may well be a DSN with its password.
            ctx.fail("an argument belongs to no option; a DSN goes after --dsn, in quotes")
        return []


@click.command(cls=_CompatibleCommand, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "-s",
    "--socket",
    "socket_path",
    type=click.Path(path_type=Path, readable=False),
    default="/tmp/policy-rate-limit.sock",
    show_default=True,
    metavar="SOCKET",
    help="The unix socket to listen on. The umask sets its permissions.",
)
@click.option(
    "--dsn",
    envvar="DSN",
    show_envvar=True,
    required=True,
    metavar="DSN",
    help="The database: postgres://..., mysql://... or sqlite://PATH.",
)
@click.option(
    "--pool",
    type=click.IntRange(min=1),
    default=5,
    show_default=True,
    metavar="N",
    help="Database connections.",
)
@click.option(
    "-l",
    "--limit",
    "limits",
    type=_COLUMN_VALUE,
    multiple=True,
    default=[10],
    show_default=True,
    metavar="N",
    help="A new user's quota in a window. Repeat -l and -r for several windows.",
)
@click.option(
    "-r",
    "--rate",
    "rates",
    type=_COLUMN_VALUE,
    multiple=True,
    default=[86400],
    show_default=True,
    metavar="SECONDS",
    help="That window's length.",
)
@click.option("-v", "--verbose", count=True, help="Log refusals; -vv logs every decision.")
@click.version_option(__version__, "-V", "--version", message="throttled policyd %(version)s")
def policyd(
    socket_path: Path,
    dsn: str,
    pool: int,
    limits: tuple[int, ...],
    rates: tuple[int, ...],
    verbose: int,
) -> None:
    """Stand in for policyd-rate-limit 1.1, on its existing table."""
    if len(limits) != len(rates):
        raise click.UsageError(
            f"limit/rate pairs must match: there are {len(limits)} of -l and {len(rates)} of -r"
        )
    if len(set(rates)) != len(rates):
        raise click.UsageError("rate values must be unique")

    # SQLAlchemy is slow to import, and no other command needs it.
    from throttled.logs import set_up_logging
    from throttled.policyd.daemon import run

    set_up_logging(_LOG_LEVELS[min(verbose, 2)])
    try:
        run(socket_path, dsn, pool, sorted(map(Window, rates, limits)))
    except SetupError as error:
        raise click.ClickException(str(error)) from None
