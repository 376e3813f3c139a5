"""Finds the override for a key: an exact one, or else the longest pattern or narrowest network."""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from throttled.rules.addresses import Network
from throttled.rules.wildcard import Pattern

Given = TypeVar("Given")


class _Candidate(NamedTuple, Generic[Given]):
    rank: int
    matches: Callable[[str], object]
    given: Given


class Overrides(Generic[Given]):
    def __init__(
        self, overrides: Iterable[tuple[str, Given]], spellings: Callable[[str], list[str]]
    ) -> None:
        self._exact: dict[str, Given] = {}
        # Patterns that end in "@domain" are the common kind, and are only tried for that domain.
        self._by_domain: dict[str, list[_Candidate[Given]]] = {}
        self._others: list[_Candidate[Given]] = []
        for source, given in overrides:
            pattern = Pattern(source.lower())
            if "/" in source and (network := Network.parse(source)):
                # A key may stand for more than this network, as one for an IPv6 /64 does.
                own = Network.parse(spellings(source.partition("/")[0])[-1])
                widest = own if own and own.prefix < network.prefix else network
                self._others.append(_Candidate(network.prefix, _within(widest), given))
            elif pattern.literal is not None:
                self._exact.update({key.lower(): given for key in spellings(source)})
            else:
                _, at, domain = pattern.suffix.rpartition("@")
                group = self._by_domain.setdefault(domain, []) if at else self._others
                group.append(_Candidate(len(source), pattern.matches, given))

    def find(self, key: str) -> Given | None:
        key = key.lower()
        if key in self._exact:
            return self._exact[key]
        best = None
        for candidate in (*self._by_domain.get(key.rpartition("@")[2], ()), *self._others):
            if (best is None or candidate.rank > best.rank) and candidate.matches(key):
                best = candidate
        return best.given if best else None


def _within(network: Network) -> Callable[[str], bool]:
    return lambda key: network.holds(key.partition("/")[0])
