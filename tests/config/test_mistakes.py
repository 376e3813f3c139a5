import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.rig import load
from throttled.config.loader import ConfigError

HEAD = '[throttle.t]\nfilter = "event=e"\n'
PAIR = HEAD + "short_bucket_max_count = 1\nlong_bucket_max_count = 2\n"


def problems(text):
    with pytest.raises(ConfigError) as caught:
        load(text)
    return caught.value.problems


def bucket(text):
    return f"{HEAD}buckets = [{{ {text} }}]"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("base_dirr = 'x'", 'base_dirr: unknown setting; did you mean "base_dir"?'),
        ("base_dir = 5", "base_dir: must be text, not a number"),
        ("socket_mode = 660", 'socket_mode: must be an octal mode in quotes, such as "0660"'),
        ("socket_path = 'admin'", "two sockets have the path /run/throttled/admin"),
        (f"socket_path = '{'x' * 200}'", "is not a socket path of at most 107 bytes"),
        ("max_keys = 0", "max_keys: must be above 0"),
        ("throttle = 1", "throttle: must be a table, not a number"),
        ("[throttles.t]", 'throttles: unknown setting; did you mean "throttle"?'),
        ("[log]\nlevel = 'loud'", 'log.level: "loud" is not one of debug, info, warning, error'),
        ("[postfix]\nlisten = 10040", "postfix.listen: must be a list"),
        ("[postfix]\nlisten = ['tcp:127.0.0.1:1']", 'is not "unix:PATH" or "inet:ADDRESS:PORT"'),
        ("[postfix]\nlisten = ['inet:mx:1']", "is not an address and port"),
        ("[postfix]\nallow = ['lan']", "postfix.allow: 'lan' does not appear to be"),
        ("[postfix]\nstate_dir = 'x'", "postfix.state_dir: unknown setting; it belongs at the top"),
        ("[http]\ntoken = 'short'", "http.token: the token needs at least 16 characters"),
        ("[http]\ntoken_file = '/nowhere'", "http.token_file: /nowhere: No such file"),
        ("[alerts]\nwebhook = 'ftp://x'", "alerts.webhook: must be an http:// or https:// URL"),
        ("[alerts]\nwebhook = 'http://x:99999'", "alerts.webhook: Port out of range"),
        ("[alerts]\nwebhook = 'http://x:0'", "alerts.webhook: the port must be above 0"),
        ("[store]\nprefix = 'x'", "store.url: is required"),
        ("[store]\nurl = 'mysql://x'", "store.url: "),
        (
            "[exempt]\nnetworks = ['10.0.0.0/33']",
            'exempt.networks: "10.0.0.0/33" is not an address',
        ),
        ("[exempt]\nusers = ['a@x, b@x']", 'exempt.users: "a@x, b@x" is not one entry'),
        ("[exempt]\nusers = ['a*']", 'exempt.users: "a*" is not a name'),
        ("[exempt]\nusers = ['file:/nowhere']", "exempt.users: /nowhere: No such file"),
        ("[throttle.t]\nbuckets = [{ rate = 1 }]", "throttle.t.filter: is required"),
        (PAIR.replace("event=e", "event="), "throttle.t.filter: expected a value"),
        (PAIR.replace("event=e", "event=“e”"), "filter: values take straight double quotes"),
        (PAIR.replace(".t]", '."a b"]'), 'throttle."a b": a throttle\'s name has'),
        (HEAD, "throttle.t: needs `buckets`, or short_bucket_max_count"),
        (HEAD + "short_bucket_max_count = 1", "throttle.t.long_bucket_max_count: is required"),
        (PAIR.replace("= 1", "= 0"), "throttle.t.short_bucket_max_count: must be above 0"),
        (PAIR.replace("= 1", "= true"), "short_bucket_max_count: must be a number, not a boolean"),
        (PAIR.replace("= 1", "= 1.5"), "short_bucket_max_count: must be a whole number"),
        (PAIR.replace("= 1", "= '1.5'"), "short_bucket_max_count: must be a whole number"),
        (PAIR.replace("= 1", "= nan"), "short_bucket_max_count: must be at least 1"),
        (PAIR + "short_bucket_expires = 1", 'did you mean "short_bucket_expire"?'),
        (PAIR + "Action = 'tag'", 'throttle.t.Action: unknown setting; did you mean "action"?'),
        (PAIR + "long_bucket_expire = 'soon'", 'long_bucket_expire: "soon" is not a duration'),
        (PAIR + "long_bucket_expire = 1d", "values with a unit need quotes"),
        (PAIR + "action = “defer”", "the line has curly quotes"),
        (PAIR + "buckets = [{ rate = 1 }]", "buckets: cannot stand beside the short and long"),
        (PAIR + "type = 'usr'", 'did you mean "user"?'),
        (PAIR + "type = 'ip'\nselector = 'ip'", "throttle.t.selector: cannot stand beside `type`"),
        (PAIR + "selector = 'ip.mask'", 'throttle.t.selector: unknown transform "mask"'),
        (PAIR + "action = 'OK'", '"OK" is not one of tag, delay, queue, hold, defer, reject'),
        (PAIR + "shadow = 'yes'", "throttle.t.shadow: must be true or false"),
        (PAIR + "cost = 2", "throttle.t.cost: must name a numeric field"),
        (PAIR + "max_delay = '2min'", "throttle.t.max_delay: must be at most 60"),
        (PAIR + "symbol = 'A B'", "throttle.t.symbol: must have from 1 to 64 letters"),
        (PAIR + "message = '{retry}'", 'unknown placeholder {retry}; did you mean "retry_after"?'),
        (PAIR + "message = '{key.__class__}'", "unknown placeholder {key.__class__}"),
        (PAIR + "message = '{'", "a brace is not closed"),
        (
            PAIR + "action = 'defer'\nmessage = '550 5.7.1 no'",
            'the codes of "defer" must start with 4',
        ),
        (PAIR + "action = 'defer'\nmessage = '421 4.7.0 no'", "421 would drop the client"),
        (PAIR + "type = 'global'\nblock_for = '1h'", "would block everyone's mail"),
        (PAIR + "max_rate_mult = 0.5", "throttle.t.max_rate_mult: must be at least 1"),
        (PAIR + "fields = ['a']", "is only for a throttle with a `function`"),
        (
            PAIR + "[throttle.t.override.ann]\nfilter = 'a=1'",
            "throttle.t.override.ann.filter: unknown",
        ),
        (
            PAIR + "[throttle.t.override.'*@x']\nbuckets = []",
            'override."*@x".buckets: must hold from 1',
        ),
        (HEAD + "function = 'nowhere:f'", "cannot load nowhere: ModuleNotFoundError"),
        (HEAD + "function = 'os:nothing'", "os has no function nothing"),
        (HEAD + "buckets = ['1/1s']", "buckets: must hold tables such as"),
        (bucket("max_count = 1"), "throttle.t.buckets[0].expire: is required"),
        (bucket("burst = 1"), "throttle.t.buckets[0].rate: is required"),
        (bucket("rate = '0 / 1s'"), "buckets[0].rate: must be above 0"),
        (bucket("rate = '1 / 0s'"), "buckets[0].rate: must be above 0"),
        (bucket("rate = 1, max_count = 1"), "mixes a token bucket"),
        (
            bucket("rate = 1, bursts = 1"),
            'buckets[0].bursts: unknown setting; did you mean "burst"?',
        ),
        ("a = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("".join(f"[throttle.t{n}]\n" for n in range(1001)), "at most 1000 throttles"),
    ],
    ids=lambda value: value[-40:],
)
def test_a_mistake_names_its_file_and_key(text, message):
    (problem,) = problems(text)
    assert problem.startswith("test.toml: ")
    assert message in problem


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (
            "[throttle.rates.mine]",
            "throttle.rates.mine: unknown setting; a throttle is nested one level below "
            "`throttle`: [throttle.mine]",
        ),
        (
            "[postfix.throttle.mine]",
            "postfix.throttle: unknown setting; it belongs at the top level",
        ),
        ("[throttle]", "throttle.filter: must be inside a named throttle"),
        ("[mine]", "mine: unknown setting; a throttle is nested"),
    ],
)
def test_rules_at_the_wrong_depth_fail_the_check(header, message):
    assert message in problems(f'{header}\nfilter = "event=e"\nbuckets = [{{ rate = 1 }}]')[0]


def test_all_mistakes_come_at_once_and_each_once():
    text = (
        "oops = 1\n"
        + PAIR
        + "action = 'x'\n[throttle.t.override.a]\nmax_delay = 99\n[throttle.u]\nfilter = '('"
    )
    places = [problem.split(": ")[1] for problem in problems(text)]
    assert places == [
        "oops",
        "throttle.t.action",
        "throttle.t.override.a.max_delay",
        "throttle.u.filter",
        "throttle.u",
    ]


def test_control_characters_in_a_mistake_are_escaped():
    assert "\\x1b" in problems(PAIR + 'type = "\\u001b[2J"')[0]


KEYS = """filter type selector cost action buckets rate burst max_count expire align override
    exempt users networks
    message symbol max_delay short_bucket_max_count long_bucket_max_count ham_factor_rate block_for
    throttle postfix listen allow store url http alerts webhook socket_mode base_dir""".split()  # noqa: SIM905
values = st.recursive(
    st.sampled_from(
        [
            "event=e",
            "1/1s",
            "1h",
            "ip",
            "defer",
            "",
            "\0",
            "http://[",
            "unix:",
            0,
            1,
            -1,
            10**30,
            0.5,
            float("inf"),
            True,
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=4)
    ),
    max_leaves=8,
)
tables = st.dictionaries(st.sampled_from(KEYS), values, max_size=3)


@settings(max_examples=300)
@given(tables, tables)
def test_any_toml_loads_or_is_a_config_error(top, throttle):
    tree = {"throttle": {"t": {"filter": "event=e", "buckets": [{"rate": 1}], **throttle}}, **top}
    try:
        config = load(tomli_w.dumps(tree))
    except ConfigError as error:
        assert error.problems  # noqa: PT017
    else:
        assert set(config.ruleset.throttles) == set(tree["throttle"])
