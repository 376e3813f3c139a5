"""Blocks for an address, the submission service, dovecot-lda, and settings that a wait upsets."""

import pytest

from tests.doctor.report import throttle
from tests.doctor.test_dovecot import IMAP, LMTP, counted_in_real_sessions
from tests.doctor.test_postfix import edit_master
from tests.servers.dovecot import DAEMON_SETTINGS

OFF = {"2.3": "mail_plugins =", "2.4": "mail_plugins {\nthrottle = no\n}"}
ON = {"2.3": "mail_plugins = throttle", "2.4": "mail_plugins {\nthrottle = yes\n}"}
ANOTHER = {"2.3": "mail_plugins = $mail_plugins notify", "2.4": "mail_plugins {\nnotify = yes\n}"}
DELIVERIES = throttle("deliveries", "mail_delivery_finished")
LDA = "dovecot unix - n n - - pipe user=nobody:{} argv=/usr/lib/dovecot/dovecot-lda -d $recipient\n"


@pytest.mark.parametrize(
    ("outside", "inside", "counted"),
    [(ON, OFF, set()), (OFF, ON, {"reading"})],
    ids=["off in the block", "on only in the block"],
)
def test_a_local_block(start_daemon, make_dovecot, examine, version, outside, inside, counted):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    block = f"local 127.0.0.1 {{\nprotocol imap {{\n{inside[version]}\n}}\n}}\n"
    dovecot = make_dovecot(daemon.socket, f"{outside[version]}\n{block}")
    assert counted_in_real_sessions(daemon, dovecot) == counted
    report = examine(daemon, dovecot)
    assert report.problems("dovecot") == {"mail_plugins": "warning"}
    without = "imap at other addresses" if counted else "imap in `local 127.0.0.1 { }`"
    assert f"not in mail_plugins for {without}" in report.text("mail_plugins")


def test_blocks_that_add_other_plugins_keep_ours(start_daemon, make_dovecot, examine, version):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    block = f"protocol imap {{\n{ANOTHER[version]}\n}}\n"
    # 2.3 takes only one of the two.
    config = {"2.3": "", "2.4": block}[version] + f"local 127.0.0.0/8 {{\n{block}}}\n"
    dovecot = make_dovecot(daemon.socket, config)
    assert counted_in_real_sessions(daemon, dovecot) == {"reading"}
    assert examine(daemon, dovecot).problems() == {}


def test_another_socket_in_a_local_block(start_daemon, make_dovecot, examine, version):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    path = "throttle_socket_path = /nowhere"
    setting = f"plugin {{\n{path}\n}}" if version == "2.3" else path
    dovecot = make_dovecot(daemon.socket, f"local 127.0.0.1 {{\n{setting}\n}}\n")
    assert counted_in_real_sessions(daemon, dovecot) == set()
    report = examine(daemon, dovecot)
    assert report.problems("dovecot") == {"throttle_socket_path": "error"}
    assert "imap in `local 127.0.0.1 { }`" in report.text("throttle_socket_path")


def test_submission(start_daemon, make_dovecot, examine, version):
    sending = throttle("sending", "postfix_rcpt")
    daemon = start_daemon(DAEMON_SETTINGS + sending)
    served = "protocols = imap submission\n"
    dovecot = make_dovecot(daemon.socket, f"{served}protocol submission {{\n{OFF[version]}\n}}\n")
    assert examine(daemon, dovecot).problems("dovecot") == {"submission": "warning"}
    daemon.reload(DAEMON_SETTINGS + sending + throttle("submitting", "submission_command_finished"))
    report = examine(daemon, dovecot)
    assert report.problems("dovecot") == {"mail_plugins": "error"}
    assert "not in mail_plugins for submission" in report.text("mail_plugins")


@pytest.mark.parametrize("version", ["2.3"], indirect=True)
@pytest.mark.parametrize(
    ("rule", "group", "config", "said"),
    [
        (DELIVERIES, "mail", "", None),
        (DELIVERIES, "news", "", "give the socket the group news"),
        (DELIVERIES, "mail", "protocol lda {\nmail_plugins =\n}\n", "not in mail_plugins for lda"),
        (LMTP, "mail", "", "count event=mail_delivery_finished"),
    ],
    ids=["in order", "another group", "no plugin", "a rule for LMTP"],
)
def test_lda(start_daemon, make_dovecot, postfix, doctor, rule, group, config, said):
    daemon = start_daemon(DAEMON_SETTINGS + rule)
    edit_master(postfix.configure(), "\ncleanup", f"\n{LDA.format(group)}cleanup")
    dovecot = make_dovecot(daemon.socket, f"protocols = imap\n{config}")
    report = doctor(daemon, dovecot=dovecot, postfix=postfix)
    assert report.problems() == ({"lda": "warning"} if said else {})
    assert (said or "where the plugin is enabled") in report.text("lda")
    assert "in the service dovecot" in report.text("lda")


def test_locks_matter_only_to_the_rules_that_meet_them(
    start_daemon, make_dovecot, examine, version
):
    daemon = start_daemon(DAEMON_SETTINGS + IMAP)
    mbox = {"2.3": "mail_location = mbox:~/mail", "2.4": "mail_driver = mbox"}[version]
    dovecot = make_dovecot(daemon.socket, f"{mbox}\npop3_lock_session = yes\n")
    assert examine(daemon, dovecot).problems() == {}
    daemon.reload(
        DAEMON_SETTINGS + throttle("bytes", "pop3_command_finished", 'cost = "net_out_bytes"')
    )
    assert examine(daemon, dovecot).problems() == {
        "mbox": "warning",
        "pop3_lock_session": "warning",
    }


@pytest.mark.parametrize("version", ["2.3"], indirect=True)
def test_a_byte_limit_that_waits_for_the_result(start_daemon, make_dovecot, examine):
    event, cost = "imap_command_finished", 'cost = "net_out_bytes"'
    rules = throttle("all", event, cost) + throttle(
        "late", f"{event} AND tagged_reply_state=OK", cost
    )
    daemon = start_daemon(DAEMON_SETTINGS + rules)
    report = examine(daemon, make_dovecot(daemon.socket))
    assert report.problems() == {"long_transfers": "warning"}
    assert "read by the throttle late," in report.text("long_transfers")
