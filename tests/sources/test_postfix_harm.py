"""A refusal or a delay costs nobody more than it must."""

import logging

import pytest

from tests.sources.test_postfix_messages import people, rule, used
from throttled.sources.postfix import postfix_request

QUOTA = rule("bytes", "postfix_end_of_message", 100, 'cost = "size"')
SLOW = rule("t", "postfix_rcpt", 1, 'delay_step = "1s"', "delay")


async def test_the_retries_of_a_message_that_is_deferred_later_use_up_nothing(policy):
    rig = policy(
        QUOTA
        + rule("to", "postfix_rcpt", 5, 'block_for = "1d"')
        + rule("messages", "postfix_message", 2, 'block_for = "1d"')
        + rule("data", "postfix_data", 2)
        + rule("trial", "postfix_rcpt", 5, "shadow = true")
        + rule("tries", "postfix_rcpt", 99, "count_refused = true")
    )
    await rig.message(0, people(1), size=90)
    for instance in range(1, 11):
        (reply,) = await rig.message(instance, people(3), size=20)
        assert "(bytes)" in reply
    expected = {"bytes": 90, "to": 1, "messages": 1, "data": 1, "trial": 31, "tries": 31}
    assert (await used(rig), rig.engine.interventions.current()) == (expected, [])


async def test_what_mail_has_paid_comes_back_only_while_no_recipient_passes(policy):
    rig = policy(
        rule("mail", "postfix_mail", 9)
        + rule("messages", "postfix_message", 9)
        + rule("to", "postfix_rcpt", 1, 'type = "to"')
    )
    for instance, (recipients, total) in enumerate([(1, 1), (1, 1), (3, 2), (4, 3)]):
        await rig.ask("MAIL")
        await rig.message(instance, people(recipients))
        counts = await used(rig)
        assert (counts["mail"], counts["messages"]) == (total, total)


async def test_a_client_cannot_go_on_with_recipients_that_were_given_back(policy):
    rig = policy(
        rule("to", "postfix_rcpt", 3) + rule("data", "postfix_data AND recipient_count=3", 1)
    )
    await rig.message(1, people(3), sasl_username="bob", stages=["DATA"])
    assert len(await rig.message(2, people(3), sasl_username="bob")) == 1
    assert (await rig.ask(instance=2, recipient="more@x", sasl_username="bob")).startswith("450")
    later = await rig.ask("DATA", instance=2, recipient_count=4, sasl_username="bob")
    assert later.startswith("450")


async def test_a_reload_in_mid_message_costs_no_other_count(policy):
    rig = policy(QUOTA + rule("to", "postfix_rcpt", 9))
    await rig.ask(instance="1")
    rig.reload(QUOTA + rule("to", "postfix_rcpt", 9).replace("1h", "1d"))
    await rig.connect().ask(instance="2")
    await rig.ask("END-OF-MESSAGE", instance="1", size=200)
    assert await used(rig) == {"to": 1}


async def test_past_its_share_of_waiting_a_key_is_deferred_and_not_charged(policy):
    rig = policy(SLOW)
    replies = [await rig.ask() for _ in range(30)]
    assert [reply[:3] for reply in replies] == ["DUN"] * 21 + ["450"] * 9
    assert await used(rig) == {"t": 21}
    assert [await rig.ask(sasl_username="bob") for _ in range(2)] == ["DUNNO"] * 2
    rig.now += 1
    assert [(await rig.ask())[:3] for _ in range(2)] == ["DUN", "450"]


async def test_all_keys_together_wait_in_only_so_many_places(policy):
    rig = policy(SLOW)
    for user in range(70):
        await rig.ask(sasl_username=user)
    replies = [await rig.ask(sasl_username=user) for user in range(70)]
    assert [reply[:3] for reply in replies] == ["DUN"] * 60 + ["450"] * 10
    assert await rig.ask(sasl_username="within limits") == "DUNNO"
    rig.now -= 3600
    assert await rig.ask(sasl_username=69) == "DUNNO"


async def test_send_takes_no_place_among_the_waiting(policy):
    rig = policy(SLOW)
    requests = [postfix_request({"event": "postfix_rcpt", "user": "ann"}) for _ in range(30)]
    assert {outcome.action for outcome in await rig.engine.answer(requests)} == {"allow", "delay"}


HELD = rule("t", "postfix_data", 1, 'symbol = "MANY"', "hold")


async def test_a_message_first_held_at_data_gets_its_header_there_and_its_hold_at_the_end(policy):
    rig = policy(HELD)
    await rig.message(1, people(1))
    assert [reply[:24] for reply in await rig.message(2, people(1))] == [
        "PREPEND X-Throttle: MANY",
        "HOLD Rate limit of 1 per",
    ]


@pytest.mark.parametrize("doubt", ["not hooked", "another client", "process ended"])
async def test_where_the_end_may_not_be_asked_about_the_hold_wins_and_tags_are_logged(
    policy, caplog, doubt
):
    caplog.set_level(logging.INFO)
    rig = policy(HELD)
    first = rig.connect()
    stages = ["DATA"] if doubt == "not hooked" else ["DATA", "END-OF-MESSAGE"]
    address = "192.0.2.9" if doubt == "another client" else "192.0.2.1"
    await first.message(1, people(1), stages, client_address=address)
    if doubt == "process ended":
        first.connection.close()
    assert [reply[:4] for reply in await rig.message(2, people(1), queue_id="4F2A")] == ["HOLD"]
    (line,) = [record.fields for record in caplog.records if "tags" in record.msg]
    assert (line["queue_id"], line["tags"]) == ("4F2A", {"MANY": 1.52})


@pytest.mark.parametrize(
    ("delimiter", "keys"),
    [
        ("+", {"a@x", "a-2@x", "list-request@x"}),
        ("+-", {"a@x", "list-request@x"}),
        ("", {"a+1@x", "a-2@x", "list-request@x", "postmaster+3@x"}),
    ],
)
async def test_the_recipient_delimiter_shapes_keys_and_exemptions(policy, delimiter, keys):
    rig = policy(
        f'recipient_delimiter = "{delimiter}"' + rule("t", "postfix_rcpt", 9, 'type = "to"')
    )
    await rig.message(1, ["a+1@x", "a-2@x", "list-request@x", "postmaster+3@x", "mailer-daemon@x"])
    assert {key for _, key, _ in await rig.counts()} == keys


@pytest.mark.parametrize("others", [0, 5])
async def test_the_recipient_delimiter_shapes_filters(policy, others):
    rules = "".join(
        rule(f"t{n}", f"postfix_rcpt AND recipient={n}@x", 9) for n in range(1 + others)
    )
    rig = policy('recipient_delimiter = "-"' + rules)
    await rig.message(1, ["0-news@x", "0+news@x"])
    assert await used(rig) == {"t0": 1}


async def test_a_sender_can_be_exempt(policy):
    rig = policy('exempt.senders = ["@lists.example.org", "a@x"]' + rule("t", "postfix_rcpt", 9))
    for sender in ("News@Lists.example.org", "a@x.", "b@x", ""):
        await rig.ask(sender=sender)
    assert await used(rig) == {"t": 2}
