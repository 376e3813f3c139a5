"""Durations, amounts and rates, in the spellings of Dovecot and Rspamd. Errors are ValueError."""

import math
import re

_QUANTITY = re.compile(r"\s*([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*([A-Za-z]{0,16})\s*")
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("us usec usecs microsecond microseconds", 1e-6),
        ("ms msec msecs msecond mseconds millisec millisecs millisecond milliseconds", 1e-3),
        ("s sec secs second seconds", 1),
        ("m mi min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
        ("w week weeks", 7 * 86400),
        ("y year years", 365 * 86400),
    )
    for name in names.split()
}
_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4}
_BYTE_SUFFIXES = ("b", "ib", "byte", "bytes")


def _split(text: str) -> tuple[float, str] | None:
    match = _QUANTITY.fullmatch(text)
    return (float(match[1]), match[2].lower()) if match else None


def parse_duration(text: str) -> float:
    """Seconds. A bare number is seconds already."""
    if (parts := _split(text)) and (parts[1] or "s") in _SECONDS:
        return parts[0] * _SECONDS[parts[1] or "s"]
    raise ValueError(f'"{text[:60]}" is not a duration such as "200ms", "30s", "1min" or "2 hours"')


def parse_amount(text: str, kilo: int = 1000) -> float:
    """A count or a size. A bare k, m, g or t is a power of `kilo`; kB or KiB one of 1024."""
    if parts := _split(text):
        number, unit = parts
        if unit in ("", "b", "byte", "bytes"):
            return number
        if unit[0] in _POWERS and unit[1:] in ("", *_BYTE_SUFFIXES):
            return number * float((1024 if unit[1:] else kilo) ** _POWERS[unit[0]])
    raise ValueError(f'"{text[:60]}" is not an amount such as 100, "10k" or "500MB"')


def parse_rate(text: str) -> tuple[float, float]:
    """The amount and the seconds of "10 / 1min". A bare amount is per second."""
    amount, slash, period = text.partition("/")
    period = period.strip()
    try:
        seconds = parse_duration("1" + period if period.isalpha() else period) if slash else 1
        return parse_amount(amount), seconds
    except ValueError:
        raise ValueError(f'"{text[:60]}" is not a rate such as "10 / 1min"') from None


def format_duration(seconds: float) -> str:
    """For people: the two largest units, rounded up, such as "1h 30min"."""
    if 0 < seconds < 1:
        return f"{math.ceil(seconds * 1000)}ms"
    grain = 3600 if seconds > 86400 else 60 if seconds > 3600 else 1
    left = math.ceil(max(seconds, 0) / grain) * grain
    parts = []
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1)):
        count, left = divmod(left, length)
        if count:
            parts.append(f"{count}{unit}")
    return " ".join(parts) or "0s"


def format_period(seconds: float) -> str:
    """Exactly, as a config would say it: "90min"."""
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1)):
        if seconds % length == 0:
            return f"{seconds // length:.0f}{unit}"
    return f"{tidy(seconds * 1000)}ms"


def tidy(number: float) -> int | float:
    """A whole number without its ".0", and any other without rounding dust."""
    number = round(number, 3)
    return int(number) if number == int(number) else number


def format_amount(number: float, limit: float = 1) -> str:
    """For people, in few characters: 7.5, 1234, 12.3k, 5M; or 3.6GB against a `limit` of 5GB."""
    if limit and limit % 1024**2 == 0:
        for unit, power in (("TB", 4), ("GB", 3), ("MB", 2), ("kB", 1)):
            if number >= 1024**power:
                return f"{tidy(round(number / 1024**power, 1))}{unit}"
    for unit, size in (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if number >= max(size, 10_000):
            return f"{tidy(round(number / size, 1))}{unit}"
    return str(tidy(round(number, 1 if number < 100 else 0)))
