"""An Rspamd bucket, in each of its spellings, as one of our token buckets."""

import math
import re
from dataclasses import dataclass, fields

from throttled.counting.buckets import IDLE_LIFE, Dynamic
from throttled.importers.draft import Table
from throttled.importers.rspamd_settings import Settings
from throttled.importers.ucl import Entry, Value
from throttled.units import format_period, parse_amount, parse_rate

DYNAMIC_SETTINGS = tuple(setting.name for setting in fields(Dynamic))

# Rspamd reads this much of a rate, and ignores the rest.
_RSPAMD_RATE = re.compile(r"[0-9]+(?:\.[0-9]+)?[kmg]? */ *[0-9]+(?:\.[0-9]+)?[smhd]?")


@dataclass(frozen=True)
class Defaults:
    """The module's settings that bear on every bucket."""

    symbol: str
    info_symbol: str
    expire: float | None
    dynamic: bool
    factors: dict[str, float]


@dataclass(frozen=True)
class ImportedBucket:
    table: Table
    burst: float
    per_message: bool


def read_bucket(settings: Settings, rule: Entry, defaults: Defaults) -> ImportedBucket:
    """Raises ValueError."""
    rate, burst = settings.take("rate"), settings.take("burst")
    if rate is None:
        raise ValueError("a bucket has no rate")
    spelling, amount, seconds = _rate(settings, rate)
    if burst is None and isinstance(spelling, float):
        raise ValueError("a bucket has no burst")
    capacity = _amount(burst.value) if burst else amount
    if capacity == 0:
        raise ValueError("a burst of 0 turns it off")
    table: Table = {"rate": spelling, "burst": int(capacity) if capacity % 1 == 0 else capacity}
    if defaults.expire is not None:
        table["expire"] = format_period(defaults.expire)
    elif capacity * seconds > IDLE_LIFE * amount:
        table["expire"] = format_period(IDLE_LIFE)  # our default would wait for it to drain
    table |= _outcome(settings, rule, defaults) | _dynamic(settings, rule, defaults)
    per_message = settings.flag("skip_recipients")
    settings.name_the_rest()
    return ImportedBucket(table, capacity, per_message)


def _rate(settings: Settings, rate: Entry) -> tuple[str | float, float, float]:
    """How to write it, its amount, and its seconds."""
    if not isinstance(rate.value, str) or "/" not in rate.value:
        amount = _amount(rate.value)
        return amount, amount, 1
    amount, seconds = parse_rate(rate.value)
    read = _RSPAMD_RATE.match(rate.value)
    if not read:
        settings.note(rate, f'"{rate.value}" is enforced as written; Rspamd cannot read it')
    elif not math.isclose(parse_rate(read[0])[1], seconds):
        actual = read[0] + ("s" if read[0][-1].isdigit() else "")
        settings.note(rate, f'"{rate.value}" is enforced as written; Rspamd reads "{actual}"')
    return " / ".join(part.strip() for part in rate.value.split("/")), amount, seconds


def _amount(value: Value) -> float:
    if isinstance(value, str):
        return parse_amount(value)
    if not isinstance(value, float):
        raise ValueError("a burst or a rate is neither a number nor text")
    return value


def _outcome(settings: Settings, rule: Entry, defaults: Defaults) -> Table:
    own_symbol, skips = settings.text("symbol"), settings.flag("skip_soft_reject")
    symbol = own_symbol or defaults.symbol or defaults.info_symbol
    table: Table = {"action": "tag" if own_symbol or defaults.symbol or skips else "defer"}
    if own_symbol and not (defaults.symbol or skips):
        settings.note(rule, f"{own_symbol} only tags, as from Rspamd 3.8; older ones refuse too")
    if skips and not symbol:
        settings.note(rule, "skip_soft_reject with no symbol tags with the throttle's name here")
    if symbol:
        table["symbol"] = symbol
    if message := " ".join(settings.text("message").split()):
        # Here, braces are placeholders and a leading "550 5.7.1" sets the status.
        code = "450 4.7.1 " if re.match(r"(?:\d{3} )?\d\.\d+\.\d", message) else ""
        table["message"] = code + message.replace("{", "{{").replace("}", "}}")
    return table


def _dynamic(settings: Settings, rule: Entry, defaults: Defaults) -> Table:
    own = settings.numbers(DYNAMIC_SETTINGS)
    if defaults.dynamic:
        return own
    if any("factor" in name for name in own):
        return defaults.factors | own
    if own:
        settings.note(rule, f"{' and '.join(own)} left out: the bucket is not dynamic")
    return {}
