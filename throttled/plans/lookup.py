"""Finds a key's row, and the limits that the row gives it. No I/O."""

import logging
from collections.abc import Callable

from throttled.plans.rows import Rows
from throttled.plans.sources import Job
from throttled.plans.values import UNLIMITED, Allowance, parse_value
from throttled.rules.addresses import Network, parse_ip
from throttled.rules.limits import Limits
from throttled.rules.overrides import Overrides
from throttled.rules.selectors import Selector

log = logging.getLogger(__name__)

# Few enough to be freed in a moment.
_MAX_REMEMBERED_KEYS = 30_000
_MAX_REMEMBERED_VALUES = 5000

# Makes the limits of a plan or an allowance, with their origin. Raises ValueError.
LimitsMaker = Callable[[str | Allowance, str], Limits]


class Plans:
    """One throttle's `limits_from`: its source, its plans, and the rows that are in force."""

    def __init__(self, job: Job, make: LimitsMaker) -> None:
        self.job = job
        self.source = job.source
        self._make = make
        self._index: _Index | None = None

    @property
    def rows(self) -> Rows | None:
        return self._index.rows if self._index else None

    def use(self, rows: Rows) -> None:
        """Patterns take time to compile, so the daemon calls this from a thread."""
        self._index = _Index(rows, self.job.selector)

    def find(self, key: str) -> Limits | str | None:
        """The key's limits, or why it has none at all; None if the throttle's own apply."""
        index = self._index
        if index is None:
            return None
        recent = index.recent
        if key in recent:
            return recent[key]
        if len(recent) >= _MAX_REMEMBERED_KEYS or len(index.meanings) >= _MAX_REMEMBERED_VALUES:
            recent.clear()
            index.meanings.clear()
        plain = key.lower()
        value = index.rows.get(plain) or index.wider(plain)
        found = (index.meanings.get(value) or self._meaning(index, value)) if value else None
        recent[key] = found
        return found

    def _meaning(self, index: "_Index", value: bytes) -> Limits | str | None:
        text, source = value.decode(), index.rows.summary.source
        meaning: Limits | str | None
        try:
            parsed = parse_value(text, self.job.plans)
            if parsed == UNLIMITED:
                meaning = f"it is {UNLIMITED}, from {source}"
            elif isinstance(parsed, str):
                meaning = self._make(parsed, f"from {source}: plan {text}")
            else:
                self.job.first_bucket.check(parsed)
                meaning = self._make(parsed, f"from {source}: {text}")
        except ValueError as error:
            # The rows are older than the config, which no longer has this plan or bucket.
            log.error("a row of %s does not fit its throttle: %s", source, error)
            return None
        index.meanings[value] = meaning
        return meaning


class _Index:
    """The rows of one read, with all that is derived from them."""

    def __init__(self, rows: Rows, selector: Selector) -> None:
        self.rows = rows
        self.recent: dict[str, Limits | str | None] = {}  # by key
        self.meanings: dict[bytes, Limits | str] = {}
        self._prefixes = rows.summary.prefixes
        patterns = [(key, (len(key), text.encode())) for key, text in rows.summary.patterns.items()]
        self._patterns = Overrides(patterns, selector.spellings) if patterns else None

    def wider(self, key: str) -> bytes | None:
        """The value of the narrowest network, or else of the longest pattern or the domain."""
        if self._prefixes and (address := parse_ip(key.partition("/")[0])):
            for width, prefix in self._prefixes:
                if width == address[0] and (
                    value := self.rows.get(str(Network.around(address, prefix)))
                ):
                    return value
        _, at, domain = key.rpartition("@")
        value = self.rows.get(domain) if at else None
        if self._patterns and (found := self._patterns.find(key)):
            length, matched = found
            if value is None or length > len(f"*@{domain}"):
                return matched
        return value
