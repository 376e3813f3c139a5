import logging

import pytest

from tests.rig import Rig

DYNAMIC = """
[throttle.t]
filter = "event=e"
action = "defer"
cost = "n"
dynamic_rate_limit = true
buckets = [{ rate = "100 / 100s", burst = 5 }, { max_count = 1000, expire = "1d" }]
"""


async def verdicts(rig, times, spam, **fields):
    return [await rig.engine.feedback({"user": "ann", **fields}, spam) for _ in range(times)][-1]


async def limits(rig):
    token, window = await rig.rows()
    return token.limit, round(token.drain, 3), window.limit


async def test_verdicts_move_the_limits_by_rspamds_factors_within_its_bounds():
    rig = Rig(DYNAMIC.replace("burst = 5", "burst = 100"))
    assert await verdicts(rig, 1, spam=False) == 1
    assert await limits(rig) == (102, 1.01, 1010)
    await verdicts(rig, 1, spam=True)
    assert await limits(rig) == (99.96, 1, 999)
    await verdicts(rig, 500, spam=False)
    assert await limits(rig) == (1000, 5, 5000)
    await verdicts(rig, 900, spam=True)
    assert await limits(rig) == (10, 0.2, 200)
    rig.now += 2 * 86400
    assert await rig.rows() == []


@pytest.mark.parametrize("cost", [1, 5])
async def test_at_the_worst_multiplier_an_idle_bucket_still_passes_one_message(cost):
    rig = Rig(DYNAMIC)
    await verdicts(rig, 900, spam=True)
    assert await rig.actions(2, user="ann", n=cost) == ["allow", "defer"]


async def test_a_message_that_an_idle_bucket_would_pass_is_told_when_to_try_again():
    rig = Rig(DYNAMIC)
    await verdicts(rig, 900, spam=True)
    await rig.send(user="ann", n=1)
    refusal = await rig.send(user="ann", n=5)
    assert "try again in" in refusal.message
    rig.now += refusal.retry_after_ms / 1000
    assert await rig.actions(1, user="ann", n=5) == ["allow"]
    assert "alone exceeds" in (await rig.send(user="ann", n=6)).message


async def test_verdicts_move_only_dynamic_buckets_of_matching_throttles():
    assert await verdicts(Rig(DYNAMIC.replace("true", "false")), 1, spam=True) == 0
    assert await verdicts(Rig(DYNAMIC), 1, spam=True, event="other") == 0
    rig = Rig(
        DYNAMIC.replace("true", "false").replace("burst = 5", "burst = 10, spam_factor_burst = 0.5")
    )
    await verdicts(rig, 1, spam=True, event="e")
    assert [(row.bucket, row.limit) for row in await rig.rows()] == [(0, 5)]


FUNCTIONS = """
def by_plan(event):
    user = event.pop("user")
    if user == "raises":
        raise KeyError("no plan")
    if user == "exits":
        raise SystemExit
    while user == "hangs":
        pass
    if user == "swallows":
        try:
            while True:
                pass
        except BaseException:
            return None
    return {
        "trial": ("plan:trial", "1 / 1h"),
        "paid": ("plan:paid", [{"max_count": 2, "expire": "1d"}]),
        "wrong": ("key", "often"),
        "shape": "key",
    }.get(user)
"""
CUSTOM = """
[throttle.plans]
filter = "event=e"
function = "limits.py:by_plan"
action = "defer"

[throttle.others]
filter = "event=e"
buckets = [{ rate = 100 }]
"""


@pytest.fixture
def custom(tmp_path):
    (tmp_path / "limits.py").write_text(FUNCTIONS)
    return Rig(CUSTOM, tmp_path / "throttled.toml")


async def test_a_function_gives_the_key_and_the_limit(custom):
    assert await custom.actions(2, user="trial") == ["allow", "defer"]
    assert await custom.actions(3, user="paid") == ["allow", "allow", "defer"]
    assert await custom.actions(3, user="free") == ["allow"] * 3
    counts = await custom.counts()
    assert (counts["plans", "plan:paid", 0], counts["others", "free", 0]) == (2, 3)


@pytest.mark.parametrize(
    ("user", "logged"),
    [
        ("raises", "no plan"),
        ("exits", "SystemExit"),
        ("wrong", "not a rate"),
        ("shape", "a key and a limit"),
        ("hangs", "ran for over"),
        ("swallows", "ran for over"),
    ],
)
async def test_a_faulty_function_is_logged_and_the_mail_passes(custom, caplog, user, logged):
    with caplog.at_level(logging.ERROR):
        assert await custom.actions(2, user=user) == ["allow", "allow"]
    assert logged in caplog.text
    assert await custom.counts() == {("others", user, 0): 2}
