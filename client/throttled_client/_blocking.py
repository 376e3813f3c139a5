"""The client for threads and forked processes."""

import contextlib
import os
import select
import threading
from time import sleep
from typing import AnyStr, Self

from throttled_client._calls import Call, Feedback, Report, Verdict, record_delay
from throttled_client._decision import Decision
from throttled_client._fields import Event
from throttled_client._imap import CommandScope
from throttled_client._link import DEFAULT_TIMEOUT, Link


class Client:
    """A worker's connection to the daemon, safe to share between threads and across a fork.

    It connects when first used. No call waits for the daemon for more than `timeout` seconds, and
    none raises on its account: without an answer, the event is allowed.
    """

    def __init__(
        self, socket_path: str | os.PathLike[str], *, timeout: float = DEFAULT_TIMEOUT
    ) -> None:
        self._link = Link(socket_path, timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. Waiting calls are allowed, and a later call connects again."""
        self._link.close()

    def report(self, event: Event, *, can_refuse: bool = True) -> Decision:
        """Report the event. If it has already happened, `can_refuse=False` asks for a delay."""
        self._run(report := Report(event, can_refuse))
        return report.decision

    def throttle(self, event: Event, *, can_refuse: bool = True) -> Decision:
        """Report, sleep, and set `event["throttled"]`. A refusal is the caller's to carry out."""
        decision = self.report(event, can_refuse=can_refuse)
        if decision.delay_ms:
            sleep(decision.delay_ms / 1000)
        record_delay(event, decision)
        return decision

    def feedback(self, verdict: Verdict, event: Event) -> int | None:
        """Feed the dynamic limits. Return how many keys changed, or None without an answer."""
        self._run(feedback := Feedback(verdict, event))
        return feedback.keys_changed

    def imap_command(self, cmd_name: str, /, **fields: object) -> "ImapCommand":
        """The scope of one IMAP command, for a `with` statement."""
        return ImapCommand(self, cmd_name, fields)

    def _run(self, call: Call) -> None:
        woken = threading.Lock()
        woken.acquire()

        def wake() -> None:
            if woken.locked():
                woken.release()

        with contextlib.closing(self._link.run(call, wake)) as waits:
            for seconds, readable in waits:
                if readable:
                    poller = select.poll()  # select() cannot take descriptors above 1023.
                    poller.register(readable, select.POLLIN)
                    poller.poll(seconds * 1000)
                else:
                    woken.acquire(timeout=seconds)


class ImapCommand(CommandScope):
    """Sums the delays of one command. Left without `finish`, it still counts the command."""

    def __init__(self, client: Client, cmd_name: str, fields: Event) -> None:
        super().__init__(cmd_name, fields)
        self._client = client

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None:
            self._throttle_command()
        elif self._claim_report():
            self._client.report(self.event, can_refuse=False)

    def throttle(self, event: Event, *, can_refuse: bool = True) -> Decision:
        """Throttle an event within the command. It inherits the command's fields."""
        decision = self._client.throttle(self._inherit(event), can_refuse=can_refuse)
        self._add_delay(event, decision)
        return decision

    def finish(self, reply: AnyStr, /, **fields: object) -> AnyStr:
        """Throttle the command, and return its tagged reply, marked if anything was delayed."""
        self._describe(reply, fields)
        self._throttle_command()
        return self._mark(reply)

    def _throttle_command(self) -> None:
        if self._claim_report():
            self._add_delay(self.event, self._client.throttle(self.event, can_refuse=False))
