"""Blocks, exemptions and overrides made while the daemon runs. The store keeps them as notes."""

import json
import logging
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from throttled.rules.addresses import Network, parse_ip
from throttled.rules.event import Event, text_of
from throttled.rules.limits import Limits
from throttled.rules.overrides import Overrides
from throttled.rules.ruleset import Ruleset
from throttled.rules.selectors import bounded_key
from throttled.rules.typed_keys import names_many
from throttled.stores.base import Clock, Note

log = logging.getLogger(__name__)

MAX_INTERVENTIONS = 10_000
# Version 2 added `logins` and `trips`. A reader ignores the fields that it does not know.
_NOTE_VERSION = 2

Kind = Literal["block", "exempt", "override"]


@dataclass(frozen=True)
class Trip:
    """Why a throttle's `block_for` blocked a key. A note of version 1 tells no figures."""

    throttle: str
    key: str
    until: float
    logins: bool = False
    host: str = ""
    shape: str = ""  # of the bucket that was over
    span: float = 0
    limit: float = 0
    count: float = 0


@dataclass(frozen=True)
class Intervention:
    """A block, an exemption or an override of one key, made by an admin or by `block_for`."""

    kind: Kind
    key: str
    throttle: str | None  # None: in all of them
    until: float | None
    since: float
    by: str
    settings: dict[str, Any] = field(default_factory=dict)
    tripped: str | None = None  # the throttle that made it; None if an admin did
    logins: bool = False  # a block that refuses logins too
    # An admin's entry keeps those of the block that it replaced, for `lift`.
    trips: tuple[Trip, ...] = ()

    @property
    def name(self) -> str:
        """A block and an exemption of one key share a name, so the later replaces the earlier."""
        return _name(self.kind, self.throttle, self.key.lower())

    @property
    def is_pattern(self) -> bool:
        return self.kind == "override" and names_many(self.key)

    @property
    def changes_at(self) -> float:
        """When it ends, or else no longer refuses logins, whose rule may have a shorter block."""
        of_logins = (trip.until for trip in self.trips if trip.logins and self.tripped)
        return max(of_logins, default=self.until or math.inf)

    def with_trips(self, trips: tuple[Trip, ...]) -> "Intervention":
        """An automatic block is what its trips make it. An admin's stays as it was given."""
        if not self.tripped:
            return replace(self, trips=trips)
        return replace(
            self,
            until=max(trip.until for trip in trips),
            by=f"throttle {trips[0].throttle}",
            tripped=trips[0].throttle,
            logins=any(trip.logins for trip in trips),
            trips=trips,
        )

    def as_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "trips"}

    def as_note(self) -> Note:
        return Note(json.dumps({"version": _NOTE_VERSION, **asdict(self)}), self.until)

    @classmethod
    def from_note(cls, note: Note) -> "Intervention":
        stored = _known_fields(cls, json.loads(note.text))
        if "trips" in stored:
            stored["trips"] = tuple(Trip(**_known_fields(Trip, trip)) for trip in stored["trips"])
        elif stored["tripped"]:
            stored["trips"] = (Trip(stored["tripped"], stored["key"], stored["until"]),)
        return cls(**stored)


def _known_fields(kind: type[Trip | Intervention], stored: dict[str, Any]) -> dict[str, Any]:
    return {name: stored[name] for name in kind.__dataclass_fields__ if name in stored}


def _name(kind: Kind, throttle: str | None, key: str) -> str:
    return f"{'override' if kind == 'override' else 'access'} {throttle or '*'} {key}"


class Interventions:
    """This host's copy of all that are in force, and the ways to find one.

    Which of several applies is settled in `precedence`. Keys to look for are in lower case.
    """

    def __init__(self, ruleset: Ruleset, clock: Clock) -> None:
        # Empty nearly always, and then the engine skips everything else here.
        self.by_name: dict[str, Intervention] = {}
        self._clock = clock
        self._ruleset = ruleset
        self._prefixes: Counter[tuple[int, int]] = Counter()
        self._limits: dict[str, Limits | None] = {}  # of overrides by name, made on first use
        self._patterns: dict[str, Overrides[Limits]] | None = None
        self._next_expiry = math.inf

    def configure(self, ruleset: Ruleset) -> None:
        self._ruleset = ruleset
        self._limits, self._patterns = {}, None

    def on_note(self, name: str, note: Note | None) -> None:
        try:
            self.put(name, Intervention.from_note(note) if note else None)
        except (ValueError, KeyError, TypeError):
            log.error("the store holds a note that cannot be read, which is ignored: %s", name)

    def put(self, name: str, new: Intervention | None) -> None:
        self._limits.pop(name, None)
        for change, entry in ((-1, self.by_name.pop(name, None)), (1, new)):
            if entry and entry.is_pattern:
                self._patterns = None
            elif entry and (network := Network.parse(entry.key)):
                self._prefixes[network[:2]] += change
                self._prefixes = +self._prefixes
        if new:
            self.by_name[name] = new
            self._next_expiry = min(self._next_expiry, new.changes_at)

    def current(self) -> list[Intervention]:
        self.expire()
        return list(self.by_name.values())

    def expire(self) -> None:
        now = self._clock()
        if now >= self._next_expiry:
            for name, entry in list(self.by_name.items()):
                if entry.changes_at <= now:
                    trips = tuple(t for t in entry.trips if entry.tripped and t.until > now)
                    self.put(name, entry.with_trips(trips) if trips else None)
            ends = (entry.changes_at for entry in self.by_name.values())
            self._next_expiry = min(ends, default=math.inf)

    def find(self, kind: Kind, throttle: str | None, keys: Iterable[str]) -> list[Intervention]:
        entries = (self.by_name.get(_name(kind, throttle, key)) for key in keys)
        return [entry for entry in entries if entry and entry.kind == kind]

    def override(self, throttle: str, key: str) -> Limits | None:
        if exact := self.by_name.get(_name("override", throttle, key.lower())):
            return self._limits_of(exact)
        if self._patterns is None:
            self._patterns = self._compile_patterns()
        patterns = self._patterns.get(throttle)
        return patterns.find(key) if patterns else None

    def identities(self, event: Event) -> list[str]:
        """The keys that stand for whoever causes the event: user, domain, address and networks."""
        user = text_of(event.get("user")).lower()
        identities = [bounded_key(user)] if user else []
        if "@" in user:
            identities.append(user[user.rindex("@") :])
        if self._prefixes and (address := parse_ip(text_of(event.get("remote_ip")))):
            prefixes = (prefix for width, prefix in self._prefixes if width == address[0])
            identities += [str(Network.around(address, prefix)) for prefix in prefixes]
        return identities

    def _limits_of(self, entry: Intervention) -> Limits | None:
        if entry.name not in self._limits:
            self._limits[entry.name] = None
            try:
                if throttle := self._ruleset.throttles.get(entry.throttle or ""):
                    origin = f"{entry.key} (throttlectl)"
                    self._limits[entry.name] = throttle.read_override(entry.settings, origin)
            except ValueError as error:
                log.error("the override of %s no longer fits its throttle: %s", entry.key, error)
        return self._limits[entry.name]

    def _compile_patterns(self) -> dict[str, Overrides[Limits]]:
        grouped: dict[str, list[tuple[str, Limits]]] = {}
        for entry in self.by_name.values():
            if entry.is_pattern and (limits := self._limits_of(entry)):
                grouped.setdefault(limits.name, []).append((entry.key, limits))
        return {
            name: Overrides(pairs, self._ruleset.throttles[name].selector.spellings)
            for name, pairs in grouped.items()
        }
