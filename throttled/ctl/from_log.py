"""What `replay` and `suggest --from-log` share: the config, the progress bar and the errors."""

import sys
from collections.abc import Sequence

import click
from rich.console import Console
from rich.progress import Progress

from throttled.config.loader import Config, ConfigError, load_config
from throttled.config.paths import DEFAULT_CONFIG
from throttled.ctl.link import Link
from throttled.ctl.output import warn
from throttled.ctl.plans import load_rows
from throttled.replay.files import STDIN, LogError
from throttled.replay.run import Replayed, replay_logs
from throttled.text import printable


class _Bar:
    """One line on a terminal's stderr, which shows each step in turn and is gone at the end."""

    def __init__(self) -> None:
        self.display = Progress(
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            disable=not sys.stderr.isatty(),
        )
        self._task = self.display.add_task("", visible=False)

    def begin(self, step: str, total: int | None) -> None:
        self.display.remove_task(self._task)
        self._task = self.display.add_task(f"{step:9}", total=total)

    def advance(self, amount: int) -> None:
        self.display.advance(self._task, amount)


def load(link: Link, all_in_shadow: bool = False) -> Config:
    try:
        return load_config(link.config_file or DEFAULT_CONFIG, all_in_shadow)
    except ConfigError as error:
        raise click.ClickException("\n".join(error.problems)) from None


def replay_with_progress(config: Config, logs: Sequence[str]) -> Replayed:
    if not logs and sys.stdin.isatty():
        raise click.UsageError("name the logs, as in /var/log/mail.log*, or pipe one in")
    errors, warnings = load_rows(config)
    if errors:
        raise click.ClickException("\n".join(errors))
    for warning in warnings:
        warn(warning)
    bar = _Bar()
    try:
        with bar.display:
            replayed = replay_logs(config.ruleset, config.settings.max_keys, logs or [STDIN], bar)
    except LogError as error:
        raise click.ClickException("\n".join(map(printable, str(error).split("\n")))) from None
    return replayed
