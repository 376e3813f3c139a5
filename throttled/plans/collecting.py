"""Checks the rows that a source gives, and packs those that are right. No I/O."""

import unicodedata

from throttled.plans.rows import Summary, pack
from throttled.plans.sources import Job, ReadError
from throttled.plans.values import Allowance, parse_value, plain_value
from throttled.rules.addresses import Network
from throttled.rules.wildcard import Pattern
from throttled.text import printable

MAX_ROWS = 2_000_000
MAX_PATTERNS = 1000
MAX_KEY_LENGTH = 320
_MAX_NAMED = 20


class Collector:
    """Owns the rows of one read. Of two rows for one key, the first counts."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._spellings = job.selector.spellings
        self._entries: dict[str, str] = {}
        self._patterns: dict[str, str] = {}
        self._prefixes: set[tuple[int, int]] = set()
        self._checked: dict[str, str] = {}  # values as they were written, and plain
        self._rows = self._wrong_rows = 0
        self._problems: list[str] = []

    def add(self, line: int, key: str, value: str) -> None:
        """A row without a value says nothing, as a NULL in a column of plans does."""
        if self._rows + self._wrong_rows >= MAX_ROWS:
            raise ReadError(f"it has more than the limit of {MAX_ROWS:,} rows")
        # A Mac may save "ö" as two characters, which no login has.
        key = unicodedata.normalize("NFC", key.strip())
        try:
            if value := self._checked.get(value) or self._check(value):
                self._put(key, value)
        except ValueError as error:
            self.wrong(line, f"{key[:80]}: {error}" if key else str(error))

    def wrong(self, line: int, problem: str) -> None:
        self._wrong_rows += 1
        if len(self._problems) < _MAX_NAMED:
            self._problems.append(printable(f"line {line}: {problem}" if line else problem))

    def packed(self) -> bytes:
        if self._wrong_rows and not self._rows:
            # It is more likely the wrong file or column than everyone's wish.
            raise ReadError(f"no row is right: {'; '.join(self._problems[:5])}")
        prefixes = [list(prefix) for prefix in sorted(self._prefixes, reverse=True)]
        summary = Summary(
            str(self._job.source),
            self._rows,
            self._wrong_rows,
            self._problems,
            self._patterns,
            prefixes,
        )
        return pack(self._entries, summary)

    def _check(self, written: str) -> str:
        if value := plain_value(written):
            if isinstance(parsed := parse_value(value, self._job.plans), Allowance):
                self._job.first_bucket.check(parsed)
            self._checked[written] = value
        return value

    def _put(self, key: str, value: str) -> None:
        if not key:
            raise ValueError("the key is empty")
        if len(key) > MAX_KEY_LENGTH:
            raise ValueError(f"a key has at most {MAX_KEY_LENGTH} characters")
        if not key.isprintable():
            raise ValueError("the key has a control character, or is not UTF-8")
        place, names = self._entries, self._names(key)
        if not names:
            place, names = self._patterns, [key.lower()]
            if len(place) >= MAX_PATTERNS:
                raise ValueError(f"there may be at most {MAX_PATTERNS} patterns")
        if (earlier := place.get(names[-1], value)) != value:
            raise ValueError(f'an earlier row gives it "{earlier}"')
        self._rows += 1
        for name in names:
            place.setdefault(name, value)

    def _names(self, key: str) -> list[str]:
        """What a key is looked up as; nothing for a pattern. A domain is stored without its @."""
        if "/" in key and (network := Network.parse(key)):
            # A key may stand for more than this network, as one for an IPv6 /64 does.
            own = Network.parse(self._spellings(key.partition("/")[0])[-1])
            widest = own if own and own.prefix < network.prefix else network
            self._prefixes.add(widest[:2])
            return [str(widest)]
        if key.startswith(("@", "*@")) and (domain := Pattern(key.partition("@")[2]).literal):
            return [domain.lower().removesuffix(".")]
        if "*" in key or "?" in key or "\\" in key:
            if key.startswith("@"):
                raise ValueError(f'write a pattern of domains as "*{key[:60]}"')
            if (literal := Pattern(key).literal) is None:
                return []
            key = literal
        return [spelling.lower() for spelling in self._spellings(key)]
