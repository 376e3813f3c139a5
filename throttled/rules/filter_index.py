"""Finds the few filters that an event may match, without trying them all.

A filter is filed under clues: facts of which every event that it matches shows at least one, such
as "the last 12 characters of `sender` are @example.org". Clues that look at a field in the same way
share one dict, so a hundred filters on senders cost one look-up.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter
from typing import NamedTuple

from throttled.rules.addresses import parse_ip
from throttled.rules.event import (
    RECIPIENT_NAMES,
    Event,
    number_of,
    spellings_of_recipients,
    texts_of,
)
from throttled.rules.filter_match import comparisons
from throttled.rules.filter_syntax import Comparison, Junction, Node

_Reader = Callable[[str], Hashable]
_Table = dict[Hashable, list[int]]


class _View(NamedTuple):
    """One way to look at a field."""

    field: str
    kind: str
    size: int = 0
    width: int = 0

    def reader(self) -> _Reader:
        """For the text in lower case."""
        size, width = self.size, self.width

        def leading_bits(text: str) -> int | None:
            address = parse_ip(text)
            return address[1] >> (width - size) if address and address[0] == width else None

        readers: dict[str, _Reader] = {
            "whole": itemgetter(slice(None)),
            "start": itemgetter(slice(size)),
            "end": itemgetter(slice(-size, None)),
            "network": leading_bits,
            "number": number_of,
            "at least": lambda text: (number_of(text) or 0) >= size,
        }
        return readers[self.kind]


_Clue = tuple[_View, Hashable]


class FilterIndex:
    def __init__(self, filters: Sequence[Node | bool], delimiter: str) -> None:
        self._delimiter = delimiter
        popularity = Counter(
            clue
            for node in filters
            for term in comparisons(node)
            for clue in _term_clues(term) or ()
        )
        self._always: list[int] = []
        tables: defaultdict[_View, _Table] = defaultdict(dict)
        for position, node in enumerate(filters):
            clues = None if isinstance(node, bool) else _clues(node, popularity)
            if clues is None:
                self._always.append(position)
            for view, token in clues or ():
                tables[view].setdefault(token, []).append(position)
        self._views: defaultdict[str, list[tuple[_Reader, _Table]]] = defaultdict(list)
        for view, table in tables.items():
            self._views[view.field].append((view.reader(), table))

    def candidates(self, event: Event) -> list[int]:
        """The positions of the filters that may match, in order."""
        found = self._always
        for field, views in self._views.items():
            value = event.get(field)
            if field in RECIPIENT_NAMES:
                texts = spellings_of_recipients(event, self._delimiter)
            else:
                texts = [value] if type(value) is str else texts_of(value)
            for text in texts:
                lowered = text.lower()
                for read, table in views:
                    if hits := table.get(read(lowered)):
                        found = sorted({*found, *hits})
        return found


def _clues(node: Node, popularity: Counter[_Clue]) -> list[_Clue] | None:
    if isinstance(node, Comparison):
        return _term_clues(node)
    if not isinstance(node, Junction):
        return None
    found = [clues for member in node.members if (clues := _clues(member, popularity))]
    if node.operator == "AND":
        return min(found, key=lambda clues: sum(popularity[clue] for clue in clues), default=None)
    return [clue for clues in found for clue in clues] if len(found) == len(node.members) else None


def _term_clues(term: Comparison) -> list[_Clue] | None:
    field, pattern = term.field, term.pattern
    if field in ("event", "source_location") or pattern.literal == "":
        return None
    if term.operator != "=":
        if term.operator[0] == ">" and term.number is not None and term.number >= 1:
            return [(_View(field, "at least", 16 ** int(math.log(term.number, 16) - 1e-9)), True)]
        return None
    if field == "recipient_count":
        # Exemptions lower it after the index has been asked.
        return None
    if term.network:
        view = _View(field, "network", term.network.prefix, term.network.width)
        return [(view, term.network.leading_bits)]
    if pattern.literal is not None:
        as_number = [] if term.number is None else [(_View(field, "number"), term.number)]
        return [(_View(field, "whole"), pattern.literal), *as_number]
    if len(pattern.suffix) >= len(pattern.prefix):
        size = len(pattern.suffix)
        return [(_View(field, "end", size), pattern.suffix)] if size else None
    return [(_View(field, "start", len(pattern.prefix)), pattern.prefix)]
