"""The client for trio."""

import contextlib
import os
from typing import AnyStr, Self

import trio

from throttled_client._calls import Call, Feedback, Report, Verdict, record_delay
from throttled_client._decision import Decision
from throttled_client._fields import Event
from throttled_client._imap import CommandScope
from throttled_client._link import DEFAULT_TIMEOUT, Link


class AsyncClient:
    """`Client` with `await`, for the tasks of one trio run.

    Any call may be cancelled. Its event then counts once or not at all, and others are unaffected.
    """

    def __init__(
        self, socket_path: str | os.PathLike[str], *, timeout: float = DEFAULT_TIMEOUT
    ) -> None:
        self._link = Link(socket_path, timeout)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._link.close()

    async def aclose(self) -> None:
        """Close the connection. Waiting calls are allowed, and a later call connects again."""
        self._link.close()
        await trio.lowlevel.checkpoint()

    async def report(self, event: Event, *, can_refuse: bool = True) -> Decision:
        """Report the event. If it has already happened, `can_refuse=False` asks for a delay."""
        await self._run(report := Report(event, can_refuse))
        return report.decision

    async def throttle(self, event: Event, *, can_refuse: bool = True) -> Decision:
        """Report, sleep, and set `event["throttled"]`. A refusal is the caller's to carry out."""
        decision = await self.report(event, can_refuse=can_refuse)
        if decision.delay_ms:
            await trio.sleep(decision.delay_ms / 1000)
        record_delay(event, decision)
        return decision

    async def feedback(self, verdict: Verdict, event: Event) -> int | None:
        """Feed the dynamic limits. Return how many keys changed, or None without an answer."""
        await self._run(feedback := Feedback(verdict, event))
        return feedback.keys_changed

    def imap_command(self, cmd_name: str, /, **fields: object) -> "AsyncImapCommand":
        """The scope of one IMAP command, for an `async with` statement."""
        return AsyncImapCommand(self, cmd_name, fields)

    async def _run(self, call: Call) -> None:
        await trio.lowlevel.checkpoint()
        lot = trio.lowlevel.ParkingLot()
        with contextlib.closing(self._link.run(call, lot.unpark_all)) as waits:
            for seconds, readable in waits:
                with trio.move_on_after(seconds):
                    if readable:
                        await trio.lowlevel.wait_readable(readable)
                    else:
                        await lot.park()


class AsyncImapCommand(CommandScope):
    """Sums the delays of one command. Left without `finish`, it still counts the command."""

    def __init__(self, client: AsyncClient, cmd_name: str, fields: Event) -> None:
        super().__init__(cmd_name, fields)
        self._client = client

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None:
            await self._throttle_command()
        elif error_type is not GeneratorExit and self._claim_report():
            await self._report_command()

    async def throttle(self, event: Event, *, can_refuse: bool = True) -> Decision:
        """Throttle an event within the command. It inherits the command's fields."""
        decision = await self._client.throttle(self._inherit(event), can_refuse=can_refuse)
        self._add_delay(event, decision)
        return decision

    async def finish(self, reply: AnyStr, /, **fields: object) -> AnyStr:
        """Throttle the command, and return its tagged reply, marked if anything was delayed."""
        self._describe(reply, fields)
        await self._throttle_command()
        return self._mark(reply)

    async def _throttle_command(self) -> None:
        if self._claim_report():
            decision = await self._report_command()
            await trio.sleep(decision.delay_ms / 1000)
            self._add_delay(self.event, decision)

    async def _report_command(self) -> Decision:
        # Hanging up must not make a command free. The client's timeout bounds the shield.
        with trio.CancelScope(shield=True):
            decision = await self._client.report(self.event, can_refuse=False)
        return decision  # noqa: RET504 (to mypy, a cancel scope may swallow the return)
