import pytest

from tests.importers.outcome import SAMPLES, throttles_of
from throttled.importers.dovecot import import_dovecot
from throttled.importers.source import SourceError

COUNTS = "short_bucket_max_count = 1\nlong_bucket_max_count = 2\n"


def block(name="a", extra="", events="event=imap_command_finished"):
    return f"throttle {name} {{\nfilter = {events}\n{COUNTS}{extra}\n}}\n"


def run(text, **files):
    def read_include(_, pattern):
        return iter([(pattern, files[pattern])] if pattern in files else [])

    imported = import_dovecot(text, "f", read_include)
    return throttles_of(imported), "\n".join(imported.notes), imported.toml


def test_blocks_are_found_in_a_whole_config():
    throttles, notes, toml = run((SAMPLES / "dovecot.conf").read_text())
    assert throttles == {
        "imap_append_user": {
            "type": "user",
            "filter": "event=imap_command_finished AND cmd_name=APPEND",
            "short_bucket_expire": "1 min",
            "short_bucket_max_count": 60,
            "long_bucket_max_count": 10000,
        },
        "lmtp_global": {
            "type": "global",
            "filter": 'event=lmtp_command_finished AND cmd_name="DATA"',
            "short_bucket_max_count": 1000,
            "long_bucket_expire": "1 hours",
            "long_bucket_max_count": 50000,
        },
    }
    assert not notes
    assert "hunter2" not in toml


def test_blocks_of_one_name_merge_over_the_global_settings():
    text = "throttle_long_bucket_expire = 2h\nthrottle_type = global\n" + block(extra="type = user")
    text += "throttle a {\nshort_bucket_max_count = 5\n}\nthrottle/a/long_bucket_max_count = 9\n"
    assert run(text)[0]["a"] == {
        "type": "user",
        "filter": "event=imap_command_finished",
        "short_bucket_max_count": 5,
        "long_bucket_expire": "2h",
        "long_bucket_max_count": 9,
    }


def test_odd_case_and_spacing():
    text = "\tTHROTTLE  a{ \nFilter=<<END\nevent=x\nAND y=1\nEND\nTYPE\t=\tUser\n" + COUNTS.upper()
    throttles, notes, _ = run(text + "  }")
    assert (throttles["a"]["filter"], notes) == ("event=x AND y=1", "")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (block(events="event=x AND ("), "filter"),
        (block(extra="short_bucket_max_count = 0"), "short_bucket_max_count"),
        (block(extra="long_bucket_expire = soon"), "soon"),
        (block(extra="type = planet"), "planet"),
        ("throttle a {\n}\n", "filter"),
        (block(events="$SET:common"), "from a file or a variable"),
        (block(events="</etc/filter"), "from a file or a variable"),
        (f"remote 10.0.0.0/8 {{\n{block()}}}\n", 'only inside "remote 10.0.0.0/8"'),
        (f"protocol pop3 {{\n{block()}}}\n", 'only inside "protocol pop3"'),
        (f"protocol imap {{\n{block(events='user=a OR event=imap_x')}}}\n", "only inside"),
        (f"protocol imap {{\n{block(events='NOT event=imap_x')}}}\n", "only inside"),
    ],
)
def test_a_throttle_that_cannot_be_carried_over_is_commented_out(text, reason):
    throttles, notes, toml = run(text + block("good"))
    assert list(throttles) == ["good"]
    assert reason in notes.partition("a is NOT imported: ")[2]
    assert "# [throttle.a]\n" in toml


@pytest.mark.parametrize(
    "events",
    ["event=imap_x", "event=imap_x OR event=imap_y", "event=imap_x AND (a=1 OR a=2)"],
)
def test_a_protocol_block_that_the_filter_implies_makes_no_difference(events):
    assert run(f"protocol imap {{\n{block(events=events)}}}\n")[0]["a"]["filter"] == events


def test_a_change_for_one_protocol_is_not_counted_twice():
    throttles, notes, _ = run(f"{block()}protocol imap {{\n{block()}}}\n")
    assert list(throttles) == ["a"]
    assert 'changes the throttle of that name inside "protocol imap"' in notes


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (block(extra="short_bucket_expires = 1"), 'did you mean "short_bucket_expire"?'),
        (block(extra="inner {\ntype = global\n}"), "type is nested too deep"),
        ("throttle_socket_path = x\n" + block(), "f:1: throttle_socket_path stays in dovecot.conf"),
        ("plugin {\nthrottle_x = 1\n}\n" + block(), "f:2: throttle_x is outside a throttle block"),
        ("!include gone.conf\n" + block(), "f:1: !include gone.conf matches no file"),
        (block('"a b"') + block("a_b"), '"a_b" is named a_b_2 here'),
    ],
)
def test_nothing_is_dropped_in_silence(text, note):
    throttles, notes, _ = run(text)
    assert throttles
    assert note in notes


def test_an_include_continues_the_block_around_it():
    text = "!include_try gone\n!include one\nthrottle a {\n!include two\n}"
    throttles, notes, _ = run(text, one=block(), two="type = global")
    assert (throttles["a"]["type"], notes) == ("global", "")


def test_foreign_text_stays_text():
    events = 'user="\x1b[2J\u202e\x9b\\"]"'
    throttles, _, _ = run(
        block('"x]\x1b[0m"', "\x07 = 1", events) + block("b", "type = \x1b\u2028")
    )
    assert throttles == {"x___0m": throttles["x___0m"] | {"filter": events}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("protocols = imap\n", 'f: nothing to import: found no "throttle NAME { ... }" block'),
        ("\nthrottle a {\n", "f:2: this block is not closed"),
        ("}", "f:1: this } closes no block"),
        ("throttle a { type = user }", "f:1: expected"),
        ("a = <<END\n", "f:1: this <<text has no end"),
        ("a {\n" * 99, "f:34: nested deeper than the limit of 32 levels"),
        ("!include loop", "loop:1: nested deeper than the limit of 32 levels"),
        ("!include empty\n" * 1001, "f:1001: over the limit of 1,000 includes"),
        ("".join(map(block, range(501))), "f: over the limit of 500 rules"),
        ("throttle_x = 1\n" * 1001, "f: over the limit of 1,000 notes"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(text, message):
    with pytest.raises(SourceError) as error:
        run(text, loop="!include loop", empty="")
    assert str(error.value).startswith(message)
