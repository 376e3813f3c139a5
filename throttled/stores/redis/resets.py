"""A reset that holds on every host, whoever was cut off from Redis when it was given.

It leaves its stamp in three places. Beside the counter, it keeps counts of an earlier outage from
being added. Among the shared notes it is the removal of a note that never was, which has the other
hosts drop such counts, and which a host of release 1.0 passes over. And until Redis has carried it
out, it is in a table of the local store:

    resets v1    THROTTLE KEY -> a record without slots, then the stamp as a float64
"""

import contextlib
import struct

from throttled.counting.record import GONE, head
from throttled.stores.base import Clock, StoreError
from throttled.stores.redis.copies import copy_of
from throttled.stores.redis.notes import SharedNotes
from throttled.stores.redis.scripts import Script, pack, unpack
from throttled.stores.redis.stand_in import StandIn, reset_name
from throttled.stores.redis.topology import Topology

_RESET = Script("reset")
_TABLE = "resets v1"
_ENTRY = struct.Struct("<dfxd")
_KEPT_FOR = 30 * 86400.0
_NAME_START = reset_name("", "")[:-1]


class Resets:
    """Owns the resets that Redis has yet to carry out."""

    def __init__(
        self, topology: Topology, stand_in: StandIn, notes: SharedNotes, clock: Clock | None
    ) -> None:
        # By counter. No decision may use Redis's count of these.
        self.overdue: dict[bytes, tuple[str, str, float]] = {}
        self._topology = topology
        self._stand_in = stand_in
        self._local = stand_in.local
        self._notes = notes
        self._clock = clock
        notes.on_removal = self._heard_of

    def load(self) -> None:
        for page in self._local.pages(_TABLE):
            for name, entry in page:
                throttle, _, key = name.partition(" ")
                self._postpone(throttle, key, _ENTRY.unpack(entry)[2])

    async def reset(self, throttle: str, key: str) -> bool:
        local = self._local
        here = local.get(throttle, key) or GONE
        stamp = self._notes.change(reset_name(throttle, key), None)
        self._stand_in.forget(throttle, key, stamp)
        entry = _ENTRY.pack(stamp + _KEPT_FOR, 1, stamp)
        local.put(_TABLE, f"{throttle} {key}", entry, past_max_keys=True)
        try:
            found = await self._carry_out(throttle, key, stamp, repeated=False)
        except BaseException as error:
            self._postpone(throttle, key, stamp)
            if isinstance(error, StoreError):
                raise StoreError(f"{error}; the reset holds here, and is sent later") from None
            raise
        finally:
            with contextlib.suppress(StoreError):  # it has been logged, and is tried again
                await local.save_now()
        return found or head(here)[0] > local.now()

    async def catch_up(self) -> None:
        for throttle, key, stamp in list(self.overdue.values()):
            with contextlib.suppress(StoreError):  # the other nodes of a Cluster may be up
                await self._carry_out(throttle, key, stamp, repeated=True)

    def _postpone(self, throttle: str, key: str, stamp: float) -> None:
        counter = self._topology.keys.counter(throttle, key)
        latest = (throttle, key, stamp)
        self.overdue[counter] = max(latest, self.overdue.get(counter, latest))

    async def _carry_out(self, throttle: str, key: str, stamp: float, repeated: bool) -> bool:
        topology, name = self._topology, f"{throttle} {key}"
        counter = topology.keys.counter(throttle, key)
        keys = [
            counter,
            topology.keys.reset(topology.slot(counter), throttle, key),
            copy_of(counter),
        ]
        node = topology.require_owner(counter)
        record, now = unpack(await node.evaluate(_RESET, keys, pack([stamp, repeated])))
        if counter in self.overdue and self.overdue[counter][2] <= stamp:
            del self.overdue[counter]
        if (entry := self._local.get(_TABLE, name)) and _ENTRY.unpack(entry)[2] <= stamp:
            self._local.put(_TABLE, name, None)
        now = self._clock() if self._clock else now
        return bool(record) and len(record) >= len(GONE) and head(record)[0] > now

    def _heard_of(self, name: str, stamp: float) -> None:
        if name.startswith(_NAME_START):
            throttle, _, key = name.removeprefix(_NAME_START).partition(" ")
            self._stand_in.forget(throttle, key, stamp)
