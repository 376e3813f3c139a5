"""What the clients of a site have sent and fetched, and the verdict on it. No I/O.

A limit is only ever a ceiling here. A round counts with all the time between its client's start and
end, so a busy machine can hide a fault, but cannot make one.
"""

import itertools
import re
from collections import Counter
from typing import NamedTuple


class Limit(NamedTuple):
    """In any span of T seconds, at most `burst + per_second * T` may pass."""

    burst: float
    per_second: float


class Span(NamedTuple):
    start: float
    end: float


class Round(NamedTuple):
    """One run of a client, and the messages or bytes that it moved."""

    start: float
    end: float
    amount: int


def apart_from(outages, start, end):
    return all(end < outage.start or outage.end < start for outage in outages)


def worst_excess(limit, rounds, outages):
    """The span without an outage that is furthest past the limit, in words; or None."""
    worst, words = 0, None
    for first, last in itertools.product(rounds, repeat=2):
        if first.start < last.end and apart_from(outages, first.start, last.end):
            moved = sum(r.amount for r in rounds if first.start <= r.start and r.end <= last.end)
            seconds = last.end - first.start
            allowed = limit.burst + limit.per_second * seconds
            if moved - allowed > worst:
                worst = moved - allowed
                words = f"{moved} in {seconds:.1f} s, where {allowed:.1f} are allowed"
    return words


class Ledger:
    """Numbers the messages, and remembers for which mailbox each was accepted."""

    def __init__(self):
        self._numbers = itertools.count(1)
        self.accepted = {}

    def new_subject(self):
        return f"number {next(self._numbers)}"

    def faults(self, texts_by_mailbox):
        found = Counter(
            (mailbox, subject_of(text))
            for mailbox, texts in texts_by_mailbox.items()
            for text in texts
        )
        due = Counter((mailbox, subject) for subject, mailbox in self.accepted.items())
        return [
            f'{place[0]} has "{place[1]}" {found[place]} times, not {due[place]}'
            for place in sorted({*found, *due})
            if found[place] != due[place]
        ]


def subject_of(text):
    return re.search(rb"^Subject: ([^\r\n]*)", text, re.M)[1].decode()
