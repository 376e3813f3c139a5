"""What this host counts in Redis's place.

A charge goes into two tables of the local store. The throttle's own table decides, and stays for
later outages, so that a Redis that comes and goes does not grant a new allowance each time. The
other belongs to an account, and holds only what Redis is still owed:

    owed v1 ACCOUNT THROTTLE    key -> a record, then a float64: when the key was first charged

An account is closed before any of it is sent, and no charge is added to it after that.
"""

import secrets
import struct
from collections.abc import Mapping

from throttled.counting.charge import BucketSet, Charge
from throttled.stores.base import Charges
from throttled.stores.sqlite import SqliteStore

_OWED = "owed v1 "
_SINCE = struct.Struct("<d")

# For each charge whose answer was lost, the receipt that Redis has if it did count it.
Doubts = Mapping[Charge[BucketSet], str]


def reset_name(throttle: str, key: str) -> str:
    """The name of the stamp that says when the key was last reset."""
    return f"reset v1 {throttle} {key}"


def record_and_since(entry: bytes) -> tuple[bytes, float]:
    return entry[: -_SINCE.size], _SINCE.unpack(entry[-_SINCE.size :])[0]


def account_and_throttle(table: str) -> tuple[str, str]:
    account, _, throttle = table.removeprefix(_OWED).partition(" ")
    return account, throttle


class StandIn:
    """Owns the counts of outages, and the accounts of what they owe to Redis."""

    def __init__(self, local: SqliteStore) -> None:
        self.local = local
        self._account = secrets.token_hex(8)

    def settle(self, bill: Charges, refused: bool, doubts: Doubts) -> None:
        """Charge this host's part of a bill. A doubt is an account, named after its receipt."""
        now = self.local.now()
        self.local.settle(bill, refused, now)
        refused = refused or any(charge.usage > 1 and charge.refuses() for charge in bill)
        for charge in bill:
            if not charge.limits.local and (charge.limits.count_refused or not refused):
                self._owe(charge, doubts.get(charge, self._account), now)

    async def give_back(self, charges: Charges) -> Charges:
        """Undo what was counted here, and return what is to be undone in Redis."""
        local, in_redis = self.local, []
        for charge in charges:
            if charge.owed:
                table, copied = charge.owed
                if entry := local.get(table, charge.key):
                    record, since = record_and_since(entry)
                    record = copied.given_back(record, local.now())
                    local.put(table, charge.key, record + _SINCE.pack(since))
                else:
                    in_redis.append(copied)
            elif not charge.limits.local:
                in_redis.append(charge)
        await local.give_back([charge for charge in charges if charge.owed or charge.limits.local])
        return in_redis

    def forget(self, throttle: str, key: str, reset_at: float) -> None:
        """Drop the key's counts. Redis is still owed those that were begun after the reset."""
        local = self.local
        local.put(throttle, key, None)
        for table in local.tables(_OWED):
            entry = account_and_throttle(table)[1] == throttle and local.get(table, key)
            if entry and record_and_since(entry)[1] <= reset_at:
                local.put(table, key, None)

    def closed_tables(self) -> list[str]:
        """The tables that can be sent. Closes the present account when no others are left."""
        tables = self.local.tables(_OWED)
        closed = [table for table in tables if account_and_throttle(table)[0] != self._account]
        if tables and not closed:
            self._account = secrets.token_hex(8)
        return closed or tables

    def _owe(self, charge: Charge[BucketSet], account: str, now: float) -> None:
        local, throttle, key = self.local, charge.limits.name, charge.key
        table = f"{_OWED}{account} {throttle}"
        record, since = None, now
        if entry := local.get(table, key):
            record, since = record_and_since(entry)
        elif reset := local.stamps.get(reset_name(throttle, key)):
            since = max(now, reset.at + 1e-3)  # the stamp may come from a faster clock
        copied = charge.again()
        local.put(table, key, copied.weigh(record, now) + _SINCE.pack(since))
        charge.owed = table, copied
