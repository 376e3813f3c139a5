import fnmatch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from throttled.rules.filter_match import compile_filter, why_not
from throttled.rules.filter_syntax import MAX_DEPTH, MAX_LENGTH, parse_filter
from throttled.rules.wildcard import Pattern

EVENT = {
    "event": "imap_command_finished",
    "cmd_name": "UID FETCH",
    "user": "Ann@Example.org",
    "net_out_bytes": 2048,
    "size": "3145728",
    "duration": 90_000_000,
    "remote_ip": "2001:DB8:0::1",
    "local_ip": "::ffff:192.0.2.7",
    "category": ["imap", "service:imap"],
    "source_location": "src/imap/imap-client.c:42",
    "mailbox": 'a*b "c"',
    "recipient": "Bob+list@example.net",
    "empty": "",
    "zero": 0,
    "word": "And",
}
HOLDS = [
    "event=imap_command_finished",
    "event=imap_*_finishe?",
    'cmd_name="uid fetch"',
    '"user" = *@example.ORG',
    r'mailbox="a\*b \"c\""',
    "word=and",
    "(word=OR OR word=AND) and NOT word=not",
    'missing=""',
    'empty=""',
    "NOT missing=*",
    "net_out_bytes=2k",
    "net_out_bytes>=2KB and net_out_bytes<=2048 AND net_out_bytes>-1",
    "net_out_bytes=20*",
    "size>2M AND size<4m",
    "duration>1m AND duration<2mins AND duration>500ms AND duration=90000000",
    "zero=0 AND zero<1",
    "remote_ip=2001:db8::1",
    "remote_ip=2001:db8::/32",
    "local_ip=192.0.2.0/24",
    "category=imap AND category=service:*",
    "source_location=imap-client.c",
    "source_location=imap-client.c:42",
    "recipient=bob@example.net AND recipient=bob+list@example.net",
    "user=x AND user=y OR zero=0",
    "zero=0 OR (user=x AND user=y)",
    "not user=x and Not NOT zero=0",
    "NOT (user=x OR user=y)",
    "\n\tzero = 0\r\n",
]
FAILS = [
    "event=IMAP_COMMAND_FINISHED",
    "CMD_NAME=*",
    "cmd_name=FETCH",
    r'mailbox="a\*"',
    r"user=ann\?example.org",
    'zero=""',
    "empty=*",
    "missing<1",
    "user>0",
    "net_out_bytes>2k",
    "remote_ip=2001:db9::/32",
    "remote_ip=0.0.0.0/0",
    "category=pop3",
    "source_location=imap-client.c:4",
    "recipient=bob+other@example.net",
    # AND and OR have equal precedence, and group to the left.
    "zero=0 OR user=x AND user=y",
    "NOT zero=0 AND user=x",
]


def matches(text, event=EVENT):
    return bool(compile_filter(parse_filter(text).tree)(event))


@pytest.mark.parametrize("text", HOLDS)
def test_matches(text):
    assert matches(text)


@pytest.mark.parametrize("text", FAILS)
def test_does_not_match(text):
    assert not matches(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected a field name at column 1"),
        ("a=1 AND", "expected a field name at column 8"),
        ("a= AND b=2", "for an empty one) at column 4"),
        ("a= AND NOT b=2", "for an empty one) at column 4"),
        ("a=1 b=2", "expected AND or OR at column 5"),
        ("cmd_name=UID FETCH", "expected AND or OR at column 14"),
        ("a= AND b=1", 'expected a value (write "" for an empty one) at column 4'),
        ("(a=1", 'expected AND, OR or ")" at column 5'),
        ("a=1)", 'this ")" closes nothing at column 4'),
        ('a="x', "this quote is never closed at column 3"),
        ("a='x'", "values take double quotes at column 3"),
        ("a!=1", "write NOT field=value at column 2"),
        ("a=1 && b=1", "write AND at column 5"),
        ("a>big", "> needs a number at column 3"),
        ("event>1", "expected = at column 6"),
        ("(" * 5000 + "a=1", f"at most {MAX_DEPTH} deep"),
        ("NOT " * 4000 + "a=1", f"at most {MAX_DEPTH} deep"),
        ("a=1" + " OR a=1 AND a=1" * 1000, f"at most {MAX_DEPTH} deep"),
        ("a=" + "x" * MAX_LENGTH, f"at most {MAX_LENGTH} characters"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes(text, message):
    with pytest.raises(ValueError, match=r"column|at most") as caught:
        parse_filter(text)
    assert message in str(caught.value)


def test_a_caret_points_at_the_mistake():
    with pytest.raises(ValueError, match="column") as caught:
        parse_filter("event=a AND\nsize>big")
    assert str(caught.value).split("\n")[1:] == [
        "    event=a AND size>big",
        "                     ^",
    ]


def test_only_mixing_without_parentheses_is_flagged():
    texts = ["a=1 AND b=1 OR c=1", "(a=1 AND b=1) OR c=1", "a=1 OR b=1 OR c=1"]
    assert [parse_filter(text).mixes_and_or for text in texts] == [True, False, False]


def test_why_not_names_the_part_that_fails():
    tree = parse_filter("event=imap_* AND (cmd_name=A OR tag=B)").tree
    reason = 'needs (cmd_name=A OR tag=B), but cmd_name is "UID FETCH", there is no tag'
    assert why_not(tree, EVENT) == reason


@given(st.text("ab*?", max_size=8), st.text("ab", max_size=8))
def test_wildcards_agree_with_fnmatch(source, text):
    pattern = Pattern(source)
    assert bool(pattern.matches(text)) == fnmatch.fnmatchcase(text, source)
    assert not pattern.matches(text) or (
        text.startswith(pattern.prefix) and text.endswith(pattern.suffix)
    )


def test_wildcards_do_not_backtrack():
    # With backtracking this would not end in the lifetime of the machine.
    assert not matches("user=" + "*a" * 200 + "*b", {"user": "a" * 20_000})


WORDS = [
    "a",
    "event",
    "=",
    "<",
    ">=",
    "(",
    ")",
    " AND ",
    " or ",
    "NOT ",
    '"',
    "\\",
    "*",
    "?",
    "1k",
    "::/0",
    " ",
    "\0",
    "é",
]


@given(st.lists(st.sampled_from(WORDS), max_size=14).map("".join) | st.text(max_size=20))
def test_any_text_is_a_filter_or_a_value_error(text):
    try:
        tree = parse_filter(text).tree
    except ValueError as error:
        assert "column" in str(error)  # noqa: PT017
    else:
        assert compile_filter(tree)(EVENT) or why_not(tree, EVENT).startswith("needs ")
