"""The `throttled` command line."""

import logging
import sys
from pathlib import Path

import click
import trio

from throttled import __version__
from throttled.config.loader import ConfigError, load_config
from throttled.config.paths import DEFAULT_CONFIG
from throttled.daemon.daemon import Daemon
from throttled.daemon.serve import serve
from throttled.logs import set_up_logging
from throttled.policyd.cli import policyd
from throttled.service import (
    inherited_descriptors,
    open_standard_streams,
    raise_descriptor_limit,
    turning_away_if_slow,
)
from throttled.sockets import ListenError
from throttled.stores.base import StoreError

log = logging.getLogger(__name__)

# EX_CONFIG, on which the systemd unit does not restart: only an admin can mend it.
_BAD_CONFIG = 78


class _Commands(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        try:
            return super().resolve_command(ctx, args)
        except click.UsageError as error:
            advice = "The admin's commands are throttlectl's, and a config goes after -c."
            raise click.UsageError(f"{error.format_message()}\n{advice}", ctx) from None


@click.group(
    cls=_Commands,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.option(
    "-c",
    "--config",
    "config_file",
    type=click.Path(path_type=Path, readable=False),
    default=DEFAULT_CONFIG,
    show_default=True,
    help="The config file.",
)
@click.version_option(__version__, prog_name="throttled")
@click.pass_context
def main(context: click.Context, config_file: Path) -> None:
    """Run the rate-limit daemon in the foreground.

    It logs to stderr. SIGHUP reloads the config, and SIGTERM stops it.
    """
    open_standard_streams()
    if context.invoked_subcommand:
        return
    set_up_logging()
    try:
        with turning_away_if_slow(inherited_descriptors()):
            config = load_config(config_file)
    except ConfigError as error:
        for line in str(error).split("\n"):
            log.error("%s", line, extra={"always": True})
        sys.exit(_BAD_CONFIG)
    raise_descriptor_limit()
    # While a thread reads a large map, each system call of the main thread waits this long.
    sys.setswitchinterval(0.0002)
    try:
        trio.run(serve, Daemon(config))
    except* (ListenError, StoreError) as group:
        log.error("cannot start: %s", _first(group))
    else:
        return
    # Inside except*, Debian 12's Python would wrap the exit in a group, and print a traceback.
    sys.exit(1)


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


main.add_command(policyd)
