"""Live buckets as rows, for `list` and `top`, and their peaks, for `suggest`."""

import heapq
import math
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from throttled.counting.buckets import TOLERANCE
from throttled.counting.charge import Charge, Reading
from throttled.engine.engine import Engine
from throttled.rules.limits import BucketRule, Limits
from throttled.rules.throttle import Throttle
from throttled.rules.wildcard import Pattern
from throttled.units import tidy


class Row(NamedTuple):
    throttle: str
    key: str
    bucket: str | int
    used: float
    limit: float
    resets_at: int
    drain: float  # per second


def row_of(charge: Charge[Limits], reading: Reading) -> Row:
    position, bucket, level, _ = reading
    label = charge.limits.bucket_rules[position].label
    return Row(
        charge.limits.name,
        charge.key,
        label,
        tidy(level),
        tidy(bucket.limit),
        math.ceil(charge.empty_at(reading)),
        bucket.drain,
    )


def is_full(reading: Reading) -> bool:
    return reading.level + 1 > reading.bucket.limit + TOLERANCE


def _is_limiting(reading: Reading) -> bool:
    """A bucket that refuses never gets past its limit; it is limiting once it is full."""
    return reading.over or (reading.bucket.refuses and is_full(reading))


async def list_rows(
    engine: Engine,
    throttles: Iterable[Throttle],
    send: Callable[[list[Row]], Awaitable[None]],
    key_pattern: str | None = None,
    over_only: bool = False,
) -> None:
    """Pass the rows to `send` a page at a time, in no order."""
    pattern = None if key_pattern is None else Pattern(key_pattern.lower())

    def rows(name: str, key: str, record: bytes, now: float) -> Iterator[Row]:
        if limits := engine.precedence.limits_of(name, key):
            charge = Charge(limits, key, 0)
            charge.weigh(record, now)
            for reading, configured in zip(charge.readings(), limits.buckets, strict=True):
                live = reading.level > TOLERANCE or reading.bucket is not configured
                if live and (not over_only or _is_limiting(reading)):
                    yield row_of(charge, reading)

    async def visit(name: str, exact: list[str], page: list[tuple[str, bytes]], now: float) -> None:
        if pattern:
            page = [
                entry for entry in page if entry[0] in exact or pattern.matches(entry[0].lower())
            ]
        if found := [row for key, record in page for row in rows(name, key, record, now)]:
            await send(found)

    for throttle in throttles:
        exact = throttle.selector.spellings(key_pattern) if key_pattern else []
        await engine.store.scan(throttle.limits, partial(visit, throttle.name, exact))


async def fullest_rows(engine: Engine, throttles: Iterable[Throttle], count: int) -> list[Row]:
    best: list[Row] = []

    async def keep_best(page: list[Row]) -> None:
        best[:] = heapq.nlargest(count, best + page, key=lambda row: row.used / row.limit)

    await list_rows(engine, throttles, keep_best)
    return best


def peaks_of(engine: Engine, throttle: Throttle) -> dict[str, Any]:
    series = {limit.label: one.summary() for limit, one in engine.peaks.of(throttle.limits)}
    return {
        "throttle": throttle.name,
        "settings": throttle.settings,
        "global": throttle.type == "global",
        "shadow": throttle.limits.shadow,
        "has_limits_from": throttle.plans is not None,
        "buckets": [
            {**_describe(limit), **series.get(limit.label, {})}
            for limit in throttle.limits.bucket_rules
        ],
    }


def _describe(limit: BucketRule) -> dict[str, Any]:
    return {
        "bucket": limit.label,
        "limit": tidy(limit.bucket.limit),
        "period": limit.bucket.written_expire,
        "seconds": limit.bucket.expire,
        "refuses": limit.bucket.refuses,
    }
