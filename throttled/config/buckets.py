"""A throttle's or an override's buckets, and what each does when it is full."""

import dataclasses
import re
from datetime import UTC
from typing import Any

from throttled.config.calendars import USUAL_LENGTH, ZoneCalendar, is_months, period_of, time_zone
from throttled.config.table import Table
from throttled.config.values import (
    amount,
    boolean,
    duration,
    number,
    of_type,
    one_of,
    text,
    whole_number,
)
from throttled.counting.buckets import (
    IDLE_LIFE,
    Bucket,
    CalendarWindow,
    ClockWindow,
    Dynamic,
    FirstUseWindow,
    RollingWindow,
    TokenBucket,
    Window,
)
from throttled.counting.charge import MAX_BUCKETS, MAX_ROLLING
from throttled.counting.distinct import MAX_COUNT
from throttled.rules.limits import MAX_DELAY, REFUSALS, Action, BucketRule
from throttled.rules.messages import Template
from throttled.units import parse_duration, parse_rate

_PAIR_DEFAULTS = {"short": 60.0, "long": 86400.0}
_PAIR_KEYS = tuple(
    f"{name}_bucket_{part}" for name in _PAIR_DEFAULTS for part in ("max_count", "expire")
)
FACTORS = tuple(field.name for field in dataclasses.fields(Dynamic))
_INHERITED_KEYS = ("action", "message", "symbol", "dynamic_rate_limit", *FACTORS)
LIMIT_KEYS = ("buckets", *_PAIR_KEYS, "delay_step", "max_delay", "max_queued", *_INHERITED_KEYS)
SIZE_KEYS = ("buckets", *_PAIR_KEYS)
_WINDOW_KEYS = ("max_count", "expire", "align")
_TOKEN_KEYS = ("rate", "burst", "expire")
_WINDOWS = {kind.kind: kind for kind in (ClockWindow, FirstUseWindow, RollingWindow)}
_SYMBOL = re.compile(r"[\w.-]{1,64}", re.ASCII)
_action = one_of(*(action.value for action in Action if action is not Action.ALLOW))


def has_sizes(table: Table) -> bool:
    return any(key in table for key in SIZE_KEYS)


def read_limits(table: Table, name: str) -> list[BucketRule]:
    """`table` is a throttle's, or an override's with the throttle's as its parent."""
    throttle = table.parent if table.parent and table.parent.place else table
    sizes = table if has_sizes(table) else throttle
    has_pair = any(key in sizes for key in _PAIR_KEYS)
    if "buckets" in sizes and has_pair:
        sizes.problem("buckets", "cannot stand beside the short and long settings; choose one form")
    if has_pair:
        limits = [_pair_limit(table, name, label) for label in _PAIR_DEFAULTS]
    elif "buckets" in sizes:
        tables = [
            Table(values, table.report, (*sizes.place, "buckets", index), table)
            for index, values in enumerate(sizes.optional("buckets", _bucket_list) or ())
        ]
        limits = [_listed_limit(bucket, name, index) for index, bucket in enumerate(tables)]
    else:
        sizes.problem(None, "needs `buckets`, or short_bucket_max_count and long_bucket_max_count")
        limits = []
    if sum(isinstance(limit.bucket, RollingWindow) for limit in limits if limit) > MAX_ROLLING:
        sizes.problem("buckets", f"may hold at most {MAX_ROLLING} rolling windows")
    return [limit for limit in limits if limit]


def check_shared_settings(table: Table, name: str) -> None:
    """Report mistakes in settings that every bucket overrides, or that no bucket has read."""
    _limit(table, name, 0, None)


def _bucket_list(value: Any) -> list[dict[str, Any]]:
    if not 0 < len(of_type(list, value)) <= MAX_BUCKETS:
        raise ValueError(f"must hold from 1 to {MAX_BUCKETS} buckets")
    if any(type(member) is not dict for member in value):
        raise ValueError('must hold tables such as { max_count = 100, expire = "1h" }')
    return list(value)


def _pair_limit(table: Table, name: str, label: str) -> BucketRule | None:
    expire = table.get(f"{label}_bucket_expire", duration, _PAIR_DEFAULTS[label])
    count = table.required(f"{label}_bucket_max_count", whole_number(1))
    return _limit(table, name, label, ClockWindow(limit=count, expire=expire) if count else None)


def _listed_limit(table: Table, name: str, index: int) -> BucketRule | None:
    table.allow_only({*_WINDOW_KEYS, *_TOKEN_KEYS, *_INHERITED_KEYS})
    tokens = "rate" in table or "burst" in table
    if tokens and ("max_count" in table or "align" in table):
        table.problem(None, "mixes a token bucket (rate, burst) with a window (max_count, align)")
        return None
    return _limit(table, name, index, _token_bucket(table) if tokens else _window(table))


def _window(table: Table) -> Bucket | None:
    count = table.required("max_count", whole_number(1))
    align = table.get("align", one_of(*_WINDOWS, CalendarWindow.kind), ClockWindow.kind)
    if align == CalendarWindow.kind:
        period = table.required("expire", period_of)
        if not (count and period):
            return None
        calendar = ZoneCalendar(period, table.optional("timezone", time_zone) or UTC)
        return CalendarWindow(limit=count, expire=USUAL_LENGTH[period], calendar=calendar)
    expire = table.required("expire", _even_length)
    return _WINDOWS[align](limit=count, expire=expire) if count and expire else None


def _even_length(value: Any) -> float:
    if is_months(value):
        raise ValueError('months differ in length; add align = "calendar", or write "30d"')
    return duration(value)


def _of_distinct_values(table: Table, bucket: Bucket, action: Action) -> Bucket:
    """The bucket as its throttle's `distinct` makes it."""
    if (holder := table.holder("distinct")) is None:
        return bucket
    if not isinstance(bucket, Window):
        example = '{ max_count = 20, expire = "1h", align = "rolling" }'
        table.problem(None, f"a rate cannot count `distinct` values; write a window: {example}")
        return bucket
    if bucket.limit > MAX_COUNT:
        table.problem(None, f"with `distinct`, a limit is at most {MAX_COUNT}")
    selector = "".join(str(holder.values["distinct"]).split())
    withholds = action not in (Action.TAG, Action.DELAY)
    return dataclasses.replace(bucket, distinct=selector, withholds=withholds)


def _token_bucket(table: Table) -> Bucket | None:
    given = table.required("rate", _rate)
    burst = table.optional("burst", amount)
    expire = table.optional("expire", duration)
    if not given:
        return None
    rate, burst = given[0] / given[1], burst or max(given[0], 1)
    return TokenBucket(limit=burst, rate=rate, expire=expire or max(IDLE_LIFE, burst / rate))


def _rate(value: Any) -> tuple[float, float]:
    count, seconds = parse_rate(value) if type(value) is str else (value, 1)
    return number(count, 1e-9, 1e15), duration(seconds)


def _limit(table: Table, name: str, label: str | int, bucket: Bucket | None) -> BucketRule | None:
    action = Action(table.get("action", _action, "delay"))

    def message(value: Any) -> Template:
        result = Template(text(value))
        result.check_codes(action)
        return result

    terms = (
        table.optional("message", message),
        table.get("symbol", _symbol, name if action is Action.TAG else None),
        table.optional("delay_step", lambda value: number(value, 1e-15, 1e9, parse_duration)),
        table.get(
            "max_delay", lambda value: number(value, 0, MAX_DELAY, parse_duration), MAX_DELAY
        ),
    )
    is_bucket = isinstance(table.place[-1], int)
    dynamic = _dynamic(table, is_bucket)
    if bucket is None:
        return None
    bucket = dataclasses.replace(bucket, refuses=action in REFUSALS, dynamic=dynamic)
    return BucketRule(label, _of_distinct_values(table, bucket, action), action, *terms)


def _symbol(value: Any) -> str:
    if not _SYMBOL.fullmatch(text(value)):
        raise ValueError("must have from 1 to 64 letters, digits, _, - or .")
    return str(value)


def _dynamic(table: Table, is_bucket: bool) -> Dynamic | None:
    factors = {}
    for key in FACTORS:
        read = _bound if key.startswith("max_") else _factor
        if (factor := table.optional(key, read)) is not None:
            factors[key] = factor
    enabled = table.get("dynamic_rate_limit", boolean, False)
    if is_bucket and "dynamic_rate_limit" not in table:
        enabled = enabled or any(key in table for key in FACTORS)
    return Dynamic(**factors) if enabled else None


def _factor(value: Any) -> float:
    return number(value, 0.001, 1000)


def _bound(value: Any) -> float:
    return number(value, 1, 1e6)
