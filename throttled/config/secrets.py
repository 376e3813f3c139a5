"""Passwords and tokens, which may stand in files of their own."""

from typing import Any

from throttled.config.table import Table
from throttled.config.values import text
from throttled.text import UnreadableFileError, read_text

_MAX_SECRET_BYTES = 4096
_MIN_TOKEN_LENGTH = 16


def read_secret(table: Table, key: str) -> str | None:
    def read(value: Any) -> str:
        path = table.path(key, value)
        try:
            secret = read_text(path, _MAX_SECRET_BYTES).strip("\n")
        except UnreadableFileError as error:
            raise ValueError(str(error)) from None
        if not secret or "\n" in secret:
            raise ValueError(f"{path} must hold exactly one line")
        return secret

    return table.optional(key, read)


def read_token(table: Table) -> str | None:
    if "token" in table and "token_file" in table:
        table.problem("token_file", "cannot stand beside `token`; choose one")
    token = read_secret(table, "token_file") or table.optional("token", text)
    if token is not None and len(token := token.strip()) < _MIN_TOKEN_LENGTH:
        key = "token" if "token" in table else "token_file"
        table.problem(key, f"the token needs at least {_MIN_TOKEN_LENGTH} characters")
    return token
