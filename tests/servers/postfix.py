"""A private Postfix on loopback, chrooted like Debian's, with the shipped snippet.

It asks no DNS. Mail for example.org goes to Dovecot if there is one, and all other mail stays in
the queue.
"""

import json
import os
import shutil
import smtplib
import subprocess

from tests.servers.dovecot import PASSWORD
from tests.servers.process import REPOSITORY, free_port, require, require_root, stop, wait_until

MAIN_CF = """
compatibility_level = 3.6
queue_directory = {self.queue}
data_directory = {self.folder}/data
maillog_file = /dev/stdout
myhostname = mail.example.org
mydestination =
mynetworks = 127.0.0.0/8
inet_interfaces = 127.0.0.1
inet_protocols = ipv4
alias_maps =
alias_database =
smtpd_peername_lookup = no
smtp_dns_support_level = disabled
smtpd_authorized_xclient_hosts = 127.0.0.0/8
smtpd_relay_restrictions = permit_mynetworks permit_sasl_authenticated reject_unauth_destination
smtpd_error_sleep_time = 0
smtpd_hard_error_limit = 1000
in_flow_delay = 0
virtual_mailbox_domains = example.org
default_transport = discard
defer_transports = discard
"""
WITH_DOVECOT = """
smtpd_sasl_auth_enable = yes
smtpd_sasl_type = dovecot
smtpd_sasl_path = private/auth
virtual_transport = lmtp:inet:[127.0.0.1]:{dovecot.lmtp_port}
"""
MASTER_CF = """
127.0.0.1:{self.port} inet n - y - - smtpd
cleanup  unix       n - y -   0 cleanup
qmgr     unix       n - n 300 1 qmgr
rewrite  unix       - - y -   - trivial-rewrite
bounce   unix       - - y -   0 bounce
defer    unix       - - y -   0 bounce
trace    unix       - - y -   0 bounce
flush    unix       n - y -   0 flush
proxymap unix       - - n -   - proxymap
showq    unix       n - y -   - showq
error    unix       - - y -   - error
retry    unix       - - y -   - error
discard  unix       - - y -   - discard
lmtp     unix       - - y -   - lmtp
anvil    unix       - - y -   1 anvil
scache   unix       - - y -   1 scache
postlog  unix-dgram n - n -   1 postlogd
"""


class Postfix:
    """Made before the daemon and Dovecot, whose sockets go into its chroot; started after them."""

    def __init__(self, folder):
        require("postfix", "postfix")
        require_root("Postfix's master runs as root")
        self.folder = folder
        self.queue = folder / "queue"
        self.config_dir = folder / "etc"
        self.log_path = folder / "postfix.log"
        self.policy_socket = self.queue / "private" / "throttled"
        self.auth_socket = self.queue / "private" / "auth"
        self.port = free_port()
        self.process = None
        for needed in (folder, self.config_dir, self.queue, self.queue / "private"):
            needed.mkdir(0o755)
        shutil.chown(self.queue / "private", "postfix")
        (self.queue / "private").chmod(0o700)
        self.daemon_settings = (
            f'[postfix]\nlisten = ["unix:{self.policy_socket}"]\nsocket_group = "postfix"\n'
        )

    def configure(self, config="", dovecot=None, address="unix:private/throttled"):
        """`config` is added to main.cf, where the last setting of a name wins."""
        snippet = (REPOSITORY / "conf/postfix/main.cf").read_text()
        delivery = (
            WITH_DOVECOT.format(dovecot=dovecot) if dovecot else "virtual_transport = discard\n"
        )
        text = (
            MAIN_CF.format(self=self) + delivery + snippet.replace("inet:127.0.0.1:10040", address)
        )
        settings = (
            line.split("=", 1) for line in (text + config).splitlines() if line and line[0] != "#"
        )
        merged = {name.strip(): value for name, value in settings}
        files = {
            "main.cf": "".join(f"{name} ={value}\n" for name, value in merged.items()),
            "master.cf": MASTER_CF.format(self=self),
        }
        for name, content in files.items():
            (self.config_dir / name).write_text(content)
            # Postfix waits until a config file is a few seconds old.
            os.utime(self.config_dir / name, (1, 1))
        return self

    def start(self):
        for name in (
            "incoming",
            "active",
            "deferred",
            "hold",
            "bounce",
            "defer",
            "trace",
            "flush",
            "corrupt",
            "maildrop",
            "public",
            "../data",
        ):
            (self.queue / name).mkdir(0o700)
            shutil.chown(self.queue / name, "postfix")
        (self.queue / "pid").mkdir(0o755)
        master = self.run("postconf", "-h", "daemon_directory").strip() + "/master"
        with self.log_path.open("a") as log:
            # With -s it keeps our stdout. It ends its own process group, so it gets its own.
            command = [master, "-c", self.config_dir, "-d", "-s"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
        wait_until(
            lambda: "daemon started" in self.log or self.process.poll() is not None, "Postfix"
        )
        assert self.process.poll() is None, self.log
        return self

    def stop(self):
        return stop(self.process) if self.process else None

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def run(self, program, *arguments):
        command = [require(program, "postfix"), "-c", self.config_dir, *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def queued(self):
        return {
            entry["queue_id"]: entry
            for entry in map(json.loads, self.run("postqueue", "-j").splitlines())
        }

    def headers(self, queue_id):
        """Of a message that stays in the queue."""
        settled = ("deferred", "hold")
        wait_until(
            lambda: self.queued().get(queue_id, {}).get("queue_name") in settled, "the queue"
        )
        return self.run("postcat", "-hq", queue_id).splitlines()

    def connect(self, user=None):
        session = smtplib.SMTP(
            "127.0.0.1", self.port, local_hostname="client.example.net", timeout=100
        )
        session.ehlo()
        if user:
            session.login(user, PASSWORD)
        return session
