import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from throttled.units import (
    format_amount,
    format_duration,
    format_period,
    parse_amount,
    parse_duration,
    parse_rate,
)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("30s", 30),
        ("1m", 60),
        ("1 min", 60),
        ("2 Hours", 7200),
        ("200ms", 0.2),
        (" 1.5d ", 129600),
        ("7", 7),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("10k", 10_000),
        ("10kB", 10_240),
        ("500MB", 500 * 2**20),
        ("2 m", 2e6),
        ("1GiB", 2**30),
        ("12 bytes", 12),
    ],
)
def test_amounts(text, amount):
    assert parse_amount(text) == amount


@pytest.mark.parametrize(
    ("text", "rate"),
    [("10 / 1min", (10, 60)), ("1k/1d", (1000, 86400)), ("5 / h", (5, 3600)), ("0.5", (0.5, 1))],
)
def test_rates(text, rate):
    assert parse_rate(text) == rate


@pytest.mark.parametrize("text", ["", "-1", "1,5", "1 fortnight", "nan", "1e3", "1/", "9" * 5000])
@pytest.mark.parametrize("parse", [parse_duration, parse_amount, parse_rate])
def test_other_text_is_refused_with_an_example(parse, text):
    with pytest.raises(ValueError, match="such as"):
        parse(text)


def test_formats():
    durations = [0, 0.2, 59.1, 3600, 5400, 3601, 90_000]
    assert list(map(format_duration, durations)) == [
        "0s",
        "200ms",
        "1min",
        "1h",
        "1h 30min",
        "1h 1min",
        "1d 1h",
    ]
    assert list(map(format_period, [5400, 86400, 0.25])) == ["90min", "1d", "250ms"]
    assert list(map(format_amount, [7.54, 1234, 12_340, 5e6])) == ["7.5", "1234", "12.3k", "5M"]
    assert [format_amount(n, 2**29) for n in (900, 3072, 2**29)] == ["900", "3kB", "512MB"]
    assert format_amount(2**29, 5e9) == "536.9M"


@given(st.text("0123456789./ kmsbdhi-e", max_size=12) | st.text(max_size=8))
def test_any_text_gives_a_number_or_a_value_error(text):
    for parse in (parse_duration, parse_amount, lambda text: parse_rate(text)[0]):
        with contextlib.suppress(ValueError):
            assert 0 <= parse(text) < 1e40
