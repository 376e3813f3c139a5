"""Which row a key gets, and what the row does to its buckets."""

import pytest

from tests.plans.rig import OWN, RULES, PlansRig
from tests.rig import load
from throttled.config.loader import ConfigError
from throttled.engine import control
from throttled.plans import lookup

WIDER = """
*                    1
*.example.org        2
@mail.example.org    3
a*@mail.example.org  4
ann@mail.example.org 5
example.net          6
*@example.com        7
bob@example.com      0
"""


def shapes(rig, key):
    limits = rig.plans.find(key).bucket_rules
    return [(one.bucket.kind, one.bucket.limit, one.bucket.span, one.action) for one in limits]


def test_the_most_specific_row_wins(tmp_path):
    rig = PlansRig(tmp_path, WIDER)
    keys = "root x@www.example.org x@mail.example.org al@mail.example.org ann@mail.example.org"
    keys += " x@example.net bob@example.com"
    assert [rig.limit(key) for key in keys.split()] == [1, 2, 3, 4, 5, 6, 7]


async def test_a_domain_throttle_takes_both_spellings_of_a_domain(tmp_path):
    rig = PlansRig(tmp_path, "@example.org 1\nexample.net 3\n", OWN + 'type = "domain"')
    assert await rig.actions(2, user="ann@example.org") == ["allow", "defer"]
    assert await rig.actions(4, user="ann@example.net") == ["allow"] * 3 + ["defer"]


async def test_the_narrowest_network_wins(tmp_path):
    rows = "10.0.0.0/8 3\n10.1.0.0/16 4\n10.1.1.1 5\n2001:DB8::/32 6\n2001:db8:1::7 7\n"
    rig = PlansRig(tmp_path, rows, OWN + 'type = "ip"')
    addresses = ("11.0.0.1", "10.2.0.1", "10.1.0.1", "10.1.1.1", "2001:db8::1", "2001:db8:1::9")
    passed = [(await rig.actions(9, remote_ip=one)).count("allow") for one in addresses]
    assert passed == [2, 3, 4, 5, 6, 7]


def test_a_number_or_a_rate_changes_only_the_first_bucket(tmp_path):
    own = """buckets = [{ max_count = 2, expire = "1h", align = "first-use", action = "tag" },
                        { max_count = 90, expire = "1d" }]"""
    rig = PlansRig(tmp_path, "ann 7\nbob 8 / 5min\n", own)
    second = ("clock", 90, 86400, "defer")
    assert shapes(rig, "ann") == [("first-use", 7, 3600, "tag"), second]
    assert shapes(rig, "bob") == [("first-use", 8, 300, "tag"), second]


@pytest.mark.parametrize(
    ("own", "of_number", "of_rate"),
    [
        ('buckets = [{ rate = "1 / 1s", burst = 20 }]', ("token", 40, 20), ("token", 8, 300)),
        (
            "short_bucket_max_count = 2\nlong_bucket_max_count = 90",
            ("clock", 40, 60),
            ("clock", 8, 300),
        ),
        (
            'buckets = [{ max_count = 2, expire = "1d", align = "calendar" }]',
            ("calendar", 40, 86400),
            ("clock", 8, 300),
        ),
    ],
)
def test_every_kind_of_first_bucket_can_be_resized(tmp_path, own, of_number, of_rate):
    rig = PlansRig(tmp_path, "ann 40\nbob 8 / 5min\n", own)
    assert (shapes(rig, "ann")[0][:3], shapes(rig, "bob")[0][:3]) == (of_number, of_rate)


async def test_counts_outlast_what_is_remembered_of_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(lookup, "_MAX_REMEMBERED_KEYS", 2)
    rig = PlansRig(tmp_path, "".join(f"u{n} {n}\n" for n in range(1, 6)))
    actions = [(await rig.send(user=f"u{n}")).action for _ in range(9) for n in range(1, 6)]
    assert [actions[n::5].count("allow") for n in range(5)] == [1, 2, 3, 4, 5]


def test_a_plans_30_days_are_not_the_throttles_month(tmp_path):
    own = 'buckets = [{ max_count = 2, expire = "1 month", align = "calendar" }]\n'
    plan = 'plan.gold.buckets = [{ max_count = 9, expire = "30d" }]'
    assert shapes(PlansRig(tmp_path, "ann gold", own + plan), "ann")[0][:2] == ("clock", 9)


def test_a_rows_month_is_that_of_the_time_zone(tmp_path):
    config = load('timezone = "Asia/Kolkata"\n' + RULES + OWN, tmp_path / "test.toml")
    plans = config.ruleset.throttles["t"].plans
    plans.use(PlansRig(tmp_path, "ann 2000 / 1 month").plans.rows)
    assert plans.find("ann").buckets[0].starts_around(0)[1] == -5.5 * 3600
    assert config.warnings == []


def test_a_month_is_one_of_the_calendar(tmp_path):
    assert shapes(PlansRig(tmp_path, "ann 2000 / 1 Month"), "ann")[0][:2] == ("calendar", 2000)


@pytest.mark.parametrize(
    ("own", "value", "said"),
    [
        ('buckets = [{ rate = "5 / 1h" }]', "9 / month", "a month needs"),
        (OWN + 'distinct = "rcpts"', "9000", "at most 5000"),
    ],
)
def test_a_row_that_the_first_bucket_cannot_take_is_named(tmp_path, own, value, said):
    assert said in PlansRig(tmp_path, f"ann {value}\nbob 5", own).warnings[0]


@pytest.mark.parametrize("align", ["clock", "first-use", "rolling"])
@pytest.mark.parametrize("value", ["business", "50", "50 / 1h"])
async def test_a_new_plan_applies_to_the_count_so_far(tmp_path, align, value):
    rig = PlansRig(tmp_path, "ann 20", OWN.replace(" }", f', align = "{align}" }}'))
    assert (await rig.actions(25, user="ann")).count("allow") == 20
    rig.write(f"ann {value}")
    assert (await rig.actions(50, user="ann")).count("allow") == 30
    assert [(row.used, row.limit) for row in await rig.rows()] == [(50, 50)]
    rig.write("bob 5")
    assert await rig.actions(1, user="ann") == ["defer"]


async def test_blocks_exemptions_and_overrides_win_over_a_row(tmp_path):
    override = 'override.ann.buckets = [{ max_count = 3, expire = "1h" }]'
    rig = PlansRig(tmp_path, "* unlimited\ndee 1", OWN + override)
    settings = {"buckets": [{"max_count": 4, "expire": "1h"}]}
    await control.intervene(rig.engine, "override", "bob", "t", None, settings, "root")
    await control.intervene(rig.engine, "block", "cy", "t", None, {}, "root")
    await control.intervene(rig.engine, "exempt", "dee", None, 60, {}, "root")
    users = ("ann", "bob", "cy", "dee", "eve")
    passed = [(await rig.actions(9, user=user)).count("allow") for user in users]
    assert passed == [3, 4, 0, 9, 9]


async def test_an_unlimited_recipient_does_not_free_the_others(tmp_path):
    rig = PlansRig(tmp_path, "ann@example.org unlimited", OWN + 'type = "to"')
    both = ["ann@example.org", "bob@example.org"]
    assert await rig.actions(3, recipients=both) == ["allow", "allow", "defer"]
    assert (await rig.send(recipients=both)).exempt_recipients == both[:1]
    assert await rig.actions(3, recipients=both[:1]) == ["allow"] * 3


async def test_a_saved_row_of_a_plan_that_is_gone_leaves_the_own_limit(tmp_path, caplog):
    rows = PlansRig(tmp_path, "ann gold", OWN + "plan.gold.action = 'tag'").plans.rows
    rig = PlansRig(tmp_path, "# none")
    rig.plans.use(rows)
    assert await rig.actions(3, user="ann") == ["allow", "allow", "defer"]
    assert '"gold" is not a plan' in caplog.text


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ('limits_from = "mysql://u:s3cret@h/d"', 'must be "file:PATH", { dsn'),
        ('limits_from = "file:"', "must be a path"),
        ('limits_from = { dsn = "mysql://u:s3cret@h/d" }', "query: is required"),
        ('limits_from = { dsn = "mysql://u:s3cret/@h/d", query = "q" }', "in a password, write"),
        ('limits_from = { dsn = "oracle://u:s3cret@h", query = "q" }', "must start with postgres"),
        ('limits_from = { redis = "redis://:s3cret#@h", hash = "h" }', "in a password, write"),
        ('limits_from = { redis = "redis+cluster://:s3cret@h", hash = "h" }', "one server"),
        ('limits_from = { redis = "redis://h", hash = "h", refresh = 0 }', "must be above 0"),
        ('limits_from = { redis = "redis://h", query = "q" }', "query: unknown setting"),
        ('limits_from = "file:f"\ntype = "global"', "has only one key"),
        ("plan.unlimited.action = 'tag'", "cannot be the name of a plan"),
        ("plan.a.action = 'tag'\nplan.A.action = 'tag'", "only in case"),
        ("plan.buckets = []", "belongs to a named plan"),
        ("plan.a.buckets = [5]", "plan.a.buckets: must hold tables"),
        ("plan.a.filter = 'x'", "plan.a.filter: unknown setting"),
    ],
)
def test_a_mistake_is_named_without_the_password(setting, said):
    with pytest.raises(ConfigError) as error:
        load(f'[throttle.t]\nfilter = "event=e"\n{OWN}{setting}')
    assert said in str(error.value)
    assert "s3cret" not in str(error.value)


def test_plans_without_a_source_are_a_warning():
    warnings = load(RULES.replace("limits_from", "#") + OWN).warnings
    assert any("no key gets a plan" in warning for warning in warnings)
