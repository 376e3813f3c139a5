"""What admins type from habit: other programs' commands, and options in another place."""

import copy
from collections.abc import Collection, Sequence
from pathlib import Path

import click

from throttled.ctl.link import Link
from throttled.text import did_you_mean, printable

_POINTERS = {
    word: pointer
    for words, pointer in (
        (
            "unblock unban unlock unexempt unoverride undo remove delete del rm",
            '"throttlectl lift KEY" ends a block, an exemption or an override',
        ),
        (
            "deny reject defer ban blacklist blocklist lock suspend",
            '"throttlectl block KEY" defers all of a key\'s mail. '
            'To refuse mail over a limit for good, give the throttle action = "reject"',
        ),
        (
            "allow permit whitelist allowlist ignore",
            '"throttlectl exempt KEY --for 2h" stops counting a key',
        ),
        ("clear flush zero purge", '"throttlectl reset KEY" clears a key\'s counts'),
        ("ls show get dump usage who", '"throttlectl list" shows the counts'),
        ("set limit quota raise", '"throttlectl override" gives a key other limits'),
        ("why", '"throttlectl explain user=NAME" says what would happen, and why'),
        ("test configtest lint validate verify", '"throttlectl check" finds mistakes in a config'),
        ("simulate backtest dry-run", '"throttlectl replay LOG" tries the config on a mail log'),
        ("info ping health", '"throttlectl status" shows how the daemon is'),
        ("watch monitor", '"throttlectl top" shows the busiest keys'),
        (
            "start stop restart",
            'systemctl starts and stops the daemon, and "throttlectl reload" applies a new config',
        ),
        ("help", '"throttlectl COMMAND --help" explains a command'),
        ("version", '"throttlectl --version" prints it'),
    )
    for word in words.split()
}


def no_such_command(typed: str, commands: Collection[str]) -> str:
    pointer = _POINTERS.get(typed.lower())
    hint = f"; {pointer}." if pointer else did_you_mean(typed, commands) or "."
    return f'there is no command "{printable(typed[:60])}"{hint}'


def with_shared_options(command: click.Command, shared: Sequence[click.Parameter]) -> click.Command:
    """A copy of the command that also takes the options that choose the daemon."""
    command = copy.copy(command)
    command.params = list(command.params)
    own = {flag for parameter in command.params for flag in parameter.opts}
    for option in shared:
        if option.name in ("config_file", "socket_path") and own.isdisjoint(option.opts):
            repeated = copy.copy(option)
            repeated.expose_value, repeated.is_eager, repeated.callback = False, True, _relink
            command.params.append(repeated)
    if isinstance(command, click.Group):
        command.commands = {
            name: with_shared_options(member, shared) for name, member in command.commands.items()
        }
    return command


def _relink(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    if path is not None:
        chosen = context.find_root().params
        chosen[str(option.name)] = path
        context.obj = Link(chosen["config_file"], chosen["socket_path"])
