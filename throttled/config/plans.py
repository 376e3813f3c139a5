"""A throttle's `limits_from` and its `plan.NAME` tables. No error quotes a DSN or a URL."""

import importlib.util
from collections.abc import Callable, Mapping
from typing import Any

from throttled.config.buckets import LIMIT_KEYS
from throttled.config.secrets import read_secret
from throttled.config.table import Table
from throttled.config.values import number, text
from throttled.counting.buckets import Bucket, Window
from throttled.counting.distinct import MAX_COUNT
from throttled.dsn import DRIVERS, SetupError, parse_dsn
from throttled.plans.lookup import Plans
from throttled.plans.sources import FileSource, Job, RedisSource, Source, SqlSource
from throttled.plans.values import MAX_AMOUNT, MONTH, UNLIMITED, Allowance, FirstBucket, plain_value
from throttled.rules.limits import Limits
from throttled.rules.selectors import Selector
from throttled.stores.opening import check_url
from throttled.units import format_period, parse_duration

_DEFAULT_REFRESH = 60.0
_CALENDAR_PERIODS: dict[float, str] = {86400: "1d", 7 * 86400: "1w"}
_FORMS = 'must be "file:PATH", { dsn = "…", query = "…" } or { redis = "…", hash = "…" }'

# Turns an override's settings into limits, with their origin.
Override = Callable[[Table, str], Limits]
FromSettings = Callable[[Mapping[str, Any], str], Limits]


def read_plans(
    table: Table,
    kind: str,
    selector: Selector,
    own: Limits,
    override: Override,
    from_settings: FromSettings,
) -> Plans | None:
    """`table` is the throttle's, `kind` its type, and `own` its own limits."""
    settings = _read_plan_tables(table, own, override)
    if "limits_from" not in table:
        if settings:
            table.warn("plan", "no key gets a plan, since the throttle has no `limits_from`")
        return None
    if kind in ("global", "function"):
        reason = "has only one key" if kind == "global" else "has its limits from the function"
        table.problem("limits_from", f"is not for this throttle, which {reason}")
    source = _read_source(table)

    def make(value: str | Allowance, origin: str) -> Limits:
        chosen = settings[value] if isinstance(value, str) else _resized(table.values, own, value)
        return from_settings(chosen, origin)

    if source is None or not own.buckets:
        return None
    takes_months = "buckets" in table and isinstance(own.buckets[0], Window)
    first = FirstBucket(MAX_COUNT if own.distinct else MAX_AMOUNT, takes_months)
    return Plans(Job(source, frozenset(settings), first, selector), make)


def _read_plan_tables(table: Table, own: Limits, override: Override) -> dict[str, dict[str, Any]]:
    """The settings of each plan, by its name as a row's value would be compared."""
    tables = table.table("plan")
    plans: dict[str, dict[str, Any]] = {}
    for written in tables.values:
        name = plain_value(written)
        if written in LIMIT_KEYS:
            tables.problem(written, f"belongs to a named plan, as in plan.business.{written}")
            continue
        if name in ("", UNLIMITED):
            tables.problem(written, "cannot be the name of a plan")
        elif name in plans:
            tables.problem(written, "differs from another plan's name only in case or spacing")
        plan = tables.table(written, table)
        limits = override(plan, name)
        plans[name] = (
            {} if table.report.problems else _aligned(plan.values, limits, table.values, own)
        )
    return plans


def _aligned(
    plan: Mapping[str, Any], limits: Limits, throttle: Mapping[str, Any], own: Limits
) -> dict[str, Any]:
    """A plan's window takes the `align` of the throttle's window of the same length.

    A count belongs to its kind of window, and must follow a customer who changes plan.
    """
    written, inherited = plan.get("buckets"), throttle.get("buckets")
    if not (isinstance(written, list) and isinstance(inherited, list)):
        return dict(plan)
    aligns: dict[str, Any] = {}
    for limit in own.bucket_rules:
        if "max_count" in (bucket := inherited[int(limit.label)]):
            aligns.setdefault(_length(limit.bucket), bucket.get("align"))
    buckets = list(written)
    for limit in limits.bucket_rules:
        bucket, align = written[int(limit.label)], aligns.get(_length(limit.bucket))
        if align and "max_count" in bucket:
            buckets[int(limit.label)] = {"align": align, **bucket}
    return {**plan, "buckets": buckets}


def _length(window: Bucket) -> str:
    """A month is not 30 days."""
    return _CALENDAR_PERIODS.get(window.expire) or window.written_expire


def _resized(throttle: Mapping[str, Any], own: Limits, allowance: Allowance) -> dict[str, Any]:
    """The settings of an override that changes the first bucket, and leaves all else as it is."""
    amount, period = allowance
    if "buckets" not in throttle:
        expire = {"short_bucket_expire": period} if period else {}
        return {"short_bucket_max_count": amount, **expire}
    first, *others = (
        {**bucket, "action": limit.action.value}
        for bucket, limit in zip(throttle["buckets"], own.bucket_rules, strict=True)
    )
    if isinstance(period, str):
        first |= {"max_count": amount, "expire": MONTH, "align": "calendar"}
    elif "rate" in first:
        first |= {"burst": amount, "rate": amount / (period or own.bucket_rules[0].bucket.span)}
    else:
        first["max_count"] = amount
        if period:
            first["expire"] = _CALENDAR_PERIODS.get(period) or format_period(period)
            is_calendar = first.get("align", "").strip().lower() == "calendar"
            if is_calendar and period not in _CALENDAR_PERIODS:
                del first["align"]
    return {"buckets": [first, *others]}


def _read_source(throttle: Table) -> Source | None:
    value = throttle.values["limits_from"]
    if type(value) is str and value.strip().lower().startswith("file:"):
        name = value.strip()[len("file:") :].strip()
        return throttle.optional(
            "limits_from", lambda _: FileSource(throttle.path("limits_from", name))
        )
    if type(value) is not dict or ("dsn" in value) == ("redis" in value):
        throttle.problem("limits_from", _FORMS)
        return None
    table = throttle.table("limits_from")
    own_keys = ("dsn", "query") if "dsn" in table else ("redis", "hash")
    table.allow_only((*own_keys, "password_file", "refresh"))
    password = read_secret(table, "password_file")
    refresh = table.get(
        "refresh", lambda v: number(v, 0.1, 86400, parse_duration), _DEFAULT_REFRESH
    )
    what = table.required(own_keys[1], _some_text)
    if "redis" in table:
        url = table.required("redis", _redis_url)
        return RedisSource(url, password, what, refresh) if url and what else None
    folder = table.path("dsn", ".")

    def database(dsn: Any) -> SqlSource:
        try:
            parsed = parse_dsn(text(dsn), folder)
        except SetupError as error:
            raise ValueError(str(error)) from None
        driver, extra = DRIVERS[parsed.dialect]
        if extra and importlib.util.find_spec(driver) is None:
            raise ValueError(f'needs the extra "{extra}": install throttled again with it')
        return SqlSource(parsed.label, dsn, password, folder, what or "", refresh)

    return table.required("dsn", database)


def _some_text(value: Any) -> str:
    if not text(value).strip():
        raise ValueError("is empty")
    return str(value)


def _redis_url(value: Any) -> str:
    url = text(value).strip()
    if not url.lower().startswith(("redis://", "rediss://", "unix://", "redis+unix://")):
        raise ValueError("must name one server, with redis://, rediss:// or unix://")
    check_url(url)
    return url
