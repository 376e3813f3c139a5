import pytest
from hypothesis import given
from hypothesis import strategies as st

from throttled.rules.selectors import MAX_KEY_LENGTH, MAX_KEYS_PER_EVENT, Selector

EVENT = {
    "user": "Ann@Example.org",
    "remote_ip": "192.0.2.77",
    "sender": "Ann+x@Example.org",
    "recipients": ["Bob+list@Example.net", "bob@example.net.", "cy@other.example"],
    "helo_name": "Laptop",
    "mailbox": "INBOX",
    "port": 143,
}
RECIPIENTS = ["bob@example.net", "cy@other.example"]


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("user", ["ann@example.org"]),
        ("global", [""]),
        ("domain", ["example.org"]),
        ("ip", ["192.0.2.77"]),
        ("to", RECIPIENTS),
        ("to_ip", [f"{to},192.0.2.77" for to in RECIPIENTS]),
        ("to_ip_from", [f"{to},192.0.2.77,ann+x@example.org" for to in RECIPIENTS]),
        ("bounce_to", []),
        ("bounce_to_ip", []),
    ],
)
def test_types(kind, keys):
    assert Selector.of_type(kind).keys(EVENT) == keys
    assert Selector.of_type(kind).keys({"user": "", "remote_ip": "unknown"}) == (
        [""] if kind == "global" else []
    )


@pytest.mark.parametrize(
    "sender",
    ["", "MAILER-DAEMON@x.example", "postmaster", "null@x", "fetchmail-daemon@x", "mdaemon@x"],
)
def test_bounces(sender):
    event = {**EVENT, "sender": sender}
    assert Selector.of_type("bounce_to").keys(event) == RECIPIENTS
    assert Selector.of_type("bounce_to_ip").keys(event)[0] == "bob@example.net,192.0.2.77"


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("user.lower", ["ann@example.org"]),
        ("ip.ipmask(24, 64)", ["192.0.2.0/24"]),
        ("from:domain", ["example.org"]),
        ("from('smtp'):user", ["ann+x"]),
        ("rcpts:addr.take_n(1)", RECIPIENTS[:1]),
        ("rcpts:domain", ["example.net", "other.example"]),
        ("rcpts.uniq.drop_n(1)", RECIPIENTS[1:]),
        ("rcpts:user.uniq.sort.join('+')", ["bob+cy"]),
        ("rcpts.last", RECIPIENTS[1:]),
        ("rcpts.nth(3)", RECIPIENTS[1:]),
        ('ip.append("x")', ["192.0.2.77x"]),
        ('to.in("BOB@example.net", "z")', RECIPIENTS[:1]),
        ('to.in("cy@other.example")', []),
        ('user.not_in("ann@example.org");ip', []),
        ("missing.inverse;helo", ["true,laptop"]),
        ('id("x") ; helo', ["x,laptop"]),
        ("helo.substring(2, -2).prepend(_)", ["_apto"]),
        ("mailbox;port", ["INBOX,143"]),
        ("user;missing", []),
    ],
)
def test_selectors(text, keys):
    assert Selector(text).keys(EVENT) == keys


@pytest.mark.parametrize(
    ("selector", "key"),
    [
        (Selector.of_type("ip"), "2001:db8:1:2::/64"),
        (Selector.of_type("ip", (32, 48)), "2001:db8:1::/48"),
        (Selector("ip.append(x)"), "2001:db8:1:2::/64x"),
        (Selector("ip.in('2001:db8:1:2:0::9')"), "2001:db8:1:2::/64"),
        (Selector("ip.ipmask(32, 128)"), "2001:db8:1:2::9"),
    ],
)
def test_ipv6_is_grouped_unless_told_otherwise(selector, key):
    assert selector.keys({"remote_ip": "2001:DB8:1:2:0:0:0:9"}) == [key]


def test_a_mapped_address_is_its_ipv4_address():
    assert Selector.of_type("ip").keys({"remote_ip": "::ffff:192.0.2.1"}) == ["192.0.2.1"]


@given(
    *[st.tuples(st.text("a,\\", min_size=1, max_size=4), st.text("a,\\", min_size=1, max_size=4))]
    * 2
)
def test_parts_cannot_collide(one, other):
    keys = [Selector("a;b").keys({"a": a, "b": b}) for a, b in (one, other)]
    assert (keys[0] == keys[1]) == (one == other)


def test_long_keys_are_bounded_and_stay_apart():
    (one,), (other,) = (Selector("user").keys({"user": "a" * 5000 + end}) for end in "xy")
    assert one != other
    assert len(one) == MAX_KEY_LENGTH


def test_repeats_do_not_crowd_out_a_key():
    padding = [f"a+{number}@one" for number in range(MAX_KEYS_PER_EVENT)]
    event = {"recipients": [*padding, "b@two"], "user": "ann"}
    assert Selector("rcpts").keys(event) == ["a@one", "b@two"]
    assert Selector("rcpts:domain;user").keys(event) == ["one,ann", "two,ann"]


def test_lists_cannot_multiply_without_bound():
    many = [str(number) for number in range(3000)]
    assert len(Selector("a;b;c").keys({"a": many, "b": many, "c": many})) == MAX_KEYS_PER_EVENT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected a name at column 1"),
        ("user;", "expected a name at column 6"),
        ("user lower", 'expected ".", ":" or ";" at column 6'),
        ("ip.ipmask(24", "at column 11"),
        ("user.lowr", 'did you mean "lower"'),
        ("from:name", "unknown method"),
        ("ip.ipmask(33)", "from 0 to 32"),
        ("rcpts.take_n", "cannot take 0 arguments"),
        ("header('Subject')", "never the content"),
        ("a;" * 20 + "a", "16 parts"),
        ("a" * 5000, "at most 4096"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes(text, message):
    with pytest.raises(ValueError, match=message.replace(".", r"\.")):
        Selector(text)


WORDS = [
    "ip",
    "rcpts",
    "id",
    ".",
    ":",
    ";",
    "(",
    ")",
    "'",
    ",",
    "1",
    "-1",
    "nth",
    "ipmask",
    "substring",
    "in",
    "domain",
    "²",
]


@given(st.lists(st.sampled_from(WORDS), max_size=10).map("".join) | st.text(max_size=12))
def test_any_text_is_a_selector_or_a_value_error(text):
    try:
        selector = Selector(text)
    except ValueError:
        return
    keys = selector.keys(EVENT)
    assert all(keys) if keys else selector.why_none(EVENT)
