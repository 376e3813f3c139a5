"""What every foreign config file has in common: its limits, and how it is refused."""

MAX_BYTES = 1024 * 1024
MAX_DEPTH = 32
MAX_RULES = 500
MAX_VALUES = 50_000


class SourceError(Exception):
    """Nothing can be imported. The text starts with the file's name, and with a line if it can."""
