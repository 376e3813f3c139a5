"""Real SMTP sessions with Debian's Exim."""

import contextlib
import signal
import smtplib
import time

import pytest

from tests.postfix.test_smtp import ANN, BOB, codes, people, rule, submit
from tests.servers.exim import Exim
from tests.servers.process import free_port, wait_until


@pytest.fixture
def start_exim(folder, start_daemon):
    """Starts a daemon with these rules, and an Exim that asks it."""
    with contextlib.ExitStack() as running:

        def start(rules, on_unix_socket=False, **options):
            if on_unix_socket:
                address = folder / "policy"
                listen = f'listen = ["unix:{address}"]\nsocket_group = "nogroup"'
            else:
                address = f"inet:127.0.0.1:{free_port()}"
                listen = f'listen = ["{address}"]'
            daemon = start_daemon(f"[postfix]\n{listen}\n{rules}")
            exim = Exim(folder / "exim", address, **options)
            running.callback(check_logs, exim)
            running.callback(exim.stop)
            return exim.start(), daemon

        yield start


def check_logs(exim):
    assert exim.panics == ""
    assert "failed to expand" not in exim.log


def send(exim, times=1, user=ANN, **options):
    with exim.connect(user) as session:
        return [submit(session, **options) for _ in range(times)]


def counts(daemon):
    return {(name, key): count for (name, key, _), count in daemon.counts().items() if count}


def message_id(reply):
    assert reply.startswith("250 OK id="), reply
    return reply.partition("=")[2]


def tags(exim, reply):
    """The symbols in each X-Throttle header."""
    headers = [line for line in exim.headers(message_id(reply)) if line.startswith("X-Throttle:")]
    return [sorted(word.split("=")[0] for word in line.split()[1:]) for line in headers]


def test_each_action(start_exim):
    actions = ("delay", "defer", "reject", "hold", "tag", "queue")
    rules = (rule(a, f"postfix_message AND user={a}", 1, a, 'delay_step = "1s"') for a in actions)
    exim, daemon = start_exim("".join(rules))
    first = [send(exim, user=action, body="first")[0] for action in actions]
    assert [tags(exim, reply) for reply in first] == [[]] * len(actions)

    started = time.monotonic()
    assert codes(send(exim, user="delay", body="delayed")) == [250]
    assert time.monotonic() - started >= 1
    assert send(exim, user="defer")[0].startswith("450 4.7.1 Rate limit of 1 per 1h exceeded")
    assert send(exim, user="reject") == ["554 5.7.1 Rate limit of 1 per 1h exceeded (reject)"]
    assert tags(exim, send(exim, user="tag", body="tagged")[0]) == [["tag"]]
    assert codes(send(exim, user="queue")) == [450]
    assert daemon.json("status")["held"]["queued"] == 0

    held = message_id(send(exim, user="hold", body="held")[0])
    assert f"{held} throttled: frozen: Rate limit of 1 per 1h exceeded (hold)" in exim.log
    bodies = sorted(text.split()[-1] for text in exim.deliver())
    assert bodies == ["delayed", *["first"] * len(actions), "tagged"]
    assert exim.queued() == {held: True}
    exim.run("-Mt", held)
    assert "held" in [text.split()[-1] for text in exim.deliver()]


@pytest.mark.parametrize("on_unix_socket", [False, True], ids=["inet", "unix"])
def test_a_message_counts_once_across_its_questions(start_exim, on_unix_socket):
    exim, daemon = start_exim(
        rule("messages", "postfix_message", 2)
        + rule("recipients", "postfix_rcpt", 100)
        + rule("at_data", "postfix_data", 100, extra='cost = "recipient_count"')
        + rule("volume", "postfix_end_of_message", '"1MB"', extra='cost = "size"'),
        on_unix_socket,
    )
    assert codes(send(exim, 3, recipients=people(5), body="x" * 900)) == [250, 250, 450]
    found = counts(daemon)
    assert 1800 < found.pop(("volume", ANN)) < 3000
    assert found == {("messages", ANN): 2, ("recipients", ANN): 10, ("at_data", ANN): 10}


def test_sessions_that_interleave_keep_their_messages_apart(start_exim):
    exim, daemon = start_exim(rule("messages", "postfix_message", 100))
    with exim.connect(ANN) as one, exim.connect(ANN) as other:
        assert codes([submit(one), submit(other)]) == [250, 250]
        assert [session.mail(ANN)[0] for session in (one, other)] == [250, 250]
        for recipient in people(3):
            assert [session.rcpt(recipient)[0] for session in (one, other)] == [250, 250]
        assert [session.data("Subject: x\n\nx")[0] for session in (one, other)] == [250, 250]
    assert counts(daemon) == {("messages", ANN): 4}


def test_one_recipient_given_again_and_again_is_not_free_for_ever(start_exim):
    exim, daemon = start_exim(rule("recipients", "postfix_rcpt", 100))
    assert codes(send(exim, recipients=["cy@example.net"] * 10)) == [250]
    assert counts(daemon) == {("recipients", ANN): 7}


def test_bdat_gets_round_no_limit(start_exim):
    exim, _ = start_exim(rule("at_data", "postfix_data", 1))
    replies = []
    with exim.connect(ANN) as session:
        for _ in range(2):
            session.mail(ANN)
            session.rcpt(BOB)
            session.send(b"BDAT 17 LAST\r\nSubject: x\r\n\r\nx\r\n")
            replies.append(session.getreply()[0])
    assert replies == [250, 450]


def test_a_message_that_is_refused_whole_gets_its_charges_back(start_exim):
    exim, daemon = start_exim(
        rule("recipients", "postfix_rcpt", 100)
        + rule("messages", "postfix_message", 100)
        + rule("volume", "postfix_end_of_message", 1500, extra='cost = "size"')
    )
    assert codes(send(exim, 4, recipients=people(3), body="x" * 900)) == [250, 450, 450, 450]
    found = counts(daemon)
    assert (found["recipients", ANN], found["messages", ANN]) == (3, 1)
    assert len(exim.queued()) == 1


def test_a_refused_recipient_leaves_the_others_their_message(start_exim):
    exim, _ = start_exim(rule("recipients", "postfix_rcpt", 2))
    with exim.connect(ANN) as session:
        refused = session.sendmail(ANN, people(3), "Subject: x\n\nx")
    assert {address: code for address, (code, _) in refused.items()} == {people(3)[2]: 450}
    assert len(exim.deliver()) == 1


def test_what_exim_refuses_costs_nothing(start_exim):
    by_ip = 'type = "ip"'
    exim, daemon = start_exim(
        rule("recipients", "postfix_rcpt", 100, extra=by_ip)
        + rule("at_data", "postfix_data", 100, extra=by_ip)
    )
    assert send(exim, user=None, recipients=["cy@example.net"]) == ["550 relay not permitted"]
    assert send(exim, user=None, recipients=["unknown@example.org"]) == ["550 Unrouteable address"]
    assert counts(daemon) == {}
    assert "line length" in send(exim, user=None, recipients=[BOB], body="x" * 2000)[0]
    assert counts(daemon) == {("recipients", "127.0.0.1"): 1}


def test_the_sites_own_verdicts_stand(start_exim):
    own_acl = """
own_rcpt:
  defer   local_parts = later
          message = not now
  discard local_parts = nowhere
  drop    local_parts = goodbye
          message = go away
  accept
"""
    exim, daemon = start_exim(
        rule("recipients", "postfix_rcpt", 100),
        macros="THROTTLED_AFTER_RCPT = own_rcpt\nTHROTTLED_AFTER_DATA = accept",
        own_acls=own_acl,
    )
    session = exim.connect(ANN)
    session.mail(ANN)
    replies = [session.rcpt(f"{name}@example.org") for name in ("later", "nowhere", "bob")]
    assert replies == [(451, b"not now"), (250, b"Accepted"), (250, b"Accepted")]
    assert session.data("Subject: x\n\n" + "x" * 2000)[0] == 250
    session.mail(ANN)
    assert session.rcpt("goodbye@example.org") == (550, b"go away")
    with pytest.raises(smtplib.SMTPServerDisconnected):
        session.noop()
    assert counts(daemon) == {("recipients", ANN): 1}


def test_one_header_has_the_tags_of_every_stage(start_exim):
    exim, _ = start_exim(
        rule("first", "postfix_rcpt", 1, "tag")
        + rule("last", "postfix_rcpt AND recipient=bob*", 1, "tag")
        + rule("volume", "postfix_end_of_message", 10, "tag", 'cost = "size"')
    )
    recipients = [*people(6), BOB, "bobby@example.org"]
    for reply in send(exim, 2, recipients=recipients):
        assert tags(exim, reply) == [["first", "last", "volume"]]


@pytest.mark.parametrize("stage", ["postfix_rcpt", "postfix_data", "postfix_end_of_message"])
def test_a_frozen_message_keeps_its_tags(start_exim, stage):
    exim, _ = start_exim(rule("mark", "postfix_rcpt", 1, "tag") + rule("stop", stage, 1, "hold"))
    with exim.connect(ANN) as session:
        first, second = submit(session), submit(session)
    other = send(exim, user=BOB)[0]
    assert [tags(exim, reply) for reply in (first, second, other)] == [[], [["mark"]], []]
    frozen = exim.queued()
    assert [frozen[message_id(reply)] for reply in (first, second, other)] == [False, True, False]


def test_a_hold_ends_with_its_message(start_exim):
    exim, _ = start_exim(rule("stop", f"postfix_rcpt AND recipient={BOB}", 1, "hold"))
    with exim.connect(ANN) as session:
        replies = [submit(session, [to]) for to in (BOB, BOB, "cy@example.net")]
    frozen = exim.queued()
    assert [frozen[message_id(reply)] for reply in replies] == [False, True, False]


def test_a_client_that_gives_up_in_a_delay_leaves_no_copy(start_exim):
    exim, daemon = start_exim(rule("slow", "postfix_data", 1, "delay", 'delay_step = "2s"'))
    assert codes(send(exim)) == [250]
    session = exim.connect(ANN)
    session.mail(ANN)
    session.rcpt(BOB)
    assert session.docmd("DATA")[0] == 354
    session.send("Subject: x\r\n\r\nx\r\n.\r\n")
    session.close()
    wait_until(lambda: "lost after final dot" in exim.log, "Exim to miss the client")
    assert counts(daemon) == {("slow", ANN): 2}
    assert len(exim.queued()) == 1


def test_blocks(start_exim):
    exim, daemon = start_exim(rule("stolen", "postfix_rcpt", 2, extra='block_for = "1d"'))
    assert codes(send(exim, 3)) == [250, 250, 450]
    daemon.ctl("reset", ANN)
    assert codes(send(exim) + send(exim, user=BOB)) == [450, 250]
    daemon.ctl("lift", ANN)
    daemon.ctl("block", BOB, "--for", "1h")
    assert codes(send(exim) + send(exim, user=BOB)) == [250, 450]


@pytest.mark.parametrize("on_unix_socket", [False, True], ids=["inet", "unix"])
def test_mail_flows_while_the_daemon_is_down(start_exim, on_unix_socket):
    exim, daemon = start_exim(rule("messages", "postfix_message", 1), on_unix_socket)
    with exim.connect(ANN) as session:
        assert codes([submit(session), submit(session)]) == [250, 450]
        daemon.stop()
        assert codes([submit(session, people(3)), submit(session)]) == [250, 250]
        daemon.start()
        assert codes([submit(session)]) == [450]
    assert exim.log.count("throttled: no answer") == 2
    assert list(exim.queued().values()) == [False] * 3


def test_a_daemon_that_hangs_costs_a_message_one_timeout(start_exim):
    exim, daemon = start_exim(rule("none", "postfix_rcpt", 1), macros="THROTTLED_TIMEOUT = 1s")
    daemon.process.send_signal(signal.SIGSTOP)
    assert codes(send(exim, recipients=people(10))) == [250]
    assert exim.log.count("throttled: no answer") == 1


EXPANSIONS = ["${eval:6*7}", "$primary_hostname", "}{${if", "\\N$pid\\n"]


@pytest.mark.parametrize("action", ["reject", "defer", "hold"])
def test_a_clients_text_is_never_expanded(start_exim, action):
    """Each text goes to the daemon as a key, and comes back in the reply's message."""
    selectors = {"helo": "helo", "sender": "from", "recipient": "rcpts", "login": "user"}
    exim, daemon = start_exim(
        "".join(
            rule(
                place,
                f"postfix_rcpt AND user={'login*' if place == 'login' else place}",
                1,
                action,
                f'selector = "{selector}"\nmessage = "<{{key}}>"',
            )
            for place, selector in selectors.items()
        )
    )
    for text in EXPANSIONS:
        quoted = '"' + text.replace("\\", "\\\\") + '"@example.net'
        plain = text.replace("\\", "") + "@example.net"
        for key, user, helo, sender, recipient in (
            (text, "helo", text, ANN, BOB),
            (plain, "sender", "client", quoted, BOB),
            (plain, "recipient", "client", ANN, quoted),
            (f"login{text}", f"login{text}", "client", ANN, BOB),
        ):
            with exim.connect(user, helo) as session:
                for _ in range(2):
                    session.rset()
                    assert session.docmd(f"MAIL FROM:<{sender}>")[0] == 250
                    code, said = session.docmd(f"RCPT TO:<{recipient}>")
                if action == "hold":
                    assert session.data("Subject: x\n\nx")[0] == 250
                    said = exim.log.rpartition("frozen: ")[2].splitlines()[0].encode()
                assert code == {"reject": 554, "defer": 450, "hold": 250}[action]
                assert said.decode().lower().endswith(f"<{key.lower()}>")
    assert len(counts(daemon)) == len(EXPANSIONS) * len(selectors)


def test_a_clients_text_adds_no_attribute_and_no_header(start_exim):
    exim, daemon = start_exim(
        rule("by_ip", "postfix_message", 1, "tag", 'type = "ip"')
        + rule("by_login", "postfix_message", 100)
    )
    logins = [
        "a\nclient_address=192.0.2.1",
        "b\n\nrequest=smtpd_access_policy",
        "c\r\nX-Throttle: FORGED=1",
        "d\naction=PREPEND X-Forged: 1",
        "e" * 5000,
        "zoë@example.org",
    ]
    send(exim, user="first")
    for login in logins:
        (reply,) = send(exim, user=login)
        assert tags(exim, reply) == [["by_ip"]]
        assert not [line for line in exim.headers(message_id(reply)) if line.startswith("X-Forged")]
    # Exim takes a lone CR as part of a command.
    with exim.connect("helo") as session:
        session.send(b"EHLO x\rclient_address=192.0.2.1\r\n")
        assert session.getreply()[0] == 250
        for command in (
            b'MAIL FROM:<"x\\\rsize=1"@example.net>',
            b'RCPT TO:<"x\\\ry"@example.org>',
        ):
            session.send(command + b"\r\n")
            assert session.getreply()[0] == 250
        assert session.data("Subject: x\n\nx")[0] == 250
    found = counts(daemon)
    assert {key: n for (name, key), n in found.items() if name == "by_ip"} == {"127.0.0.1": 8}
    assert [n for (name, _), n in found.items() if name == "by_login"] == [1] * 8
    assert "no answer" not in exim.log


def test_each_spelling_of_an_address_has_the_same_key(start_exim):
    exim, daemon = start_exim(
        rule("sender", "postfix_rcpt", 100, extra='selector = "from"')
        + rule("recipient", "postfix_data", 100, extra='type = "to"')
    )
    with exim.connect(ANN) as session:
        for name in ("zoë", '"zoë"', '"z\\oë"', "Zoë"):
            assert session.docmd(f"MAIL FROM:<{name}@example.org> SMTPUTF8")[0] == 250
            assert session.docmd(f"RCPT TO:<{name}@example.org>")[0] == 250
            assert session.data("Subject: x\n\nx")[0] == 250
    assert counts(daemon) == {("sender", "zoë@example.org"): 4, ("recipient", "zoë@example.org"): 4}
