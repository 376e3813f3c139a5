import pytest

from throttled.importers.source import MAX_DEPTH, SourceError
from throttled.importers.ucl import Section, parse_ucl


def plain(value):
    if isinstance(value, Section):
        return [(entry.key, plain(entry.value)) for entry in value.entries]
    return [plain(member) for member in value] if isinstance(value, list) else value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a = 1;", 1),
        ("a 1", 1),
        ('{"a": 1}', 1),
        ("a:-1.5e2,", -150),
        ("a = 10k", 10_000),
        ("a = 1kb", 1024),
        ("a = 5m", 5_000_000),
        ("a = 5min", 300),
        ("a = 2d # two days", 172_800),
        ("a = 10 / 1min ;", "10 / 1min"),
        ("a = 10.0.0.0/8", "10.0.0.0/8"),
        ("a = ${DBDIR}/x.map", "${DBDIR}/x.map"),
        ("a = Yes", True),
        ("a = off", False),
        ('a = "true"', "true"),
        ("a = null", None),
        (r'a = "x\n\"\u00e9\ud83d\ude00\ud800\q#;"', 'x\n"é😀?q#;'),
        (r"""a = 'it\'s \n "x"'""", 'it\'s \\n "x"'),
        ("a = <<EOD\none\n two\nEOD;\n", "one\n two"),
        ("/* a /* nested */ comment */ a /* b */ = 1 /* c */", 1),
        ("a = [1, 'x',\n [2],]", [1, "x", [2]]),
        ("a\n{\n b 1\n b 2 }", [("b", 1), ("b", 2)]),
        ('a "b" c { d = 1 }', [("b", [("c", [("d", 1)])])]),
        ("a { b {} c [] }", [("b", []), ("c", [])]),
        ("*** Section x ***\na = 1;\n\n*** End of section x ***\n", 1),
    ],
)
def test_values(text, value):
    assert plain(parse_ucl(text, "f").root) == [("a", value)]


def test_macros_are_listed_with_their_line():
    document = parse_ucl('a {\n  .include(try=true; priority=1) "$DIR/x.conf"\n}', "f")
    assert [(m.key, m.value, m.line) for m in document.macros] == [(".include", "$DIR/x.conf", 2)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a {\n b = 1\n", "f:3: the } for line 1 is missing"),
        ("a = [1", "f:1: the ] for line 1 is missing"),
        ("a = 1\n}", 'f:2: expected the name of a setting, not "}"'),
        ('\na = "x\n"', "f:2: a quote is not closed"),
        ("a = ;", "f:1: a value is missing"),
        ('a = "x" b = 1', "f:1: expected ; or a new line after the value"),
        ("/* a", "f:1: a /* comment is not closed"),
        ("a = <<EOD\nx", "f:2: this <<text has no end"),
        ("{} a", "f:1: text follows the closing }"),
    ],
)
def test_mistakes_name_their_line(text, message):
    with pytest.raises(SourceError) as error:
        parse_ucl(text, "f")
    assert str(error.value) == message


@pytest.mark.parametrize("text", ["a{" * 9999, "a=" + "[" * 9999, "a " * 400 + "{", ".x {" * 9999])
def test_nesting_is_limited(text):
    with pytest.raises(SourceError, match="limit of 32 levels"):
        parse_ucl(text, "f")


def test_nesting_up_to_the_limit_is_read():
    assert parse_ucl("a{" * MAX_DEPTH + "}" * MAX_DEPTH, "f").root.entries[0].key == "a"
