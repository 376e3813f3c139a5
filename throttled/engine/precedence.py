"""What applies to an event, and to each of its keys. docs/operations.md has it as a table."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from throttled.counting.charge import Charge
from throttled.counting.distinct import digests_of
from throttled.engine.bill import Bill
from throttled.engine.held import Debt
from throttled.engine.interventions import Intervention, Interventions
from throttled.engine.request import Request
from throttled.rules.event import Event, recipients_of, spellings_of_recipients
from throttled.rules.known_events import is_delivery, is_login
from throttled.rules.limits import Limits
from throttled.rules.ruleset import Ruleset
from throttled.rules.throttle import Throttle


class _Actor(NamedTuple):
    """Whoever causes an event, as blocks and exemptions see them."""

    event: Event
    identities: list[str]


class Precedence:
    """Turns an event into a bill, by the config's rules and the interventions in force."""

    def __init__(self, ruleset: Ruleset, interventions: Interventions) -> None:
        self.ruleset = ruleset
        self._interventions = interventions

    def terms_of(
        self, throttle: Throttle, key: str, actor: _Actor | None = None
    ) -> tuple[Intervention | None, Limits | str]:
        """The block that one key meets, and its limits or else why it is not counted."""
        interventions, block = self._interventions, None
        if actor:
            exemption = self._exemption(throttle, key, actor.identities)
            block = self._block_of_key(throttle, key, actor, exemption is not None)
            if exemption:
                return block, f"{exemption.key} is exempt, by throttlectl"
        return block, (
            (interventions.by_name and interventions.override(throttle.name, key))
            or (throttle.overrides and throttle.overrides.find(key))
            or (throttle.plans and throttle.plans.find(key))
            or (throttle.given.get(key) if throttle.custom else throttle.limits)
            or "the function has not given this key lately"
        )

    def limits_of(self, name: str, key: str) -> Limits | None:
        """What a key's count is read against, whoever causes its next event."""
        throttle = self.ruleset.throttles.get(name)
        self._interventions.expire()
        limits = self.terms_of(throttle, key)[1] if throttle else None
        return limits if isinstance(limits, Limits) else None

    def bill_for(self, request: Request, event: Event, without: Collection[str] = ()) -> Bill:
        """The throttles named in `without` do not see the event, so their blocks do not either."""
        bill, actor, ruleset = Bill(), None, self.ruleset
        if self._interventions.by_name:
            self._interventions.expire()
            actor = _Actor(event, self._interventions.identities(event))
            # Blocking an account must not hold up the mail that others send to it.
            if not is_delivery(event):
                bill.block = self._block(None, actor.identities, event)
        routes = ruleset.candidates(event)
        if not routes:
            return bill
        if without or request.throttles is not None:
            seeing = ruleset.throttles if request.throttles is None else request.throttles
            routes = [
                r for r in routes if (name := r.throttle.name) in seeing and name not in without
            ]
        counted = ruleset.exemptions.apply(event)
        for route in routes:
            throttle = route.throttle
            if isinstance(counted, str):
                if request.trace and route.match(event):
                    request.trace.reasons[throttle.name] = counted
                continue
            matched = counted if route.condition is None else route.match(counted)
            if matched is None:
                continue
            measured = throttle.measure(matched)
            if isinstance(measured, str):
                if request.trace:
                    request.trace.reasons[throttle.name] = measured
                continue
            keys, cost, values = measured
            for key in keys:
                block, limits = self.terms_of(throttle, key, actor)
                if block and not bill.block:
                    bill.block, bill.blocked_in = block, throttle.name
                if not isinstance(limits, str):
                    can_refuse = request.ability.can_refuse and not limits.shadow
                    digests = digests_of(key, values) if values else ()
                    bill.append(Charge(limits, key, cost, can_refuse, digests))
                elif request.trace:
                    request.trace.reasons[throttle.name] = limits
        if request.paced_by is not None:
            bill[:] = [charge for charge in bill if charge.limits.name in request.paced_by]
        return bill

    def bill_for_debts(self, event: Event, debts: Iterable[Debt]) -> Bill:
        """What a held message owes by the rules of the moment, and the block that it meets."""
        bill, actor = Bill(), None
        if self._interventions.by_name:
            self._interventions.expire()
            actor = _Actor(event, self._interventions.identities(event))
            bill.block = self._block(None, actor.identities, event)
        if isinstance(self.ruleset.exemptions.apply(event), str):
            return bill
        for name, key, cost, digests in debts:
            throttle = self.ruleset.throttles.get(name)
            exemptions = throttle.exemptions if throttle else None
            if throttle is None or (exemptions and isinstance(exemptions.apply(event), str)):
                continue
            if throttle.custom and key not in throttle.given:
                throttle.measure({**event, throttle.cost: 1} if throttle.cost else event)
            block, limits = self.terms_of(throttle, key, actor)
            bill.block = bill.block or block
            if cost and isinstance(limits, Limits) and not limits.shadow:
                bill.append(Charge(limits, key, cost, False, digests if limits.distinct else ()))
        return bill

    def keys_of_verdict(
        self, event: Event, throttles: list[Throttle]
    ) -> Iterator[tuple[str, Limits]]:
        """A verdict has no size, and may name no event, but must still find its keys."""
        counted = self.ruleset.exemptions.apply(event)
        if isinstance(counted, str):
            return
        self._interventions.expire()
        actor = _Actor(event, self._interventions.identities(event))
        for throttle in throttles:
            measured = throttle.measure(counted, keys_only=True)
            for key in () if isinstance(measured, str) else measured[0]:
                if isinstance(limits := self.terms_of(throttle, key, actor)[1], Limits):
                    yield key, limits

    def exempt_recipients(self, event: Event, throttles: Collection[str]) -> list[str]:
        """Those that none of these throttles counts."""
        narrowed = self.ruleset.exemptions.apply(event)
        if not throttles or isinstance(narrowed, str):
            return []
        counted: set[str] = set()
        for route in self.ruleset.candidates(event):
            throttle = route.throttle
            if throttle.name in throttles and (matched := route.match(narrowed)):
                seen = throttle.exemptions.apply(matched) if throttle.exemptions else matched
                if not isinstance(seen, str):
                    counted.update(
                        to for to in recipients_of(seen) if self._counts(throttle, seen, to)
                    )
        return [recipient for recipient in recipients_of(event) if recipient not in counted]

    def _counts(self, throttle: Throttle, event: Event, recipient: str) -> bool:
        may_spare = self._interventions.by_name or throttle.plans
        if not may_spare or "recipient" not in throttle.selector.fields:
            return True
        keys = throttle.selector.keys({**event, "recipients": [recipient]})
        return not any(
            self._exemption(throttle, key, []) or isinstance(self.terms_of(throttle, key)[1], str)
            for key in keys
        )

    def _exemption(
        self, throttle: Throttle, key: str, identities: list[str]
    ) -> Intervention | None:
        find, keys = self._interventions.find, _with_domain(key) + identities
        return next(iter(find("exempt", None, keys) or find("exempt", throttle.name, keys)), None)

    def _block_of_key(
        self, throttle: Throttle, key: str, actor: _Actor, exempt: bool
    ) -> Intervention | None:
        """What an admin types may be a user, a network or a key. What tripped is only itself."""
        event, keys = actor.event, _with_domain(key)
        receives = is_delivery(event) or self._is_recipient(throttle, keys[0], event)
        return (
            (None if receives else self._block(None, keys, event, by_hand=True))
            or (None if exempt else self._block(throttle.name, keys[:1], event))
            or self._block(throttle.name, keys + actor.identities, event, by_hand=True)
        )

    def _block(
        self, throttle: str | None, keys: list[str], event: Event, by_hand: bool = False
    ) -> Intervention | None:
        for block in self._interventions.find("block", throttle, keys):
            # A block of sending must leave the owner a way in, to change the password.
            meant_for_logins = block.logins or (throttle and not block.tripped)
            if not (by_hand and block.tripped) and (meant_for_logins or not is_login(event)):
                return block
        return None

    def _is_recipient(self, throttle: Throttle, key: str, event: Event) -> bool:
        if throttle.custom:
            return key in map(str.lower, spellings_of_recipients(event, self.ruleset.delimiter))
        return "recipient" in throttle.selector.fields


def _with_domain(key: str) -> list[str]:
    """A key in lower case, and the `@domain` that it is or belongs to, unless it has parts."""
    key = key.lower()
    return [key] if "," in key else [key, f"@{key.rpartition('@')[2]}"]
