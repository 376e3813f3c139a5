"""Queues requests for the links, and lets the mail pass when the database does not answer.

A user's waiting requests share one transaction, and a user has one transaction at a time: a flood
from one account is cheap, and a locked row holds up one link only. A long queue alone is no reason
to give up, or a flood would lift the limit. A database that completes nothing is *stalled*: then
nobody waits, and the links only probe it. Each link has at most one thread, however long it hangs.
"""

import logging
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import trio

from throttled.dsn import TIMEOUT_SECONDS, Database, SetupError
from throttled.policyd.link import Link

log = logging.getLogger(__name__)

MAX_WAIT_SECONDS = 10
# Longer than the wait for one locked row, and shorter than that for a locked SQLite file.
_STALL_SECONDS = 1.5
_PROBE_PAUSE_SECONDS = 0.5
_NO_ANSWER = f"no answer within {TIMEOUT_SECONDS} s"

Result = TypeVar("Result")


@dataclass(eq=False)
class Request:
    login: str
    arrived: float = field(default_factory=trio.current_time)
    settled: trio.Event = field(default_factory=trio.Event)
    refused: bool = False

    def settle(self, refused: bool = False) -> None:
        """The first verdict stands."""
        if not self.settled.is_set():
            self.refused = refused
            self.settled.set()


class Counter:
    def __init__(self, database: Database, links: Sequence[Link]) -> None:
        self._database = database
        self._links = links
        self._waiting: OrderedDict[str, list[Request]] = OrderedDict()
        self._in_hand: dict[str, list[Request]] = {}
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
            elif login := next((name for name in self._waiting if name not in self._in_hand), None):
                await self._charge(link, login)
            else:
                await self._idle.park()

    async def _charge(self, link: Link, login: str) -> None:
        requests = self._in_hand[login] = self._waiting.pop(login)
        give_up = partial(self._give_up, requests)
        passed = await self._call(link, partial(link.charge, login, len(requests)), give_up)
        if isinstance(passed, Exception):
            give_up(passed)
        else:
            self._succeed()
            self._finish(requests, passed)

    def _finish(self, requests: list[Request], passed: int) -> bool:
        """Settle the requests and free their user, unless a timeout or a stall has done so."""
        login = requests[0].login
        if self._in_hand.get(login) is not requests:
            return False
        del self._in_hand[login]
        for number, request in enumerate(requests):
            request.settle(refused=number >= passed)
        if login in self._waiting:
            self._idle.unpark()
        return True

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

    def _give_up(self, requests: list[Request], error: Exception | None = None) -> None:
        if self._finish(requests, passed=len(requests)):
            self._report(error)
            waited = trio.current_time() - max(requests[0].arrived, self._last_success)
            if waited >= _STALL_SECONDS:
                self._stall()

    def _stall(self) -> None:
        self._stalled = True
        for requests in (*self._waiting.values(), *self._in_hand.values()):
            for request in requests:
                request.settle()
        self._waiting.clear()
        self._in_hand.clear()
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
