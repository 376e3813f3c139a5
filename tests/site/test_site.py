"""A site under real clients and tight limits, whose daemon is killed and restarted on the way.

Every accepted message must be in its mailbox once, none may bounce, and no path may beat its limit.

To see the test fail, set THROTTLED_SITE_RELEASED=1. It then runs the released plugin and snippet.
"""

import contextlib
import os
import re
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from tests.servers.process import wait_until
from tests.site.ledger import Ledger, Limit, Round, apart_from, worst_excess
from tests.site.programs import PATIENT, curl, fetched, fetchmail, mbsync, swaks
from tests.site.servers import WORKER_RETRY, Site

KB = 1024
BATCH = 8
LONG_TEXT = ("x" * 62 + "\r\n") * (12 * KB)
# Each limit has an account of its own, named for what it does.
SENDER, READER, NEWS, SUBSCRIBER, SYNCER, DOWNLOADER = (
    f"{name}@example.org"
    for name in ("sender", "reader", "news", "subscriber", "syncer", "downloader")
)
RATIONED, HASTY, FLOODED, MIGRATOR, BLOCKED = (
    f"{name}@example.org" for name in ("rationed", "hasty", "flooded", "migrator", "blocked")
)
STRANGER = "stranger@example.net"
DAY = 'expire = "1d", align = "first-use"'
RULES = f"""
[throttle.smtp]
filter = "event=postfix_message AND sender={SENDER}"
selector = "from"
action = "defer"
buckets = [{{ rate = "1 / 4s", burst = 2 }}]

[throttle.lmtp]
filter = "event=mail_delivery_finished AND user={SUBSCRIBER}"
buckets = [{{ rate = "2 / 1s" }}]

[throttle.retrieve]
filter = "event=pop3_command_finished AND cmd_name=RETR AND (user={SUBSCRIBER} OR user={BLOCKED})"
buckets = [{{ rate = "2 / 1s" }}]

[throttle.append]
filter = "event=imap_command_finished AND cmd_name=APPEND AND user={SYNCER}"
buckets = [{{ rate = "2 / 1s" }}]

[throttle.download]
filter = "(event=imap_command_finished OR event=pop3_command_finished) AND user={DOWNLOADER}"
cost = "net_out_bytes"
buckets = [{{ rate = "{200 * KB} / 1s" }}]

[throttle.ration]
filter = "event=postfix_message AND sender={RATIONED}"
selector = "from"
action = "reject"
buckets = [{{ max_count = 3, {DAY} }}]

[throttle.incoming]
filter = 'event=postfix_rcpt AND sender={STRANGER}'
type = "global"
action = "defer"
buckets = [{{ max_count = 3, {DAY} }}]

# These three wait for longer than their clients do.
[throttle.hasty]
filter = "event=postfix_rcpt AND user={HASTY}"
delay_step = "60s"
buckets = [{{ max_count = 1, {DAY} }}]

[throttle.flooded]
filter = "event=mail_delivery_finished AND user={FLOODED}"
delay_step = "60s"
buckets = [{{ max_count = 1, {DAY} }}]

[throttle.migration]
filter = "event=imap_command_finished AND cmd_name=APPEND AND user={MIGRATOR}"
delay_step = "14s"
max_delay = "14s"
buckets = [{{ max_count = 4, {DAY} }}]
"""
MBSYNC_TIMEOUT = 12


class Path(NamedTuple):
    limit: Limit
    worker: str | None  # how the log names the Dovecot workers that enforce it


# By the name of their throttles.
STEADY_PATHS = {
    "smtp": Path(Limit(2, 1 / 4), None),
    "lmtp": Path(Limit(2, 2), "lmtp"),
    "retrieve": Path(Limit(2, 2), rf"pop3\({SUBSCRIBER}"),
    "append": Path(Limit(2, 2), rf"imap\({SYNCER}"),
    # An instalment, of a quarter of a second, is sent before it is waited for.
    "download": Path(Limit((200 + 50) * KB, 200 * KB), rf"\w+\({DOWNLOADER}"),
}
PATHS = {**STEADY_PATHS, "block": Path(Limit(0, 0), rf"pop3\({BLOCKED}")}


class Users:
    """All that people do at the site. It notes each message, each round and each surprise."""

    def __init__(self, site, folder):
        self.site = site
        self.folder = folder
        self.ledger = Ledger()
        self.rounds = defaultdict(list)
        self.surprises = []
        self._stopping = threading.Event()
        self._loops = []

    def expect(self, what, got, wanted):
        """Goes on, so that one run shows all faults."""
        if got != wanted:
            self.surprises.append(f"{what}: {got}, not {wanted}")

    def note(self, path, started, amount):
        self.rounds[path].append(Round(started, time.time(), amount))

    def swaks(self, sender, recipient=READER, subject=None, **options):
        subject = subject or self.ledger.new_subject()
        result = swaks(self.site.postfix, sender, [recipient], subject, **options)
        if result == "accepted":
            self.ledger.accepted[subject] = recipient
        return result

    def post(self, recipient, text="text\r\n"):
        """From a sender without a limit, and faster than swaks can."""
        subject = self.ledger.new_subject()
        with self.site.postfix.connect() as session:
            session.sendmail(NEWS, recipient, f"Subject: {subject}\r\n\r\n{text}")
        self.ledger.accepted[subject] = recipient

    def mbsync(self, user, count, **options):
        """Runs it again for as long as it gives up."""
        subjects = [self.ledger.new_subject() for _ in range(count)]
        for _ in range(3):
            if mbsync(self.site.dovecot, user, self.folder / user, subjects, **options):
                break
            self.surprises.append(f"mbsync timed out for {user}")
            self.ledger.accepted.update(dict.fromkeys(subjects, user))
            subjects = []
        self.ledger.accepted.update(dict.fromkeys(subjects, user))

    def wait_for_mail(self, user, count):
        self.wait(lambda: self.site.stored(user) >= count, f"{count} messages for {user}")

    def wait(self, condition, what):
        def check():
            for loop in self._loops:
                if loop.done():
                    loop.result()
            return condition()

        wait_until(check, what, PATIENT)

    @contextlib.contextmanager
    def busy(self):
        """Keeps each of STEADY_PATHS under more traffic than it may carry."""
        jobs = [self._send, self._send, self._send, self._subscribe, self._sync, self._download]
        with ThreadPoolExecutor(len(jobs)) as pool:
            self._loops = [pool.submit(self._repeat, job) for job in jobs]
            try:
                yield
            finally:
                self._stopping.set()
        for loop in self._loops:
            loop.result()

    def _repeat(self, job):
        while not self._stopping.wait(0.3):
            job()

    def _send(self):
        subject = self.ledger.new_subject()
        while True:
            started = time.time()
            result = self.swaks(SENDER, subject=subject)
            self.note("smtp", started, result == "accepted")
            assert result in ("accepted", "450")
            if result == "accepted" or self._stopping.wait(2):
                return

    def _subscribe(self):
        started = time.time()
        with ThreadPoolExecutor(BATCH) as pool:
            list(pool.map(self.post, [SUBSCRIBER] * BATCH))
        wait_until(lambda: self.site.stored(SUBSCRIBER) >= BATCH, "the newsletter", PATIENT)
        self.note("lmtp", started, BATCH)
        started = time.time()
        count = fetchmail(self.site.dovecot, SUBSCRIBER, self.folder / SUBSCRIBER)
        self.note("retrieve", started, count)

    def _sync(self):
        started = time.time()
        self.mbsync(SYNCER, BATCH)
        self.note("append", started, BATCH)

    def _download(self):
        """It gives up on one protocol, and tries the other."""
        protocols = ("imap", "pop3") if len(self.rounds["download"]) % 4 else ("pop3", "imap")
        for protocol, timeout in zip(protocols, (1, PATIENT), strict=True):
            started = time.time()
            text = curl(self.site.dovecot, DOWNLOADER, protocol, timeout)
            self.note("download", started, len(text))
        assert text.endswith(LONG_TEXT.encode())

    def wait_for_each_path(self, since, *, limited):
        """Until each has carried something. If `limited`, in a round that no outage excuses."""

        def has_carried(name):
            outages = self.site.outages(PATHS[name].worker) if limited else []
            return any(
                r.amount and r.start > since and apart_from(outages, r.start, r.end)
                for r in self.rounds[name]
            )

        for name in STEADY_PATHS:
            self.wait(lambda name=name: has_carried(name), f"traffic on the path {name}")

    def wait_for_each_limit_to_bite(self, since):
        self.wait_for_each_path(since, limited=True)
        for name in STEADY_PATHS:
            pattern = rf"throttle={name}\b"
            self.wait(lambda p=pattern: re.search(p, self.site.daemon_log), f"{name} to bite")

    def flood_until_postfix_gives_up(self):
        """Then one message for FLOODED is in the queue, and is tried again and again."""

        def timeouts():
            return self.site.postfix.log.count("timed out while sending end of data")

        before = timeouts()
        for _ in range(5):
            count = self.site.stored(FLOODED)
            self.post(FLOODED)
            self.wait(lambda n=count: timeouts() > before or self.site.stored(FLOODED) > n, "LMTP")
            if timeouts() > before:
                return
        self.surprises.append(f"no delivery to {FLOODED} waited before it was stored")

    def faults(self):
        mailboxes = self.site.mailboxes()
        for user in (SUBSCRIBER, BLOCKED):
            mailboxes[user] += fetched(self.folder / user)
        excesses = {
            name: worst_excess(path.limit, self.rounds[name], self.site.outages(path.worker))
            for name, path in PATHS.items()
        }
        return [
            *self.ledger.faults(mailboxes),
            *re.findall(r"to=<.*status=bounced.*", self.site.postfix.log),
            *(f"{name} beat its limit: {words}" for name, words in excesses.items() if words),
            *re.findall(r".*(?:Panic|Fatal|killed with signal).*", self.site.dovecot.log),
            *self.surprises,
        ]


def before_the_kill(site, users):
    results = [users.swaks(RATIONED) for _ in range(4)]
    users.expect("a ration of 3", results, ["accepted"] * 3 + ["554"])

    made_up = [f"unknown{number}@example.org" for number in range(5)]
    users.expect(
        "made-up addresses", swaks(site.postfix, STRANGER, made_up, "", login=False), "550"
    )
    users.expect("real mail after them", users.swaks(STRANGER, login=False), "accepted")

    subject = users.ledger.new_subject()
    results = [users.swaks(HASTY), users.swaks(HASTY, subject=subject, timeout=2)]
    site.daemon.ctl("reset", HASTY)
    results.append(users.swaks(HASTY, subject=subject))
    users.expect("a sender that retries", results, ["accepted", "timed out", "accepted"])

    site.daemon.ctl("block", BLOCKED, "--for", "1h")


def after_the_restart(site, users):
    users.expect("the ration after the restart", users.swaks(RATIONED), "554")

    started = time.time()
    users.note(
        "block", started, fetchmail(site.dovecot, BLOCKED, users.folder / "x", keep=True, timeout=3)
    )
    site.daemon.ctl("lift", BLOCKED)
    users.expect("after the block", fetchmail(site.dovecot, BLOCKED, users.folder / BLOCKED), 2)


def test_a_site_keeps_its_mail_and_its_limits(folder, start_daemon, version):
    released = bool(os.environ.get("THROTTLED_SITE_RELEASED"))
    site = Site(folder, start_daemon, RULES, version=version, impatient=FLOODED, released=released)
    users = Users(site, folder / "users")
    with site.running(), ThreadPoolExecutor() as meanwhile:
        users.post(DOWNLOADER, LONG_TEXT)
        users.post(BLOCKED)
        users.post(BLOCKED)
        users.wait_for_mail(DOWNLOADER, 1)
        users.wait_for_mail(BLOCKED, 2)
        with users.busy():
            flood = meanwhile.submit(users.flood_until_postfix_gives_up)
            before_the_kill(site, users)
            users.wait_for_each_limit_to_bite(since=0)
            flood.result()

            # The daemon dies while Postfix retries a delivery, and mbsync is in a long wait.
            migration = meanwhile.submit(users.mbsync, MIGRATOR, 5, timeout=MBSYNC_TIMEOUT)
            users.wait_for_mail(MIGRATOR, 5)
            site.kill_daemon()
            users.expect("the ration while down", users.swaks(RATIONED), "accepted")
            users.wait_for_each_path(site.down.start, limited=False)
            site.restart_daemon()

            users.wait(lambda: time.time() > site.down.end + WORKER_RETRY, "every worker's retry")
            after_the_restart(site, users)
            users.wait_for_each_limit_to_bite(since=site.down.end)
            migration.result()
            site.daemon.ctl("exempt", FLOODED, "--for", "1h")
        users.wait(site.has_emptied_its_queue, "an empty queue")
    faults = users.faults()
    assert not faults, "\n".join(faults)
    assert len(site.filter.answers) >= site.postfix.log.count("status=sent (250 2.0.0 <") > BATCH
