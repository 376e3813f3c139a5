"""What a check has to say."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

_MAX_LISTED = 8


class Finding(NamedTuple):
    """`error`: something does not work. `warning`: it may not. `skipped`: there is no telling.

    `check` is a lasting name, for scripts. Lines of a text after its first are shown as they are.
    """

    level: Literal["ok", "skipped", "warning", "error"]
    check: str
    message: str
    fix: str | None = None


class UncheckableError(Exception):
    """The text says why something cannot be found out."""


def listed(names: Iterable[str]) -> str:
    *others, last = dict.fromkeys(names)
    if len(others) >= _MAX_LISTED:
        others, last = others[: _MAX_LISTED - 1], f"{len(others) - _MAX_LISTED + 2} more"
    return f"{', '.join(others)} and {last}" if others else last


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def the_throttles(names: list[str]) -> str:
    return f"the throttle{'s' * (len(set(names)) != 1)} {listed(names)}"
