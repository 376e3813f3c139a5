"""The files that come with the program: conf/, contrib/ and docs/, laid out as in a checkout."""

from pathlib import Path

import click

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped_dir() -> Path:
    """The checkout, or share/mail-throttled under the prefix of the installation."""
    installed = [prefix / "share" / "mail-throttled" for prefix in _PACKAGE.parents]
    for folder in (_PACKAGE.parent, *installed):
        if (folder / "conf" / "throttled.toml").is_file():
            return folder
    raise click.ClickException(
        f"{_PACKAGE} was installed without its folder share/mail-throttled: install it again"
    )
