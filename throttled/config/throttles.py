"""One `[throttle.NAME]` table."""

import re
from collections.abc import Mapping
from typing import Any

from throttled.config.alerts import warning_share
from throttled.config.buckets import (
    LIMIT_KEYS,
    SIZE_KEYS,
    check_shared_settings,
    has_sizes,
    read_limits,
)
from throttled.config.exempt import Maps, read_exemptions
from throttled.config.functions import CustomFunction, load_function
from throttled.config.settings import TOP_LEVEL_KEYS, Settings
from throttled.config.table import Report, Table
from throttled.config.values import boolean, duration, one_of, text, whole_number
from throttled.hold_queue import MAX_RECORDS
from throttled.rules.filter_syntax import parse_filter
from throttled.rules.limits import (
    DEFAULT_MAX_QUEUED,
    STRENGTH,
    Action,
    BucketRule,
    Limits,
    strongest,
)
from throttled.rules.overrides import Overrides
from throttled.rules.selectors import TYPES, Selector
from throttled.rules.throttle import ALL_FIELDS, Throttle

_NAME = re.compile(r"[\w.-]{1,64}", re.ASCII)
_KEY_SOURCES = ("type", "selector", "function")
_KEYS = (
    *("filter", *_KEY_SOURCES, "fields", "ipv4_prefix", "ipv6_prefix", "cost", *LIMIT_KEYS),
    *("count_refused", "shadow", "block_for", "local", "exempt", "override", "distinct"),
    *("plan", "limits_from", "warn_at"),
)


def read_throttle(name: str, table: Table, maps: Maps, settings: Settings) -> Throttle | None:
    """None if the table has a mistake, which is then in its report."""
    problems = len(table.report.problems)
    if not _NAME.fullmatch(name):
        table.problem(None, "a throttle's name has from 1 to 64 letters, digits, _, - or .")
    table.allow_only(_KEYS, TOP_LEVEL_KEYS)
    event_filter = table.required("filter", lambda value: parse_filter(text(value)))
    delimiter = settings.recipient_delimiter
    kind, selector = _read_key(table, delimiter)
    cost = table.optional("cost", _field_name)
    distinct = _read_distinct(table, selector, delimiter) if "distinct" in table else None
    maker = _LimitsMaker(name, table)
    limits = maker.limits([] if kind == "function" else read_limits(table, name), None, table)
    if limits.bucket_rules:
        maker.own_action = strongest(limit.action for limit in limits.bucket_rules)
    custom = _read_function(name, table, maker) if kind == "function" else None
    if "fields" in table and kind != "function":
        table.problem("fields", "is only for a throttle with a `function`")
    if kind == "global" and "block_for" in table:
        table.problem("block_for", "on a global throttle would block everyone's mail")
    overrides = table.table("override")
    overridden = [
        (key, maker.override(overrides.table(key, table), key)) for key in overrides.values
    ]
    exemptions = (
        read_exemptions(table.table("exempt"), maps, delimiter) if "exempt" in table else None
    )
    warn_at = table.optional("warn_at", warning_share)
    plans = None
    if "limits_from" in table or "plan" in table:
        from throttled.config.plans import read_plans

        plans = read_plans(table, kind, selector, limits, maker.override, maker.from_settings)
    if event_filter is None or len(table.report.problems) > problems:
        return None
    return Throttle(
        name=name,
        # A DSN may hold a password, and `suggest` shows the settings.
        settings={key: value for key, value in table.values.items() if key != "limits_from"},
        filter=event_filter,
        type=kind,
        selector=selector,
        custom=custom,
        cost=cost,
        distinct=distinct,
        limits=limits,
        overrides=Overrides(overridden, selector.spellings) if overridden else None,
        exemptions=exemptions,
        plans=plans,
        warn_at=warn_at,
        read_override=maker.from_settings,
    )


def _field_name(value: Any) -> str:
    if type(value) is not str or not re.fullmatch(r"[A-Za-z_][\w.:-]{0,99}", value.strip()):
        raise ValueError('must name a numeric field, such as "recipient_count"; the default is 1')
    return value.strip()


def _read_key(table: Table, delimiter: str) -> tuple[str, Selector]:
    given = [key for key in _KEY_SOURCES if key in table]
    if len(given) > 1:
        table.problem(given[1], f"cannot stand beside `{given[0]}`; choose one")
    prefixes = _read_prefixes(table)
    if "function" in table:
        return "function", Selector(None)
    if "selector" in table:
        return "selector", table.get(
            "selector", lambda v: Selector(text(v), prefixes, delimiter), Selector(None)
        )
    kind = table.get("type", one_of(*TYPES), "user")
    return kind, Selector.of_type(kind, prefixes, delimiter)


def _read_prefixes(table: Table) -> tuple[int, int]:
    return (
        table.get("ipv4_prefix", whole_number(0, 32), 32),
        table.get("ipv6_prefix", whole_number(0, 128), 64),
    )


def _read_distinct(table: Table, key: Selector, delimiter: str) -> Selector | None:
    def read(value: Any) -> Selector:
        for other in "cost", "function":
            if other in table:
                raise ValueError(f"cannot stand beside `{other}`; choose one")
        values = Selector(text(value), _read_prefixes(table), delimiter)
        if "recipient" in values.fields & key.fields:
            raise ValueError("cannot count recipients, since the key already has the recipient")
        keyed_by = table.values.get("selector") or TYPES.get(str(table.values.get("type", "user")))
        if value.strip() == keyed_by:
            raise ValueError("is the key itself, so it would never count more than 1; set `type`")
        return values

    return table.optional("distinct", read)


def _read_function(name: str, table: Table, maker: "_LimitsMaker") -> CustomFunction | None:
    for key in SIZE_KEYS:
        if key in table:
            table.problem(key, "is not used, since the function gives the limit")
    function = table.optional("function", lambda value: load_function(table, value))
    fields = frozenset(table.each("fields", str) or [ALL_FIELDS])
    if function is None:
        return None
    return CustomFunction(name, function, fields, lambda values: maker.from_settings(values, None))


class _LimitsMaker:
    """Makes the throttle's own limits and those of its overrides, with the same options."""

    def __init__(self, name: str, table: Table) -> None:
        self._name = name
        self._table = table
        self._count_refused = table.get("count_refused", boolean, False)
        self._local = table.get("local", boolean, False)
        self._shadow = table.get("shadow", boolean, False)
        self._block_for = table.optional("block_for", duration)
        self.own_action: Action | None = None
        check_shared_settings(table, name)

    def limits(self, limits: list[BucketRule], origin: str | None, table: Table) -> Limits:
        # A milder action that lets mail go out is meant to spare its key, which a block would not.
        least = min(STRENGTH[self.own_action or Action.ALLOW], STRENGTH[Action.HOLD])
        is_milder = bool(limits) and all(STRENGTH[limit.action] < least for limit in limits)
        return Limits(
            self._name,
            limits,
            count_refused=self._count_refused,
            local=self._local,
            shadow=self._shadow,
            block_for=None if is_milder else self._block_for,
            origin=origin,
            max_queued=table.get("max_queued", whole_number(1, MAX_RECORDS), DEFAULT_MAX_QUEUED),
        )

    def override(self, table: Table, origin: str | None) -> Limits:
        table.allow_only(LIMIT_KEYS)
        if has_sizes(table) and table.holder("action") is None and self.own_action:
            # The throttle has its actions in its buckets; new ones must not fall back to a delay.
            table = Table(
                {**table.values, "action": self.own_action.value},
                table.report,
                table.place,
                table.parent,
            )
        return self.limits(read_limits(table, self._name), origin, table)

    def from_settings(self, values: Mapping[str, Any], origin: str | None) -> Limits:
        report = Report(None)
        throttle = Table(self._table.values, report, self._table.place, self._table.parent)
        limits = self.override(Table(values, report, ("override",), throttle), origin)
        report.raise_problems()
        return limits
