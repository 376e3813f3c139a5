"""The admin socket's side of `throttlectl held` and `release`."""

from collections.abc import Awaitable, Callable
from typing import Any

from throttled.engine import release
from throttled.engine.audit import audit
from throttled.engine.engine import Engine
from throttled.hold_queue import PAGE, Sighting


class HeldCommands:
    def __init__(
        self,
        engine: Engine,
        send_page: Callable[[list[Any]], Awaitable[None]],
        who: Callable[[str | None], str],
    ) -> None:
        self._engine = engine
        self._held = engine.held
        self._send_page = send_page
        self._who = who

    async def do_held(self, key: str | None) -> Any:
        await self._send(await release.rows(self._engine, key))

    async def do_held_ids(self) -> Any:
        up_to = self._held.last_number
        await self._send([*self._held.by_id])
        return up_to

    async def do_held_seen(self, sightings: list[list[Any]], up_to: int) -> Any:
        now = self._engine.clock()
        for sighting in sightings:
            self._held.note(Sighting(*sighting), up_to, now)

    async def do_held_to_release(self, key: str | None, login: str | None) -> Any:
        # Two runs at once would both pay for one message.
        async with self._engine.queue.releasing:
            if key is None:
                self._engine.queue.last_run_at = self._engine.clock()
                taken = await release.take_due(self._engine)
            else:
                audit("release", key, self._who(login))
                taken = await release.take_all(self._engine, key)
        # Root must not take a message off hold before its payment is on record.
        await self._held.journal.saved()
        await self._send(taken.queue_ids)
        return taken.blocked

    async def do_held_released(self, queue_ids: list[str]) -> Any:
        for queue_id in queue_ids:
            self._held.forget(queue_id)

    async def do_held_by_others(self, checks: list[list[str]]) -> Any:
        for queue_id, check in checks:
            self._held.leave_to_admin(queue_id, f"Postfix's {check} holds it too")

    async def _send(self, rows: list[Any]) -> None:
        for start in range(0, len(rows), PAGE):
            await self._send_page(rows[start : start + PAGE])
