"""Blocks, exemptions and overrides made while the daemon runs. The store keeps them as notes."""

import json
import logging
import math
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from throttled.counting.charge import Charge
from throttled.engine.decision import Bill, Block
from throttled.rules.addresses import Network, parse_ip
from throttled.rules.event import Event, spellings_of_recipients, text_of
from throttled.rules.limits import Limits
from throttled.rules.overrides import Overrides
from throttled.rules.ruleset import Ruleset
from throttled.rules.selectors import bounded_key
from throttled.rules.throttle import Throttle
from throttled.stores.base import Clock, Note

log = logging.getLogger(__name__)

MAX_INTERVENTIONS = 10_000

Kind = Literal["block", "exempt", "override"]


@dataclass(frozen=True)
class Intervention:
    kind: Kind
    key: str
    throttle: str | None
    until: float | None
    since: float
    by: str
    settings: dict[str, Any] = field(default_factory=dict)
    tripped: str | None = None  # the throttle whose block_for made it

    @property
    def name(self) -> str:
        """A block and an exemption of one key share a name, so the later replaces the earlier."""
        return _name(self.kind, self.throttle, self.key.lower())

    @property
    def is_pattern(self) -> bool:
        return self.kind == "override" and names_many(self.key)

    def as_note(self) -> Note:
        return Note(json.dumps(asdict(self)), self.until)

    @classmethod
    def from_note(cls, note: Note) -> "Intervention":
        # A newer daemon on the same Redis may have added fields.
        stored = json.loads(note.text)
        return cls(**{name: stored[name] for name in cls.__dataclass_fields__})


def _name(kind: Kind, throttle: str | None, key: str) -> str:
    return f"{'override' if kind == 'override' else 'access'} {throttle or '*'} {key}"


def names_many(key: str) -> bool:
    """Whether it is a pattern or a network."""
    return any(mark in key for mark in "*?/")


def plain_key(typed: str) -> str:
    network = Network.parse(typed)
    return str(network) if network else bounded_key(typed.lower())


def is_delivery(event: Event) -> bool:
    """Whether its `user` is the one who gets the mail."""
    return bool(event.get("event", "").startswith("mail_delivery_"))


def _is_recipient(throttle: Throttle, key: str, event: Event) -> bool:
    if throttle.custom:
        return key in map(str.lower, spellings_of_recipients(event))
    return "recipient" in throttle.selector.fields


class Interventions:
    def __init__(self, ruleset: Ruleset, clock: Clock) -> None:
        # Empty nearly always, and then the engine skips everything else here.
        self.by_name: dict[str, Intervention] = {}
        self._clock = clock
        self._ruleset = ruleset
        self._prefixes: Counter[tuple[int, int]] = Counter()
        self._limits: dict[str, Limits | None] = {}  # of overrides by name, made on first use
        self._patterns: dict[str, Overrides] | None = None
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
            self._next_expiry = min(self._next_expiry, new.until or math.inf)

    def current(self) -> list[Intervention]:
        self._expire()
        return list(self.by_name.values())

    def override(self, throttle: str, key: str) -> Limits | None:
        self._expire()
        if exact := self._find("override", throttle, [key.lower()]):
            return self._limits_of(exact)
        if self._patterns is None:
            self._patterns = self._compile_patterns()
        patterns = self._patterns.get(throttle)
        return patterns.find(key) if patterns else None

    def exemption(self, throttle: str, keys: list[str]) -> Intervention | None:
        """The keys are in lower case."""
        return self._find("exempt", None, keys) or self._find("exempt", throttle, keys)

    def apply(
        self, event: Event, bill: Bill, can_refuse: bool, reasons: dict[str, str] | None
    ) -> None:
        """Drop the exempt charges, give others their overrides, and note a block."""
        self._expire()
        identities = self._identities(event)
        charges = [*bill]
        bill.clear()
        # Blocking an account must not hold up the mail that others send to it.
        delivery = is_delivery(event)
        block = None if delivery else self._find("block", None, identities)
        met_in = None
        for charge in charges:
            name, key = charge.meter.name, charge.key.lower()
            exempt = self.exemption(name, [key, *identities])
            if not block:
                receives = delivery or _is_recipient(self._ruleset.throttles[name], key, event)
                block = self._block_in(name, key, identities, receives, exempt is not None)
                met_in = name
            if exempt:
                if reasons is not None:
                    reasons[name] = f"{exempt.key} is exempt, by throttlectl"
            elif limits := self.override(name, key):
                bill.append(Charge(limits, charge.key, charge.cost, charge.can_refuse))
            else:
                bill.append(charge)
        if block:
            left = None if block.until is None else block.until - self._clock()
            bill.block = Block(block.key, left, can_refuse, met_in)

    def _identities(self, event: Event) -> list[str]:
        user = text_of(event.get("user"))
        identities = [bounded_key(user.lower())] if user else []
        if self._prefixes and (address := parse_ip(text_of(event.get("remote_ip")))):
            prefixes = (prefix for width, prefix in self._prefixes if width == address[0])
            identities += [str(Network.around(address, prefix)) for prefix in prefixes]
        return identities

    def _find(self, kind: Kind, throttle: str | None, keys: list[str]) -> Intervention | None:
        for key in keys:
            found = self.by_name.get(_name(kind, throttle, key))
            if found and found.kind == kind:
                return found
        return None

    def _block_in(
        self, throttle: str, key: str, identities: list[str], receives: bool, exempt: bool
    ) -> Intervention | None:
        """The block that one charge meets. `receives`: the key is the one who gets the mail."""
        if not receives and (everywhere := self._admins_block(None, [key])):
            return everywhere
        if not exempt and (own := self._find("block", throttle, [key])):
            return own
        return self._admins_block(throttle, [key, *identities])

    def _admins_block(self, throttle: str | None, keys: list[str]) -> Intervention | None:
        """What an admin types may be a user, a network or a key. What tripped is only itself."""
        for key in keys:
            found = self._find("block", throttle, [key])
            if found and not found.tripped:
                return found
        return None

    def _expire(self) -> None:
        now = self._clock()
        if now >= self._next_expiry:
            for name, entry in list(self.by_name.items()):
                if entry.until is not None and entry.until <= now:
                    self.put(name, None)
            ends = (entry.until or math.inf for entry in self.by_name.values())
            self._next_expiry = min(ends, default=math.inf)

    def _limits_of(self, entry: Intervention) -> Limits | None:
        if entry.name not in self._limits:
            self._limits[entry.name] = None
            try:
                if throttle := self._ruleset.throttles.get(entry.throttle or ""):
                    origin = f"{entry.key} (throttlectl)"
                    self._limits[entry.name] = throttle.limits_from(entry.settings, origin)
            except ValueError as error:
                log.error("the override of %s no longer fits its throttle: %s", entry.key, error)
        return self._limits[entry.name]

    def _compile_patterns(self) -> dict[str, Overrides]:
        grouped: dict[str, list[tuple[str, Limits]]] = {}
        for entry in self.by_name.values():
            if entry.is_pattern and (limits := self._limits_of(entry)):
                grouped.setdefault(limits.name, []).append((entry.key, limits))
        return {
            name: Overrides(pairs, self._ruleset.throttles[name].selector.spellings)
            for name, pairs in grouped.items()
        }
