"""A throttle: which events it counts, under which keys, and at what cost."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from throttled.rules.event import Event, number_of, text_of, with_recipients
from throttled.rules.exemptions import Exemptions
from throttled.rules.filter_match import Predicate, comparisons
from throttled.rules.filter_syntax import Filter
from throttled.rules.limits import Limits
from throttled.rules.overrides import Overrides
from throttled.rules.selectors import Selector

MAX_COST = 1e15
ALL_FIELDS = "*"
_MAX_GIVEN = 100_000


class CustomLimits(Protocol):
    """An admin's function. It never raises."""

    fields: frozenset[str]

    def __call__(self, event: Event) -> tuple[str, Limits] | None: ...


class LimitsFrom(Protocol):
    """The rows of `limits_from` that are in force. Asking never waits."""

    def find(self, key: str) -> Limits | str | None:
        """The key's limits, or why it has none at all; None if it has no row."""


@dataclass(frozen=True, slots=True, eq=False)
class Throttle:
    """One `[throttle.NAME]`, as loaded. The counts are the store's, and outlive it."""

    name: str
    settings: Mapping[str, Any]  # as the admin wrote them
    filter: Filter
    type: str  # one of selectors.TYPES, "selector" or "function"
    selector: Selector
    custom: CustomLimits | None
    cost: str | None
    distinct: Selector | None  # the values that it counts, in place of events
    limits: Limits
    overrides: Overrides[Limits] | None
    exemptions: Exemptions | None
    plans: LimitsFrom | None
    warn_at: float | None  # a share of each limit
    # Turns override settings into limits, as the config's own overrides are. Raises ValueError.
    read_override: Callable[[Mapping[str, Any], str], Limits]
    # What the function last gave each key, without which its count cannot be listed.
    given: OrderedDict[str, Limits] = field(default_factory=OrderedDict)

    def fields(self) -> set[str]:
        """The fields that it reads."""
        fields = {comparison.field for comparison in comparisons(self.filter.tree)}
        fields |= self.custom.fields if self.custom else self.selector.fields
        fields |= self.distinct.fields if self.distinct else set()
        return fields | {self.cost} if self.cost else fields

    def measure(
        self, event: Event, keys_only: bool = False
    ) -> tuple[list[str], float, Sequence[str]] | str:
        """For an event that the filter matches: its keys, cost and `distinct` values.

        Or else why it does not count.
        """
        if self.exemptions:
            counted = self.exemptions.apply(event)
            if isinstance(counted, str):
                return counted
            event = counted
        cost = 1.0
        values: Sequence[str] = ()
        if self.distinct and not keys_only:
            if not (values := self.distinct.keys(event)):
                return self.distinct.why_none(event, "count")
            cost = len(values)
        elif self.cost and not keys_only:
            amount = event.get(self.cost)
            if amount is None and self.cost == "message_count":
                # A worker that does not count messages still reports each upload.
                amount = text_of(event.get("cmd_name")).upper() == "APPEND"
            cost = min(number_of(amount) or 0, MAX_COST)
            if cost <= 0:
                return f"its cost, {self.cost}, is missing or not a number above 0"
        if self.custom:
            if answer := self.custom(event):
                self._remember(*answer)
                return [answer[0]], cost, values
            return "the function gave no limit"
        keys = self.selector.keys(event)
        return (keys, cost, values) if keys else self.selector.why_none(event)

    def _remember(self, key: str, limits: Limits) -> None:
        self.given[key] = limits
        self.given.move_to_end(key)
        if len(self.given) > _MAX_GIVEN:
            self.given.popitem(last=False)


def matching_recipients(event: Event, matches: Predicate) -> Event | None:
    """Apply a filter that looks at `recipient` to each recipient of a message by itself."""
    probe = {**event, "recipients": []}

    def keep(recipient: str) -> object:
        probe["recipient"] = recipient
        return matches(probe)

    narrowed = with_recipients(event, keep)
    return narrowed if narrowed and (narrowed["recipients"] or matches(narrowed)) else None
