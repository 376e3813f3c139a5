"""What counts as a message, and what the engine makes of it on the log's clock."""

import re

import pytest

from tests.replay.logs import START, delivery, limited, message, rule, sent_at, written

THREE = ("a@example.net", "b@example.net", "c@example.net")


def test_windows_end_on_the_logs_clock(replay):
    report = replay(sent_at(*(START + n for n in (0, 1, 2, 3601, 3602, 3603, 3604))))
    (row,) = report["limited"]
    assert (row["events"], row["first_at"], row["last_at"]) == (3, START + 2, START + 3604)
    assert (report["outcomes"]["allow"], report["outcomes"]["defer"]) == (4, 3)
    over = report["throttles"][0]["over"]
    assert (over[0], over[-1], sum(report["chart"]["messages"])) == (1, 2, 7)


@pytest.mark.parametrize("queue_id", ["2D80C20EAEE", "123456", "4ZtXk92mQ7z1xYb", "3bcdfghjklzmn"])
@pytest.mark.parametrize("smtpd", ["smtpd", "submission/smtpd"])
@pytest.mark.parametrize("name", ["postfix", "postfix-out", "haproxy"])
def test_any_queue_id_and_syslog_name(replay, queue_id, smtpd, name):
    log = written(message(queue_id, to=THREE, smtpd=smtpd)).replace("postfix/", f"{name}/")
    assert limited(replay(log)) == {("out", "ann"): 1}


def test_a_queue_id_that_comes_again_is_another_message(replay):
    aborted = message("AB12", "bob")[:1]
    bounce = message("AB12", sender="")[1:]
    parts = [message("AB12"), bounce, aborted, message("AB12"), message("AB12"), bounce]
    report = replay("".join(written(part, START + n) for n, part in enumerate(parts)))
    assert (report["messages"], limited(report)) == (4, {("out", "ann"): 1})


def test_retries_count_once_and_at_the_arrival(replay):
    client, named, active, *sent, removed = message("AB12", to=THREE)
    later = [("smtp", f"AB12: {delivery(to, 'deferred (busy)')}") for to in THREE]
    log = written([client, named, active, *later[:2]])
    log += "".join(written([active, *later], START + 4000 * n) for n in range(1, 100))
    report = replay(log + written([active, *sent, removed], START + 5 * 86400))
    assert (report["messages"], report["recipients"]) == (1, 3)
    assert [(row["events"], row["first_at"]) for row in report["limited"]] == [(1, START)]


def test_a_message_that_is_requeued_counts_once(replay):
    again = [("pickup", "CD34: uid=101 from=<s@example.org> orig_id=AB12"), *message("CD34")[1:]]
    report = replay(written(message("AB12")[:-1]) + written(again, START + 60))
    assert (report["messages"], report["recipients"]) == (1, 1)


def test_a_message_from_before_the_log_is_not_counted(replay):
    assert replay(written(message("AB12")[2:] + message("CD34")))["messages"] == 1


def test_a_filter_that_hands_mail_back_by_sendmail_counts_once(replay):
    piped = ("pipe", f"AB12: {delivery('r@example.net', relay='spamassassin')}")
    copy = [
        (program, text.replace("<CD34", "<AB12").replace("size=500", "size=700"))
        for program, text in message("CD34", 5001)
    ]
    report = replay(written([*message("AB12")[:3], *copy, piped, ("qmgr", "AB12: removed")]))
    assert report["messages"] == 1
    assert report["notes"] == ["Copies from a content filter or a relay, not counted: 1."]


def test_a_newsletter_whose_parts_wait_for_the_filter_together_counts_once(replay):
    def part(number, prefix, user, size):
        lines = message(f"{prefix}{number:03}", user, [f"r{number}@example.net"])
        return [
            (program, re.sub(r"id=<\w+", "id=<NEWS", text).replace("=500", f"={size}"))
            for program, text in lines
        ]

    log = [line for number in range(300) for line in part(number, "A", "ann", 500)[:3]]
    for number in range(300):
        piped = f"A{number:03}: {delivery(f'r{number}@example.net', relay='spamassassin')}"
        log += *part(number, "B", 5001, 700), ("pipe", piped), ("qmgr", f"A{number:03}: removed")
    assert replay(written(log))["messages"] == 300


def test_a_login_cannot_pass_its_mail_off_as_a_copy(replay):
    first = message("AB12")
    first[3] = ("smtp", f"AB12: {delivery('r@example.net', 'sent (250 queued as CD34)')}")
    second = [(program, text.replace("<CD34", "<AB12")) for program, text in message("CD34")]
    second[0] = ("smtpd", second[0][1] + ", sasl_sender=x, orig_queue_id=AB12")
    assert replay(written(first[:3] + second + first[3:]))["messages"] == 2


def test_what_was_refused_at_rcpt_is_no_message(replay):
    refusal = "NOQUEUE: reject: RCPT from pc[192.0.2.7]: {}; from=<a@b> to=<c@d> proto=ESMTP"
    unknown = refusal.format("550 5.1.1 <c@d>: Recipient address rejected: User unknown")
    ours = refusal.format("554 5.7.1 <c@d>: Rate limit of 2 per 1h exceeded (out)")
    report = replay(written([("smtpd", unknown), ("smtpd", ours), *message("AB12")]))
    assert (report["messages"], report["lines_not_understood"]) == (1, 0)
    assert report["notes"][0].startswith("Refusals by throttled in the log: 1.")


def test_recipients_that_the_log_does_not_name_count_but_are_no_keys(replay):
    rules = rule() + rule('selector = "recipient"', limit=1, name="to")
    report = replay(*(written(message(i, to=THREE)[:3]) for i in ("AB12", "CD34")), rules=rules)
    assert limited(report) == {("out", "ann"): 4}
    assert "does not all name: 2" in report["notes"][0]


def test_pickups_uid_is_an_account(replay):
    log = "".join(written(message(f"A{n}{uid}", uid)) for uid in (0, 54321) for n in range(3))
    report = replay(log, rules=rule(event="sendmail_message", action="reject"))
    assert limited(report) == {("out", "root"): 1, ("out", "54321"): 1}
    assert report["outcomes"]["hold"] == 2
    assert "No throttle counts them" in replay(log)["notes"][0]


def test_a_block_stops_mail_until_it_ends(replay):
    times = (START + n for n in (0, 1, 2, 4000, 5000, 7300))
    report = replay(sent_at(*times), rules=rule('block_for = "2h"'))
    assert [(row["events"], row["blocked"]) for row in report["limited"]] == [(1, 2)]
    assert report["outcomes"]["allow"] == 3


def test_queued_mail_takes_the_room_of_the_next_window(replay):
    times = (START + n for n in (0, 1, 2, 3, 4000, 20_000))
    report = replay(sent_at(*times), rules=rule(event="postfix_message", action="queue"))
    assert (report["outcomes"]["queue"], report["outcomes"]["allow"]) == (3, 3)


def test_a_burst_is_delayed_and_not_deferred_for_waiting_in_a_crowd(replay):
    log = "".join(written(message(f"AB{n}")) for n in range(100))
    assert replay(log, rules=rule(action="delay"))["outcomes"]["delay"] == 98


@pytest.mark.parametrize(
    ("rules", "reason"),
    [
        (rule(event="imap_command_finished", action="delay"), "imap_command_finished"),
        (rule('type = "ip"', event="postfix_connect"), "postfix_connect"),
        (rule('selector = "helo_name"'), "helo_name"),
        (rule(event="postfix_rcpt AND NOT server_port=25"), "server_port"),
    ],
)
def test_a_throttle_that_a_log_cannot_judge_is_named_and_stops_nothing(replay, rules, reason):
    report = replay(sent_at(START, START + 1, START + 2), rules=rules + rule(limit=9, name="b"))
    ((name, why),) = (entry.values() for entry in report["not_judged"])
    assert (name, reason in why) == ("out", True)
    assert [(t["throttle"], t["counted"]) for t in report["throttles"]] == [("b", 3)]
    assert report["outcomes"]["allow"] == 3
