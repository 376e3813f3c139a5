"""What the command line and the rest share. Importing it loads no database library."""

from typing import NamedTuple

# The columns are signed 32-bit integers in PostgreSQL.
MAX_INTEGER = 2**31 - 1
# A transaction that takes longer is given up, and its mail passes.
TIMEOUT_SECONDS = 2


class Window(NamedTuple):
    rate: int
    quota: int


class SetupError(Exception):
    """Only the admin can put this right. The text says how, and holds no password."""
