"""Options and argument types that several commands share."""

import os
from collections.abc import Callable

import click

from throttled.config.doubts import period_doubt
from throttled.config.values import duration
from throttled.ctl.link import Link


def typed_text(argument: str) -> str:
    """Bytes that are not UTF-8 are spelled as the daemon spells them."""
    return os.fsencode(argument).decode("utf-8", "backslashreplace")


def _key(argument: str) -> str:
    return typed_text(argument).strip()


def _complete_throttle(context: click.Context, _: click.Parameter, start: str) -> list[str]:
    options = context.find_root().params
    try:
        status = Link(options["config_file"], options["socket_path"]).ask("status")
    except click.ClickException:
        return []
    return [entry["name"] for entry in status["throttles"] if entry["name"].startswith(start)]


def _seconds(
    _context: click.Context, _parameter: click.Parameter, value: str | None
) -> float | None:
    if doubt := period_doubt(value or ""):
        click.echo(f"warning: {doubt}", err=True)
    try:
        return None if value is None else duration(value)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def for_option(required: bool = False) -> Callable[[Callable[..., None]], Callable[..., None]]:
    text = "How long, such as 2h." + ("" if required else "  [default: until lifted]")
    return click.option(
        "--for", "seconds", metavar="DURATION", required=required, callback=_seconds, help=text
    )


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
key_argument = click.argument("key", type=_key)
optional_key_argument = click.argument("key", type=_key, required=False)
throttle_argument = click.argument("name", shell_complete=_complete_throttle)
throttle_option = click.option(
    "--throttle", metavar="NAME", shell_complete=_complete_throttle, help="Only this throttle."
)
