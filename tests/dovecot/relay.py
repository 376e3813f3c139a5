"""The SMTP server behind Dovecot's submission service."""

from aiosmtpd.controller import Controller

from tests.servers.process import free_port


class Relay:
    def __init__(self):
        self.messages = []
        self.port = free_port()
        self.controller = Controller(
            self, "127.0.0.1", self.port, ready_timeout=60, server_hostname="relay.example.org"
        )
        self.controller.start()

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        self.messages.append(envelope.content)
        return "250 2.0.0 OK"

    def close(self):
        self.controller.stop()
