"""Logins in the engine, as Dovecot asks about them."""

import re

import pytest

from tests.logins.rules import BY_ADDRESS, BY_USER, listening, throttle
from tests.rig import Rig, load
from tests.servers.process import REPOSITORY
from throttled.engine import control
from throttled.engine.logins import KNOWN_FOR
from throttled.sources.logins import login_request

HOME, OFFICE, ELSEWHERE = "192.0.2.1", "192.0.2.2", "198.51.100.1"


class LoginRig(Rig):
    async def login(self, user, address, password="right"):
        """ "in", "failed", "refused", or the seconds of a wait."""
        body = {"login": user, "remote": address, "pwhash": password, "protocol": "imap"}
        (outcome,) = await self.engine.answer([login_request(b"allow", body)])
        refused = outcome.smtp_status is not None
        result = {"success": password == "right" and not refused, "policy_reject": refused}
        await self.engine.answer([login_request(b"report", body | result)])
        if refused:
            return "refused"
        return outcome.delay_ms / 1000 or ("in" if result["success"] else "failed")

    async def guess(self, user, address, times):
        return [await self.login(user, address, f"guess{n}") for n in range(times)]


async def test_the_attempt_after_the_limit_of_failures_is_the_first_to_be_stopped():
    rig = LoginRig(BY_ADDRESS)
    assert await rig.guess("ann", ELSEWHERE, 5) == ["failed"] * 3 + ["refused"] * 2
    assert await rig.login("ann", ELSEWHERE) == "refused"
    assert await rig.counts() == {("guessing", ELSEWHERE, 0): 3}
    assert len(rig.alerts) == 1


async def test_only_the_report_charges_and_counts_as_an_event():
    rig = LoginRig(BY_USER + throttle("in", "login_succeeded", 9) + throttle("any", "login_*", 9))
    await rig.engine.answer([login_request(b"allow", {"login": "ann"})] * 3)
    assert (await rig.counts(), rig.engine.statistics.events) == ({}, 0)
    await rig.login("ann", HOME)
    assert await rig.counts() == {("in", "ann", 0): 1, ("any", "ann", 0): 1}
    assert rig.engine.statistics.events == 1


@pytest.mark.parametrize("extra", ["", 'block_for = "1d"'])
async def test_a_guesser_cannot_lock_the_owner_out_of_logging_in_or_sending(extra):
    rig = LoginRig(throttle("user", "login_failed", 3, extra))
    await rig.login("Ann", HOME)
    results = [await rig.login("ann", f"198.51.100.{n}", "wrong") for n in range(5)]
    assert results == ["failed"] * 3 + ["refused"] * 2
    assert await rig.login("ann", HOME) == "in"
    assert (await rig.send("postfix_rcpt", user="ann")).action == "allow"


@pytest.mark.parametrize("extra", ["", 'block_for = "1d"'])
async def test_nor_can_a_guesser_under_a_throttle_that_counts_both_results(extra):
    rig = LoginRig(throttle("any", "login_*", 3, extra))
    await rig.login("ann", HOME)
    assert await rig.guess("ann", ELSEWHERE, 3) == ["failed"] * 2 + ["refused"]
    assert [await rig.login("ann", HOME) for _ in range(2)] == ["in"] * 2
    assert (await rig.send("postfix_rcpt", user="ann")).action == "allow"


@pytest.mark.parametrize(
    ("key", "home", "neighbour"),
    [
        ('selector = "user:domain;ip"', OFFICE, ("victim@x", OFFICE)),
        ('selector = "user;ip.ipmask(24, 64)"', HOME, ("ann@x", OFFICE)),
        ('selector = "user;ip"\nipv6_prefix = 48', "2001:db8::1", ("ann@x", "2001:db8:0:1::1")),
    ],
)
async def test_nor_can_a_neighbour_with_whom_the_owner_shares_a_key(key, home, neighbour):
    rig = LoginRig(throttle("near", "login_failed", 3, key))
    await rig.login("ann@x", home)
    assert (await rig.guess(*neighbour, 4))[-1] == "refused"
    assert await rig.login("ann@x", home) == "in"


async def test_a_refused_attempt_is_one_event_and_no_success_for_suggest():
    trials = throttle("trial", "login_failed", 9, "shadow = true")
    trials += throttle("places", "login_succeeded", 9, 'shadow = true\ndistinct = "ip"')
    rig = LoginRig(BY_ADDRESS + trials)
    for number in range(10):
        await rig.login(f"nobody{number}", ELSEWHERE, "guess")
    engine = rig.engine
    assert engine.statistics.events == 10
    assert engine.statistics.weighed == {"guessing": 10, "trial": 10}
    ((_, series),) = engine.peaks.of(engine.ruleset.throttles["places"].limits)
    assert series.summary()["peaks"] == []


async def test_a_pair_is_known_for_30_days_after_its_last_login():
    rig = LoginRig(BY_USER)
    for _ in range(2):
        await rig.login("ann", HOME)
        rig.now += KNOWN_FOR - 1
    await rig.guess("ann", ELSEWHERE, 3)
    assert await rig.login("ann", HOME, "typo") == "failed"
    rig.now += 2
    assert await rig.login("ann", HOME) == "refused"


async def test_a_user_gets_to_know_only_so_many_addresses():
    rig = LoginRig(BY_USER)
    for number in range(300):
        await rig.login("ann", f"2001:db8:{number:x}::1")
    assert rig.store.status().keys == 100 + 1
    await rig.guess("ann", ELSEWHERE, 3)
    assert await rig.login("ann", "2001:db8:0::2") == "in"


async def test_a_phone_with_an_old_password_locks_nobody_in_the_office_out():
    rig = LoginRig(BY_ADDRESS)
    assert {await rig.login("ann", OFFICE, "old") for _ in range(50)} == {"failed"}
    assert await rig.login("new colleague", OFFICE) == "in"


async def test_a_throttle_on_both_user_and_address_applies_to_known_pairs_in_whole_seconds():
    settings = 'selector = "user;ip"\ndelay_step = "2500ms"'
    rig = LoginRig(throttle("pair", "login_failed", 1, settings, "delay"))
    await rig.login("ann", HOME)
    assert await rig.guess("ann", HOME, 6) == ["failed", 3, 5, 8, 8, 8]


async def test_a_block_stops_logins_only_if_it_is_meant_for_them():
    rig = LoginRig(BY_USER + throttle("out", "e", 1, 'block_for = "1d"'))
    await rig.actions(2, user="ann")
    await control.intervene(rig.engine, "block", HOME, None, None, {}, "root")
    assert await rig.login("ann", HOME) == "in"
    await control.intervene(rig.engine, "block", "ann", None, None, {}, "root", logins=True)
    assert await rig.login("ann", HOME) == "refused"
    await control.lift(rig.engine, "ann", "root")
    assert await rig.login("ann", HOME) == "in"


async def test_block_for_keeps_a_guessing_address_out_beyond_the_window():
    rig = LoginRig(BY_ADDRESS + 'block_for = "1w"')
    await rig.login("bob", OFFICE)
    await rig.guess("ann", OFFICE, 4)
    rig.now += 2 * 86400
    assert [await rig.login(user, OFFICE) for user in ("ann", "bob")] == ["refused", "in"]
    assert (await rig.send(user="bob", remote_ip=OFFICE)).action == "allow"


async def test_an_unchecked_attempt_from_a_new_address_blocks_no_user():
    rig = LoginRig(throttle("places", "login_succeeded", 1, 'distinct = "ip"\nblock_for = "1d"'))
    await rig.login("ann", HOME)
    assert await rig.login("ann", ELSEWHERE, "guess") == "refused"
    assert await rig.login("ann", HOME) == "in"


async def test_logins_that_succeed_past_a_limit_block_the_user_everywhere():
    settings = 'distinct = "ip"\nblock_for = "1d"'
    rig = LoginRig(throttle("places", "login_succeeded", 1, settings, "tag"))
    assert [await rig.login("ann", at) for at in (HOME, ELSEWHERE, HOME)] == ["in", "in", "refused"]
    assert (await rig.send(user="ann")).action == "defer"


async def test_a_short_block_of_logins_does_not_last_as_long_as_one_of_sending():
    places = throttle("places", "login_succeeded", 1, 'distinct = "ip"\nblock_for = "1h"', "tag")
    rig = LoginRig(places + throttle("out", "e", 1, 'block_for = "1w"'))
    await rig.actions(2, user="ann")
    assert [await rig.login("ann", at) for at in (HOME, ELSEWHERE, HOME)] == ["in", "in", "refused"]
    rig.now += 3600
    assert await rig.login("ann", HOME) == "in"
    assert (await rig.send("any", user="ann")).blocked == "ann"
    assert [await rig.login("ann", at) for at in (OFFICE, HOME)] == ["in", "refused"]


async def test_a_shadow_stops_nobody_and_counts_what_others_refuse():
    rig = LoginRig(BY_ADDRESS + throttle("trial", "login_failed", 1, "shadow = true"))
    assert await rig.guess("ann", ELSEWHERE, 5) == ["failed"] * 3 + ["refused"] * 2
    assert (await rig.counts())["trial", "ann", 0] == 5
    assert [alert["throttle"] for alert in rig.alerts] == ["trial", "guessing"]


async def test_exemptions_apply():
    rig = LoginRig(f'exempt.networks = ["{OFFICE}"]\n' + BY_USER)
    await control.intervene(rig.engine, "exempt", "bob", None, 60, {}, "root")
    assert {*await rig.guess("ann", OFFICE, 9), *await rig.guess("bob", HOME, 9)} == {"failed"}


async def test_no_key_shows_a_passwords_hash():
    rig = LoginRig(throttle("t", "login_failed", 1, 'selector = "user;password_hash"'))
    results = [await rig.login("ann", HOME, hashed) for hashed in ("s3cr", "s3cr", "othr")]
    assert results == ["failed", "refused", "failed"]
    assert "s3cr" not in repr((await rig.counts(), rig.alerts))


def test_a_password_database_that_is_down_is_no_failure_of_the_user():
    body = {"login": "ann", "success": False, "policy_reject": False, "fail_type": "internal"}
    assert login_request(b"report", body) is None


@pytest.mark.parametrize(
    ("config", "warning"),
    [
        (listening(1) + BY_USER, "anyone can lock a user out"),
        (listening(1) + BY_USER + 'selector = "user;protocol"', "anyone can lock a user out"),
        (
            listening(1)
            + throttle("t", "login_failed", 3, 'override.ann.action = "reject"', "tag"),
            "anyone can lock a user out",
        ),
        (BY_ADDRESS, "logins.listen: is not set"),
    ],
)
def test_check_warns(config, warning):
    (given,) = load(config).warnings
    assert warning in given


def test_the_sample_rules_are_in_shadow_and_sound():
    sample = (REPOSITORY / "conf/stolen-accounts.toml").read_text()
    base = listening(1) + '[postfix]\nlisten = ["unix:p"]\n'
    assert all(t.limits.shadow for t in load(base + sample).ruleset.throttles.values())
    assert load(base + sample.replace("shadow = true", "")).warnings == []
    with_countries = load(base + re.sub(r"^#(?=[\w\[])", "", sample, flags=re.M))
    assert ["geoip" in warning for warning in with_countries.warnings] == [True]
