"""A real aiosmtpd LMTP server behind the hook, and a client that reads every reply."""

import asyncio
import smtplib
import threading

from aiosmtpd.lmtp import LMTP

from tests.client.fake_daemon import PATIENT
from throttled_client import LmtpHook

BODY = b"Subject: hello\r\n\r\nHello.\r\n"


class Inbox:
    def __init__(self):
        self.envelopes = []

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        self.envelopes.append(envelope)
        return "250 2.0.0 Saved"


class LmtpServer:
    def __init__(self, socket_path, handler=None, timeout=PATIENT, smtputf8=True):
        self.handler = handler or Inbox()
        self._smtputf8 = smtputf8
        self._hook = LmtpHook(self.handler, socket_path, timeout=timeout)
        self._ready = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))
        self._thread.start()
        assert self._ready.wait(PATIENT)

    async def _serve(self):
        self._loop = asyncio.get_running_loop()
        self._stopping = asyncio.Event()
        self._sessions = []
        async with await self._loop.create_server(self._session, "127.0.0.1", 0) as server:
            self._port = server.sockets[0].getsockname()[1]
            self._ready.set()
            await self._stopping.wait()
            for session in self._sessions:
                if session.transport:
                    session.transport.abort()

    def _session(self):
        self._sessions.append(
            LMTP(self._hook, hostname="lmtp.test", enable_SMTPUTF8=self._smtputf8)
        )
        return self._sessions[-1]

    def stop(self):
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()
        self._hook.close()

    def begin(self, recipients, sender="ann@example.org"):
        """Send a message, and return the connection without reading the replies."""
        client = smtplib.LMTP("127.0.0.1", self._port, "mx.example.org", timeout=PATIENT)
        client.ehlo()
        assert client.docmd(f"MAIL FROM:<{sender}>")[0] == 250
        for recipient in recipients:
            assert client.docmd(f"RCPT TO:<{recipient}>")[0] == 250
        assert client.docmd("DATA")[0] == 354
        client.send(BODY + b".\r\n")
        return client

    def deliver(self, *recipients, **options):
        with self.begin(recipients, **options) as client:
            replies = [client.getreply() for _ in recipients]
            assert client.docmd("VRFY", "x")[0] == 252, "a surplus reply is in the way"
        return [f"{code} {text.decode()}" for code, text in replies]

    def codes(self, *recipients, **options):
        return [int(reply[:3]) for reply in self.deliver(*recipients, **options)]
