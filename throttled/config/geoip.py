"""`[geoip]`: the country of an address, from a file in MaxMind's format."""

import functools
import importlib.util
import itertools
import logging
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from throttled.config.table import Table
from throttled.config.watched import WatchedFile
from throttled.rules.addresses import Network, parse_ip
from throttled.rules.filter_match import event_patterns
from throttled.rules.known_events import LACKING_FIELDS
from throttled.rules.ruleset import Ruleset
from throttled.text import printable

log = logging.getLogger(__name__)

MAX_DATABASE_BYTES = 256 * 1024 * 1024
_ADDRESSES_REMEMBERED = 4096
_RECORDS_SAMPLED = 1000


def read_geoip(table: Table) -> "CountryFile | None":
    table.allow_only(("database",))

    def database(value: Any) -> CountryFile:
        if importlib.util.find_spec("maxminddb") is None:
            raise ValueError(
                'needs the extra "geoip": install throttled again with it, '
                "as in pip install '/path/to/checkout[geoip]'"
            )
        return CountryFile(table.path("database", value))

    return table.required("database", database)


def lint_geoip(root: Table, ruleset: Ruleset) -> None:
    if "geoip" in root:
        if not ruleset.by_country:
            root.warn("geoip", "has no effect, since no throttle reads `country`")
        return
    for name, throttle in ruleset.throttles.items():
        # A program's own events may bring the field along.
        names = (term.pattern for term in event_patterns(throttle.filter.tree) or ())
        if "country" in throttle.fields() and any(
            pattern.matches(known) for pattern in names for known in LACKING_FIELDS
        ):
            root.table("throttle").warn(name, "events have no `country` without a [geoip] database")


class CountryFile(WatchedFile):
    _look_up: Callable[[tuple[int, int]], str]

    def country_of(self, address: str) -> str:
        """Such as "DE"; empty for an address that the database does not know."""
        parsed = parse_ip(address)
        return self._look_up(parsed) if parsed else ""

    def log_change(self) -> None:
        if self.error:
            log.error("the old GeoIP database stays in force: %s", self.error)
        else:
            log.info("read the GeoIP database %s again", self.path)

    def _read(self) -> None:
        from maxminddb import InvalidDatabaseError

        damage = (InvalidDatabaseError, ValueError, TypeError, LookupError, RuntimeError)
        try:
            reader = _open_a_copy(self.path)
            sample = itertools.islice(reader, _RECORDS_SAMPLED)
            has_countries = any(_country_in(record) for _, record in sample)
        except OSError as error:
            raise ValueError(printable(f"cannot read {self.path}: {error.strerror}")) from None
        except damage:
            problem = "is not a whole .mmdb file; unpack it if it is an archive"
            raise ValueError(printable(f"{self.path} {problem}")) from None
        if not has_countries:
            raise ValueError(printable(f"{self.path} has no countries; use a Country database"))

        @functools.lru_cache(_ADDRESSES_REMEMBERED)
        def look_up(address: tuple[int, int]) -> str:
            try:
                return _country_in(reader.get(str(Network.around(address, address[0]))))
            except damage:  # also IPv6 in a database without it
                return ""

        self._look_up = look_up


def _open_a_copy(path: Path) -> Any:
    """The fast reader maps its file, and would crash if that were overwritten in place."""
    import maxminddb

    if path.stat().st_size > MAX_DATABASE_BYTES or not path.is_file():
        raise OSError(0, f"it is not a file of at most {MAX_DATABASE_BYTES >> 20} MiB")
    with path.open("rb") as file, os.fdopen(os.memfd_create("geoip"), "wb") as copy:
        shutil.copyfileobj(file, copy)
        copy.flush()
        return maxminddb.open_database(f"/proc/self/fd/{copy.fileno()}")


def _country_in(record: object) -> str:
    """MaxMind and DB-IP have country.iso_code; others have country_code, or the code as country."""
    if not isinstance(record, dict):
        return ""
    code = record.get("country_code") or record.get("country")
    if isinstance(code, dict):
        code = code.get("iso_code")
    is_code = isinstance(code, str) and len(code) == 2 and code.isascii() and code.isalpha()
    return str(code).upper() if is_code else ""
