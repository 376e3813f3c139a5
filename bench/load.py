"""Builds and runs the load generator, and has the requests that it sends."""

import json
import statistics
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from throttled_client._wire import encode

USER = "user-@@@@@@@-a@example.org"
_POLICY_REQUEST = f"""request=smtpd_access_policy
protocol_state=RCPT
protocol_name=ESMTP
client_address=192.0.2.44
client_name=laptop.example.net
client_port=51234
reverse_client_name=laptop.example.net
server_address=192.0.2.1
server_port=587
helo_name=laptop.example.net
sender={USER}
recipient=someone@example.net
recipient_count=0
queue_id=
instance=1a2b.############.0
size=12345
etrn_domain=
stress=
sasl_method=PLAIN
sasl_username={USER}
sasl_sender=
ccert_subject=
ccert_issuer=
ccert_fingerprint=
ccert_pubkey_fingerprint=
encryption_protocol=TLSv1.3
encryption_cipher=TLS_AES_256_GCM_SHA384
encryption_keysize=256
policy_context=
compatibility_level=3.6
mail_version=3.7.11

""".encode()
_EVENT = {
    "event": "imap_command_finished",
    "cmd_name": "APPEND",
    "user": USER,
    "remote_ip": "192.0.2.44",
}
_LOGIN = {
    "device_id": "",
    "login": USER,
    "protocol": "imap",
    "pwhash": "0a1b",
    "remote": "192.0.2.44",
    "session_id": "############",
    "tls": True,
}


@dataclass(frozen=True)
class Target:
    address: Path | int
    request: bytes = _POLICY_REQUEST
    expected: str = "action=DUNNO"
    framing: str = "blank"
    hello: bytes = b""

    @classmethod
    def workers(cls, address: Path) -> "Target":
        report, hello = encode(["report", 1, _EVENT, False]), encode(["hello", 1, {}])
        return cls(address, report, "allow", "length", hello)

    @classmethod
    def logins(cls, port: int, token: str, command: str) -> "Target":
        """An attempt or a failure, as Dovecot sends it."""
        result = {"success": False, "policy_reject": False} if command == "report" else {}
        body = json.dumps(_LOGIN | result)
        head = (
            f"POST /?command={command} HTTP/1.1",
            f"Host: 127.0.0.1:{port}",
            "Date: Mon, 01 Jan 2024 00:00:00 GMT",
            "User-Agent: dovecot/auth-policy-client",
            f"Content-Length: {len(body)}",
            "Connection: Keep-Alive",
            "Content-Type: application/json",
            f"Authorization: Bearer {token}",
        )
        return cls(port, "\r\n".join((*head, "", body)).encode(), '"status": 0', "line")


class Result(NamedTuple):
    replies: int
    unexpected: int
    lost: int
    rate: float
    p99_ms: float
    p999_ms: float
    max_ms: float
    busy: float  # the share of a core that the generator took


class Run:
    """Starts at once. The caller must ask for its `result`."""

    def __init__(self, command: list[object]) -> None:
        self.process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE)

    def result(self, may_lose: bool = False) -> Result:
        output = self.process.communicate()[0]
        if self.process.returncode:
            raise RuntimeError("the load generator failed")
        result = Result(**json.loads(output))
        if result.unexpected or (result.lost and not may_lose):
            raise RuntimeError(f"not every request was passed: {result}")
        return result


class Load:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._program = folder / "load"
        source = Path(__file__).with_name("load.c")
        flags = ["-O2", "-Wall", "-Wextra", "-Werror"]
        subprocess.run(["cc", *flags, "-o", str(self._program), str(source)], check=True)

    def start(
        self,
        target: Target,
        seconds: float,
        users: int = 10_000,
        connections: int = 64,
        requests: int = 10**12,
    ) -> Run:
        files = Path(tempfile.mkdtemp(dir=self._folder))
        (files / "hello").write_bytes(target.hello)
        (files / "request").write_bytes(target.request)
        sizes = (connections, users, seconds, requests)
        texts = (files / "hello", files / "request", target.expected)
        return Run([self._program, target.address, target.framing, *sizes, *texts])

    def compare(
        self,
        targets: Mapping[str, Target],
        seconds: float,
        rounds: int,
        users: Mapping[str, int] | None = None,
    ) -> dict[str, Result]:
        """Measure in turns, so that a noisy moment hits all alike, and take each median."""
        results: dict[str, list[Result]] = {name: [] for name in targets}
        for _ in range(rounds):
            for name, target in targets.items():
                count = (users or {}).get(name, 10_000)
                results[name].append(self.start(target, seconds, count).result())
        return {
            name: Result(*(statistics.median_low(column) for column in zip(*runs, strict=True)))
            for name, runs in results.items()
        }

    def ratio(self, of: Target, to: Target, seconds: float, rounds: int) -> float:
        """Of two rates that are close. Many short pairs cancel a machine's drifting speed."""
        return statistics.median(
            self.start(of, seconds / 2).result().rate / self.start(to, seconds / 2).result().rate
            for _ in range(4 * rounds)
        )
