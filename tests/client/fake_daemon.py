"""A daemon that does what a test tells it to, including what the real one never would."""

import contextlib
import socket
import threading

from throttled_client import _wire

# A timeout that a loaded machine does not reach, for tests in which the daemon answers.
PATIENT = 60
EVERYTHING = {"watches": [{"event": "*", "fields": ["*"], "when": True}], "feedback_fields": []}


def decision(action="allow", delay_ms=0, **details):
    """An answer for `FakeDaemon.answer`."""
    return lambda request: ["decision", request[1], action, delay_ms, details]


def echo(request):
    """Tags each event with its own user, which shows who got whose answer."""
    return decision("tag", tags=[request[2]["user"]])(request)


class FakeDaemon:
    """`greet` and `answer` return a message, raw bytes, or None for silence."""

    def __init__(self, path):
        self.path = path
        self.rules = EVERYTHING
        self.greet = lambda hello: ["rules", 1, self.rules]
        self.answer = decision()
        self.requests = []
        self.connections = []
        self._threads = []
        self._listener = None

    @property
    def events(self):
        return [request[2] for request in self.requests if request[0] == "report"]

    def start(self):
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(self.path))
        self._listener.listen(128)
        self._spawn(self._accept)
        return self

    def stop(self):
        if not self._listener:
            return
        self._listener.shutdown(socket.SHUT_RDWR)
        self._threads.pop(0).join()
        self.hang_up()
        while self._threads:
            self._threads.pop().join()
        for each in [self._listener, *self.connections]:
            each.close()
        self._listener = None
        self.path.unlink()

    def hang_up(self, request=None):
        for connection in self.connections:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def push(self, message):
        self.connections[-1].sendall(_wire.encode(message))

    def _spawn(self, function, *arguments):
        self._threads.append(thread := threading.Thread(target=function, args=arguments))
        thread.start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self.connections.append(self._listener.accept()[0])
                self._spawn(self._serve, self.connections[-1])

    def _serve(self, connection):
        buffer = bytearray()
        with contextlib.suppress(OSError):
            while data := connection.recv(65536):
                buffer += data
                while frame := _wire.decode(buffer, _wire.MAX_WORKER_FRAME):
                    message, size = frame
                    del buffer[:size]
                    if message[0] != "hello":
                        self.requests.append(message)
                    reply = self.greet(message) if message[0] == "hello" else self.answer(message)
                    if reply is not None:
                        connection.sendall(reply if type(reply) is bytes else _wire.encode(reply))
