"""What a row's value means: a plan, a number, a rate or `unlimited`. No I/O."""

import re
import unicodedata
from collections.abc import Collection
from typing import Final, Literal, NamedTuple

from throttled.text import did_you_mean
from throttled.units import parse_amount, parse_rate

UNLIMITED = "unlimited"
MONTH: Final = "1 month"
MAX_VALUE_LENGTH = 100

MAX_AMOUNT = 1e15
_SECONDS = (0.001, 100 * 365 * 86400)
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3} ?[a-z]*")
# As a spreadsheet formats a whole number: 1,000,000 or 1 000 or 1.000,00 or 50.0
_FORMATTED = re.compile(
    r"(?P<whole>[0-9]+|[0-9]{1,3}(?P<mark>[.,' \u2019])[0-9]{3}(?:(?P=mark)[0-9]{3})*)"
    r"(?:(?!(?P=mark))[.,]0+)?"
)


class Allowance(NamedTuple):
    """So many in the first bucket's own period, or in `period`: seconds, or a month."""

    amount: int
    period: float | Literal["1 month"] | None


class FirstBucket(NamedTuple):
    """What a throttle's first bucket can be changed to."""

    most: float
    takes_months: bool

    def check(self, allowance: Allowance) -> None:
        if allowance.amount > self.most:
            raise ValueError(f"this throttle's limits are at most {self.most:g}")
        if allowance.period == MONTH and not self.takes_months:
            raise ValueError("a month needs a throttle whose first bucket has a max_count")


def plain_value(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).lower().split())


def parse_value(value: str, plans: Collection[str]) -> str | Allowance:
    """A plain value as a plan's name, UNLIMITED or an allowance. Raises ValueError."""
    if value in plans or value == UNLIMITED:
        return value
    if len(value) > MAX_VALUE_LENGTH:
        raise ValueError(f"the value is longer than {MAX_VALUE_LENGTH} characters")
    if not re.match(r"[-+]?[0-9]", value):
        hint = did_you_mean(value, [*plans, UNLIMITED])
        raise ValueError(f'"{value}" is not a plan, a number, a rate or "{UNLIMITED}"{hint}')
    amount, slash, period = (part.strip() for part in value.partition("/"))
    return Allowance(_amount(amount.removeprefix("+")), _period(period) if slash else None)


def _amount(text: str) -> int:
    if _AMBIGUOUS.fullmatch(text):
        raise ValueError(f'"{text}" may have a decimal mark or a thousands mark; write it without')
    if formatted := _FORMATTED.fullmatch(text):
        amount = float(re.sub(r"\D", "", formatted["whole"]))
    else:
        amount = 0 if text.startswith("-") else parse_amount(text)
    if amount < 1:
        raise ValueError(f'"{text}" is not a limit; write at least 1, or "{UNLIMITED}"')
    # "1.5GB" need not come out even.
    if amount > MAX_AMOUNT or (amount % 1 and not text[-1].isalpha()):
        raise ValueError(f'"{text}" is not a whole number of at most {MAX_AMOUNT:g}')
    return round(amount)


def _period(text: str) -> float | Literal["1 month"]:
    if text in ("month", "1month", MONTH):
        return MONTH
    try:
        seconds = parse_rate(f"1/{text}")[1]
    except ValueError:
        seconds = 0
    if _AMBIGUOUS.fullmatch(text) or not _SECONDS[0] <= seconds <= _SECONDS[1]:
        raise ValueError(f'"{text}" is not a period such as "30s", "1h" or "1 month"')
    return seconds
