"""Mail from sendmail, through the real Postfix, by accounts that every Debian has."""

import pwd

import pytest

from tests.sendmail.rules import throttle, to
from tests.servers.local_mail import opendkim

SITE, OTHER = "www-data", "backup"
KEEP = "defer_transports = discard\n"
FORGED = """X-Throttle-Uid: {uid} 4AB12C
Received: by mail.example.org (Postfix, from userid {uid})
\tid 4AB12C; Mon, 1 Jan 2024 00:00:00 +0000
x-throttle-uid : {uid}
Subject: forged

hello
"""


def test_a_hacked_site_is_held_whatever_it_forges_and_others_send_on(start_site, postfix):
    site = start_site(throttle(2, extra="max_queued = 2"))
    text = FORGED.format(uid=pwd.getpwnam(OTHER).pw_uid)
    ids = [postfix.sendmail(SITE, *to(n), text=text, sender=f"é{n}@x.org") for n in range(6)]
    postfix.sendmail(OTHER, *to(7))
    assert postfix.delivered(3) == to(0, 1, 7)
    assert site.summary() == {(SITE, "queue"): 2, (SITE, "hold"): 2}
    assert site.held(SITE) == ids[2:]
    assert site.daemon.counts() == {("out", SITE, 0): 2, ("out", OTHER, 0): 1}
    assert "x-throttle" not in postfix.run("postcat", "-hq", ids[2]).lower()

    assert site.new_window(SITE) == ids[2:4]
    assert site.new_window(SITE) == []
    assert postfix.delivered(5) == to(0, 1, 7, 2, 3)
    postfix.run("postsuper", "-d", ids[4], "hold")
    assert site.json("release", SITE)["released"] == ids[5:]
    assert site.summary() == {}


def test_a_blocked_account_is_held_until_the_block_is_lifted(start_site, postfix):
    site = start_site(throttle(9))
    site.daemon.ctl("block", SITE)
    queue_id = postfix.sendmail(SITE, *to(1))
    refused = site.ctl("release", SITE, check=False)
    assert (refused.returncode, postfix.on_hold()) == (1, {queue_id})
    assert "a block keeps 1 message on hold" in refused.stderr
    site.daemon.ctl("lift", SITE)
    assert site.release_due() == []
    site.ctl("release", SITE)
    assert postfix.delivered(1) == to(1)


def test_the_event_has_its_fields_and_a_tag_gets_a_header(start_site, postfix):
    rules = throttle(1, "tag", extra='selector = "uid;user;from;rcpts"\ncost = "recipient_count"')
    site = start_site(rules + throttle(10**6, name="bytes", extra='cost = "size"'), KEEP)
    queue_id = postfix.sendmail(54321, *to(1, 2), text="Subject: hi\n\n" + "x" * 78 * 2000)
    counts = site.daemon.counts()
    assert 156_000 < counts.pop(("bytes", "54321", 0)) < 157_000
    assert counts == {("out", f"54321,54321,a@example.org,{each}", 0): 2 for each in to(1, 2)}
    assert "X-Throttle: out=1.52" in postfix.headers(queue_id)


def test_without_the_trusted_header_there_is_no_user(start_site, postfix):
    rules = throttle(9) + throttle(9, name="all", extra='type = "global"')
    site = start_site(rules, master="pickup unix n - y 60 1 pickup\n")
    postfix.sendmail(SITE, *to(1))
    postfix.sendmail(SITE, *to(2), text=FORGED.format(uid=0))
    assert postfix.delivered(2) == to(1, 2)
    assert site.daemon.counts() == {("all", "", 0): 2}
    site.daemon.stop()
    assert "has no X-Throttle-Uid header" in site.daemon.log
    assert "with another queue ID" in site.daemon.log


def test_mail_flows_while_the_daemon_is_down(start_site, postfix):
    start_site(throttle(1)).daemon.kill()
    for number in range(3):
        postfix.sendmail(SITE, *to(number))
    assert postfix.delivered(3) == to(0, 1, 2)


@pytest.mark.parametrize("verb", ["PREPEND", "REPLACE"])
def test_the_sites_signature_and_header_checks_stay_in_force(start_site, postfix, verb):
    table = postfix.config_dir / "checks"
    table.write_text("/^X-Mailer:/ IGNORE\n")
    main_cf = f"""{KEEP}header_checks = regexp:{table}
non_smtpd_milters = unix:private/dkim, $throttled_milter
throttled_header_checks = regexp:$config_directory/throttled_uid.regexp, regexp:{table}
throttled_nested_header_checks = regexp:{table}
"""
    attached = "Received: by x (Postfix, from userid 5)\n\tid 4AB12C; now\nSubject: old\n"
    text = (
        "From: a@example.org\nX-Mailer: PHP\nMIME-Version: 1.0\nContent-Type: message/rfc822\n\n"
        f"X-Mailer: old\n{attached}\nhello\n"
    )
    with opendkim(postfix) as verify:
        site = start_site(throttle(1), main_cf)
        ours = postfix.config_dir / "throttled_uid.regexp"
        ours.write_text(ours.read_text().replace("PREPEND", verb))
        passed, queued = (postfix.sendmail(SITE, *to(n), text=text) for n in range(2))
        assert site.new_window(SITE) == [queued]
        for queue_id in (passed, queued):
            postfix.headers(queue_id)
            message = postfix.run("postcat", "-hbq", queue_id)
            assert verify(message)
            assert not verify(message.replace("hello", "hullo"))
            assert attached in message
            assert "X-Mailer" not in message
            assert "X-Throttle" not in message
            assert ("from userid 33" in message) == (verb == "PREPEND")


def test_a_check_of_one_service_keeps_its_hold(start_site, postfix):
    ours = "regexp:$config_directory/throttled_uid.regexp"
    site = start_site(
        throttle(1), f"throttled_header_checks = {ours} regexp:{{{{/^Subject: virus/ HOLD}}}}"
    )
    ids = [postfix.sendmail(SITE, *to(1), text=f"Subject: {s}\n\n") for s in ("a", "virus", "b")]
    assert site.json("release", SITE) == {
        "released": [ids[2]],
        "blocked": 0,
        "held_by_others": [ids[1]],
    }
    assert postfix.on_hold() == {ids[1]}
