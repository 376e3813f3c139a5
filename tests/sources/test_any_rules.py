"""What must hold for Postfix's mail whichever rules, admin's changes and messages meet."""

import random

import pytest
import tomli_w

from tests.peers import policy_request
from throttled.engine import control
from throttled.engine.explanation import explain
from throttled.rules.known_events import POSTFIX_STAGES
from throttled.sources.postfix import postfix_request

USERS = ["ann@example.org", "bob@example.org"]
RECIPIENTS = [*USERS, "cy@example.net", "di@example.net", "postmaster@example.net"]
EVENTS = ["postfix_rcpt", "postfix_message", "postfix_data", "postfix_end_of_message", "postfix_*"]
HOOKS = [("RCPT", "DATA", "END-OF-MESSAGE"), ("RCPT",), ("DATA",), ("RCPT", "END-OF-MESSAGE")]
EXTRAS = {
    "cost": "recipient_count",
    "count_refused": True,
    "block_for": "1d",
    "symbol": "OVER",
    "shadow": True,
    "exempt": {"recipients": ["@example.org"]},
}
SEEDS = range(25)


def any_throttles(dice, **fixed):
    def throttle():
        limit = dice.randint(1, 4)
        buckets = [{"max_count": limit, "expire": "1d"}, {"rate": f"{limit} / 1h"}]
        table = {
            "filter": f"event={dice.choice(EVENTS)}",
            "type": dice.choice(["user", "user", "domain", "ip", "to", "global"]),
            "action": dice.choice(["delay", "defer", "reject", "hold", "tag"]),
            "buckets": dice.sample(buckets, dice.randint(1, 2)),
            **{name: value for name, value in EXTRAS.items() if dice.random() < 0.25},
            **fixed,
        }
        if table["type"] == "global":
            table.pop("block_for", None)
        return table

    return {f"t{number}": throttle() for number in range(dice.randint(1, 5))}


def config(throttles):
    return tomli_w.dumps({"throttle": throttles})


async def play(rig, dice, messages=30):
    """Each message's user, recipients, and replies other than DUNNO."""
    hooks = dice.choice(HOOKS)
    played = []
    for instance in range(messages):
        rig.now += dice.choice([0, 1, 600])
        user, recipients = dice.choice(USERS), dice.sample(RECIPIENTS, dice.randint(1, 4))
        replies = await rig.message(instance, recipients, hooks, sasl_username=user)
        played.append((user, recipients, replies))
    return played


@pytest.mark.parametrize("seed", SEEDS)
async def test_a_blocked_user_is_deferred_and_an_exempt_one_passes(policy, seed):
    dice = random.Random(seed)
    rig = policy(config(any_throttles(dice)))
    blocked, exempt = USERS
    await control.intervene(rig.engine, "block", blocked, None, None, {}, "root")
    await control.intervene(rig.engine, "exempt", exempt, None, None, {}, "root")
    for user, _, replies in await play(rig, dice):
        assert {reply[:3] for reply in replies} == ({"450"} if user == blocked else set())
    assert await rig.counts() == {}


@pytest.mark.parametrize("seed", SEEDS)
async def test_shadows_touch_no_mail(policy, seed):
    dice = random.Random(seed)
    rig = policy(config(any_throttles(dice, shadow=True)))
    assert [replies for *_, replies in await play(rig, dice) if replies] == []
    assert rig.engine.interventions.current() == []


@pytest.mark.parametrize("seed", SEEDS)
async def test_no_other_rule_lets_more_through_than_a_limit(policy, seed):
    dice = random.Random(seed)
    buckets = [{"max_count": 3, "expire": "1d"}]
    cap = {"filter": "event=postfix_message", "action": "defer", "buckets": buckets}
    throttles = any_throttles(dice) | {"cap": cap}
    rig = policy(config(throttles) + "[exempt]\nrecipients = []\n")
    passed = dict.fromkeys(USERS, 0)
    for instance in range(30):
        user = dice.choice(USERS)
        replies = await rig.message(instance, [dice.choice(RECIPIENTS)], sasl_username=user)
        passed[user] += not any(reply[0] in "45" for reply in replies)
        assert sum(reply.startswith("PREPEND") for reply in replies) <= 1
    assert max(passed.values()) <= 3


@pytest.mark.parametrize("seed", SEEDS)
async def test_all_mail_passes_again_once_limits_and_blocks_have_run_out(policy, seed):
    dice = random.Random(seed)
    rig = policy(config(any_throttles(dice)))
    await play(rig, dice)
    rig.now += 3 * 86400
    assert await rig.ask(recipient="cy@example.net") == "DUNNO"


@pytest.mark.parametrize("seed", SEEDS)
async def test_explain_says_what_the_next_request_then_gets(policy, seed):
    dice = random.Random(seed)
    rig = policy(config(any_throttles(dice)))
    ask = rig.smtpd.ask

    async def explain_and_ask(state="RCPT", **attributes):
        lines = policy_request(state, **attributes).decode().split()
        event = dict(line.split("=") for line in lines) | {"event": POSTFIX_STAGES[state]}
        before = await rig.counts()
        said = await explain(rig.engine, postfix_request(event))
        assert await rig.counts() == before
        reply = await ask(state, **attributes)
        real = rig.smtpd.connection.request.answer.outcome
        assert (said["action"], said["scores"]) == (real.action, real.scores)
        assert said["delay_ms"] == round(rig.smtpd.held_for * 1000)
        if "smtp_status" in said:
            assert reply == f"{said['smtp_status']} {said['message']}"
        else:
            assert reply.split()[0] in ("PREPEND", "HOLD" if real.action == "hold" else "DUNNO")
        return reply

    rig.smtpd.ask = explain_and_ask
    assert len(await play(rig, dice)) == 30


async def test_explain_of_a_recipient_meets_the_rules_on_its_message(policy):
    bucket = {"max_count": 1, "expire": "1d"}
    cap = {"filter": "event=postfix_message", "action": "defer", "buckets": [bucket]}
    rig = policy(config({"cap": cap}))
    await rig.ask()
    said = await explain(rig.engine, postfix_request({"event": "postfix_rcpt", "user": USERS[0]}))
    assert (said["action"], said["matched"]) == ("defer", ["cap"])
