import pytest

from tests.rig import Rig

RULES = """
[exempt]
users = ["Backup@example.org", "*@staff.example"]
networks = ["10.0.0.0/8", "2001:db8::/32", "192.0.2.9"]

[throttle.t]
filter = "event=e"
type = "global"
buckets = [{ max_count = 9, expire = "1h" }]
exempt.recipients = ["abuse@example.org", "@local.example"]
"""
BY_RECIPIENT = """
[throttle.t]
filter = "event=e AND NOT recipient=*@local.example"
cost = "recipient_count"
buckets = [{ max_count = 99, expire = "1h" }]
"""


@pytest.mark.parametrize(
    ("field", "exempt", "counted"),
    [
        ("user", "backup@EXAMPLE.org", "backup@example.org.evil"),
        ("user", "ann@staff.example", "ann@notstaff.example"),
        ("remote_ip", "::ffff:10.1.2.3", "11.0.0.0"),
        ("remote_ip", "2001:db8:ffff::1", "::a00:1"),
        ("remote_ip", "192.0.2.9", "192.0.2.10"),
        ("recipient", "Postmaster+x@anywhere.example", "ann@postmaster"),
        ("recipient", "mailer-daemon", "mailer-daemons"),
        ("recipient", "abuse@example.org", "abuse@example.net"),
        ("recipient", "bob@local.example", "bob@sub.local.example"),
        ("recipient", "bob@local.example.", "bob%example.net@local.example"),
    ],
)
async def test_exemptions(field, exempt, counted):
    rig = Rig(RULES)
    await rig.send(**{field: exempt})
    assert await rig.counts() == {}
    await rig.send(**{field: counted})
    assert await rig.counts() == {("t", "", 0): 1}


@pytest.mark.parametrize(
    ("recipients", "count", "charged"),
    [
        (["postmaster@x", "a@local.example", "b@x", "c@x"], 4, 2),
        (["postmaster@x", "a@local.example"], 2, None),
        # Postfix refused the exempt ones after asking, so they make the others no cheaper.
        (["postmaster@x", "postmaster@y", "b@x", "c@x"], 2, 2),
        # The daemon was restarted in the middle of the message.
        (["postmaster@x"], 5, 4),
    ],
)
async def test_an_exempt_recipient_exempts_that_recipient_alone(recipients, count, charged):
    rig = Rig(BY_RECIPIENT)
    await rig.send(user="ann", recipients=recipients, recipient_count=count)
    assert (await rig.counts()).get(("t", "ann", 0)) == charged


async def test_an_exact_override_beats_patterns_and_the_longest_pattern_the_others():
    overrides = {"*": 2, "*@bulk.example": 3, "news*@bulk.example": 4, "News1@bulk.example": 5}
    text = "".join(
        f'[throttle.t.override."{key}"]\nshort_bucket_max_count = {n}\n'
        for key, n in overrides.items()
    )
    rig = Rig(
        '[throttle.t]\nfilter = "event=e"\nshort_bucket_max_count = 1\n'
        f"long_bucket_max_count = 7\n{text}"
    )
    for user, limit in {
        "ann": 2,
        "ann@bulk.example": 3,
        "news2@bulk.example": 4,
        "news1@bulk.example": 5,
    }.items():
        await rig.send(user=user)
        assert [row.limit for row in await rig.rows(key_pattern=user)] == [limit, 7]


async def test_an_override_by_network():
    rig = Rig("""
        [throttle.t]
        filter = "event=e"
        type = "ip"
        buckets = [{ rate = 1 }]
        override."192.0.2.0/24".buckets = [{ rate = 2 }]
        override."2001:db8::1".buckets = [{ rate = 3 }]""")
    for address in ("192.0.2.7", "192.0.3.7", "2001:db8::2"):
        await rig.send(remote_ip=address)
    assert {row.key: row.limit for row in await rig.rows()} == {
        "192.0.2.7": 2,
        "192.0.3.7": 1,
        "2001:db8::/64": 3,
    }


@pytest.mark.parametrize("throttles", [1, 9])
async def test_a_filter_sees_the_count_without_exempt_recipients(throttles):
    rule = 'filter = "event=e AND recipient_count=1"\nbuckets = [{ rate = 1 }]\n'
    rig = Rig("".join(f"[throttle.t{number}]\n{rule}" for number in range(throttles)))
    await rig.send(user="ann", recipients=["postmaster@x", "bob@x"], recipient_count=2)
    assert len(await rig.counts()) == throttles
