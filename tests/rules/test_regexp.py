"""What the comparison with Rspamd cannot show: refusals, and the bounds on a pattern's work."""

import subprocess
import sys

import pytest

from throttled.rules.selector_regexp import Regexp
from throttled.rules.selectors import Selector


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("regexp", "cannot take 0 arguments"),
        ("regexp('(')", "missing )"),
        ("regexp('a(?=b)')", "no look-around"),
        (r"regexp('(a)\1')", "back-references"),
        ("regexp('/a')", 'must end with "/"'),
        ("regexp('/a/q')", "any of the flags"),
        ("regexp('m.x')", "write /PATTERN/"),
        ("regexp('a{999}b{999}c{999}d{999}')", "at most"),
        (f"regexp('{'(a)' * 17}')", "at most 16 groups"),
        ("digest('md5')", "an encoding (hex,"),
        ("digest('hex', 'crc')", "a hash (blake2,"),
    ],
)
def test_mistakes(step, message):
    with pytest.raises(ValueError, match="regexp|digest") as caught:  # noqa: RUF043
        Selector(f"user.{step}")
    assert message in str(caught.value)


def test_a_pattern_that_would_backtrack_for_years_is_answered():
    assert Selector("user.regexp('^(a+)+$')").keys({"user": "a" * 30_000 + "!"}) == []


def test_an_empty_match_ends_the_search():
    assert Regexp("a*").matches(["aaba"]) == ["aa", ""]


def test_half_a_character_is_still_text():
    assert Selector("user.regexp('j.')").keys({"user": "jörg"}) == [r"j\xc3"]


def test_a_unicode_class_fits():
    assert Regexp(r"/\pL+/u").matches(["jörg.1"]) == ["jörg"]


def test_each_recipient_of_the_largest_message_is_searched():
    recipients = [f"someone.{number}@d{number}.example.org" for number in range(2000)]
    assert len(Regexp(r"@(d\d+)\.").matches(recipients)) == 2 * len(recipients)


def test_the_searches_for_one_event_are_bounded():
    assert 0 < len(Regexp(".").matches(["a" * 100] * 5000)) <= 5000
    assert Regexp("a{900}|b").matches(["c" * 60_000 + "b"]) == []


def test_the_library_is_needed_only_for_a_pattern():
    script = (
        "import sys; sys.modules['re2'] = None\n"
        "from throttled.rules.selectors import Selector\n"
        "Selector('user.digest'); print('fine'); Selector('user.regexp(a)')"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "fine\n"
    assert "mail-throttled[regexp]" in result.stderr
