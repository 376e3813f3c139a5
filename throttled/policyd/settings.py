"""What the command line and the rest share. Importing it loads no database library."""

from typing import NamedTuple

# The columns are signed 32-bit integers in PostgreSQL.
MAX_INTEGER = 2**31 - 1


class Window(NamedTuple):
    rate: int
    quota: int
