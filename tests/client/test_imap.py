import pytest

from tests.client.fake_daemon import decision

SECS = "(throttled 1.005 secs)"


@pytest.mark.parametrize(
    ("reply", "marked"),
    [
        ("a1 OK NOOP completed.", f"a1 OK [THROTTLED] NOOP completed. {SECS}"),
        ("a2 OK [APPENDUID 7 9] Done.", f"a2 OK [APPENDUID 7 9] Done. [THROTTLED] {SECS}"),
        ("a3 NO Failed.\r\n", f"a3 NO [THROTTLED] Failed. {SECS}\r\n"),
        ("a4 OK", f"a4 OK [THROTTLED] {SECS}"),
        ("a5 NO No box [THROTTLED]", f"a5 NO [THROTTLED] No box [THROTTLED] {SECS}"),
        (b"a6 OK caf\xe9\r\n", b"a6 OK [THROTTLED] caf\xe9 (throttled 1.005 secs)\r\n"),
    ],
)
def test_a_delayed_command_is_counted_and_marked_once(fake, connect, sleeps, reply, marked):
    fake.answer = decision("delay", 1005)
    with connect(fake.path).imap_command("noop") as command:
        assert command.finish(reply) == marked
        assert command.finish(reply) == marked
        assert command.finish(marked) == marked
    assert (len(fake.events), sleeps) == (1, [1.005])


def test_an_undelayed_command_is_reported_as_done_and_keeps_its_reply(fake, connect):
    with connect(fake.path).imap_command("uid fetch", user="ann") as command:
        assert command.finish("a1 OK Done.\r\n", net_out_bytes=70) == "a1 OK Done.\r\n"
    ((_, _, event, can_refuse),) = fake.requests
    assert can_refuse is False
    assert event == {
        "event": "imap_command_finished",
        "category": ["imap"],
        "protocol": "imap",
        "cmd_name": "UID FETCH",
        "cmd_tag": "a1",
        "user": "ann",
        "net_out_bytes": 70,
        "tagged_reply_state": "OK",
        "tagged_reply": "OK Done.",
    }
    assert "throttled_any" not in command.event


def test_the_delays_of_a_commands_events_add_up(fake, connect, sleeps):
    fake.answer = decision("delay", 400)
    client, opened = connect(fake.path), {"event": "mail_opened"}
    with client.imap_command("FETCH", user="ann") as command:
        command.throttle(opened)
        command.throttle(opened)
        assert command.finish("a OK Done.") == "a OK [THROTTLED] Done. (throttled 1.200 secs)"
    assert opened == {"event": "mail_opened", "throttled": 400}
    assert (command.event["throttled"], command.event["throttled_any"]) == (400, 1200)
    assert [event["user"] for event in fake.events] == ["ann"] * 3
    fake.answer = decision()
    with client.imap_command("NOOP") as command:
        assert command.finish("b OK Done.") == "b OK Done."


def test_a_command_left_without_a_reply_is_still_throttled(fake, connect, sleeps):
    fake.answer = decision("delay", 1000)
    with connect(fake.path).imap_command("NOOP"):
        pass
    assert (len(fake.events), sleeps) == (1, [1])


def test_a_command_that_raises_counts_without_sleeping(fake, connect, sleeps):
    fake.answer = decision("delay", 1000)
    with pytest.raises(BrokenPipeError), connect(fake.path).imap_command("FETCH"):
        raise BrokenPipeError
    assert (len(fake.events), sleeps) == (1, [])
