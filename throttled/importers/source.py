"""What every foreign config file has in common: its limits, and how it is refused."""

import re

MAX_BYTES = 1024 * 1024
MAX_DEPTH = 32
MAX_RULES = 500
MAX_VALUES = 50_000

# Dovecot's, UCL's and those of Rspamd's templates. In a message, braces have been doubled.
_VARIABLE = re.compile(r"%\{+\w|\$\{+[A-Z]|\$[A-Z_]{3}|\{= ?[A-Za-z]")


def why_not_literal(value: object) -> str:
    """Why a value, or any within it, cannot be copied as it is; "" if it can."""
    if isinstance(value, dict | list):
        members = value.values() if isinstance(value, dict) else value
        return next(filter(None, map(why_not_literal, members)), "")
    if "\N{REPLACEMENT CHARACTER}" in str(value):
        return "it has a byte that is not UTF-8; save the file as UTF-8"
    return "it has a variable; write its value in" if _VARIABLE.search(str(value)) else ""


class SourceError(Exception):
    """Nothing can be imported. The text starts with the file's name, and with a line if it can."""
