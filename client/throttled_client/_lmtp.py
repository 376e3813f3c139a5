"""The hook for aiosmtpd's LMTP server, on asyncio."""

import asyncio
import contextlib
import copy
import os
import re
from typing import Any

from throttled_client._calls import Report
from throttled_client._decision import Decision
from throttled_client._fields import wire_value
from throttled_client._link import DEFAULT_TIMEOUT, Link, log

_REFUSALS = ("hold", "defer", "reject")
# LMTP has no hold queue, so the message stays in the sender's.
_HOLD_STATUS = "450 4.7.1"
_LOCAL_ERROR = "451 4.3.0 Local error in processing"
_END_OF_LINE = re.compile(r"\r?\n")


class LmtpHook:
    """Wraps an aiosmtpd handler: `LMTP(LmtpHook(handler, socket_path))`. One per event loop.

    Each message is reported before the handler's `handle_DATA` sees it, and gets one reply for each
    recipient. The handler's other hooks are used as they are.
    """

    def __init__(
        self,
        handler: Any,
        socket_path: str | os.PathLike[str],
        *,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        if not hasattr(handler, "handle_DATA"):
            raise TypeError(f"the handler ({type(handler).__name__}) has no handle_DATA")
        self._handler = handler
        self._link = Link(socket_path, timeout)
        for name in dir(handler):  # aiosmtpd finds hooks by listing attributes.
            if name.startswith(("handle_", "auth_")) and name != "handle_DATA":
                setattr(self, name, getattr(handler, name))

    def close(self) -> None:
        """Close the connection to the daemon, from the loop's thread or once it has stopped."""
        self._link.close()

    async def handle_DATA(self, server: Any, session: Any, envelope: Any) -> str | bytes:  # noqa: N802
        recipients = list(envelope.rcpt_tos)
        decisions = await self._decide(session, envelope, recipients)
        await asyncio.sleep(max(decision.delay_ms for decision in decisions.values()) / 1000)
        accepted = [to for to in recipients if decisions[to].action not in _REFUSALS]
        delivered: list[str] = []
        if accepted:
            envelope = copy.copy(envelope)
            envelope.rcpt_tos = list(accepted)
            envelope.throttle_decision = decisions[accepted[0]]
            delivered = await self._deliver(server, session, envelope)
        replies = iter(delivered)
        text = "\r\n".join(_refusal(decisions[to]) or next(replies) for to in recipients)
        # Without SMTPUTF8, aiosmtpd would turn other text into one 500, which bounces the message.
        return text if text.isascii() else text.encode(errors="replace")

    async def _decide(
        self, session: Any, envelope: Any, recipients: list[str]
    ) -> dict[str, Decision]:
        decision = await self._report(_event(session, envelope, recipients))
        decisions = dict.fromkeys(recipients, decision)
        exempt = [to for to in recipients if wire_value(to) in decision.exempt_recipients]
        if 0 < len(exempt) < len(recipients):
            # Throttles that the refusal left uncharged may count these recipients.
            decision = await self._report(_event(session, envelope, exempt), after=decision)
            decisions.update(dict.fromkeys(exempt, decision))
        return decisions

    async def _report(self, event: dict[str, object], after: Decision | None = None) -> Decision:
        loop = asyncio.get_running_loop()
        woken = asyncio.Event()
        report = Report(event, can_refuse=True, after=after)
        with contextlib.closing(self._link.run(report, woken.set)) as waits:
            for seconds, readable in waits:
                with contextlib.ExitStack() as undo:
                    undo.callback(loop.call_later(seconds, woken.set).cancel)
                    if readable:
                        loop.add_reader(readable, woken.set)
                        undo.callback(loop.remove_reader, readable)
                    woken.clear()
                    await woken.wait()
        return report.decision

    async def _deliver(self, server: Any, session: Any, envelope: Any) -> list[str]:
        """Run the handler, and return exactly one reply for each recipient in `envelope`."""
        wanted = len(envelope.rcpt_tos)
        replies: list[str] = []

        async def collect(status: str | bytes) -> None:
            replies.extend(_split_replies(status))

        # A handler may push all replies but the last. They have to take their turn among refusals.
        push, server.push = server.push, collect
        try:
            last = _split_replies(await self._handler.handle_DATA(server, session, envelope))
        except Exception as error:
            # Left to aiosmtpd, this is one reply, and the client waits for the others in vain.
            return (replies + await self._error_reply(error) * wanted)[:wanted]
        finally:
            server.push = push
        if not replies and len(last) == 1:
            return last * wanted
        replies += last
        if len(replies) != wanted:
            log.error("the handler gave %d replies for %d recipients", len(replies), wanted)
        return (replies + [_LOCAL_ERROR] * wanted)[:wanted]

    async def _error_reply(self, error: Exception) -> list[str]:
        if hasattr(self._handler, "handle_exception"):
            with contextlib.suppress(Exception):
                return [_split_replies(await self._handler.handle_exception(error))[0]]
        log.error("the handler failed; the message is deferred", exc_info=error)
        return [_LOCAL_ERROR]


def _event(session: Any, envelope: Any, recipients: list[str]) -> dict[str, object]:
    return {
        "event": "lmtp_command_finished",
        "protocol": "lmtp",
        "cmd_name": "DATA",
        "remote_ip": _remote_ip(session),
        "helo_name": session.host_name,
        "sender": "" if envelope.mail_from == "<>" else envelope.mail_from,
        "recipients": recipients,
        "recipient": recipients[0] if len(recipients) == 1 else None,
        "recipient_count": len(recipients),
        "size": len(envelope.original_content),
    }


def _remote_ip(session: Any) -> object:
    if session.proxy_data and session.proxy_data.src_port is not None:
        return session.proxy_data.src_addr
    return session.peer[0] if isinstance(session.peer, tuple) else None


def _refusal(decision: Decision) -> str | None:
    if decision.action not in _REFUSALS:
        return None
    return f"{decision.smtp_status or _HOLD_STATUS} {decision.message}"


def _split_replies(status: str | bytes) -> list[str]:
    text = status.decode(errors="replace") if isinstance(status, bytes) else status
    replies: list[str] = []
    continued = False
    for line in filter(None, _END_OF_LINE.split(text)):
        replies.append(f"{replies.pop()}\r\n{line}" if continued else line)
        continued = line[3:4] == "-"
    return replies
