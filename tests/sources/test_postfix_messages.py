import pytest

from throttled.engine import control, messages

ANN = "ann@example.org"


def rule(name, event, limit, extra="", action="defer"):
    return f"""
[throttle.{name}]
filter = "event={event}"
action = "{action}"
buckets = [{{ max_count = {limit}, expire = "1h" }}]
{extra}
"""


def people(count, domain="example.net"):
    return [f"to{number}@{domain}" for number in range(count)]


async def used(rig):
    return {name: count for (name, _, _), count in (await rig.counts()).items()}


@pytest.mark.parametrize(
    ("state", "event"),
    [
        ("CONNECT", "connect"),
        ("EHLO", "helo"),
        ("HELO", "helo"),
        ("MAIL", "mail"),
        ("RCPT", "rcpt"),
        ("DATA", "data"),
        ("END-OF-MESSAGE", "end_of_message"),
        ("VRFY", "vrfy"),
        ("ETRN", "etrn"),
    ],
)
async def test_each_stage_is_an_event_with_every_attribute(policy, state, event):
    rig = policy(
        rule("t", f'postfix_{event} AND ccert_subject=\\"a=b\\" AND remote_ip=192.0.2.0/24', 1)
    )
    for _ in range(2):  # the second request is read through a learned pattern
        await rig.ask(state, ccert_subject="other")
    assert await rig.ask(state, ccert_subject="a=b") == "DUNNO"
    assert (await rig.ask(state, ccert_subject="a=b")).startswith(
        "450 4.7.1 Rate limit of 1 per 1h"
    )


async def test_a_message_over_the_recipient_limit_is_refused_and_uses_nothing(policy):
    rig = policy(rule("t", "postfix_data", 100, 'cost = "recipient_count"'))
    assert [reply[:3] for reply in await rig.message(1, people(200))] == ["450"]
    assert await used(rig) == {}
    assert await rig.message(2, people(100)) == []


@pytest.mark.parametrize(
    "stages", [["RCPT"], ["DATA"], ["END-OF-MESSAGE"], ["RCPT", "DATA", "END-OF-MESSAGE"]]
)
async def test_a_message_counts_once_whichever_stages_are_hooked(policy, stages):
    rig = policy(rule("messages", "postfix_message", 6))
    assert await rig.message(1, people(16), stages) == []
    assert await used(rig) == {"messages": 1}


async def test_a_message_that_began_at_mail_counts_once(policy):
    rig = policy(rule("messages", "postfix_message", 6))
    for instance in (1, 2):
        await rig.ask("MAIL")
        await rig.message(instance, people(2))
    assert await used(rig) == {"messages": 2}


async def test_a_refused_message_stays_refused_but_for_postmaster(policy):
    rig = policy(rule("t", "postfix_message", 1, "count_refused = true"))
    await rig.message(1, people(1))
    first = await rig.ask(instance="2")
    rig.now += 3600
    assert first.startswith("450")
    assert await rig.ask(instance="2", recipient="cy@example.net") == first
    assert await rig.ask("DATA", instance="2", recipient_count=2) == first
    assert await rig.message(2, ["postmaster@example.org"]) == []
    assert await used(rig) == {}


async def test_postmaster_first_does_not_exempt_the_message(policy):
    rig = policy(rule("t", "postfix_message", 1))
    assert await rig.message(1, ["postmaster@x", *people(2)]) == []
    assert len(await rig.message(2, ["postmaster@x", *people(2)])) == 2


async def test_a_message_is_not_charged_until_a_recipient_passes(policy):
    rig = policy(
        rule("messages", "postfix_message", 9) + rule("to", "postfix_rcpt", 1, 'type = "to"')
    )
    await rig.message(1, people(1))
    await rig.message(2, people(1))
    assert (await used(rig))["messages"] == 1
    await rig.message(3, people(3))
    assert (await used(rig))["messages"] == 2


async def test_a_filter_for_all_postfix_events_counts_a_request_once(policy):
    rig = policy(rule("t", "postfix_*", 9))
    await rig.message(1, people(2))
    assert await used(rig) == {"t": 4}


@pytest.mark.parametrize(
    "config",
    [
        rule("t", "postfix_rcpt AND NOT recipient=*@example.org", 9),
        rule("t", "postfix_data AND NOT recipient=*@example.org", 9, 'cost = "recipient_count"'),
        rule(
            "t",
            "postfix_message",
            9,
            'cost = "recipient_count"\nexempt.recipients = ["@example.org"]',
        ),
    ],
)
async def test_local_recipients_can_be_left_out(policy, config):
    rig = policy(config)
    await rig.message(1, people(5, "example.org") + people(2))
    await rig.message(2, people(3, "example.org"))
    assert await used(rig) == {"t": 2}


async def test_rules_at_data_see_the_accepted_recipients(policy):
    rig = policy(
        rule("to", "postfix_end_of_message", 9, 'type = "to"') + rule("cap", "postfix_rcpt", 2)
    )
    await rig.message(1, people(3))
    assert sorted(key for name, key, _ in await rig.counts() if name == "to") == people(2)


async def test_a_resent_request_counts_once_and_gets_the_same_answer(policy):
    rig = policy(
        rule("t", "postfix_rcpt", 1, "count_refused = true") + rule("m", "postfix_message", 9)
    )
    for instance in ("1", "2"):
        assert await rig.ask(instance=instance) == await rig.connect().ask(instance=instance)
    assert await used(rig) == {"t": 2, "m": 1}


async def test_a_resent_request_waits_only_for_what_is_left_of_its_delay(policy):
    rig = policy(rule("t", "postfix_rcpt", 1, 'delay_step = "10s"', "delay"))
    await rig.ask()
    assert (await rig.ask(instance="2"), rig.smtpd.held_for) == ("DUNNO", 10)
    rig.now += 4
    again = rig.connect()
    assert (await again.ask(instance="2"), again.held_for) == ("DUNNO", 6)


async def test_without_an_instance_only_a_request_with_a_lost_reply_is_a_repeat(policy):
    rig = policy(rule("t", "postfix_mail", 9))
    await rig.ask("MAIL")
    await rig.connect().ask("MAIL")
    assert await used(rig) == {"t": 2}
    rig.smtpd.connection.reply_lost()
    await rig.connect().ask("MAIL")
    assert await used(rig) == {"t": 2}


async def test_symbols_of_different_stages_share_one_header(policy):
    rig = policy(
        rule("a", "postfix_rcpt", 1, 'symbol = "EARLY"', "tag")
        + rule("b", "postfix_data", 1, 'symbol = "LATE"\ncost = "recipient_count"', "tag")
    )
    assert await rig.message(1, people(3)) == ["PREPEND X-Throttle: EARLY=1.81, LATE=1.81"]


async def test_the_header_comes_at_rcpt_once_it_is_clear_that_data_is_not_hooked(policy):
    rig = policy(rule("a", "postfix_rcpt", 1, "", "tag") + rule("b", "postfix_data", 1, "", "tag"))
    headers = [len(await rig.message(number, people(3), ["RCPT"])) for number in range(5)]
    assert headers == [0, 0, 0, 1, 1]


async def test_a_held_message_still_gets_its_header(policy):
    rig = policy(rule("t", "postfix_rcpt", 1, 'symbol = "HELD"', "hold"))
    replies = await rig.message(1, people(2))
    assert replies == ["HOLD Rate limit of 1 per 1h exceeded (t)", "PREPEND X-Throttle: HELD=1.52"]


async def test_no_text_can_make_another_action(policy):
    rig = policy(rule("t", "postfix_rcpt", 1, 'message = "{key}\\n\\naction=OK"', "reject"))
    user = "OK\raction=OK\udcff\x1b"
    await rig.ask(sasl_username=user)
    assert await rig.ask(sasl_username=user) == "554 5.7.1 ok\\raction=ok\\xff\\x1b\\n\\naction=OK"


async def test_a_flood_of_messages_is_bounded_and_spares_those_in_progress(policy, monkeypatch):
    monkeypatch.setattr(messages, "MAX_BYTES", 20_000)
    rig = policy(rule("t", "postfix_message", 999))
    flood = rig.connect()
    await rig.ask(instance="slow")
    for number in range(100):
        await flood.ask(instance=number, sasl_username="flood")
    await rig.ask(instance="slow", recipient="cy@example.net")
    assert (await rig.counts())["t", ANN, 0] == 1
    assert (
        sum(rig.engine._messages.find(f"{n} 192.0.2.1 flood") is not None for n in range(100)) < 20
    )


async def test_another_throttles_rejection_of_one_recipient_is_not_the_messages(policy):
    rig = policy(
        rule("m", "postfix_message", 1) + rule("to", "postfix_rcpt", 1, 'type = "to"', "reject")
    )
    await rig.message(1, people(1))
    assert [reply[:3] for reply in await rig.message(2, people(2))] == ["554", "450"]


async def test_a_hold_is_not_lost_with_a_refused_recipient(policy):
    rig = policy(
        rule("m", "postfix_message", 1, "count_refused = true", "hold")
        + rule("to", "postfix_rcpt", 1, 'type = "to"')
    )
    await rig.message(1, people(1))
    assert [reply[:4] for reply in await rig.message(2, people(2))] == ["450 ", "HOLD"]


async def test_a_message_is_judged_only_once_its_fields_exist(policy):
    rig = policy(
        rule("few", "postfix_message AND recipient_count<3", 9)
        + rule("outside", "postfix_message AND NOT recipient=*@example.org", 9)
    )
    await rig.ask("MAIL")
    await rig.message(1, people(9, "example.org"))
    assert await used(rig) == {}
    await rig.message(2, people(2))
    assert await used(rig) == {"few": 1, "outside": 1}


async def test_naming_one_recipient_again_and_again_counts(policy):
    rig = policy(rule("t", "postfix_rcpt", 3))
    assert [reply[:3] for reply in await rig.message(1, people(1) * 10)] == ["450"] * 4


async def test_a_second_hook_counts_only_for_rules_on_its_context(policy):
    rig = policy(
        rule("all", "postfix_rcpt", 9) + rule("out", "postfix_rcpt AND policy_context=out", 9)
    )
    for context in ("in", "out", "out"):
        await rig.ask(instance="1", policy_context=context)
    assert await used(rig) == {"all": 1, "out": 1}


@pytest.mark.parametrize("field", ["recipient", "recipients"])
async def test_a_final_dot_dodges_no_filter(policy, field):
    rig = policy(rule("t", f"postfix_rcpt AND {field}=*@example.net AND sender=*@example.org", 9))
    await rig.ask(recipient="bob@example.net.", sender="ann@example.org.")
    assert await used(rig) == {"t": 1}


async def test_a_block_defers_a_message_that_a_rule_would_count(policy):
    rig = policy(rule("t", "postfix_message", 1, 'block_for = "1d"'))
    replies = [reply for number in range(3) for reply in await rig.message(number, people(1))]
    assert [reply[:14] for reply in replies] == ["450 4.7.1 Rate", "450 4.7.1 Bloc"]
    assert await used(rig) == {"t": 1}


async def test_a_message_whose_block_is_lifted_midway_counts_once(policy):
    rig = policy(rule("t", "postfix_message", 9, "count_refused = true"))
    await control.intervene(rig.engine, "block", ANN, None, None, {}, "root")
    assert (await rig.ask(instance="1")).startswith("450")
    await control.lift(rig.engine, ANN, "root")
    assert await rig.message(1, people(2)) == []
    assert await used(rig) == {"t": 1}


async def test_the_recipients_of_a_refused_message_count_where_refusals_do(policy):
    rig = policy(
        rule("m", "postfix_message", 1)
        + rule("plain", "postfix_rcpt", 99)
        + rule("trial", "postfix_rcpt", 99, "shadow = true")
        + rule("tries", "postfix_rcpt", 99, "count_refused = true")
    )
    await rig.message(1, people(1))
    assert [reply[:3] for reply in await rig.message(2, people(5))] == ["450"] * 5
    assert await used(rig) == {"m": 1, "plain": 1, "trial": 6, "tries": 6}


async def test_a_message_whose_first_request_is_resent_counts_once(policy):
    rig = policy(rule("t", "postfix_message", 9))
    await rig.ask("MAIL")
    rig.smtpd.connection.reply_lost()
    again = rig.connect()
    await again.ask("MAIL")
    await again.message(1, people(2))
    assert await used(rig) == {"t": 1}


@pytest.mark.parametrize("condition", ["recipient_count<3", "NOT recipient=*@example.org"])
async def test_a_throttles_block_spares_the_messages_that_its_filter_leaves_out(policy, condition):
    rig = policy(rule("t", f"postfix_message AND {condition}", 1, 'type = "ip"\nblock_for = "1d"'))
    for number in (1, 2):
        await rig.message(number, people(1))
    assert await rig.ask("MAIL") == "DUNNO"
    assert await rig.message(3, people(3, "example.org")) == []
    assert [reply[:14] for reply in await rig.message(4, people(1))] == ["450 4.7.1 Bloc"]


async def test_a_second_hook_is_no_new_message_to_a_filter_for_all_postfix_events(policy):
    rig = policy(
        rule("all", "postfix_*", 9) + rule("out", "postfix_rcpt AND policy_context=out", 9)
    )
    for context in ("in", "out"):
        await rig.ask(instance="1", policy_context=context)
    assert await used(rig) == {"all": 1, "out": 1}


async def test_a_function_can_count_a_message_at_a_second_hook(policy, tmp_path):
    source = 'def out(event):\n    return {"out": ("k", "9 / 1h")}.get(event["policy_context"])'
    (tmp_path / "limits.py").write_text(source)
    rig = policy(
        rule("out", "postfix_rcpt AND policy_context=out", 9)
        + f'[throttle.f]\nfilter = "event=postfix_message"\nfunction = "{tmp_path}/limits.py:out"'
    )
    for context in ("in", "out"):
        await rig.ask(instance="1", policy_context=context)
    assert await used(rig) == {"f": 1, "out": 1}
