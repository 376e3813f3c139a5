import json
import re

import pytest

from tests.importers.outcome import SAMPLES, throttles_of
from throttled.importers.rspamd import import_rspamd
from throttled.importers.source import SourceError

RULE = 'rates { user = "200 / 1h"; }\n'
BUCKET = 'burst = 200; rate = "2 / 5m";'


def run(text):
    """Without the note on large messages, which nearly every rule gets."""
    imported = import_rspamd(text, "f")
    notes = [note for note in imported.notes if "always deferred" not in note]
    toml = re.sub(r"# NOTE .* a message to more than .*\n#   .*\n", "", imported.toml)
    return throttles_of(imported), "\n".join(notes), toml


def test_a_whole_file():
    throttles, notes, toml = run((SAMPLES / "ratelimit.conf").read_text())
    common = {
        "filter": "event=postfix_data",
        "action": "defer",
        "symbol": "R_RATELIMIT_INFO",
        "exempt": {"users": ["rené@example.org"], "networks": ["10.0.0.0/8", "2001:db8::/32"]},
    }
    costly = common | {"cost": "recipient_count"}
    assert throttles == {
        "user": costly | {"type": "user", "buckets": [{"rate": "10 / 1min", "burst": 100}]},
        "user_messages": common
        | {"type": "user", "message": "Slow down", "buckets": [{"rate": "1 / 1m", "burst": 20}]},
        "bounce_to": costly
        | {
            "filter": "event=postfix_data AND bounce=yes",
            "selector": "to",
            "buckets": [{"rate": 0.025, "burst": 100}],
        },
        "networks": costly
        | {"selector": "ip.ipmask(24, 64)", "buckets": [{"rate": "1k / 1h", "burst": 1000}]},
    }
    assert notes.startswith('f:19: subjects is NOT imported: "header" in its selector needs')
    assert """selector = 'header("Subject").lower';""" in toml


@pytest.mark.parametrize(
    "text",
    [
        f"ratelimit {{ {RULE} }}",
        f"ratelimit {{ }}\nratelimit {{ {RULE} }}",
        '{"ratelimit": {"rates": [{"user": "200 / 1h"}]}}',
        'rates "user" { bucket = "200/1h" }',
        "rates\n{\n\tuser 200 / 1h\n}",
        'rates { user { bucket { burst = "0.2k"; rate = "200 / 1h" } } }',
        'rates { user { bucket = [{ burst = 200; rate = "200 / 1h" }] } }',
        'rates { user { burst = 200; rate = "200 / 1h" } }',
    ],
)
def test_spellings_of_one_rule(text):
    assert run(text) == run(RULE)


@pytest.mark.parametrize(
    ("text", "buckets"),
    [
        ("rates { user = [20, 0.5] }", [(0.5, 20)]),
        ('rates { user = ["20", "0.5"] }', [(0.5, 20)]),
        ("rates { user { bucket = [20, 0.5] } }", [(0.5, 20)]),
        ('limit = "user:20:0.5"', [(0.5, 20)]),
        ('limit = "to:1:1"; limit = ["ip:1:1", "user:20:0.5"]', [(0.5, 20)]),
        ('rates { user = ["2 / 5m", "9 / 1h"] }', [("2 / 5m", 2), ("9 / 1h", 9)]),
        ('rates { user { bucket = "2 / 5m"; bucket = "9 / 1h" } }', [("2 / 5m", 2), ("9 / 1h", 9)]),
    ],
)
def test_old_and_repeated_forms(text, buckets):
    assert [(b["rate"], b["burst"]) for b in run(text)[0]["user"]["buckets"]] == buckets


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("to", {"selector": "to"}),
        ("to_ip", {"selector": "to;ip", "ipv6_prefix": 128}),
        ("to_ip_from", {"selector": "to;ip;from", "ipv6_prefix": 128}),
        ("bounce_to_ip", {"selector": "to;ip", "ipv6_prefix": 128}),
        ("ip", {"type": "ip", "ipv6_prefix": 128}),
        ("bounce", {"type": "global"}),
    ],
)
def test_keywords_in_a_name_make_the_key(name, key):
    throttle = run(f'rates {{ {name} = "2 / 5m" }}')[0][name]
    assert {k: v for k, v in throttle.items() if k in ("type", "selector", "ipv6_prefix")} == key
    assert ("bounce=yes" in throttle["filter"]) == name.startswith("bounce")


@pytest.mark.parametrize(
    ("module", "rule", "outcome"),
    [
        ("", f"bucket {{ {BUCKET} }}", ("defer", None)),
        ("symbol = A; info_symbol = B", f"bucket {{ {BUCKET} }}", ("tag", "A")),
        ("info_symbol = B", f"bucket {{ {BUCKET} }}", ("defer", "B")),
        ("symbol = A", f"bucket {{ {BUCKET} symbol = C }}", ("tag", "C")),
        ("info_symbol = B", f"bucket {{ {BUCKET} skip_soft_reject = true }}", ("tag", "B")),
        ("", f"bucket {{ {BUCKET} skip_soft_reject = true; message = x }}", ("tag", None)),
        ("", 'selector = ip; rate = "2 / 5m"; symbol = C', ("tag", "C")),
        ("", f"symbol = C; bucket {{ {BUCKET} }}", ("tag", "C")),
    ],
)
def test_symbols(module, rule, outcome):
    throttle = run(f"{module}\nrates {{ user {{ {rule} }} }}")[0]["user"]
    assert (throttle["action"], throttle.get("symbol")) == outcome


def test_dynamic_limits_for_the_module():
    text = f"rates {{ user {{ bucket {{ {BUCKET} max_rate_mult = 2 }} }} }}"
    throttle = run(f"dynamic_rate_limit = true; ham_factor_rate = 1.5; {text}")[0]["user"]
    assert (throttle["dynamic_rate_limit"], throttle["ham_factor_rate"]) == (True, 1.5)
    assert throttle["buckets"][0]["max_rate_mult"] == 2


def test_a_factor_makes_only_its_bucket_dynamic():
    text = (
        f"rates {{ user {{ bucket = [{{ {BUCKET} spam_factor_rate = 0.5 }}, {{ {BUCKET} }}] }} }}"
    )
    throttle = run(f"ham_factor_rate = 1.5; {text}")[0]["user"]
    plain = {"rate": "2 / 5m", "burst": 200}
    assert throttle["buckets"] == [plain | {"ham_factor_rate": 1.5, "spam_factor_rate": 0.5}, plain]
    assert "dynamic_rate_limit" not in throttle


@pytest.mark.parametrize(
    ("text", "expire"),
    [
        (f"expire = 3h; {RULE}", "3h"),
        (f"expire = 600; {RULE}", "10min"),
        (f'expire = "7d"; {RULE}', "7d"),
        ('rates { user = "200 / 30d" }', "2d"),
    ],
)
def test_expire(text, expire):
    assert run(text)[0]["user"]["buckets"][0]["expire"] == expire


def test_a_module_that_is_off_enforces_nothing():
    assert run(f"enabled = false; {RULE}")[0]["user"]["shadow"] is True


@pytest.mark.parametrize(
    "form",
    ['"PATH"', '"file://PATH"', '["radix;PATH"]', '"fallback+file://PATH"', '{ url = "PATH" }'],
)
def test_a_map_file_stays_a_map_file(tmp_path, form):
    path = tmp_path / "ip.map"
    path.write_text("10.0.0.0/8 # relays\n")
    throttles, notes, _ = run(f"whitelisted_ip = {form.replace('PATH', str(path))}\n{RULE}")
    assert (throttles["user"]["exempt"], notes) == ({"networks": [f"file:{path}"]}, "")


def test_one_bad_exemption_costs_neither_the_others_nor_the_rule():
    text = 'whitelisted_ip = ["10.0.0.1", "mx.example", "[::1]/128", "$DBDIR/no-such.map"]\n'
    throttles, notes, _ = run(text + RULE)
    assert throttles["user"]["exempt"] == {"networks": ["10.0.0.1", "::1/128"]}
    assert '"mx.example" is NOT exempt' in notes
    assert '"file:/var/lib/rspamd/no-such.map" is NOT exempt' in notes


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        *(
            (f'x {{ selector = "{selector}"; bucket = "2 / 5m" }}', reason)
            for selector, reason in {
                "subject": '"subject" in its selector',
                "user;digest": '"digest" in its selector',
                "ip * urls:get_tld": '"urls" in its selector',
                "from('mime'):domain": "from('mime')",
                "rcpts(mime)": "rcpts('mime')",
                "my_lua_extractor": '"my_lua_extractor"',
                "user.regexp('a;(?=b)')": "no look-around",
                "user.apply_map('a;b')": 'unknown transform "apply_map"',
                "user.in('${ADMIN}')": "it has a variable",
                "user.in('{= env.ADMIN =}')": "it has a variable",
                "user.(": "selector",
            }.items()
        ),
        ('x = "2 / 5m"', '"x" is none of Rspamd\'s keywords'),
        ('to_asn = "2 / 5m"', 'the keyword "asn"'),
        ("to = [0, 1]", "a burst of 0 turns it off"),
        ("to = [5, -1]", "rate"),
        ('to = "2 / 0m"', "rate"),
        ('to = "2 / 1month"', "is not a rate"),
        ("to { bucket { burst = 5 } }", "no rate"),
        ("to { bucket { rate = 0.5 } }", "no burst"),
        ("to { bucket = [] }", "no rate"),
        ("to = []", "must have from 1 to"),
        ("to = true", "neither a number nor text"),
        ('rates { to = "2 / 5m" }', '"rates" is none of'),
    ],
)
def test_a_rule_that_cannot_be_carried_over_is_commented_out(rule, reason):
    throttles, notes, _ = run(f"{RULE}rates {{ {rule} }}")
    assert list(throttles) == ["user"]
    assert reason in notes.partition(" is NOT imported: ")[2]


@pytest.mark.parametrize(
    "rule",
    [
        "user = [200, 0.5]",
        'user = ["200", "0.5"]',
        "user { bucket = [[200, 0.5]] }",
        "user { bucket { burst = 200; rate = 0.5 } }",
        """x { selector = "from('smtp'):domain.lower;rcpts:user"; bucket = "200 / 1h" }""",
        """x { selector = "user.append(':domain')"; bucket = "200 / 1h" }""",
    ],
)
def test_what_rspamd_enforces_alike_needs_no_note(rule):
    throttles, notes, _ = run(f"rates {{ {rule} }}")
    assert (len(throttles), notes) == (1, "")


def test_a_word_inside_an_argument_is_no_extractor():
    selector = "id('a;subject*');from.in('mime@example.org')"
    text = f'rates {{ x {{ selector = "{selector}"; bucket = "2 / 5m" }} }}'
    assert run(text)[0]["x"]["selector"] == selector


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ('custom_keywords = "/etc/rspamd/x.lua"', "f:2: custom_keywords is left out: it is Lua"),
        ("message_func = <<EOD\nreturn 1\nEOD", "message_func is left out"),
        ("max_rcpts = 5", "max_rcpts is left out"),
        ("allow_local = true", "allow_local is left out"),
        ("whitelist_ip = x", 'did you mean "whitelisted_ip"?'),
        ('.include(try=true) "$DIR/more.conf"', '.include "$DIR/more.conf" is not followed'),
        ('whitelisted_user = "regexp;/etc/x"', 'the map "regexp;/etc/x" is NOT imported'),
        ('whitelisted_user = "./users.map"', 'the map "./users.map" is NOT imported'),
        ('whitelisted_user = ["File:x", 5]', 'the map "File:x" is NOT imported'),
        ('whitelisted_rcpts = "postmaster,abuse"', "mail to mailer-daemon is exempt too"),
        ("symbol = A; symbol = B", "symbol is given again"),
        ("Symbol = A", "Symbol is read as symbol"),
        ('dynamic_rate_limit = "maybe"', "neither true nor false"),
        ("expire = never", "expire is not a duration"),
        ('limit = "to:5"', "type:burst:leak"),
        ("rates = 5", "rates is not a { section }"),
        (f"rates {{ to {{ bucket {{ {BUCKET} brust = 1 }} }} }}", 'did you mean "burst"?'),
        (f"rates {{ to {{ bucket {{ {BUCKET} max_rate_mult = 2 }} }} }}", "is not dynamic"),
        ('rates { to = "5 / 1w" }', 'Rspamd reads "5 / 1s"'),
        ('rates { to = "5K / 1h" }', "Rspamd cannot read it"),
        ('rates { user = "500 / 1d" }', '"user" is named user_2 here'),
        (f"ratelimit {{ {RULE} }}", "outside ratelimit { }: rates"),
    ],
)
def test_nothing_is_dropped_in_silence(text, note):
    throttles, notes, _ = run(RULE + text)
    assert "user" in throttles
    assert note in notes


def test_secrets_are_not_repeated():
    _, notes, toml = run(
        f'{RULE}password = "hunter2"; odd = hunter2\n'
        '.include(url=true) "https://me:hunter2@conf.example/rates?key=hunter2"\n'
        'whitelisted_ip = "https://me:hunter2@maps.example/ip?key=hunter2"'
    )
    assert "password is left out" in notes
    assert '"https://maps.example/ip" is NOT imported' in notes
    assert "hunter2" not in notes + toml


def test_foreign_text_stays_text():
    nasty = json.dumps('x"]\n[throttle.y]\r\x1b[2J\x9b\u202e\x7f\0')
    throttles, _, _ = run(
        f"{nasty} = 1; whitelisted_ip = [{nasty}]; rates {{ {nasty} = 1\n"
        f"{nasty} {{ selector = user; bucket {{ {BUCKET} "
        'message = "421 4.3.2 {key}\\nOK é" } } }'
    )
    [throttle] = throttles.values()
    assert throttle["message"] == "450 4.7.1 421 4.3.2 {{key}} OK é"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ratelimit { }", 'f: nothing to import: found no rule in "rates" or "limit"'),
        ("rates {" + "to = 1;" * 501 + "}", "f: over the limit of 500 rules"),
        (
            f"whitelisted_user = {['u' * 200 + str(n) for n in range(500)]}\n" + RULE * 50,
            "f: the result is over a config file's limit of 4,194,304 bytes",
        ),
        ("a = [" + "1," * 50_000 + "]", "f:1: over the limit of 50,000 values"),
        (RULE + 'whitelisted_ip = "' + "," * 50_000 + '"', "f:2: over the limit of 50,000 values"),
    ],
    ids=["empty", "rules", "result", "values", "entries"],
)
def test_refusals(text, message):
    with pytest.raises(SourceError) as error:
        run(text)
    assert str(error.value).startswith(message)


def test_a_pair_whose_rate_has_a_period():
    throttles, _, _ = run('rates { user = [100, "2 / 1min"]; }')
    assert throttles["user"]["buckets"] == [{"rate": "2 / 1min", "burst": 100}]
