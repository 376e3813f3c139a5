"""Logins: an attempt is judged as both of its possible results, and only the result is charged.

A user and an address that have logged in together are known. Failures there are counted only under
keys that hold both, so that neither a stranger nor a neighbour can lock the owner out.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from throttled.counting.buckets import TokenBucket
from throttled.counting.charge import BucketSet, Charge
from throttled.engine.bill import Bill, Overage
from throttled.engine.precedence import Precedence
from throttled.engine.request import LOGIN, Outcome, Request
from throttled.rules.addresses import masked_ip
from throttled.rules.event import Event, text_of
from throttled.rules.known_events import LOGIN_FAILED, LOGIN_SUCCEEDED
from throttled.rules.ruleset import Ruleset
from throttled.rules.selectors import Selector, bounded_key
from throttled.stores.base import Store

KNOWN_FOR = 30 * 86400.0
# Postfix gives up on a login after 10 s.
MAX_LOGIN_DELAY = 8
# No throttle's name has a tilde. A pair never drains, and being full, it outlasts a flood of keys.
_PAIRS = BucketSet("~known-1", [TokenBucket(limit=0.5, rate=1e-12, expire=KNOWN_FOR)])
# The same records as this host reads them while Redis is down. Blocks last through an outage, and
# would lock the owners out if those were strangers meanwhile.
_PAIRS_HERE = BucketSet(_PAIRS.name, _PAIRS.buckets, local=True)
_NEW_PAIRS = BucketSet(
    "~newly-known-1", [TokenBucket(limit=100, rate=10 / 86400, expire=KNOWN_FOR, refuses=True)]
)
_NEIGHBOURS = (
    *((user, "192.0.2.2") for user in ("ann@example.org", "bob@example.org", "ann@example.net")),
    *(("ann@example.org", address) for address in ("192.0.2.3", "2001:db8::", "2001:db8:0:1::")),
)
OWN_BUCKET_SETS = {bucket_set.name: bucket_set for bucket_set in (_PAIRS, _NEW_PAIRS)}


class Logins:
    """Owns the known pairs, which are records in the store like any other count."""

    def __init__(self, precedence: Precedence, store: Store) -> None:
        self._precedence = precedence
        self._store = store
        self._is_shared = store.status().shared

    def configure(self, ruleset: Ruleset) -> None:
        on_failures = [route.throttle for route in ruleset.routes(LOGIN_FAILED)]
        self._sparing_the_known = {t.name for t in on_failures if not _is_by_pair(t.selector)}
        throttles = ruleset.throttles.values()
        self._blind_to_refusals = {t.name for t in throttles if not t.limits.count_refused}

    async def recognise(self, requests: Sequence[Request]) -> None:
        """Mark the requests of known pairs, and get to know those that have just logged in."""
        looks = {r: Charge(_PAIRS, pair, 0) for r in requests if (pair := _pair_of(r.event))}
        if looks:
            await self._store.peek(list(looks.values()))
        bills = []
        for request, look in looks.items():
            request.is_known = look.usage > 0
            if request.ability is not LOGIN and request.event["event"] == LOGIN_SUCCEEDED:
                quota = [] if request.is_known else [Charge(_NEW_PAIRS, _user_of(request.event), 1)]
                bills.append([Charge(_PAIRS, look.key, 1), *quota])
        if bills:
            await self._store.charge(bills)
        if bills and self._is_shared:
            admitted = (bill[0].key for bill in bills if not bill[-1].refuses())
            await self._store.charge([[Charge(_PAIRS_HERE, pair, 1)] for pair in admitted])

    def plan(self, request: Request) -> Bill:
        event, bill_for = request.event, self._precedence.bill_for
        spared = self._sparing_the_known if request.is_known else set()
        if request.trace:
            request.trace.reasons |= dict.fromkeys(spared, "this user is known at this address")
        if request.ability is not LOGIN:
            without = spared | self._blind_to_refusals if request.was_refused else spared
            return bill_for(request, event, without)
        bill = bill_for(request, {**event, "event": LOGIN_FAILED}, spared)
        billed = {charge.limits.name for charge in bill}
        success = bill_for(request, {**event, "event": LOGIN_SUCCEEDED}, billed | spared)
        bill += success
        bill.block, bill.if_it_succeeds = bill.block or success.block, success
        return bill

    def cause_of(self, overage: Overage, request: Request, bill: Bill) -> Event | None:
        """The event for which a refused attempt's overage may block its key."""
        if overage.charge not in bill.if_it_succeeds:
            return {**request.event, "event": LOGIN_FAILED}
        throttle = self._precedence.ruleset.throttles.get(overage.charge.limits.name)
        # No password has been checked, so anyone could have made this attempt in the user's name.
        if request.is_known or (throttle and "remote_ip" in throttle.selector.fields):
            return {**request.event, "event": LOGIN_SUCCEEDED}
        return None


def in_whole_seconds(outcome: Outcome) -> Outcome:
    seconds = min(math.ceil(outcome.delay_ms / 1000), MAX_LOGIN_DELAY)
    return replace(outcome, delay_ms=seconds * 1000)


def _is_by_pair(selector: Selector) -> bool:
    """Whether nobody else shares a pair's key, as others do if it has only a domain or network."""
    if not selector.fields >= {"user", "remote_ip"}:
        return False
    others = dict.fromkeys(selector.fields, "x")
    events = (others | {"user": user, "remote_ip": address} for user, address in _NEIGHBOURS)
    keys = [key for event in events for key in selector.keys(event)]
    return len(set(keys)) == len(keys)


def _user_of(event: Event) -> str:
    return bounded_key(text_of(event.get("user")).lower())


def _pair_of(event: Event) -> str:
    user, address = _user_of(event), masked_ip(text_of(event.get("remote_ip")), 32, 64)
    return f"{address} {user}" if user and address else ""
