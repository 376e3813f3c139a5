"""A private Postfix whose config is Debian's stock one, or is built on that."""

import contextlib
import os
import re
from pathlib import Path

from tests.postfix.content_filter import ContentFilter
from tests.servers.postfix import Postfix
from tests.servers.process import free_port

SHAPES = ["debian", "iredmail", "docker-mailserver", "by-hand", "refusals-first"]
STOCK = Path("/usr/share/postfix")
CONFIGS = Path(__file__).parent / "configs"

# What the package's installer adds, and what keeps this Postfix to itself.
PRIVATE = """
smtpd_relay_restrictions = permit_mynetworks permit_sasl_authenticated defer_unauth_destination
recipient_delimiter = +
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
smtpd_sasl_auth_enable = yes
smtpd_sasl_type = dovecot
smtpd_sasl_path = private/auth
smtpd_error_sleep_time = 0
smtpd_hard_error_limit = 1000
in_flow_delay = 0
virtual_mailbox_domains = example.org
virtual_mailbox_maps = inline:{{ann@example.org=x, full@example.org=x}}
virtual_transport = discard
default_transport = discard
"""


class PostfixSite(Postfix):
    def shape(self, name, main_cf="", master_cf=""):
        self.submission_port = free_port()
        self.filter = ContentFilter()
        main = (STOCK / "main.cf.debian").read_text() + PRIVATE.format(self=self)
        master = (STOCK / "master.cf.dist").read_text()
        if name == "debian":
            template = re.search(r"^#submission inet.*\n(#  .*\n)+", master, re.M)[0]
            enabled = re.sub(r"^#(?=submission|  -o)", "", template, flags=re.M)
            master = master.replace(template, re.sub(r"(?m)^  -o smtpd_tls.*\n", "", enabled))
        else:
            main_cf = (CONFIGS / f"{name}.main.cf").read_text() + main_cf
            master_cf = (CONFIGS / f"{name}.master.cf").read_text() + master_cf
        for setting in re.findall(r"^\w+ =", main_cf, re.M):
            main = re.sub(f"(?m)^{setting}.*\n", "", main)
        if name == "iredmail":
            main = re.sub("(?m)^smtpd_relay_restrictions.*\n", "", main)
        if re.search("^pickup", master_cf, re.M):
            master = re.sub("(?m)^pickup.*\n", "", master)
        master = re.sub(r"(?m)^smtp(?= +inet)", f"127.0.0.1:{self.port}", master + master_cf)
        master = re.sub(r"(?m)^submission", f"127.0.0.1:{self.submission_port}", master)
        for file, text in (("main.cf", main + main_cf), ("master.cf", master)):
            text = text.replace("@FILTER@", str(self.filter.port))
            self.write(file, text.replace("@WAY_BACK@", str(self.filter.way_back)).encode())
        return self

    def write(self, name, content):
        (self.config_dir / name).write_bytes(content)
        os.utime(self.config_dir / name, (1, 1))

    def processes(self, program):
        found = set()
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with contextlib.suppress(OSError):
                pid, name, _, parent, *_ = stat.read_text().split()
                if (name, parent) == (f"({program})", str(self.process.pid)):
                    found.add(pid)
        return found

    def files(self):
        return {name: (self.config_dir / name).read_bytes() for name in ("main.cf", "master.cf")}
