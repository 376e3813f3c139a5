"""A daemon that records what the plugin sends, and answers as the test says."""

import contextlib
import socket
import threading

import msgpack

from tests.servers.process import wait_until


def frame(*message):
    body = msgpack.packb(message)
    return len(body).to_bytes(4, "big") + body


def read_message(stream):
    """The next message, or None at the end of the stream."""
    size = int.from_bytes(stream.read(4), "big")
    assert size <= 64 * 1024
    return msgpack.unpackb(stream.read(size)) if size else None


def watch(event, fields=("user",), when=True):
    return {"event": event, "fields": fields, "when": when}


def rules(*watches):
    return frame("rules", 1, {"watches": watches, "feedback_fields": []})


def decision(request_id, delay_ms=0, action="delay"):
    return frame("decision", request_id, action, delay_ms, {})


class ScriptedDaemon:
    """`greeting` is the answer to hello, and `answer(id, event)` gives that to a report."""

    def __init__(self, path):
        self.socket = path
        self.greeting = rules()
        self.answer = lambda request_id, event: decision(request_id)
        self.hellos, self.reports, self.relayed, self.peers = [], [], [], []
        self.listener = socket.create_server(str(path), family=socket.AF_UNIX)
        path.chmod(0o666)
        self.threads = [threading.Thread(target=self.accept)]
        self.threads[0].start()

    def watch(self, *watches, delay_ms=0):
        self.greeting = rules(*watches)
        self.answer = lambda request_id, event: decision(request_id, delay_ms)

    def relay_to(self, path):
        """Let a real daemon decide, and keep its decisions in `relayed`."""

        def ask(*requests):
            with socket.socket(socket.AF_UNIX) as real, real.makefile("rb") as stream:
                real.connect(str(path))
                real.sendall(frame("hello", 1, {}) + b"".join(requests))
                return [read_message(stream) for _ in range(1 + len(requests))][-1]

        def answer(request_id, event):
            self.relayed.append(ask(frame(*self.reports[-1])))
            return frame(*self.relayed[-1])

        self.greeting, self.answer = frame(*ask()), answer

    @property
    def events(self):
        return [report[2] for report in self.reports]

    def wait_for_events(self, count):
        wait_until(lambda: len(self.reports) >= count, f"{count} reports")
        return self.events

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                self.peers.append(self.listener.accept()[0])
                self.threads.append(threading.Thread(target=self.serve, args=self.peers[-1:]))
                self.threads[-1].start()

    def serve(self, peer):
        with contextlib.suppress(OSError), peer, peer.makefile("rb") as stream:
            while message := read_message(stream):
                if message[0] == "hello":
                    self.hellos.append(message)
                    answer = self.greeting
                else:
                    self.reports.append(message)
                    answer = self.answer(message[1], message[2])
                for part in [answer] if isinstance(answer, bytes) else answer:
                    peer.sendall(part)

    def close(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.threads[0].join()
        self.listener.close()
        for peer in self.peers:
            with contextlib.suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)
        for thread in self.threads:
            thread.join()
