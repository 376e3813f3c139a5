"""The running command, and Postfix's side of its socket."""

import itertools
import os
import socket
import subprocess
from pathlib import Path

from tests.servers.daemon import BIN
from tests.servers.process import accepts, stop, wait_until

COMMAND = [BIN / "throttled", "policyd"]
DUNNO = b"action=DUNNO\n\n"
REJECT = b"action=REJECT sending limit exceeded\n\n"
_instances = itertools.count(1)


def request(user):
    name = user if isinstance(user, bytes) else user.encode()
    return (
        b"request=smtpd_access_policy\nprotocol_state=RCPT\nrecipient=zoe@example.net\n"
        b"instance=%x.1\nsasl_username=%s\n\n" % (next(_instances), name)
    )


def read_reply(sock):
    reply = b""
    while not reply.endswith(b"\n\n") and (data := sock.recv(1)):
        reply += data
    return reply


class StandIn:
    def __init__(self, folder, number):
        self.socket = folder / f"policy{number}.sock"
        self.log_path = folder / f"policy{number}.log"

    def launch(self, dsn, flags, env=None, **options):
        with self.log_path.open("w") as log:
            self.process = subprocess.Popen(
                [*COMMAND, "-s", self.socket, *flags.split(), *(["--dsn", dsn] if dsn else [])],
                stdout=log,
                stderr=log,
                env={**os.environ, "PYTHONWARNINGS": "error", **(env or {})},
                **options,
            )

    def ready(self):
        wait_until(lambda: accepts(self.socket) or self.process.poll() is not None, "start", 60)
        assert self.process.poll() is None, self.log
        return self

    def stop(self):
        return stop(self.process)

    @property
    def log(self):
        return self.log_path.read_text()

    def wait_for_log(self, text):
        wait_until(lambda: text in self.log, f"{text!r} in the log")

    def count(self, what):
        """How many of "task" (threads) or "fd" it has."""
        return len(list(Path(f"/proc/{self.process.pid}/{what}").iterdir()))

    def is_paused(self):
        return "(stopped)" in Path(f"/proc/{self.process.pid}/status").read_text()

    def send(self, data):
        sock = socket.socket(socket.AF_UNIX)
        sock.connect(str(self.socket))
        sock.settimeout(30)
        sock.sendall(data)
        return sock

    def exchange(self, data):
        with self.send(data) as sock:
            return read_reply(sock)

    def ask(self, user):
        return self.exchange(request(user))

    def ask_times(self, user, times):
        return [self.ask(user) for _ in range(times)]

    def wait_until_limiting(self):
        """For a daemon with -l 1."""
        wait_until(lambda: self.ask("probe") == REJECT, "limits to apply")


def ask_at_once(pairs):
    """Send every (daemon, user) request before reading any reply."""
    sockets = [daemon.send(request(user)) for daemon, user in pairs]
    try:
        return [read_reply(sock) for sock in sockets]
    finally:
        for sock in sockets:
            sock.close()
