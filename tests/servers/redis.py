"""Real Redis servers on loopback: one alone, a primary under Sentinels, and a Cluster."""

import contextlib
import random
import signal
import socket
import subprocess

from tests.servers.process import accepts, require, stop, wait_until


def _quiet_port():
    """A free port below the ephemeral range, so that no client takes it while a server is down."""
    while True:
        port = random.SystemRandom().randrange(12000, 30000)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


class Redis:
    """`with Redis(folder) as redis:` serves on `redis.url` and on `redis.socket`."""

    def __init__(self, folder, config="", password=None, arguments=()):
        self.program = require("redis-server", "redis-server")
        self.port = _quiet_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.folder = folder / f"redis{self.port}"
        self.socket = self.folder / "socket"
        self.password = password
        self.arguments = arguments
        self.process = None
        self.folder.mkdir(parents=True)
        (self.folder / "redis.conf").write_text(
            f"bind 127.0.0.1\nport {self.port}\nunixsocket {self.socket}\ndir {self.folder}\n"
            f"logfile {self.folder}/log\n"
            + ("" if arguments else 'save ""\nrepl-diskless-sync-delay 0\n')
            + (f'requirepass "{password}"\n' if password else "")
            + config
        )

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self.process = subprocess.Popen([self.program, self.folder / "redis.conf", *self.arguments])
        wait_until(lambda: accepts(self.socket) or self.process.poll() is not None, "Redis")
        assert self.process.poll() is None, (self.folder / "log").read_text()
        return self

    def stop(self):
        if self.process:
            stop(self.process)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def raw(self, *command, value=None):
        """The reply to a command, as redis-cli prints it. `value` is a last argument in bytes."""
        login = ["--no-auth-warning", "-a", self.password] if self.password else []
        client = [require("redis-cli", "redis-tools"), "-s", self.socket, *login, "--raw"]
        client += ["-x"] if value else []
        result = subprocess.run(
            [*client, *map(str, command)], input=value, capture_output=True, timeout=30
        )
        assert result.returncode == 0, result.stderr
        return result.stdout.removesuffix(b"\n")

    def call(self, *command):
        return self.raw(*command).decode()

    def keys(self, pattern="*"):
        return sorted(filter(None, self.call("KEYS", pattern).split("\n")))


@contextlib.contextmanager
def redis_cluster(folder):
    """Yields the URL and the servers of a Cluster of three primaries."""
    with contextlib.ExitStack() as stack:
        nodes = []
        for first, last in (0, 5460), (5461, 10922), (10923, 16383):
            bus = _quiet_port()
            node = stack.enter_context(Redis(folder, f"cluster-enabled yes\ncluster-port {bus}\n"))
            node.call("CLUSTER", "ADDSLOTSRANGE", first, last)
            node.call("CLUSTER", "SET-CONFIG-EPOCH", len(nodes) + 1)
            for other in nodes:
                other.call("CLUSTER", "MEET", "127.0.0.1", node.port, bus)
            nodes.append(node)
        wait_until(
            lambda: all("cluster_state:ok" in node.call("CLUSTER", "INFO") for node in nodes),
            "the Cluster",
        )
        yield "redis+cluster://" + ",".join(f"127.0.0.1:{node.port}" for node in nodes), nodes


@contextlib.contextmanager
def redis_with_sentinels(folder, password, sentinel_password):
    """Yields the URL, the primary, its replica and three Sentinels."""
    with contextlib.ExitStack() as stack:
        login = f"masterauth {password}\n"
        primary = stack.enter_context(Redis(folder, login, password))
        follow = f"{login}replicaof 127.0.0.1 {primary.port}\n"
        replica = stack.enter_context(Redis(folder, follow, password))
        wait_until(lambda: "state=online" in primary.call("INFO", "replication"), "the replica")
        watch = (
            f"sentinel monitor mail 127.0.0.1 {primary.port} 2\n"
            f"sentinel auth-pass mail {password}\n"
            "sentinel down-after-milliseconds mail 1500\n"
            "sentinel failover-timeout mail 4000\n"
        )
        sentinels = [
            stack.enter_context(Redis(folder, watch, sentinel_password, ["--sentinel"]))
            for _ in range(3)
        ]

        def knows_all(sentinel):
            facts = sentinel.call("INFO", "sentinel")
            return "slaves=1,sentinels=3" in facts

        wait_until(lambda: all(map(knows_all, sentinels)), "the Sentinels")
        addresses = ",".join(f"127.0.0.1:{sentinel.port}" for sentinel in sentinels)
        yield f"redis+sentinel://{addresses}/mail", primary, replica, sentinels
