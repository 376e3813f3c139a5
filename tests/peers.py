"""Bare clients of the daemon's sockets, which can also misbehave."""

import itertools
import socket

from throttled_client._wire import MAX_DAEMON_FRAME, decode, encode

POLICY = '[postfix]\nlisten = ["unix:policy"]\n'
_instances = itertools.count()


def policy_request(state="RCPT", **attributes):
    """A new message's request, unless `instance` is given."""
    in_message = state in ("RCPT", "DATA", "END-OF-MESSAGE")
    defaults = {
        "request": "smtpd_access_policy",
        "protocol_state": state,
        "client_address": "192.0.2.1",
        "client_port": "4000",
        "server_port": "587",
        "sender": "ann@example.org",
        "recipient": "bob@example.net" if state == "RCPT" else "",
        "recipient_count": "0",
        "instance": f"1.{next(_instances)}" if in_message else "",
        "size": "0",
        "sasl_username": "ann@example.org",
    }
    lines = "".join(f"{name}={value}\n" for name, value in (defaults | attributes).items())
    return (lines + "\n").encode("utf-8", "surrogateescape")


class Peer:
    def __init__(self, address):
        on_tcp = isinstance(address, int)
        self.sock = socket.socket(socket.AF_INET if on_tcp else socket.AF_UNIX)
        self.sock.settimeout(60)
        self.sock.connect(("127.0.0.1", address) if on_tcp else str(address))
        self.buffer = b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.sock.close()

    def receive(self):
        """False once the daemon has hung up."""
        try:
            data = self.sock.recv(65536)
        except ConnectionResetError:
            return False
        self.buffer += data
        return bool(data)


class PolicyPeer(Peer):
    def ask(self, state="RCPT", **attributes):
        self.sock.sendall(policy_request(state, **attributes))
        return self.reply()

    def reply(self):
        while b"\n\n" not in self.buffer:
            if not self.receive():
                return None
        reply, self.buffer = self.buffer.split(b"\n\n", 1)
        return reply.decode().removeprefix("action=")


class WorkerPeer(Peer):
    def hello(self):
        return self.ask("hello", 1, {"client": "test"})

    def ask(self, *message):
        self.sock.sendall(encode(list(message)))
        return self.reply()

    def reply(self):
        while (frame := decode(self.buffer, MAX_DAEMON_FRAME)) is None:
            if not self.receive():
                return None
        self.buffer = self.buffer[frame[1] :]
        return frame[0]
