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
from throttled.rules.event import Event, text_of
from throttled.rules.limits import Limits
from throttled.rules.overrides import Overrides
from throttled.rules.ruleset import Ruleset
from throttled.rules.selectors import bounded_key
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

    @property
    def name(self) -> str:
        """A block and an exemption of one key share a name, so the later replaces the earlier."""
        group = "override" if self.kind == "override" else "access"
        return f"{group} {self.throttle or '*'} {self.key}"

    def as_note(self) -> Note:
        return Note(json.dumps(asdict(self)), self.until)

    @classmethod
    def from_note(cls, note: Note) -> "Intervention":
        # A newer daemon on the same Redis may have added fields.
        stored = json.loads(note.text)
        return cls(**{name: stored[name] for name in cls.__dataclass_fields__})


def plain_key(typed: str) -> str:
    network = Network.parse(typed)
    return str(network) if network else bounded_key(typed.lower())


class Interventions:
    def __init__(self, ruleset: Ruleset, clock: Clock) -> None:
        # Empty nearly always, and then the engine skips everything else here.
        self.by_name: dict[str, Intervention] = {}
        self._clock = clock
        self._ruleset = ruleset
        self._prefixes: Counter[tuple[int, int]] = Counter()
        self._overrides: dict[str, Overrides] | None = None
        self._next_expiry = math.inf

    def configure(self, ruleset: Ruleset) -> None:
        self._ruleset = ruleset
        self._overrides = None

    def on_note(self, name: str, note: Note | None) -> None:
        try:
            self.put(name, Intervention.from_note(note) if note else None)
        except (ValueError, KeyError, TypeError):
            log.error("the store holds a note that cannot be read, which is ignored: %s", name)

    def put(self, name: str, new: Intervention | None) -> None:
        for change, entry in ((-1, self.by_name.pop(name, None)), (1, new)):
            if entry and entry.kind == "override":
                self._overrides = None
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
        if self._overrides is None:
            self._overrides = self._compile_overrides()
        overrides = self._overrides.get(throttle)
        return overrides.find(key) if overrides else None

    def apply(
        self, event: Event, bill: Bill, can_refuse: bool, reasons: dict[str, str] | None
    ) -> None:
        """Drop the exempt charges, give others their overrides, and note a block."""
        self._expire()
        identities = self._identities(event)
        charges = [*bill]
        bill.clear()
        block = self._find("block", None, identities)
        for charge in charges:
            name, key = charge.meter.name, charge.key.lower()
            # Blocking an account must not hold up the mail that others send to it.
            if "recipient" not in self._ruleset.throttles[name].selector.fields:
                block = block or self._find("block", None, [key])
            keys = [key, *identities]
            block = block or self._find("block", name, keys)
            if exempt := self._find("exempt", None, keys) or self._find("exempt", name, keys):
                if reasons is not None:
                    reasons[name] = f"{exempt.key} is exempt, by throttlectl"
            elif limits := self.override(name, key):
                bill.append(Charge(limits, charge.key, charge.cost, charge.can_refuse))
            else:
                bill.append(charge)
        if block:
            left = None if block.until is None else block.until - self._clock()
            bill.block = Block(block.key, left, can_refuse)

    def _identities(self, event: Event) -> list[str]:
        user = text_of(event.get("user"))
        identities = [bounded_key(user.lower())] if user else []
        if self._prefixes and (address := parse_ip(text_of(event.get("remote_ip")))):
            prefixes = (prefix for width, prefix in self._prefixes if width == address[0])
            identities += [str(Network.around(address, prefix)) for prefix in prefixes]
        return identities

    def _find(self, kind: Kind, throttle: str | None, keys: list[str]) -> Intervention | None:
        for key in keys:
            found = self.by_name.get(f"access {throttle or '*'} {key}")
            if found and found.kind == kind:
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

    def _compile_overrides(self) -> dict[str, Overrides]:
        grouped: dict[str, list[tuple[str, Limits]]] = {}
        throttles = self._ruleset.throttles
        for entry in self.by_name.values():
            if entry.kind == "override" and (throttle := throttles.get(entry.throttle or "")):
                try:
                    limits = throttle.limits_from(entry.settings, f"{entry.key} (throttlectl)")
                    grouped.setdefault(throttle.name, []).append((entry.key, limits))
                except ValueError as error:
                    log.error(
                        "the override of %s no longer fits its throttle: %s", entry.key, error
                    )
        return {
            name: Overrides(pairs, throttles[name].selector.spellings)
            for name, pairs in grouped.items()
        }
