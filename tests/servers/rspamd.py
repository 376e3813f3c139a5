"""The real Rspamd, with none of its stock configuration, which asks DNS lists and remote hosts."""

import contextlib
import http.client
import json
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path

from tests.servers.process import accepts, require, stop, wait_until

RATELIMIT_PLUGIN = Path("/usr/share/rspamd/plugins/ratelimit.lua")

CONFIG = """
options {{
  pidfile = "{folder}/pid";
  tempdir = "{folder}";
  hs_cache_dir = "{folder}";
  disable_hyperscan = true;
  disable_monitoring = true;
  url_tld = "{folder}/tlds";
  filters = "";
  local_addrs = ["10.0.0.0/8"];
  task_timeout = 60s;
  dns {{ nameserver = ["127.0.0.1:{dns_port}"]; }}
}}
lang_detection {{ languages_enable = ["en"]; }}
logging {{ type = "file"; filename = "{folder}/log"; level = "info"; }}
actions {{ reject = 15; add_header = 6; }}
worker "normal" {{ bind_socket = "{folder}/socket"; count = 1; }}
lua = "{folder}/rules.lua";
modules {{ path = "{plugin}"; }}
"""

# A verdict needs a score, and for spam several rules that agree.
RULES = """
for subject, score in pairs { ham = -1, junk = 3, spam = 10 } do
  for number = 1, 3 do
    rspamd_config:register_symbol {
      name = 'CONTENT_' .. subject .. number,
      score = score,
      callback = function(task) return task:get_subject() == subject end,
    }
  end
end
"""


@dataclass(frozen=True)
class Message:
    to: tuple = ("bob@example.net",)
    sender: str = "ann@example.org"
    user: str = ""
    ip: str = "192.0.2.1"
    helo: str = "mx.example.org"
    subject: str = "neutral"  # or ham, junk or spam


class Rspamd:
    """`with Rspamd(folder, plugin, config) as rspamd:` runs that one plugin."""

    def __init__(self, folder, plugin, config):
        self.program = require("rspamd", "rspamd")
        self.folder = folder / "rspamd"
        self.socket = self.folder / "socket"
        self.config_path = self.folder / "rspamd.conf"
        self.plugin = plugin
        self.config = config

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            # Its only name server is this socket, which never answers.
            self._dns = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            self._dns.bind(("127.0.0.1", 0))
            self._dns.setblocking(False)
            self.folder.mkdir()
            (self.folder / "log").touch()
            (self.folder / "tlds").write_text("org\nnet\n")
            (self.folder / "rules.lua").write_text(RULES)
            base = CONFIG.format(
                folder=self.folder, plugin=self.plugin, dns_port=self._dns.getsockname()[1]
            )
            self.config_path.write_text(base + self.config)
            command = [self.program, "--no-fork", "--insecure", "-c", self.config_path]
            folders = [f"--var={name}={self.folder}" for name in ("DBDIR", "LOCAL_CONFDIR")]
            with (self.folder / "log").open("a") as log:
                process = subprocess.Popen(command + folders, stdout=log, stderr=log)
            stack.callback(stop, process)
            wait_until(lambda: accepts(self.socket) or process.poll() is not None, "Rspamd")
            assert process.poll() is None, self.log
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_):
        with self._cleanup, contextlib.suppress(BlockingIOError):
            raise AssertionError(f"Rspamd asked DNS: {self._dns.recv(512)}")

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def dump(self, section):
        """The section as Rspamd has understood it, with its includes."""
        command = [require("rspamadm", "rspamd"), "configdump", "-c", self.config_path, section]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    def scan(self, message, **headers):
        """Rspamd's answer to a message, as an MTA would send it."""
        envelope = [
            ("From", f"<{message.sender}>"),
            ("IP", message.ip),
            ("Helo", message.helo),
            *(("Rcpt", f"<{address}>") for address in message.to),
            *([("User", message.user)] if message.user else []),
            *headers.items(),
        ]
        body = f"Subject: {message.subject}\r\n\r\nHello\r\n".encode()
        with contextlib.closing(http.client.HTTPConnection("rspamd")) as connection:
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.settimeout(60)
            connection.sock.connect(str(self.socket))
            connection.putrequest("POST", "/checkv2")
            for name, value in [*envelope, ("Content-Length", str(len(body)))]:
                connection.putheader(name, value.encode(errors="surrogateescape"))
            connection.endheaders(body)
            with connection.getresponse() as response:
                answer = json.loads(response.read())
        assert "action" in answer, (answer, self.log)
        return answer
