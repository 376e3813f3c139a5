"""All throttles together, arranged so that an event meets only those that it may match."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from throttled.rules.event import Event, text_of
from throttled.rules.exemptions import Exemptions
from throttled.rules.filter_index import FilterIndex
from throttled.rules.filter_match import Predicate, comparisons, compile_filter, for_event
from throttled.rules.throttle import Throttle, matching_recipients

_MAX_REMEMBERED_NAMES = 1000
_INDEX_FROM = 4


@dataclass(frozen=True, slots=True)
class Route:
    """A throttle, with what is left of its filter once the event's name is known."""

    throttle: Throttle
    condition: Predicate | None
    per_recipient: bool

    def match(self, event: Event) -> Event | None:
        """The event as this throttle counts it, or None."""
        if self.condition is None:
            return event
        if self.per_recipient and "recipients" in event:
            return matching_recipients(event, self.condition)
        return event if self.condition(event) else None


class _ByCountry(NamedTuple):
    """An index that first gives the event its country, and skips the routes that need one."""

    locate: Callable[[Event], bool]
    filters: FilterIndex
    needing: frozenset[int]

    def candidates(self, event: Event) -> list[int]:
        skipped = () if self.locate(event) else self.needing
        return [position for position in self.filters.candidates(event) if position not in skipped]


_Arranged = tuple[list[Route], FilterIndex | _ByCountry | None]


class Ruleset:
    """The rules of one config: its throttles by name, and what is exempt from all of them."""

    def __init__(
        self,
        throttles: Iterable[Throttle],
        exemptions: Exemptions,
        country_of: Callable[[str], str] | None = None,
    ) -> None:
        self.throttles = {throttle.name: throttle for throttle in throttles}
        self.exemptions = exemptions
        self.delimiter = exemptions.delimiter
        self._country_of = country_of
        # The throttles that skip an event whose country is unknown.
        self.by_country = {
            each for each in self.throttles.values() if country_of and "country" in each.fields()
        }
        self._by_name: dict[str, _Arranged] = {}

    def routes(self, name: str) -> list[Route]:
        """Every throttle that can match an event of this name."""
        return (self._by_name.get(name) or self._arrange(name))[0]

    def candidates(self, event: Event) -> Sequence[Route]:
        name = event.get("event", "")
        routes, index = self._by_name.get(name) or self._arrange(name)
        return [routes[position] for position in index.candidates(event)] if index else routes

    def locate(self, event: Event) -> bool:
        """Add `country` to an event that lacks it, and return whether it has one now."""
        if self._country_of and not event.get("country"):
            event["country"] = self._country_of(text_of(event.get("remote_ip")))
        return bool(event.get("country"))

    def exempts(self, throttle: Throttle, key: str) -> bool:
        """Whether no event with this key counts. Only a key of one field can tell."""
        if len(throttle.selector.fields) != 1:
            return False
        (field,) = throttle.selector.fields
        if field == "remote_ip":
            key = key.partition("/")[0]
        event = {field: f"@{key}" if throttle.type == "domain" else key}
        lists = filter(None, (self.exemptions, throttle.exemptions))
        return any(isinstance(exemptions.apply(event), str) for exemptions in lists)

    def _arrange(self, name: str) -> _Arranged:
        routes, conditions = [], []
        for throttle in self.throttles.values():
            if condition := for_event(throttle.filter.tree, name):
                per_recipient = any(term.field == "recipient" for term in comparisons(condition))
                compiled = None if condition is True else compile_filter(condition, self.delimiter)
                routes.append(Route(throttle, compiled, per_recipient))
                conditions.append(condition)
        if len(self._by_name) >= _MAX_REMEMBERED_NAMES:
            self._by_name.clear()
        arranged: _Arranged = (
            routes,
            FilterIndex(conditions, self.delimiter) if len(routes) >= _INDEX_FROM else None,
        )
        if needing := {n for n, route in enumerate(routes) if route.throttle in self.by_country}:
            filters = FilterIndex(conditions, self.delimiter)
            arranged = routes, _ByCountry(self.locate, filters, frozenset(needing))
        if len(name) <= 256:
            self._by_name[name] = arranged
        return arranged
