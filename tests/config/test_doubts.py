"""What loads, but does something else than was meant: a warning, and the same meaning as ever."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.peers import POLICY
from tests.rig import load
from throttled.config import doubts
from throttled.config.loader import ConfigError

TAG = ".action = 'tag'"


def throttle(extra="", event_filter="event=e", bucket="rate = 1"):
    return f"[throttle.t]\nfilter = '{event_filter}'\nbuckets = [{{ {bucket} }}]\n{extra}\n"


def only_warning(text, **options):
    (warning,) = load(text, **options).warnings
    return warning


def first_bucket(text):
    return load(text).ruleset.throttles["t"].limits.bucket_rules[0].bucket


@pytest.mark.parametrize(
    ("bucket", "same_as", "message"),
    [
        ("max_count = 5, expire = '1M'", "max_count = 5, expire = 60", 'expire: "1M" is 1 minute'),
        ("max_count = 5, expire = '3 M'", "max_count = 5, expire = 180", '"90d" for 3 months'),
        ("max_count = 5, expire = '3.600'", "max_count = 5, expire = 3.6", "write 3600"),
        ("max_count = '10.000', expire = 9", "max_count = 10, expire = 9", '"10.000" is 10,'),
        ("max_count = 10.000, expire = 9", "max_count = 10, expire = 9", "write 10000"),
        ("rate = 1, burst = 1.234", "rate = 1, burst = '0.001234k'", 'burst: "1.234" is 1.234'),
        ("rate = '1.500 / 1h'", "rate = '1.5 / 1h'", "write 1500"),
        ("rate = '100 / M'", "rate = '100 / 1min'", '"30d" for 1 month'),
        ("rate = '10m'", "rate = 10_000_000", 'write "10 / 1min"'),
        ("rate = '1MB / 1s'", "rate = 1048576", 'write cost = "size"'),
    ],
)
def test_a_bucket(bucket, same_as, message):
    assert message in only_warning(throttle(bucket=bucket))
    assert first_bucket(throttle(bucket=bucket)) == first_bucket(throttle(bucket=same_as))
    assert load(throttle(bucket=same_as)).warnings == []


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("block_for = '1M'", 't.block_for: "1M" is 1 minute'),
        ("block_for = 24", '"24h"'),
        ("override.ann.buckets = [{ rate = '5 / 1M' }]", "override.ann.buckets[0].rate: "),
        ("cost = 'recipients'", 'write "recipient_count"'),
        ("ipv4_prefix = 24", 'write type = "ip"'),
        ("selector = 'ip.ipmask(24, 64)'\nipv6_prefix = 48", "ipmask in the selector"),
        ("selector = 'ip.ipmask(24)'", "write ipmask(24, 64)"),
        ("selector = 'domain'", 'write type = "domain"'),
        ("selector = 'user.not_in(\"*@example.org\")'", "as plain text"),
        ("selector = 'ip.in(\"10.0.0.0/8\")'", "as plain text"),
        ("message = 'Slow down'", 'add action = "defer"'),
        ("action = 'reject'\nmessage = '550 Go away'", 'write "550 5.7.1 ..."'),
        ("action = 'defer'\nmessage = 'REJECT too many'", 'write action = "reject"'),
        ("action = 'defer'\nmessage = 'Too many for %{key}'", 'write one as "{key}"'),
        ("dynamic_rate_limit = true\nham_factor_rate = 0.01", "write 1.01"),
        ("dynamic_rate_limit = true\nspam_factor_burst = 2", "write 0.99"),
        (f"override.'file:vip.txt'{TAG}", "write limits_from"),
        (f"override.'example.org'{TAG}", 'write "*@example.org"'),
        (f"override.'ann, bob'{TAG}", "give each its own"),
        (f"override.'/^vip/'{TAG}", "regular expression"),
        (f"override.'192.0.2.1'{TAG}", "not with the client's address"),
        (f"type = 'domain'\noverride.'*@example.org'{TAG}", 'write "example.org"'),
        (f"type = 'domain'\noverride.'@example.org'{TAG}", 'write "example.org"'),
        (f"selector = 'from:domain'\noverride.'a@example.org'{TAG}", 'write "example.org"'),
        (f"type = 'domain'\noverride.'.example.org'{TAG}", 'write "*.example.org"'),
        (f"type = 'ip'\noverride.'mx.example.org'{TAG}", "the keys are IP addresses"),
        (f"type = 'ip'\noverride.'192.168.1.300'{TAG}", "is no address or network"),
        (f"type = 'global'\noverride.ann{TAG}", "has no keys"),
        (f"type = 'to_ip'\noverride.'*@example.org'{TAG}", 'write "*@example.org,*"'),
        (f"type = 'to_ip'\noverride.'192.0.2.0/24'{TAG}", 'write "*,192.0.2.*"'),
        ("exempt.users = ['example.org']", 'write "@example.org"'),
        ("exempt.recipients = ['.example.org']", "matches no subdomain"),
        ("exempt.recipients = ['abuse@']", 'write "abuse"'),
        ("exempt.recipients = ['<abuse@example.org>']", 'write "abuse@example.org"'),
        ("exempt.users = ['/etc/vip.txt']", 'write "file:/etc/vip.txt"'),
        ("exempt.users = ['hash:/etc/vip']", 'write "file:/etc/vip"'),
        ("exempt.users = ['10.0.0.0/8']", "list it in `networks`"),
        ("exempt.users = ['!ann']", "does not negate"),
        ("exempt.networks = ['192.168.1.5/2']", "is all of 192.0.0.0/2"),
        ("exempt.networks = ['10.0.0.0']", 'write "10.0.0.0/8"'),
    ],
)
def test_a_throttles_setting(extra, message):
    assert message in only_warning(throttle(extra))


@pytest.mark.parametrize(
    ("comparison", "message"),
    [
        ("user=file:vip.txt", "reads no file"),
        ("NOT sender=@example.org", "write sender=*@example.org"),
        ("recipient=example.org", 'write "*@example.org"'),
        ('sender="<>"', 'an empty address is sender=""'),
        ('cmd_name="COPY,MOVE"', 'write (cmd_name="COPY" OR cmd_name="MOVE")'),
        ("user=.*@example.org", "regular expression"),
        ("user=%{env:VIP}", "the variable's value"),
        ("User=ann", "write user for User"),
        ("remote_ip=192.168.1.", "is no address or network"),
        ("remote_ip=10.0.0.1-10.0.0.9", "is no address or network"),
        ("remote_ip=mx.example.org", "not looked up"),
        ("bounce=true", "write bounce=yes"),
        ("duration>5", "is in microseconds"),
        ("size>10.000", "write 10000"),
    ],
)
def test_a_filters_value(comparison, message):
    assert message in only_warning(throttle(event_filter=f"event=e AND {comparison}"))


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ("max_keys = 500.000", "write 500000"),
        ("state_dir = '~/state'", "not the home folder"),
        ("base_dir = '${RUNTIME_DIRECTORY}'", "variables are not expanded"),
        ("socket_path = 'unix:throttle'", 'write "throttle"'),
        ("socket_path = '127.0.0.1:10039'", "this is a unix socket"),
        ("include = ['**/*.nothing']", "one level of folders"),
        ("[http]\ntoken = 'file:/etc/throttled/hunter2'", "write token_file"),
        ("[alerts]\nwebhook = 'https://example.org/hunter2/${KEY}'", "variables are not expanded"),
        ("[store]\nurl = 'redis://:hunter2@db'\ntls_ca_file = 'ca.pem'", "rediss"),
        ("[postfix]\nlisten = ['inet:127.0.0.1:1']\nallow = ['10.0.0.0/8']", 'add "127.0.0.1"'),
        ("[postfix]\nlisten = ['inet:192.0.2.1:1']", "list their networks"),
    ],
)
def test_a_setting_of_the_daemon(top, message, tmp_path):
    warning = only_warning(f"{top}\n{throttle()}", path=tmp_path / "t.toml")
    assert message in warning
    assert "hunter2" not in warning


def test_a_map_names_its_first_doubtful_lines_and_keeps_them(tmp_path):
    domains = [f"d{number}.example.org" for number in range(8)]
    (tmp_path / "vip").write_text("\n".join(["ann.smith", *domains]))
    config = load("[exempt]\nusers = ['file:vip']\n" + throttle(), tmp_path / "t.toml")
    assert len(config.warnings) == 6
    assert 'vip: line 2: "d0.example.org" is one name' in config.warnings[0]
    assert "3 more lines" in config.warnings[-1]
    assert config.maps[0].entries.members == {"ann.smith", *domains}


@pytest.mark.parametrize(
    "text",
    [
        throttle(bucket="max_count = '1M', expire = '1m'"),
        throttle("cost = 'size'", bucket="rate = 1.667, burst = '1.125GB'"),
        throttle("dynamic_rate_limit = true\nham_factor_rate = 1.010"),
        throttle("action = 'defer'\nmessage = '450 messages a day are 100% of your limit'"),
        throttle("exempt.users = ['ann.smith', '*@example.org', '@example.org', 'host$1']"),
        throttle("exempt.networks = ['10.0.0.0/8', '10.0.0.1', '::1', '2001:db8::/32']"),
        throttle(f"type = 'domain'\noverride.'example.org'{TAG}\noverride.'*.example.org'{TAG}"),
        throttle(f"type = 'to_ip'\noverride.'a@example.org,*'{TAG}\noverride.'*,10.*'{TAG}"),
        throttle(f"selector = 'helo'\noverride.'mx.example.org'{TAG}"),
        throttle(event_filter="event=e AND remote_ip=10.* AND helo_name=mx.example.org"),
        throttle().replace("throttle.t", "throttle.message"),
        throttle("distinct = 'ip'\nipv4_prefix = 24", bucket="max_count = 5, expire = 60"),
        POLICY + throttle(),
    ],
)
def test_what_is_meant_as_written_has_no_warning(text):
    assert load(text).warnings == []


@given(st.text("a1.0@*/:,<>$%{}M -", max_size=12))
def test_no_text_makes_a_warning_fail_the_load(text):
    for kind in ("users", "networks"):
        assert isinstance(doubts.entry_doubt(kind, text), str)
    for config in (
        throttle(event_filter=f'event=e AND user="{text}" AND remote_ip="{text}"'),
        throttle(f"type = 'to_ip'\noverride.'{text}'{TAG}"),
    ):
        assert load(config).ruleset.throttles
    try:
        load(throttle(f"block_for = '{text}'", bucket=f"rate = '{text}'"))
    except ConfigError as error:
        assert "is not a" in str(error) or "must be" in str(error)  # noqa: PT017
