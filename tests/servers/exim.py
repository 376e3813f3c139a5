"""A private Exim on loopback, with Debian's ACLs and the shipped snippet.

It asks no DNS, and takes any login with the right password. Mail stays in the queue until
`deliver`, which writes it to a folder.
"""

import base64
import os
import re
import smtplib
import subprocess
from pathlib import Path

import pytest

from tests.servers.process import REPOSITORY, free_port, require_root, stop, wait_until

UNPACKED = Path(os.environ.get("THROTTLED_EXIM", "/var/cache/throttled-ci/exim"))
PROGRAM = UNPACKED / "usr/sbin/exim4"
PASSWORD = "secret"
NOBODY = 65534
CONFIG = """
CONFDIR = {self.folder}
{macros}
primary_hostname = mail.example.org
domainlist local_domains = example.org
domainlist relay_to_domains =
hostlist relay_from_hosts =
spool_directory = {self.folder}/spool
log_file_path = {self.folder}/spool/%s.log
exim_path = {program}
keep_environment = ^LD_ : ^NSS_WRAPPER_
queue_only
tls_advertise_hosts =
helo_accept_junk_hosts = *
smtputf8_advertise_hosts = *
smtp_accept_max_nonmail = 1000
acl_smtp_rcpt = throttled_rcpt
acl_smtp_data = throttled_data

begin acl
.include {repository}/conf/exim/throttled.acl
.include {acls}/20_exim4-config_local_deny_exceptions
.include {acls}/30_exim4-config_check_rcpt
.include {acls}/40_exim4-config_check_data
{own_acls}

begin routers
known:
  driver = accept
  local_parts = !^unknown
  transport = folder

begin transports
folder:
  driver = appendfile
  directory = {self.folder}/spool/delivered
  maildir_format
  batch_max = 100
  user = Debian-exim

begin authenticators
plain:
  driver = plaintext
  public_name = PLAIN
  server_condition = ${{if eq{{$auth3}}{{{password}}}}}
  server_set_id = $auth2
"""


class Exim:
    def __init__(self, folder, socket, macros="", own_acls=""):
        if not (UNPACKED / ".complete").exists():
            pytest.skip("Exim is missing (run .ci/unpack-exim)")
        require_root("Exim's daemon starts as root")
        self.folder = folder
        self.port = free_port()
        self.process = None
        folder.mkdir(0o755)
        (folder / "spool").mkdir()
        os.chown(folder / "spool", NOBODY, NOBODY)
        (folder / "exim.conf").write_text(
            CONFIG.format(
                self=self,
                program=PROGRAM,
                macros=f"THROTTLED_SOCKET = {socket}\n{macros}",
                own_acls=own_acls,
                repository=REPOSITORY,
                acls=UNPACKED / "etc/exim4/conf.d/acl",
                password=PASSWORD,
            )
        )
        (folder / "exim.conf").chmod(0o644)
        # Exim insists on its account, which this machine need not have.
        (folder / "passwd").write_text(
            f"root:x:0:0::/:/bin/false\nDebian-exim:x:{NOBODY}:{NOBODY}::/:/bin/false\n"
        )
        (folder / "group").write_text(f"root:x:0:\nDebian-exim:x:{NOBODY}:\n")
        self._command = [PROGRAM, "-C", folder / "exim.conf"]
        self._environment = {
            "LD_LIBRARY_PATH": str(next(UNPACKED.glob("usr/lib/*-linux-*"))),
            "LD_PRELOAD": "libnss_wrapper.so",
            "NSS_WRAPPER_PASSWD": str(folder / "passwd"),
            "NSS_WRAPPER_GROUP": str(folder / "group"),
        }

    def start(self):
        with (self.folder / "spool/stderr.log").open("w") as log:
            command = [*self._command, "-bdf", "-oX", f"127.0.0.1.{self.port}"]
            self.process = subprocess.Popen(command, env=self._environment, stdout=log, stderr=log)
        wait_until(lambda: "daemon started" in self.log or self.process.poll() is not None, "Exim")
        assert self.process.poll() is None, self.log
        return self

    def stop(self):
        return stop(self.process) if self.process else None

    @property
    def log(self):
        paths = [self.folder / f"spool/{name}.log" for name in ("stderr", "main")]
        return "".join(path.read_text(errors="replace") for path in paths if path.exists())

    @property
    def panics(self):
        path = self.folder / "spool/panic.log"
        return path.read_text(errors="replace") if path.exists() else ""

    def run(self, *arguments):
        command = [*self._command, *arguments]
        result = subprocess.run(command, env=self._environment, capture_output=True, check=True)
        return result.stdout.decode(errors="replace")

    def queued(self):
        """Whether each message is frozen, by its ID."""
        rows = re.findall(r"^ *\d+[mhd] +\S+ (\S+) <.*?( frozen \*\*\*)?$", self.run("-bp"), re.M)
        return {message_id: bool(frozen) for message_id, frozen in rows}

    def headers(self, message_id):
        return self.run("-Mvc", message_id).partition("\n\n")[0].splitlines()

    def deliver(self):
        """Run the queue, and return all that was ever delivered."""
        self.run("-q")
        return [path.read_text() for path in self.folder.glob("spool/delivered/new/*")]

    def connect(self, user=None, helo="client.example.net"):
        session = smtplib.SMTP("127.0.0.1", self.port, local_hostname=helo, timeout=100)
        session.command_encoding = "utf-8"
        assert session.ehlo()[0] == 250
        if user:
            login = base64.b64encode(f"\0{user}\0{PASSWORD}".encode()).decode()
            assert session.docmd("AUTH PLAIN", login)[0] == 235
        return session
