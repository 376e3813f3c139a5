import socket

import pytest

from tests.peers import policy_request
from tests.rig import Rig
from throttled.sources.postfix import PostfixSource


class Smtpd:
    """One policy connection to a source in this process. Held replies are noted, not awaited."""

    def __init__(self, source):
        self.source = source
        self.ours, theirs = socket.socketpair()
        self.held_for = 0
        self.connection = source.connect().attach(self, theirs, "test")

    async def ask(self, state="RCPT", **attributes):
        self.held_for = 0
        self.ours.sendall(policy_request(state, **attributes))
        self.connection.on_ready()
        await self.source.answer([self.connection])
        return self.ours.recv(4096).decode().removeprefix("action=").removesuffix("\n\n")

    async def message(
        self, instance, recipients, stages=("RCPT", "DATA", "END-OF-MESSAGE"), **attributes
    ):
        """Play a message as Postfix would, and return the replies that are not DUNNO."""
        attributes["instance"] = str(instance)
        replies = [
            await self.ask(recipient=to, **attributes) if "RCPT" in stages else "DUNNO"
            for to in recipients
        ]
        accepted = [
            to for to, reply in zip(recipients, replies, strict=True) if reply[0] not in "45"
        ]
        for stage in ("DATA", "END-OF-MESSAGE"):
            if stage in stages and accepted:
                single = accepted[0] if len(accepted) == 1 else ""
                replies.append(
                    await self.ask(
                        stage, recipient=single, recipient_count=len(accepted), **attributes
                    )
                )
                if replies[-1][0] in "45":
                    break
        return [reply for reply in replies if reply != "DUNNO"]

    def send_later(self, connection, reply, seconds, once):
        self.held_for = seconds
        connection.reply(reply)

    def dismiss(self, connection, error):
        raise error

    def watch(self, *_):
        pass

    enqueue = forget = watch


class PolicyRig(Rig):
    def __init__(self, config):
        super().__init__(config)
        self.source = PostfixSource(self.engine)
        self.smtpds = []
        self.smtpd = self.connect()
        self.ask, self.message = self.smtpd.ask, self.smtpd.message

    def connect(self):
        self.smtpds.append(Smtpd(self.source))
        return self.smtpds[-1]


@pytest.fixture
def policy():
    rigs = []

    def start(config):
        rigs.append(PolicyRig(config))
        return rigs[-1]

    yield start
    for rig in rigs:
        for smtpd in rig.smtpds:
            smtpd.ours.close()
            smtpd.connection.close()
