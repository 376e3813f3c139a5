"""Bounds how many of the mail server's processes are held in a delay. No I/O."""

import heapq
from collections import Counter

from throttled.engine.request import Outcome
from throttled.rules.limits import DEFAULT_MAX_WAITING, DEFAULT_MAX_WAITING_PER_KEY, Action
from throttled.rules.messages import TOO_MANY_WAITING


class Waiting:
    """The delays that are running. Each lasts its whole time, also if the client has gone."""

    def __init__(self) -> None:
        self.most = DEFAULT_MAX_WAITING
        self.most_per_key = DEFAULT_MAX_WAITING_PER_KEY
        self._by_end: list[tuple[float, list[str]]] = []
        self._by_key: Counter[str] = Counter()
        self._checked_at = 0.0

    def has_room(self, keys: list[str], now: float) -> bool:
        # A clock that has stepped back must not keep ended delays here.
        if now < self._checked_at - 1:
            self._by_end, self._by_key = [], Counter()
        self._checked_at = now
        while self._by_end and self._by_end[0][0] <= now:
            self._by_key -= Counter(heapq.heappop(self._by_end)[1])
        return len(self._by_end) < self.most and all(
            self._by_key[key] < self.most_per_key for key in keys
        )

    def add(self, keys: list[str], end: float) -> None:
        heapq.heappush(self._by_end, (end, keys))
        self._by_key.update(keys)


def deferral_in_place_of(delay: Outcome) -> Outcome:
    return Outcome(
        Action.DEFER,
        scores=delay.scores,
        message=TOO_MANY_WAITING.render({}),
        smtp_status=TOO_MANY_WAITING.smtp_status(Action.DEFER),
    )
