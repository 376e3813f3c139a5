"""`held` and `release --due` on a long queue of the real Postfix, and decisions meanwhile."""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from tests.servers.daemon import Daemon
from tests.servers.local_mail import LocalPostfix

KEYS = 40
_RULE = """
[throttle.out]
filter = "event=postfix_message"
action = "queue"
max_queued = 100000
buckets = [{ max_count = 5, expire = "1d", align = "first-use" }]
"""


def measure(folder: Path, messages: int) -> Iterator[tuple[str, float, float]]:
    """For each step: its name, its seconds, and the longest that a decision took meanwhile."""
    postfix = LocalPostfix(folder / f"postfix{messages}")
    daemon = Daemon(folder / f"daemon{messages}", postfix.daemon_settings + _RULE)

    def timed(name: str, *arguments: str) -> tuple[str, float, float]:
        waits, done = [0.0], threading.Event()
        asker = threading.Thread(target=_keep_asking, args=(postfix.policy_socket, done, waits))
        asker.start()
        started = time.perf_counter()
        try:
            daemon.ctl(*arguments, "--postfix-config", postfix.config_dir)
        finally:
            done.set()
            asker.join()
        return name, time.perf_counter() - started, max(waits)

    try:
        daemon.start()
        postfix.configure("smtpd_data_restrictions = check_client_access static:HOLD\n").start()
        _fill(postfix, messages)
        yield timed("held, first look", "held")
        yield timed("held", "held")
        yield timed("release --due, none due", "release", "--due")
        rows = json.loads(
            daemon.ctl("held", "--postfix-config", postfix.config_dir, "--json").stdout
        )
        if sum(row["messages"] for row in rows if row["action"] == "queue") != messages:
            raise RuntimeError("not every message is waiting")
        daemon.reload(postfix.daemon_settings)
        yield timed("release --due, all due", "release", "--due")
        if postfix.on_hold():
            raise RuntimeError("not every message was released")
    finally:
        postfix.stop()
        daemon.stop()


def _ask(peer: socket.socket, **attributes: str) -> bytes:
    peer.sendall("".join(f"{n}={v}\n" for n, v in attributes.items()).encode() + b"\n")
    return peer.recv(4096)


def _fill(postfix: LocalPostfix, messages: int) -> None:
    """The queue files are copies of one real one, as SMTP would take minutes."""
    original = postfix.queue / "hold" / postfix.smtp("r@example.net")
    content, status = original.read_bytes(), original.stat()
    original.unlink()
    with socket.socket(socket.AF_UNIX) as peer:
        peer.connect(str(postfix.policy_socket))
        for number in range(messages + 5 * KEYS):
            queue_id, user = f"{number:010X}", f"user{number % KEYS}"
            request = {"instance": queue_id, "queue_id": queue_id, "sasl_username": user}
            if b"HOLD" in _ask(peer, protocol_state="DATA", **request):
                path = original.with_name(queue_id)
                path.write_bytes(content)
                path.chmod(0o700)
                os.chown(path, status.st_uid, status.st_gid)


def _keep_asking(address: Path, done: threading.Event, waits: list[float]) -> None:
    with socket.socket(socket.AF_UNIX) as peer:
        peer.connect(str(address))
        while not done.wait(0.005):
            started = time.perf_counter()
            _ask(peer, protocol_state="RCPT", sasl_username=f"other{len(waits)}")
            waits.append(time.perf_counter() - started)
