"""The `throttlectl` command line: its options, and where each command lives."""

import contextlib
import errno
import importlib
import io
import os
import sys
from pathlib import Path

import click

from throttled import __version__
from throttled.ctl.habits import no_such_command, with_shared_options
from throttled.ctl.link import Link
from throttled.ctl.shipped import shipped_dir

# Imported on use, so that a quick command does not load what the others need.
_COMMANDS = {
    "list": "listing:list_buckets",
    "top": "top:top",
    "explain": "events:explain",
    "send": "events:send",
    "feedback": "events:feedback",
    "reset": "keys:reset",
    "exempt": "keys:exempt",
    "block": "keys:block",
    "override": "keys:override",
    "lift": "keys:lift",
    "held": "held:held",
    "release": "held:release",
    "status": "status:status",
    "check": "rules:check",
    "reload": "rules:reload",
    "replay": "replay:replay",
    "suggest": "suggest:suggest",
    "setup": "setup:setup",
    "doctor": "doctor:doctor",
    "import": "import_config:import_config",
    "dovecot-plugin": "dovecot_plugin:dovecot_plugin",
    "completion": "completion:completion",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, name = _COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(importlib.import_module(f"throttled.ctl.{module}"), name)
        return with_shared_options(command, self.params)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            advice = "A command's own options go after the command."
            raise click.UsageError(f"{error.format_message()}\n{advice}", ctx) from None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            ctx.fail(no_such_command(args[0], _COMMANDS))
        return super().resolve_command(ctx, args)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with contextlib.suppress(click.ClickException):
            where = f"\b\nThe manual, a sample config, snippets and units are in\n{shipped_dir()}"
            formatter.write_paragraph()
            formatter.write_text(where)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            # What is still buffered would fail again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise click.ClickException(f"cannot write: {error.strerror}") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "-c",
    "--config",
    "config_file",
    metavar="FILE",
    type=click.Path(path_type=Path, readable=False),
    help="The daemon's config.  [default: /etc/throttled/throttled.toml]",
)
@click.option(
    "-s",
    "--socket",
    "socket_path",
    metavar="ADMIN_SOCKET",
    type=click.Path(path_type=Path, readable=False),
    help="The admin socket, instead of the one in the config.",
)
@click.version_option(__version__, prog_name="throttlectl")
@click.pass_context
def main(context: click.Context, config_file: Path | None, socket_path: Path | None) -> None:
    """See, explain, undo and tune what throttled does."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A user's name may hold letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    context.obj = Link(config_file, socket_path)
