import contextlib
import itertools
import re
import socket

import pytest

from tests.servers.daemon import throttlectl
from tests.servers.redis import Redis
from tests.servers.rspamd import RATELIMIT_PLUGIN, Rspamd

INSTANCES = itertools.count(1)


def ask_as_postfix(daemon, message):
    """The reply at DATA, after one request for each recipient."""
    common = {
        "request": "smtpd_access_policy",
        "instance": f"1a.{next(INSTANCES)}",
        "client_address": message.ip,
        "helo_name": message.helo,
        "sasl_username": message.user,
        "sender": message.sender,
    }
    requests = [
        {"protocol_state": "RCPT", "recipient": to, "recipient_count": 0} for to in message.to
    ]
    only = message.to[0] if len(message.to) == 1 else ""
    requests.append(
        {"protocol_state": "DATA", "recipient": only, "recipient_count": len(message.to)}
    )
    replies = []
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(60)
        connection.connect(str(daemon.base_dir / "policy"))
        with connection.makefile("r") as lines:
            for request in requests:
                text = "".join(f"{name}={value}\n" for name, value in (common | request).items())
                connection.sendall(f"{text}\n".encode())
                replies.append(lines.readline().strip().removeprefix("action="))
                lines.readline()
    assert set(replies[:-1]) == {"DUNNO"}
    return replies[-1]


class Pair:
    """Rspamd with a ratelimit.conf, and throttled with what was imported from it.

    A verdict is "pass", "defer", or the symbols of a message that passed. The tests' symbols
    start with RL_.
    """

    def __init__(self, rspamd, daemon, notes):
        self.rspamd, self.daemon, self.notes = rspamd, daemon, notes

    def play(self, *messages):
        """Rspamd's verdicts, and throttled's."""
        return [*map(self._rspamd_verdict, messages)], [*map(self._our_verdict, messages)]

    def agree(self, *messages):
        theirs, ours = self.play(*messages)
        assert ours == theirs
        return ours

    def _rspamd_verdict(self, message):
        answer = self.rspamd.scan(message)
        if answer["action"] == "soft reject":
            return "defer"
        return " ".join(sorted(s for s in answer["symbols"] if s.startswith("RL_"))) or "pass"

    def _our_verdict(self, message):
        reply = ask_as_postfix(self.daemon, message)
        if reply.startswith("PREPEND X-Throttle: "):
            return " ".join(sorted(re.findall(r"\bRL_\w+", reply))) or reply
        return "defer" if reply.startswith("450 4.7.1 ") else {"DUNNO": "pass"}[reply]


@pytest.fixture
def start_pair(folder, start_daemon):
    with contextlib.ExitStack() as stack:

        def start(ratelimit_conf):
            path = folder / "ratelimit.conf"
            path.write_text(ratelimit_conf + "\n")
            imported = throttlectl("import", "rspamd", path)
            assert imported.returncode == 0, imported.stderr
            (folder / "imported.toml").write_text(imported.stdout)
            redis = stack.enter_context(Redis(folder))
            config = (
                f'redis {{ servers = "127.0.0.1:{redis.port}"; timeout = 30s; }}\n'
                f'ratelimit {{\n.include "{path}"\n}}\n'
            )
            rspamd = stack.enter_context(Rspamd(folder, RATELIMIT_PLUGIN, config))
            daemon = start_daemon(
                f'include = ["{folder}/imported.toml"]\n[postfix]\nlisten = ["unix:policy"]\n'
            )
            return Pair(rspamd, daemon, imported.stderr)

        yield start
