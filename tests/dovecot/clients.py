"""Mail clients that show the raw replies, and can pipeline, compress and hang up."""

import base64
import re
import socket
import ssl
import time
import zlib
from dataclasses import dataclass

from tests.servers.dovecot import PASSWORD, certificate

ANN = "ann@example.org"
BOB = "bob@example.org"


def message(size=0, subject="hello"):
    """A message of at least `size` bytes."""
    line = b"0123456789" * 7 + b"abcdefgh\r\n"
    return f"Subject: {subject}\r\n\r\n".encode() + line * (size // len(line) + 1)


class Connection:
    def __init__(self, port, tls=False):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=45)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            self.begin_tls()
        self.unread = bytearray()
        self.deflate = self.inflate = None
        self.received = 0

    def begin_tls(self):
        context = ssl.create_default_context(cafile=certificate())
        self.socket = context.wrap_socket(self.socket, server_hostname="127.0.0.1")

    def send(self, data):
        if self.deflate:
            data = self.deflate.compress(data) + self.deflate.flush(zlib.Z_SYNC_FLUSH)
        self.socket.sendall(data)

    def fill(self):
        if not (data := self.socket.recv(65536)):
            raise EOFError
        self.unread += self.inflate.decompress(data) if self.inflate else data

    def read(self, size):
        while len(self.unread) < size:
            self.fill()
        data = bytes(self.unread[:size])
        del self.unread[:size]
        self.received += size
        return data

    def line(self):
        while (end := self.unread.find(b"\r\n")) < 0:
            self.fill()
        return self.read(end + 2)[:-2].decode()

    def close(self):
        self.socket.close()


@dataclass
class Reply:
    text: str
    """The line that ends the command, without an IMAP tag."""
    seconds: float
    bodies: list

    @property
    def throttled(self):
        """The seconds in an IMAP reply's mark."""
        mark = re.search(r"\[THROTTLED\].* \(throttled (\d+\.\d{3}) secs\)$", self.text)
        assert mark or "throttled" not in self.text.lower(), self.text
        return float(mark[1]) if mark else 0


class Imap(Connection):
    def __init__(self, dovecot, user=ANN, tls=False):
        super().__init__(dovecot.imaps_port if tls else dovecot.imap_port, tls)
        self.line()
        self.ok(f"LOGIN {user} {PASSWORD}")

    def reply(self, started=0):
        """Read up to the next tagged reply."""
        bodies = []
        while True:
            line = self.line()
            while literal := re.search(r"\{(\d+)\}$", line):
                bodies.append(self.read(int(literal[1])))
                line = "*" + self.line()
            if line[0] not in "*+":
                return Reply(line.partition(" ")[2], time.monotonic() - started, bodies)

    def command(self, text, literal=None):
        tail = b"" if literal is None else b" {%d+}\r\n%s" % (len(literal), literal)
        started = time.monotonic()
        self.send(b"a " + text.encode() + tail + b"\r\n")
        return self.reply(started)

    def ok(self, text, literal=None):
        reply = self.command(text, literal)
        assert reply.text.startswith("OK "), reply.text
        return reply

    def append(self, body=None):
        return self.ok("APPEND INBOX", body or message())

    def pipeline(self, *commands):
        started = time.monotonic()
        self.send("".join(f"p{n} {text}\r\n" for n, text in enumerate(commands)).encode())
        return [self.reply(started) for _ in commands]

    def compress(self):
        self.ok("COMPRESS DEFLATE")
        self.deflate = zlib.compressobj(wbits=-15)
        self.inflate = zlib.decompressobj(wbits=-15)


class Pop3(Connection):
    def __init__(self, dovecot, user=ANN, tls=False):
        super().__init__(dovecot.pop3s_port if tls else dovecot.pop3_port, tls)
        self.line()
        self.command(f"USER {user}")
        assert self.command(f"PASS {PASSWORD}").text.startswith("+OK")

    def reply(self, multiline, started=0):
        text, lines = self.line(), []
        while multiline and (line := self.line()) != ".":
            lines.append(line + "\r\n")
        return Reply(text, time.monotonic() - started, ["".join(lines).encode()])

    def command(self, text):
        started = time.monotonic()
        self.send(text.encode() + b"\r\n")
        return self.reply(text.startswith("RETR"), started)


class Lmtp(Connection):
    hello = b"LHLO client.example.org\r\n"

    def __init__(self, dovecot, tls=False, port=None):
        super().__init__(port or dovecot.lmtp_port)
        self.line()
        self.greet()
        if tls:
            self.send(b"STARTTLS\r\n")
            self.expect("220")
            self.begin_tls()
            self.greet()

    def greet(self):
        self.send(self.hello)
        while self.line()[3] == "-":
            pass

    def deliver(self, *recipients, body=None, chunks=0):
        """Send by DATA, or pipelined in so many BDAT chunks. Returns the seconds that it took."""
        started = time.monotonic()
        self.offer(*recipients, body=body, chunks=chunks)
        self.expect("250", len(recipients) if self.hello.startswith(b"LHLO") else 1)
        return time.monotonic() - started

    def offer(self, *recipients, body=None, chunks=0):
        """Send a message, without reading the last reply."""
        body = body or message()
        envelope = ["MAIL FROM:<sender@example.org>", *(f"RCPT TO:<{to}>" for to in recipients)]
        request = "\r\n".join([*envelope, ""]).encode()
        for n in range(chunks):
            chunk = body[n * len(body) // chunks : (n + 1) * len(body) // chunks]
            request += b"BDAT %d%s\r\n%s" % (len(chunk), b" last" * (n == chunks - 1), chunk)
        self.send(request if chunks else request + b"DATA\r\n")
        self.expect("250", len(envelope) + max(0, chunks - 1))
        if not chunks:
            self.expect("354")
            self.send(body + b".\r\n")

    def expect(self, status, count=1):
        for _ in range(count):
            line = self.line()
            assert line.startswith(status), line


class Submission(Lmtp):
    hello = b"EHLO client.example.org\r\n"

    def __init__(self, dovecot, user=ANN, tls=False):
        super().__init__(dovecot, tls, dovecot.submission_port)
        self.send(b"AUTH PLAIN %s\r\n" % base64.b64encode(f"\0{user}\0{PASSWORD}".encode()))
        self.expect("235")
