"""Where rows come from. Importing this loads no driver, and no text made here has a password."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from throttled.plans.values import FirstBucket
from throttled.rules.selectors import Selector
from throttled.stores.redis.url import parse_url

# A row as it was read: its line or number (0 if it has none), its key, and its value.
RawRow = tuple[int, str, str]

CONNECT_SECONDS = 10
READ_SECONDS = 120
UNREADABLE = 3  # the reader's exit status


class ReadError(Exception):
    """The source cannot be read as a whole. The text says why, and holds no password."""


@dataclass(frozen=True)
class FileSource:
    path: Path
    refresh = 1.0  # how often it is looked at; it is read only when it has changed

    def __str__(self) -> str:
        return str(self.path)


@dataclass(frozen=True)
class SqlSource:
    label: str
    dsn: str = field(repr=False)
    password: str | None = field(repr=False)
    folder: Path  # of the config, for an SQLite file
    query: str
    refresh: float

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True)
class RedisSource:
    url: str = field(repr=False)
    password: str | None = field(repr=False)
    hash: str
    refresh: float

    def __str__(self) -> str:
        return f"hash {self.hash} at {parse_url(self.url)}"


Source = FileSource | SqlSource | RedisSource


class Job(NamedTuple):
    """All that the reader needs to know of a throttle."""

    source: Source
    plans: frozenset[str]
    first_bucket: FirstBucket
    selector: Selector
