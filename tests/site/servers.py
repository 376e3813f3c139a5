"""A whole mail site under one daemon.

client -> Postfix -> content filter -> Postfix -> LMTP over TLS -> Dovecot <- IMAP and POP3
"""

import contextlib
import math
import os
import re
import time

from tests.postfix.content_filter import ContentFilter
from tests.servers.dovecot import DAEMON_SETTINGS, Dovecot, modules_with_plugin
from tests.servers.postfix import Postfix
from tests.servers.released import released_tree
from tests.site.ledger import Span

LMTP_TIMEOUT = 8
# As long as a Dovecot worker may go on without the daemon before it tries it again.
WORKER_RETRY = 5
# Dovecot's log has whole seconds, and another process writes it.
LOG_LAG = 3
MAIN_CF = """
virtual_mailbox_maps = regexp:{{ {{!/^unknown/ exists}} }}
lmtp_tls_security_level = encrypt
transport_maps = inline:{{ {impatient}=impatient:inet:[127.0.0.1]:{dovecot.lmtp_port} }}
queue_run_delay = 1s
minimal_backoff_time = 2s
maximal_backoff_time = 2s
"""
MASTER_CF = f"""\
pickup    unix n - y 60 1 pickup
tlsmgr    unix - - y 1000? 1 tlsmgr
impatient unix - - y - - lmtp -o lmtp_data_done_timeout={LMTP_TIMEOUT}s
"""


class Site:
    """Postfix gives up on a delivery to the mailbox `impatient` after LMTP_TIMEOUT, and retries.

    `released` takes the released commit's plugin and Postfix snippet.
    """

    def __init__(self, folder, start_daemon, rules, *, version, impatient, released):
        # First, or another program has all that time to take one of our ports.
        modules_with_plugin(version, True) if released else modules_with_plugin(version)
        self.postfix = Postfix(folder / "postfix")
        self.daemon = start_daemon(DAEMON_SETTINGS + self.postfix.daemon_settings + rules)
        self.dovecot = Dovecot(
            folder / "dovecot",
            self.daemon.socket,
            version=version,
            config='log_timestamp = "%s "\n',
            auth_socket=self.postfix.auth_socket,
            released=released,
        )
        self.filter = ContentFilter()
        self.down = None
        self._log_at_start = 0
        main_cf = MAIN_CF.format(impatient=impatient, dovecot=self.dovecot)
        if released:
            snippet = (released_tree() / "conf/postfix/main.cf").read_text()
            main_cf += snippet.replace("inet:127.0.0.1:10040", "unix:private/throttled")
        self.postfix.configure(main_cf, self.dovecot)
        master = self.postfix.config_dir / "master.cf"
        master.write_text(master.read_text() + MASTER_CF)
        way_back = [] if released else ["throttled_policy="]
        self.filter.attach(self.postfix, "content_filter", *way_back)

    @contextlib.contextmanager
    def running(self):
        with self.dovecot, self.filter.running():
            try:
                self.postfix.start()
                (self.postfix.queue / "public").chmod(0o711)  # for postqueue -f
                yield self
            finally:
                self.postfix.stop()
                print(self.postfix.log, self.dovecot.log, self.daemon.log, sep="\n")

    def kill_daemon(self):
        self.down = Span(time.time(), math.inf)
        self.daemon.kill()

    def restart_daemon(self):
        self._log_at_start = len(self.daemon.log)
        self.daemon.start()
        self.down = Span(self.down.start, time.time())

    def outages(self, worker):
        """When the daemon could not limit Postfix (None), or the workers that match a pattern.

        A worker also goes on by itself if a busy machine delays the daemon's answer, and says so.
        """
        if worker is None:
            return [self.down] if self.down else []
        spans = [Span(self.down.start, self.down.end + WORKER_RETRY)] if self.down else []
        for second in re.findall(rf"^(\d+) {worker}.*going on unthrottled", self.dovecot.log, re.M):
            if not (self.down and self.down.start - 1 < int(second) < self.down.end):
                spans.append(Span(int(second) - LOG_LAG, int(second) + 1 + WORKER_RETRY))
        return spans

    @property
    def daemon_log(self):
        """Since its last start."""
        return self.daemon.log[self._log_at_start :]

    def has_emptied_its_queue(self):
        """Postfix puts off a retry that comes too soon for a minute. A flush undoes that."""
        self.postfix.run("postqueue", "-f")
        time.sleep(0.5)
        return not self.postfix.queued()

    def stored(self, user):
        return len(list(self.dovecot.folder.glob(f"mail/{user}/Maildir/[cn][ue][rw]/*")))

    def mailboxes(self):
        return {
            name: self.dovecot.messages(name) for name in os.listdir(self.dovecot.folder / "mail")
        }
