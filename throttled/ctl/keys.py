"""The commands that act on one key: `reset`, `exempt`, `block`, `override` and `lift`."""

from typing import Any

import click
import tomli

from throttled.config.doubts import OF_BUCKETS, looks_like_domain
from throttled.ctl.link import Link
from throttled.ctl.options import (
    for_option,
    json_option,
    key_argument,
    optional_key_argument,
    throttle_argument,
    throttle_option,
)
from throttled.ctl.output import (
    describe_intervention,
    login,
    name_intervention,
    print_json,
    say,
    shown_key,
    warn,
)
from throttled.rules.typed_keys import covers, names_many
from throttled.text import printable
from throttled_client._wire import encode

_BUCKET_KEYS = ("max_count", "expire", "align", "rate", "burst")


@click.command()
@key_argument
@throttle_option
@json_option
@click.pass_obj
def reset(link: Link, key: str, throttle: str | None, as_json: bool) -> None:
    """Set a key's counts back to zero.

    The key of a global throttle is "". A block stays until it is lifted.
    """
    throttles = link.ask("reset", key=key, throttle=throttle, login=login())
    if as_json:
        print_json({"key": key, "throttles": throttles})
        return
    where = ", ".join(throttles)
    say(f"Reset {shown_key(key)} in {where}." if where else f"{shown_key(key)} had no live count.")
    if not throttles and (key.startswith("@") or names_many(key)):
        warn("reset takes a single key, as list shows it; not a domain, a network or a pattern")
    _name_blocks_left(link, key)


@click.command()
@key_argument
@for_option(required=True)
@throttle_option
@json_option
@click.pass_obj
def exempt(link: Link, key: str, seconds: float, throttle: str | None, as_json: bool) -> None:
    """Stop counting a user, an @domain, a network or a key for a time.

    It replaces a block of the same key.
    """
    _intervene(
        link, as_json, kind="exempt", key=key, throttle=throttle, seconds=seconds, settings={}
    )


@click.command()
@key_argument
@for_option()
@throttle_option
@click.option("--logins", is_flag=True, help="Refuse its logins too. This needs [logins].")
@json_option
@click.pass_obj
def block(
    link: Link, key: str, seconds: float | None, throttle: str | None, logins: bool, as_json: bool
) -> None:
    """Defer all mail of a user, an @domain, a network or a key.

    On Dovecot, each event that a throttle watches sleeps for 60 s. Mail sent to the key is not
    affected, unless --throttle names a throttle that counts recipients.
    """
    _intervene(
        link,
        as_json,
        kind="block",
        key=key,
        throttle=throttle,
        seconds=seconds,
        settings={},
        logins=logins,
    )
    if logins and not link.ask("status")["sockets"].get("logins"):
        warn("its logins still pass, since the config has no [logins]")


@click.command()
@throttle_argument
@key_argument
@click.argument("pairs", metavar="SETTING=VALUE...", nargs=-1, required=True)
@for_option()
@json_option
@click.pass_obj
def override(
    link: Link, name: str, key: str, pairs: tuple[str, ...], seconds: float | None, as_json: bool
) -> None:
    """Give a key other limits in one throttle.

    The settings are those of an override in the config. max_count, expire, align, rate and burst
    make one bucket, which stands in for all of the throttle's. KEY may be a pattern.

    \b
      throttlectl override imap ann short_bucket_max_count=600 --for 1d
      throttlectl override outbound ann max_count=5000 expire=1d
      throttlectl override outbound ann 'buckets=[{rate="5/1s"}, {rate="9k/1d"}]'
    """
    settings = dict(map(_setting, pairs))
    if bucket := {name: settings.pop(name) for name in _BUCKET_KEYS if name in settings}:
        if "buckets" in settings:
            raise click.BadParameter(f"give either buckets or {', '.join(bucket)}")
        settings["buckets"] = [bucket]
    _intervene(
        link, as_json, kind="override", key=key, throttle=name, seconds=seconds, settings=settings
    )


@click.command()
@optional_key_argument
@throttle_option
@click.option(
    "--only",
    type=click.Choice(["block", "exempt", "override"], case_sensitive=False),
    help="Leave the key's other entries.",
)
@json_option
@click.pass_obj
def lift(
    link: Link, key: str | None, throttle: str | None, only: str | None, as_json: bool
) -> None:
    """End a key's block, exemption and overrides.

    The counts that made a block are reset with it. With --throttle and no KEY, it ends every block
    that this throttle made.
    """
    if key is None and (throttle is None or only not in (None, "block")):
        raise click.UsageError("give a KEY, or --throttle NAME to end the blocks that it made")
    lifted = link.ask("lift", key=key, throttle=throttle, only=only, login=login())
    if as_json:
        print_json(lifted)
        return
    for entry in lifted:
        also = f", and reset its count in {', '.join(entry['reset'])}" if entry["reset"] else ""
        say(f"Lifted the {name_intervention(entry)}{also}.")
    if key is None and not lifted:
        say(f"No block that {throttle} made is in force.")
    elif key is not None and not lifted:
        kinds = {"exempt": "exemption", None: "block, exemption or override"}.get(only, only)
        where = f" in {throttle}" if throttle else ""
        say(f"{shown_key(key)} had no {kinds}{where}; reset clears its counts.")
    if key is not None:
        _name_blocks_left(link, key)


def _intervene(link: Link, as_json: bool, **request: Any) -> None:
    entry = link.ask("intervene", login=login(), **request)
    if as_json:
        print_json(entry)
    else:
        say(f"In force: {describe_intervention(entry)}.")
        if entry["kind"] != "block":
            _name_blocks_left(link, entry["key"])
    if not entry["throttle"] and looks_like_domain(entry["key"]):
        warn(f"{entry['key']} is taken as one key; for all of its users, write @{entry['key']}")


def _name_blocks_left(link: Link, key: str) -> None:
    """Whoever frees a key expects its mail to pass."""
    for entry in link.ask("interventions"):
        if entry["kind"] == "block" and covers(entry["key"], key):
            say(f"The {describe_intervention(entry)} stays; throttlectl lift ends it.")


def _setting(pair: str) -> tuple[str, Any]:
    name, equals, text = pair.partition("=")
    if not equals:
        raise click.BadParameter(
            f'"{printable(pair[:60])}" is not SETTING=VALUE, such as max_count=50'
        )
    if (check := OF_BUCKETS.get(name.strip())) and (doubt := check(text.strip("\"'"))):
        say(f"warning: {name}: {doubt}", "yellow", err=True)
    try:
        value = tomli.loads(f"value = {text}")["value"]
        encode([value])
    except (ValueError, TypeError, OverflowError, RecursionError):
        value = text
    return name.strip(), value
