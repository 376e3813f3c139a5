"""What the plugin tells the daemon, and what it keeps to itself."""

import pytest

from tests.dovecot.clients import ANN, BOB, Imap, Lmtp, Pop3, message
from tests.dovecot.scripted_daemon import rules, watch
from tests.servers.process import wait_until


def test_hello_describes_the_worker(scripted, start_dovecot, connect, version):
    dovecot = start_dovecot(scripted.socket)
    for kind in (Imap, Pop3, Lmtp):
        connect(kind, dovecot)
    wait_until(lambda: len(scripted.hellos) == 3, "three workers")
    for (_, protocol, info), service in zip(scripted.hellos, ["imap", "pop3", "lmtp"], strict=True):
        assert protocol == 1
        assert info.pop("dovecot_version").startswith(version)
        assert info == {"client": "dovecot", "service": service, "client_limit": "1"}


def test_only_matching_commands_and_asked_fields_leave(scripted, start_dovecot, connect):
    scripted.watch(
        watch("imap_command_finished", ["user", "absent"], ["like", "cmd_name", ["uid ", ""]]),
        watch("imap_*_finished", ["user", "remote_ip", "cmd_name"], ["like", "user", [BOB]]),
        watch("other", ["cmd_args"]),
    )
    imap = connect(Imap, start_dovecot(scripted.socket))
    imap.append()
    imap.pipeline("SELECT INBOX", "NOOP", "FETCH 1 FLAGS", "uid fetch 1 FLAGS", "NOOP")
    event = {"user": ANN, "remote_ip": "127.0.0.1", "cmd_name": "UID FETCH"}
    assert scripted.reports == [["report", 1, {"event": "imap_command_finished", **event}, False]]


@pytest.mark.parametrize(
    "when", [["not", ["regex", "user", "x"]], ["like", "user", [7]], {"later": 1}], ids=str
)
def test_a_condition_of_a_later_release_reports_the_event(scripted, start_dovecot, connect, when):
    scripted.watch(watch("imap_command_finished", when=when))
    connect(Imap, start_dovecot(scripted.socket)).ok("NOOP")
    assert len(scripted.events) == 1


def test_a_command_that_did_not_match_once_can_match_later(scripted, start_dovecot, connect):
    when = ["and", ["not", ["like", "cmd_args", ["inbox"]]], ["like", "cmd_name", ["select"]]]
    scripted.watch(watch("imap_command_finished", ["cmd_args"], when))
    imap = connect(Imap, start_dovecot(scripted.socket))
    imap.pipeline("SELECT INBOX", "NOOP", "SELECT Other", "SELECT INBOX")
    assert [event["cmd_args"] for event in scripted.events] == ["Other"]

    scripted.peers[0].sendall(rules(watch("imap_command_finished")))
    wait_until(lambda: imap.ok("NOOP") and len(scripted.events) > 1, "the new rules")


def test_all_fields_of_a_command(scripted, start_dovecot, connect):
    scripted.watch(watch("imap_command_finished", ["*"]))
    connect(Imap, start_dovecot(scripted.socket)).command("SELECT nowhere")
    [event] = scripted.events
    assert {"imap", "service:imap", "debug"} <= set(event["category"])
    assert event["source_location"].startswith("imap-client.c:")
    assert event["duration"] > 0
    assert event["cmd_args"] == "nowhere"
    assert event["tagged_reply_state"] == "NO"
    assert "imap:cmd_select" in event["reason_code"]
    assert event["net_in_bytes"] == pytest.approx(len("a SELECT nowhere\r\n"), abs=2)


def test_a_long_field_is_cut(scripted, start_dovecot, connect):
    scripted.watch(watch("imap_command_finished", ["*"]))
    connect(Imap, start_dovecot(scripted.socket)).ok(f'LIST "" {"x" * 60_000}')
    assert len(scripted.events[0]["cmd_args"]) == 4096


def test_each_command_is_reported_once_whatever_its_outcome(scripted, start_dovecot, connect):
    scripted.watch(watch("*_command_finished", ["cmd_name", "tagged_reply_state"]))
    imap = connect(Imap, start_dovecot(scripted.socket))
    for command in ("SELECT INBOX", "NOOP", "FETCH", "SING", "DELETE nowhere", "LOGOUT"):
        imap.command(command)
    with pytest.raises(EOFError):
        imap.line()
    assert [(event["cmd_name"], event["tagged_reply_state"]) for event in scripted.events] == [
        ("SELECT", "OK"),
        ("NOOP", "OK"),
        ("FETCH", "BAD"),
        ("unknown", "BAD"),
        ("DELETE", "NO"),
        ("LOGOUT", "OK"),
    ]


def test_pop3_commands(scripted, start_dovecot, connect):
    scripted.watch(watch("pop3_*", ["cmd_name", "user", "remote_ip"]))
    dovecot = start_dovecot(scripted.socket)
    connect(Lmtp, dovecot).deliver(ANN)
    pop3 = connect(Pop3, dovecot)
    for command in ("stat", "RETR 1", "SING", "DELE 1", "QUIT"):
        pop3.command(command)
    common = {"event": "pop3_command_finished", "user": ANN, "remote_ip": "127.0.0.1"}
    assert scripted.wait_for_events(5) == [
        {**common, "cmd_name": name} for name in ("STAT", "RETR", "unknown", "DELE", "QUIT")
    ]


@pytest.mark.parametrize("chunks", [0, 1, 3])
def test_an_lmtp_message_is_one_data_command(scripted, start_dovecot, connect, chunks):
    scripted.watch(watch("*_command_finished", ["cmd_name", "remote_ip", "user", "net_in_bytes"]))
    body = message(300_000)
    connect(Lmtp, start_dovecot(scripted.socket)).deliver(ANN, BOB, body=body, chunks=chunks)
    names = [event["cmd_name"] for event in scripted.events]
    assert names == ["LHLO", "MAIL", "RCPT", "RCPT", "DATA"]
    assert scripted.events[-1] == {
        "event": "lmtp_command_finished",
        "cmd_name": "DATA",
        "remote_ip": "127.0.0.1",
        "net_in_bytes": pytest.approx(len(body), abs=60),
    }


def test_dovecots_own_name_for_lmtp_commands_works_too(scripted, start_dovecot, connect):
    scripted.watch(watch("smtp_server_command_finished", ["cmd_name"]))
    connect(Lmtp, start_dovecot(scripted.socket)).deliver(ANN, chunks=2)
    names = [event["cmd_name"] for event in scripted.events]
    assert names == ["LHLO", "MAIL", "RCPT", "BDAT", "BDAT"]


def test_watching_every_event_harms_no_service(scripted, start_dovecot, connect):
    scripted.watch(watch("*", ["*"]))
    dovecot = start_dovecot(scripted.socket)
    connect(Lmtp, dovecot).deliver(ANN, BOB)
    imap = connect(Imap, dovecot)
    imap.ok("SELECT INBOX")
    assert imap.ok("FETCH 1 BODY[]").bodies[0].endswith(message())
    assert connect(Pop3, dovecot, BOB).command("RETR 1").bodies[0].endswith(message())
    names = {event["event"] for event in scripted.events}
    assert {"mail_delivery_finished", "mail_opened", "imap_command_finished"} <= names
    assert "Error" not in dovecot.log
