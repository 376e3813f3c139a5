"""The queue on the real Postfix."""

import contextlib
import http.client
import os
import re
import subprocess
import threading
import time

import pytest

from tests.sendmail.rules import ANN, BY_SENDER, throttle, to
from tests.servers.process import free_port, wait_until
from throttled.ctl import held
from throttled.ctl.cli import main
from throttled.ctl.held_lifetime import restart_lifetime
from throttled.ctl.link import Link


def smtp_throttle(limit, action="queue", event="postfix_message", extra=""):
    return throttle(limit, action, event, f"{BY_SENDER}\n{extra}")


def send(postfix, count):
    return [postfix.smtp(*to(number)) for number in range(count)]


@pytest.mark.parametrize("event", ["postfix_message", "postfix_rcpt", "postfix_end_of_message"])
def test_a_newsletter_is_accepted_and_leaves_in_order(start_site, postfix, event):
    site = start_site(smtp_throttle(3, event=event))
    ids = send(postfix, 8)
    assert site.release_due() == []
    (row,) = site.json("held")
    assert (row["messages"], row["reason"]) == (5, "out: over 3 in 1d")
    assert round((row["due_at"] - row["since"]) / 86400) == 2
    assert re.search(rf"{ANN} +5 +queue .* in (2d|1d 23h) +out: ", site.ctl("held").stdout)

    site.daemon.ctl("reset", ANN)
    ids.append(postfix.smtp(*to(8)))
    assert site.release_due() == ids[3:6]
    assert site.new_window(ANN) == ids[6:]
    # Postfix takes up the messages of one moment in its own order.
    delivered = postfix.delivered(9)
    assert [sorted(delivered[n : n + 3]) for n in (0, 3, 6)] == [
        to(n, n + 1, n + 2) for n in (0, 3, 6)
    ]
    assert (site.summary(), site.daemon.counts()) == ({}, {("out", ANN, 0): 3})


def test_held_lists_plain_holds_and_release_sends_one_keys(start_site, postfix):
    site = start_site(smtp_throttle(1, "hold", "postfix_rcpt"))
    ids = send(postfix, 3)
    others = postfix.smtp(*to(4, 5), sender="bob@example.org")
    assert site.new_window(ANN) == []
    assert site.held("Ann@Example.org") == ids[1:]
    assert site.json("release", ANN)["released"] == ids[1:]
    assert sorted(postfix.delivered(3)) == to(0, 1, 2)
    assert postfix.on_hold() == {others}


def test_other_peoples_holds_stay(start_site, postfix):
    table = postfix.config_dir / "checks"
    table.write_text("/^Subject: virus/ HOLD\n")
    site = start_site(
        smtp_throttle(1), f"header_checks = regexp:{table}\ndefer_transports = discard\n"
    )
    passed, again, reused, deleted, plain = send(postfix, 5)
    both = postfix.smtp(*to(6), text="Subject: virus\r\n\r\nhello\r\n")
    site.summary()
    postfix.headers(passed)
    postfix.run("postsuper", "-h", passed, "-H", again, "-d", deleted)
    postfix.run("postsuper", "-h", again)
    # A later message, held by the filter alone, comes to have an ID that we once held.
    second = int(time.time())
    wait_until(lambda: time.time() > second + 1, "the next second")
    later = postfix.smtp(*to(7), sender="bob@example.org", text="Subject: virus\r\n\r\n")
    os.replace(postfix.queue / "hold" / later, postfix.queue / "hold" / reused)

    site.reload("")
    assert site.json("release", "--due") == {
        "released": [plain],
        "blocked": 0,
        "held_by_others": [both],
    }
    assert postfix.on_hold() == {passed, again, reused, both}
    assert {row["queue_id"]: row["reason"] for row in site.json("held", ANN)} == {
        again: "someone else may have held it since",
        both: "Postfix's header_checks holds it too",
    }
    assert site.json("release", ANN)["released"] == [again]


def test_a_message_that_never_arrives_is_forgotten_and_a_slow_one_is_not(start_site, postfix):
    site = start_site(smtp_throttle(1))
    send(postfix, 1)
    aborted, slow = postfix.connect(), postfix.connect()
    for session in (aborted, slow):
        session.mail(ANN)
        session.rcpt(*to(1))
        assert session.docmd("DATA")[0] == 354
    assert site.new_window(ANN) == []
    aborted.close()
    with slow:
        slow.send(b"Subject: slow\r\n\r\n.\r\n")
        queue_id = slow.getreply()[1].split()[-1].decode()
    wait_until(lambda: site.held(ANN) == [queue_id], "the aborted message to go")
    assert site.release_due() == [queue_id]
    assert site.daemon.counts() == {("out", ANN, 0): 1}


def test_a_look_at_the_wrong_instance_strands_nothing(start_site, postfix, folder):
    site = start_site(smtp_throttle(1))
    _, queued = send(postfix, 2)
    other = type(postfix)(folder / "other").configure().start()
    try:
        assert site.daemon.json("held", "--postfix-config", other.config_dir) == []
        site.daemon.ctl("reset", ANN)
        both = site.json("release", "--due", "--postfix-config", other.config_dir)
    finally:
        other.stop()
    assert both["released"] == [queued]


def test_mail_that_was_held_past_its_lifetime_gets_a_new_one(start_site, postfix):
    main_cf = "defer_transports = discard\nalways_bcc = archive@example.net\n"
    site = start_site(smtp_throttle(1), main_cf + "maximal_queue_lifetime = 1h\n")
    _, ours, by_hand = send(postfix, 3)
    for queue_id in (ours, by_hand):
        path = postfix.queue / "hold" / queue_id
        aged = re.sub(
            rb"(T.|create_time=)(\d{10})",
            lambda found: found[1] + b"%d" % (int(found[2]) - 86400),
            path.read_bytes(),
            flags=re.S,
        )
        path.write_bytes(aged)
    assert site.new_window(ANN) == [ours]
    wait_until(lambda: postfix.queued().get(ours, {}).get("queue_name") == "deferred", "an attempt")
    # Postfix's own release shows what would have become of it.
    postfix.run("postsuper", "-H", by_hand)
    # Its trigger arrives also when it dies of the closed socket afterwards.
    with contextlib.suppress(subprocess.CalledProcessError):
        postfix.run("postkick", "public", "qmgr", "D")
    wait_until(lambda: re.search(f"{by_hand}: .*status=expired", postfix.log), "the other's end")
    assert not re.search(f"{ours}: .*status=expired", postfix.log)
    assert len(postfix.queued()[ours]["recipients"]) == 2


@pytest.mark.parametrize("content", [b"", b"C\x01xT\x011A\x0ecreate_time=12", b"C\xffx" * 99])
def test_a_file_of_another_format_is_left_alone(tmp_path, content):
    path = tmp_path / "4AB12C"
    path.write_bytes(content)
    if os.geteuid() == 0:
        os.chown(path, 1, 1)
    assert not restart_lifetime(str(path), time.time())
    assert path.read_bytes() == content


def test_under_a_proxy_filter_there_is_no_queue_so_mail_is_deferred(start_site, postfix):
    port = free_port()
    master = f"127.0.0.1:{port} inet n - y - - smtpd -o smtpd_proxy_filter= -o throttled_policy=\n"
    site = start_site(smtp_throttle(1), f"smtpd_proxy_filter = 127.0.0.1:{port}\n", master=master)
    send(postfix, 1)
    with postfix.connect() as session:
        session.mail(ANN)
        session.rcpt(*to(1))
        assert session.docmd("DATA")[0] == 450
    assert (site.summary(), site.daemon.counts()) == ({}, {("out", ANN, 0): 1})


def test_every_accepted_message_is_delivered_once_though_the_daemon_is_killed(start_site, postfix):
    site = start_site(smtp_throttle(4), "smtpd_policy_service_try_limit = 1\n")
    accepted, done = [], threading.Event()

    def keep_sending():
        while not done.is_set():
            recipient = to(len(accepted))
            postfix.smtp(*recipient)
            accepted.extend(recipient)
            done.wait(0.05)

    sender = threading.Thread(target=keep_sending)
    sender.start()
    try:
        for _ in range(3):
            goal = len(postfix.on_hold()) + 6
            wait_until(lambda goal=goal: len(postfix.on_hold()) >= goal, "queued mail")
            site.daemon.kill()
            site.daemon.start()
            site.new_window(ANN)
    finally:
        done.set()
        sender.join()
    assert set(site.held(ANN)) == postfix.on_hold() != set()
    site.reload(smtp_throttle(4, extra="shadow = true"))
    site.release_due()
    assert sorted(postfix.delivered(len(accepted))) == sorted(accepted)


def run_here(site, *arguments):
    options = ["--postfix-config", str(site.postfix.config_dir)]
    main(["-s", str(site.daemon.admin_socket), *arguments, *options], standalone_mode=False)


@pytest.mark.parametrize("dies", ["before", "after"])
def test_a_release_that_dies_is_finished_by_the_next(start_site, postfix, monkeypatch, dies):
    site = start_site(smtp_throttle(2))
    ids = send(postfix, 5)
    site.daemon.ctl("reset", ANN)
    real = held.Instance.release

    def release(instance, queue_ids):
        if dies == "after":
            real(instance, queue_ids)
        raise SystemExit

    monkeypatch.setattr(held.Instance, "release", release)
    with pytest.raises(SystemExit):
        run_here(site, "release", "--due")
    site.daemon.stop()
    site.daemon.start()
    assert site.release_due() == (ids[2:4] if dies == "before" else [])
    assert sorted(postfix.delivered(4)) == to(0, 1, 2, 3)
    assert (site.held(ANN), site.daemon.counts()) == (ids[4:], {("out", ANN, 0): 2})


def test_root_takes_nothing_from_the_daemon_but_queue_ids(start_site, postfix, monkeypatch, capsys):
    site = start_site(smtp_throttle(1))
    _, first, second = send(postfix, 3)
    answers = ["ALL", "-", f"../hold/{first}", f"{first}\nALL", None, [first], "4AB12C", second]
    monkeypatch.setattr(Link, "ask", lambda _, name, on_page=len, **arguments: on_page(answers))
    run_here(site, "release", "--due")
    assert (postfix.on_hold(), capsys.readouterr().out) == ({first}, "Released 1 message.\n")


def test_the_metrics_show_the_oldest_waiting_message(start_site, postfix):
    port = free_port()
    site = start_site(f'[http]\nlisten = "127.0.0.1:{port}"\n' + smtp_throttle(1))

    def metric(name):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("GET", "/metrics")
            text = connection.getresponse().read().decode()
        return float(re.search(rf"^throttled_{name} (.*)", text, re.M)[1])

    send(postfix, 3)
    wait_until(lambda: metric("oldest_queued_seconds"), "a second")
    assert (metric("queued_messages"), metric("held_messages")) == (2, 0)
    site.ctl("release", ANN)
    assert (metric("queued_messages"), metric("oldest_queued_seconds")) == (0, 0)
