"""Queues requests for the links, and lets the mail pass when the database does not answer.

All waiting requests share one transaction, and a user is in one transaction at a time, so a flood
is cheap. Users whom a shared transaction fails go on *alone* until they are counted: a locked row
then holds up one link only, and lifts one user's limit.

A long queue is no reason to give up, or a flood would lift the limit. A database that completes
nothing is *stalled*: then nobody waits, and the links only probe it. Each link has at most one
thread, however long it hangs.
"""

import logging
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from typing import TypeVar

import trio

from throttled.dsn import TIMEOUT_SECONDS, Database, SetupError
from throttled.policyd.link import Link

log = logging.getLogger(__name__)

MAX_WAIT_SECONDS = 10
# Users in one transaction. Two names for each stay under an old SQLite's 999 parameters.
MAX_BATCH = 256
_MAX_ALONE = 10_000
# Longer than the wait for one locked row, and shorter than that for a locked SQLite file.
_STALL_SECONDS = 1.5
_PROBE_PAUSE_SECONDS = 0.5
_MAX_GATHER_SECONDS = 0.005
_NO_ANSWER = f"no answer within {TIMEOUT_SECONDS} s"

Result = TypeVar("Result")


@dataclass(eq=False)
class Request:
    login: str
    arrived: float = field(default_factory=trio.current_time)
    queued: float = field(default_factory=trio.current_time)
    settled: trio.Event = field(default_factory=trio.Event)
    refused: bool = False

    def settle(self, refused: bool = False) -> None:
        """The first verdict stands."""
        if not self.settled.is_set():
            self.refused = refused
            self.settled.set()


Batch = dict[str, list[Request]]


class Counter:
    """Owns every request from `submit` until it is settled, and the links' turns."""

    def __init__(self, database: Database, links: Sequence[Link]) -> None:
        self._database = database
        self._links = links
        self._waiting: OrderedDict[str, list[Request]] = OrderedDict()
        self._in_hand: Batch = {}
        self._alone: set[str] = set()
        self._idle = trio.lowlevel.ParkingLot()
        self._stalled = False
        self._last_success = -float("inf")
        self._trouble: str | None = None

    async def start(self, nursery: trio.Nursery) -> None:
        """Raises SetupError for an unusable table. A database that is down is only logged."""
        checked = trio.Event()
        outcome: list[Exception | None] = []

        async def check_then_work(link: Link) -> None:
            outcome.append(await self._call(link, link.check, checked.set))
            checked.set()
            await self._work(link)

        nursery.start_soon(check_then_work, self._links[0])
        await checked.wait()
        if not outcome:
            self._report(None)
            self._stall()
        elif isinstance(outcome[0], SetupError):
            raise outcome[0]
        elif outcome[0]:
            self._report(outcome[0])
        for link in self._links[1:]:
            nursery.start_soon(self._work, link)

    def submit(self, login: str) -> Request:
        request = Request(login)
        if self._stalled:
            request.settle()
        else:
            self._waiting.setdefault(login, []).append(request)
            self._idle.unpark()
        return request

    async def wait(self, request: Request) -> None:
        """Every submitted request must be waited for: that is what bounds the queue."""
        with trio.move_on_at(request.arrived + MAX_WAIT_SECONDS):
            await request.settled.wait()
        if not request.settled.is_set():
            log.error("%s is too slow for the load, so mail passes", self._database.label)
            request.settle()
            if request in (queue := self._waiting.get(request.login, [])):
                queue.remove(request)
                if not queue:
                    del self._waiting[request.login]

    async def _work(self, link: Link) -> None:
        while True:
            if self._stalled:
                await self._probe(link)
            elif batch := self._take_batch():
                started = trio.current_time()
                await self._charge(link, batch)
                if len(self._links) == 1 and len(batch) > 1 and self._last_success > started:
                    # Those just answered will ask again. Without a pause they would miss the next
                    # commit, and two groups would take turns at half the rate.
                    await trio.sleep(min((trio.current_time() - started) / 8, _MAX_GATHER_SECONDS))
            else:
                await self._idle.park()

    def _take_batch(self) -> Batch:
        free = (login for login in self._waiting if login not in self._in_hand)
        logins = list(islice(free, 1))
        if logins and logins[0] not in self._alone:
            logins += islice((login for login in free if login not in self._alone), MAX_BATCH - 1)
        batch = {login: self._waiting.pop(login) for login in logins}
        self._in_hand |= batch
        if batch and self._waiting:
            self._idle.unpark()
        return batch

    async def _charge(self, link: Link, batch: Batch) -> None:
        counts = {login: len(requests) for login, requests in batch.items()}
        give_up = partial(self._give_up, batch)
        passed = await self._call(link, partial(link.charge, counts), give_up)
        if isinstance(passed, Exception):
            give_up(passed)
            return
        if passed:
            self._succeed()
        for login, requests in self._release(batch).items():
            if login not in passed:
                self._try_alone(login, requests)
                continue
            self._alone.discard(login)
            for number, request in enumerate(requests):
                request.settle(refused=number >= passed[login])

    def _release(self, batch: Batch) -> Batch:
        """Free the users, and return those whom no timeout or stall has freed before."""
        held = {login: own for login, own in batch.items() if self._in_hand.get(login) is own}
        for login in held:
            del self._in_hand[login]
        if not self._waiting.keys().isdisjoint(held):
            self._idle.unpark()
        return held

    def _try_alone(self, login: str, requests: list[Request]) -> None:
        self._alone.add(login)
        requests = [request for request in requests if not request.settled.is_set()]
        if requests:
            # The batch may have waited for another's row, which is no sign of a stall.
            requests[0].queued = trio.current_time()
            self._waiting[login] = requests + self._waiting.get(login, [])
            self._waiting.move_to_end(login, last=False)

    async def _probe(self, link: Link) -> None:
        error = await self._call(link, link.check, lambda: None)
        if error is None:
            self._succeed()
        elif self._stalled:
            if isinstance(error, SetupError):
                self._report(error)
            await trio.sleep(_PROBE_PAUSE_SECONDS)

    async def _call(
        self, link: Link, work: Callable[[], Result], on_timeout: Callable[[], None]
    ) -> Result | Exception:
        """Returns only when the thread is free again, which may be long after `on_timeout`."""

        async def watch() -> None:
            await trio.sleep(TIMEOUT_SECONDS)
            on_timeout()
            while True:
                link.cut()  # again and again: it may still have been connecting
                await trio.sleep(TIMEOUT_SECONDS)

        result: Result | Exception
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            try:
                result = await trio.to_thread.run_sync(
                    work, abandon_on_cancel=True, limiter=trio.CapacityLimiter(1)
                )
            except Exception as error:
                result = error
            nursery.cancel_scope.cancel()
        return result

    def _succeed(self) -> None:
        self._last_success = trio.current_time()
        self._stalled = False
        if self._trouble:
            self._trouble = None
            log.warning("%s works again, and limits apply", self._database.label)

    def _give_up(self, batch: Batch, error: Exception | None = None) -> None:
        if held := self._release(batch):
            for request in chain(*held.values()):
                request.settle()
            self._report(error)
            queued = min(requests[0].queued for requests in held.values())
            if trio.current_time() - max(queued, self._last_success) >= _STALL_SECONDS:
                self._stall()
            elif len(self._alone) > _MAX_ALONE:
                self._alone.intersection_update(self._waiting)

    def _stall(self) -> None:
        self._stalled = True
        for requests in (*self._waiting.values(), *self._in_hand.values()):
            for request in requests:
                request.settle()
        self._waiting.clear()
        self._in_hand.clear()
        self._alone.clear()
        for link in self._links:
            link.cut()
        self._idle.unpark_all()

    def _report(self, error: Exception | None) -> None:
        """Log a failure once, not for every request. None is a timeout."""
        # The driver's own error, without the statement that SQLAlchemy adds.
        reason = str(getattr(error, "orig", error)) if error else _NO_ANSWER
        if self._database.password:
            reason = reason.replace(self._database.password, "***")
        reason = " ".join(reason.split()) or type(error).__name__
        if reason != self._trouble:
            self._trouble = reason
            log.error("cannot count in %s, so mail passes: %s", self._database.label, reason)
