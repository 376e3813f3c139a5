"""`throttlectl setup postfix --sendmail`, held against real mail from sendmail."""

import re

import pytest

from tests.sendmail.rules import throttle, to
from tests.servers.local_mail import LocalPostfix, opendkim, write_config
from tests.servers.process import wait_until
from tests.setup.postfix_site import PostfixSite

KEEP = "defer_transports = discard\n"
CHECKS = "regexp:$config_directory/checks"
DKIM = "smtpd_milters = unix:private/dkim\nnon_smtpd_milters = $smtpd_milters\n"
OWN_CLEANUP = f"""pickup unix n - y 60 1 pickup
  -o cleanup_service_name=own
own unix n - y - 0 cleanup -o header_checks={CHECKS}
  -o {{ non_smtpd_milters = unix:private/dkim }}
"""
SWITCHED_OFF = "pickup unix n - y 60 1 pickup -o receive_override_options=no_milters\n"
MESSAGE = """From: a@example.org
X-Mailer: PHP
MIME-Version: 1.0
Content-Type: message/rfc822

X-Mailer: old
Subject: attached

X-Mailer: in the body
"""


class LocalSite(PostfixSite, LocalPostfix):
    def shape(self, *arguments, checks="/^X-Mailer:/ IGNORE\n"):
        write_config(self.folder / "default.cf", f"alternate_config_directories={self.config_dir}")
        (self.config_dir / "checks").write_text(checks)
        return super().shape(*arguments)

    def as_queued(self):
        """What becomes of a message, less what differs from one to the next."""
        queue_id = self.sendmail("www-data", *to(1), text=MESSAGE)
        self.headers(queue_id)
        text = self.run("postcat", "-hbq", queue_id)
        return re.findall(r"(?m)^[\w-]+:(?: old| in the body)?", text), text


@pytest.fixture
def site(folder):
    server = LocalSite(folder / "postfix")
    yield server
    server.stop()


@pytest.fixture
def daemon(start_daemon, site):
    return start_daemon(site.daemon_settings + throttle(9, "tag"))


@pytest.mark.parametrize(
    ("shape", "main_cf", "master_cf", "checks", "is_signed"),
    [
        ("debian", "", "", "", False),
        ("debian", f"{DKIM}header_checks = {CHECKS}\n", "", "/^(X-Mailer|Received):/ IGNORE", True),
        ("debian", "", OWN_CLEANUP, "/^X-Mailer:/ IGNORE", True),
        ("debian", DKIM, SWITCHED_OFF, "", False),
        ("docker-mailserver", f"body_checks = {CHECKS}\n", "", "/^X-Mailer:/ IGNORE", False),
    ],
    ids=["stock", "a signer and checks", "its own cleanup", "no milters", "no checks"],
)
def test_the_account_is_counted_and_the_message_stays_as_it_was(
    site, daemon, set_up_postfix, doctor, shape, main_cf, master_cf, checks, is_signed
):
    original = site.shape(shape, KEEP + main_cf, master_cf, checks=checks).files()
    with opendkim(site) as verify:
        before, _ = site.start().as_queued()
        old_pickup = site.processes("pickup")
        output = set_up_postfix(daemon, "--sendmail")
        wait_until(lambda: not old_pickup & site.processes("pickup"), "the reload")
        after, text = site.as_queued()
        assert verify(text) == is_signed
    assert after == before
    assert daemon.counts() == {("out", "www-data", 0): 1}
    assert "warning" not in output
    assert "overriding" not in site.log

    changed = site.files()
    for options in ((), ("--sendmail",)):
        assert "Nothing to change" in set_up_postfix(daemon, *options)
    assert site.files() == changed
    set_up_postfix(daemon, "--undo")
    assert site.files() == original
    assert not (site.config_dir / "throttled_uid.regexp").exists()


def test_undo_can_take_out_just_this_part(site, daemon, set_up_postfix, unchecked):
    site.shape("iredmail")
    set_up_postfix(daemon)
    hooked = site.files()
    set_up_postfix(daemon, "--sendmail")
    assert b"throttled-cleanup" in site.files()["master.cf"]
    set_up_postfix(daemon, "--sendmail", "--undo")
    assert site.files() == hooked


@pytest.mark.parametrize(
    ("main_cf", "doubt"),
    [
        (f"header_checks = {CHECKS}\n", "act on Postfix's own Received header"),
        ("smtpd_milters = $non_smtpd_milters\n", "smtpd_milters is made from"),
        ("body_checks = $header_checks\n", "body_checks is made from"),
    ],
)
def test_in_doubt_it_prints_the_lines(site, daemon, set_up_postfix, main_cf, doubt):
    original = site.shape("debian", main_cf, checks=r"/from userid 33\)/ HOLD").files()
    output = set_up_postfix(daemon, "--sendmail", status=1)
    assert doubt in output
    assert "throttled_milter = { unix:private/throttled-sendmail," in output
    assert site.files() == original


def test_a_host_that_takes_no_mail_by_smtp(site, start_daemon, set_up_postfix, unchecked):
    daemon = start_daemon(site.daemon_settings + throttle(9, "defer", "postfix_rcpt"))
    master = site.shape("iredmail").files()["master.cf"]
    site.write("master.cf", master.replace(b" smtpd\n", b" postscreen\n"))
    assert "add --sendmail" in set_up_postfix(daemon, status=1)
    assert "+non_smtpd_milters" in set_up_postfix(daemon, "--sendmail")
