"""The contract that every store keeps."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import trio

from throttled.counting.charge import BucketSet, Charge

Clock = Callable[[], float]
# The charges of one event. No two of them have the same throttle name and key.
Charges = Sequence[Charge[BucketSet]]
# Takes a page of (key, record) pairs, and the store's time.
PageVisitor = Callable[[list[tuple[str, bytes]], float], Awaitable[None]]


class StoreError(Exception):
    """The store cannot do what was asked. The text is fit for an admin, and holds no password."""


class Note(NamedTuple):
    """A small text that the store keeps for the engine, and shares between hosts."""

    text: str
    expires_at: float | None


@dataclass(frozen=True, slots=True)
class StoreStatus:
    kind: str
    location: str
    error: str | None  # why the store is degraded now
    errors: int  # failures since the start
    keys: int  # records held on this host
    keys_dropped: int  # records evicted or not kept because of max_keys
    shared: bool = False
    stand_in: bool = False  # Redis is down, so `peek` and `scan` give this host's own figures
    eviction_policy: str | None = None  # Redis's, if that may drop our keys


class Store(ABC):
    """Keeps one record for each throttle name and key, and notes by name."""

    # Called for every note that is loaded, set or removed, here or on another host.
    on_note: Callable[[str, Note | None], None] = staticmethod(lambda name, note: None)
    # The bucket set that now counts a key of the named throttle; None if the throttle is gone.
    # Counts of an outage are added to Redis through it, so it is set before `run`.
    bucket_set_of: Callable[[str, str], BucketSet | None] = staticmethod(lambda throttle, key: None)

    @abstractmethod
    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Load, report readiness, and work until cancelled; then save what is unsaved.

        Raises StoreError only for data of a newer release. Other faults degrade the store.
        """

    @abstractmethod
    async def charge(self, bills: Sequence[Charges]) -> None:
        """Weigh every charge, and settle each bill in one atomic step, in order.

        If any charge of a bill refuses, only those with `count_refused` are charged, and
        the others' existing records become `uncharged`. Always returns promptly, and never raises.
        """

    @abstractmethod
    async def give_back(self, charges: Charges) -> None:
        """Undo these very charges, which `charge` has counted, where each was counted.

        What has drained or ended since is not given back, nor what is in a Redis that is down now.
        Always returns promptly, and never raises.
        """

    @abstractmethod
    async def peek(self, bill: Charges) -> None:
        """Weigh every charge, and change nothing."""

    @abstractmethod
    async def feedback(self, bill: Charges, spam: bool) -> None:
        """Move the dynamic multipliers of these keys. The charges cost nothing."""

    @abstractmethod
    async def scan(self, bucket_set: BucketSet, visit: PageVisitor) -> None:
        """Visit each of the throttle's records once, in pages that do not stall decisions."""

    @abstractmethod
    async def reset(self, bucket_set: BucketSet, key: str) -> bool:
        """Forget a key, durably, and return whether it had a live record.

        Unless the throttle is local, that includes what any host has counted for it in an outage.
        After a StoreError it still holds on this host, and the store keeps trying to carry it out.
        """

    @abstractmethod
    async def put_note(self, name: str, note: Note | None) -> None:
        """Set or remove a note. On return it is durable, and every host has it.

        After a StoreError it still holds on this host, and the store keeps trying to save it.
        """

    @abstractmethod
    def status(self) -> StoreStatus: ...
